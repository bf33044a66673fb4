"""What the first release did, and how that was recorded.

The files in data/ come from running this module at the released commit. A later release adds
files of its own beside them; these are never made anew.
"""

import warnings

import numpy as np

import cwave_petsc as cw
from cwave_petsc.problem.examples import EXAMPLES
from cwave_petsc.problem.mesh import graded
from cwave_petsc.settings.table import OPTIONS
from tests.releases import interface
from tests.support import ROOT, box_mesh, solver_for

DATA = ROOT / "tests/data"
_BUILT_IN = {"manufactured": "manufactured3d"} | {
    name: name for name in ("example1", "example2", "three_layer")
}
_FILES = """additive cg chebyshev explicit2 family family_kappa family_num2eq fast fft fused gamg
    hypre ilu jacobi lines lu nstep numerov paper product richardson steepest_descent
    unconditional weighted"""
# The ways in which KSP options chose a scheme.
_VARIANTS = [
    "-options_file fast -ksp_max_it 2",
    "-options_file fast -ksp_max_it 3 -ksp_type richardson",
    "-options_file fast -wave_inverse fft",
    "-options_file fast -wave_scheme numerov",
    "-options_file fast -ksp_max_it 6 -wave_guess previous_w",
    "-ksp_max_it 1 -ksp_richardson_scale 1 -ksp_convergence_test skip",
    "-ksp_max_it 3 -ksp_norm_type none",
    "-ksp_type preonly",
    "-wave_sigma 0",
]
CHECKPOINTS = {
    "layers_implicit": "",
    "layers_fast": "-options_file fast",
    "layers_sigma0": "-options_file fast -wave_sigma 0",
}


class SwitchedOn:
    """A Ricker wavelet as the release fired it: without its part before t = 0."""

    def __init__(self, ricker):
        self.ricker, self.highest_frequency = ricker, ricker.highest_frequency

    def __call__(self, t):
        return self.ricker(t) * (t >= 0)


RICKER = cw.Ricker(0.6, 1)


def shot(dim=2, wavelet=None):
    """Its layers and its step are the defaults."""
    return cw.Problem(
        box_mesh((9, 11, 7)[:dim]), 2.0, speed=lambda *x: 1 + x[1], absorb="left,bottom",
        sources=[cw.PointSource((0.43, 0.5, 0.3)[:dim], wavelet or SwitchedOn(RICKER))],
        receivers=[(0.1, 1, 0.5)[:dim], (0.7, 0.3, 0.2)[:dim]],
    )  # fmt: skip


def cases():
    """For each name, the arguments of `cw.solve`."""
    found = {name: {"problem": EXAMPLES[key].problem(6)} for name, key in _BUILT_IN.items()}
    mesh = cw.Mesh.from_nodes(graded(0, 1, 8, 2), graded(0, 1.3, 9, 2))
    found["graded"] = {
        "problem": EXAMPLES["manufactured2d"].build(mesh),
        "times": graded(0, 0.5, 16, 1.5),
    }
    for text in [f"-options_file {name}" for name in _FILES.split()] + _VARIANTS:
        dim = 3 if "family_" in text else 2
        driven, survey = EXAMPLES[f"manufactured{dim}d"].problem(7), shot(dim)
        if "unconditional" in text:
            driven, survey = driven.replace(g=None, u0=None), survey.replace(absorb=())
        found[f"{text}, driven"] = {"problem": driven, "options": text}
        found[f"{text}, shot"] = {"problem": survey.replace(absorb_cells=5), "options": text}
    return found


def outcome(arguments):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "A fixed count|.* has no effect")
        result = cw.solve(**arguments)
    return np.concatenate([result.u.ravel(), result.traces.ravel()])


def names_and_options():
    found = interface.signatures()
    for name, option in OPTIONS.items():
        kind = option.kind
        found[f"-wave_{name}"] = [repr(option.default), *(kind.choices or [kind.placeholder])]
    return found | interface.options_files()


def record():
    fields = {name: outcome(arguments) for name, arguments in cases().items()}
    for name, text in CHECKPOINTS.items():
        with warnings.catch_warnings(), solver_for(shot(), text) as solver:
            while solver.getTime() < 1.3:
                solver.step()
            cw.save_checkpoint(solver, DATA / f"version1_{name}.cwave")
            solver.solve()
            fields[name] = cw.gather(solver).traces
    with (DATA / "released_fields.npz").open("xb") as file:
        np.savez_compressed(file, **fields)
    interface.write(DATA / "released_interface.json", names_and_options())


if __name__ == "__main__":
    record()
