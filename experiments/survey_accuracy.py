"""Traces against the Green's function, and what the absorbing layers send back."""

import numpy as np

import cwave_petsc as cw

from .benchmark.contenders import set_up
from .markdown import table

WAVELET = cw.Ricker(1.0)  # at speed 1, so the peak wavelength is 1 and the shortest 0.4


def exact_trace(dim: int, distance: float, times: np.ndarray) -> np.ndarray:
    if dim == 3:
        return WAVELET(times - distance) / (4 * np.pi * distance)
    # In 2D, u = (1/2π)∫₀^∞ w(t − r·cosh s) ds.
    angles = (np.arange(2000) + 0.5) * (step := np.arccosh(1 + times[-1] / distance) / 2000)
    return WAVELET(times[:, None] - distance * np.cosh(angles)).sum(axis=1) * step / (2 * np.pi)


def green_error(dim: int, nodes_per_wavelength: int, depth: float = 0.93) -> float:
    """The worst of three traces, relative to its peak, under a free surface and off the nodes."""
    spacing = 0.4 / nodes_per_wavelength
    mesh = cw.Mesh((2.4,) * dim, round(2.4 / spacing))
    source = np.array([0.517, 1.113, depth][-dim:])
    receivers = np.array([(1.911, 1.307, 0.871), (1.309, 2.103, 1.913), (1.013, 1.987, 0.031)])[
        :, -dim:
    ]
    sides = ["left", "right", "bottom"] + ["front", "back"] * (dim == 3)
    problem = cw.Problem(
        mesh, 4.2, speed=1, sources=[cw.PointSource(source, WAVELET)], receivers=receivers,
        absorb=sides, absorb_cells=round((1.0 if dim == 2 else 0.5) / spacing),
    )  # fmt: skip
    result = cw.solve(problem, options="-ksp_type cg")
    image = source * ([1] * (dim - 1) + [-1])
    errors = []
    for position, trace in zip(receivers, result.traces, strict=True):
        direct, ghost = (
            exact_trace(dim, np.linalg.norm(position - x), result.times) for x in (source, image)
        )
        errors.append(np.abs(trace - direct + ghost).max() / np.abs(direct - ghost).max())
    return max(errors)


def echo(
    dim: int, cells: int, nodes_per_wavelength: int = 5, options: str = "", width: float = 4
) -> float:
    """The most that comes back to a receiver, relative to its direct wave, in a graded medium.

    The reference has so much room that nothing comes back in time. Source and receivers lie near
    one side, so that the waves graze it.
    """
    spacing, end_time = 0.4 / nodes_per_wavelength, width + 3
    lengths = np.array([width, 2.0, 2.0][:dim])
    corners = [(0.02, 0.02, 0.02), (0.98, 0.03, 0.5), (0.98, 0.98, 0.98), (0.5, 0.5, 0.5)]
    data = {
        "speed": lambda *x: 1 + 0.25 * np.clip(x[-1], 0, 2),
        "sources": [cw.PointSource(lengths * [0.1, 0.1, 0.1][:dim], WAVELET)],
        "receivers": lengths * np.array(corners)[:, :dim],
    }
    inner, room = np.rint(lengths / spacing), np.ceil(0.75 * end_time / spacing)
    small = cw.Problem(
        cw.Mesh(inner * spacing, inner), end_time, absorb="all", absorb_cells=cells, **data
    )
    padded = cw.Mesh((inner + 2 * room) * spacing, inner + 2 * room, -room * spacing)
    result = cw.solve(small, options=options)
    reference = cw.solve(
        cw.Problem(padded, end_time, **data), result.iterations.size, options=options
    )
    peaks = np.abs(reference.traces).max(axis=1)
    return float((np.abs(result.traces - reference.traces).max(axis=1) / peaks).max())


def streamer_error(
    wavelengths: float, options: str, nodes_per_wavelength: float = 6
) -> tuple[float, np.ndarray]:
    """The worst trace of a streamer just under an open top, and the layers' cells.

    It is against a padded run or, with an accuracy, against the Green's function.
    """
    spacing = 0.4 / nodes_per_wavelength
    cells = np.ceil(np.array([wavelengths + 1, 10]) / spacing)
    offsets = np.linspace(2, wavelengths, 12)
    problem = cw.Problem(
        cw.Mesh(cells * spacing, cells), wavelengths + 4, speed=1, absorb="all",
        sources=[cw.PointSource((0.5, 0.067), WAVELET)],
        receivers=[(0.5 + offset, 0.067) for offset in offsets],
    )  # fmt: skip
    with set_up(problem, options) as solver:
        solver.solve()
        traces, times, layers = (
            solver.getTraces(),
            solver.getTimes(),
            solver.getState().plan.pml_cells,
        )
    if "accuracy" in options:
        reference = np.array([exact_trace(2, offset, times) for offset in offsets])
    else:
        # So far up that no grazing wave comes back in time.
        room = np.ceil(np.sqrt(8 * wavelengths + 16) / 2 / spacing) + 10
        padded = cw.Mesh(
            (cells + np.array([0, room])) * spacing,
            cells + np.array([0, room]),
            (0, -room * spacing),
        )
        wider = problem.replace(mesh=padded, absorb_cells=int(layers.max()))
        reference = cw.solve(wider, times.size - 1, options=options).traces
    errors = np.linalg.norm(traces - reference, axis=1) / np.linalg.norm(reference, axis=1)
    return float(errors.max()), layers


def main() -> None:
    sizes = (5, 10, 20)
    rows = [[f"{dim}D", *(f"{green_error(dim, n):.1e}" for n in sizes)] for dim in (2, 3)]
    print(table(["error of a trace", *(f"{n} nodes per wavelength" for n in sizes)], rows))
    cases = {"1D": (1, 4), "2D": (2, 4), "2D, grazing for 20 wavelengths": (2, 20), "3D": (3, 3)}
    rows = [
        [
            name,
            *(
                f"{echo(dim, cells, options='-options_file fast' * (dim == 3), width=width):.1e}"
                for cells in (10, 20, 37)
            ),
        ]
        for name, (dim, width) in cases.items()
    ]
    print(
        table(["echo", "10 cells (0.8 peak wavelengths)", "20 cells (1.6)", "37 cells (3)"], rows)
    )
    rows = []
    for nodes in (6, 12):
        runs = [streamer_error(n, "-wave_stepping corrected", nodes) for n in (10, 20, 40)]
        rows.append([nodes, *(f"{error:.1e}, {cells[1, 0]} cells" for error, cells in runs)])
    print(table(["nodes per wavelength", "10 wavelengths", "20", "40"], rows))


if __name__ == "__main__":
    main()
