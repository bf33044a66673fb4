"""Programs keep working, and stored data keeps opening."""

import json

import numpy as np
import pytest

import cwave_petsc as cw
from cwave_petsc.runtime import PETSc
from tests.releases import first_release as released
from tests.support import gap, solver_for

FIELDS = np.load(released.DATA / "released_fields.npz")
CASES = released.cases()


@pytest.mark.parametrize("name", CASES)
def test_a_released_run_gives_the_same_field(name):
    if "hypre" in name and not PETSc.Sys.hasExternalPackage("hypre"):
        pytest.skip("this PETSc has no hypre")
    # PETSc's multigrids change with its version, and so does what they leave under the tolerance.
    most = 1e-8 if "gamg" in name or "hypre" in name else 1e-12
    assert gap(released.outcome(CASES[name]), FIELDS[name]) < most


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:.* has no effect")
@pytest.mark.parametrize("name", released.CHECKPOINTS)
def test_a_released_checkpoint_with_default_layers_resumes(name):
    with solver_for(released.shot(2, released.RICKER), released.CHECKPOINTS[name]) as solver:
        cw.load_checkpoint(solver, released.DATA / f"version1_{name}.cwave")
        assert 1.3 <= solver.getTime() < 1.4
        solver.solve()
        assert gap(solver.getTraces(), FIELDS[name]) < 1e-12


def keeps(old, new):
    """Whether every call that suited the old parameters suits the new, and means the same."""
    required = {name for name, _, default in old if default is None}
    new = [[name, kind, None if name in required else default] for name, kind, default in new]
    positional = [entry for entry in old if entry[1] != "KEYWORD_ONLY" and "VAR" not in entry[1]]
    added = [entry for entry in new if entry not in old]
    return (
        new[: len(positional)] == positional
        and all(entry in new for entry in old)
        and all(default is not None or "VAR" in kind for _, kind, default in added)
    )


def test_the_released_names_arguments_and_options_remain():
    before = json.loads((released.DATA / "released_interface.json").read_text())
    now = released.interface()
    # Now the file's own, which is 0 for every file and call that the release took.
    before["read_model"][3][2] = "None"
    assert before.keys() - now.keys() == set()
    for name, old in before.items():
        if not old or isinstance(old[0], list):
            assert keeps(old, now[name]), name
        else:
            assert set(old) <= set(now[name]), name
