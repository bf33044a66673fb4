"""What filtering does for a sharp interface: in 1D, dipping in 2D, and in the paper's layers."""

import functools
import warnings
from collections.abc import Callable

import numpy as np

import cwave_petsc as cw
from cwave_petsc.problem.examples import three_layer

from .accuracy import gather_error
from .markdown import table

WAVELET = cw.Ricker(1.0)  # at speed 1, the shortest wavelength is 0.4
_SOURCE, _RECEIVERS = 2.0, (3.3, 6.1)
_ORDER_8 = "-wave_order 8 -wave_stepping leapfrog"  # which has no error in time


def two_media(cells: int, place: float, contrast: float) -> cw.Problem:
    """The speed is 1 before the place and `contrast` beyond it."""
    return cw.Problem(
        cw.Mesh(8, cells), 11.0, speed=lambda x: np.where(x < place, 1.0, contrast), absorb="all",
        sources=[cw.PointSource(_SOURCE, WAVELET)], receivers=_RECEIVERS,
    )  # fmt: skip


def two_media_traces(place: float, contrast: float, times: np.ndarray) -> np.ndarray:
    def pulse(delay: float) -> np.ndarray:
        late = times - delay - WAVELET.delay
        return late * np.exp(-((np.pi * late) ** 2)) / 2

    (before, beyond), reflection = _RECEIVERS, (contrast - 1) / (contrast + 1)
    return np.array(
        [
            pulse(before - _SOURCE) + reflection * pulse(2 * place - _SOURCE - before),
            (1 + reflection) * pulse(place - _SOURCE + (beyond - place) / contrast),
        ]
    )


def error_in_1d(nodes_per_wavelength: int, sampling: str, places: int = 8) -> float:
    """The mean over the interface's places in a cell."""
    cells, errors = 20 * nodes_per_wavelength, []
    for place in 5 + 8 / cells * (np.arange(places) + 0.5) / places:
        problem = two_media(cells, place, 2).replace(absorb_cells=5 * cells // 8)
        result = cw.solve(problem, options=f"{_ORDER_8} -wave_sampling {sampling}")
        errors.append(gather_error(result.traces, two_media_traces(place, 2, result.times)))
    return float(np.mean(errors))


def _dipping(cells: int) -> cw.Problem:
    return cw.Problem(
        cw.Mesh((4, 4), cells), 5.0, speed=lambda x, z: 1.0 + (z > 2.2 + 0.21 * (x - 2)),
        sources=[cw.PointSource((1.31, 1.27), WAVELET)],
        receivers=[(2.6, 1.4), (2.3, 3.1), (0.7, 2.7)],
    )  # fmt: skip


def _three_layers(cells: int) -> cw.Problem:
    """The paper's Example 3 in km, with a Ricker wavelet of 2.5 Hz for its abrupt one."""
    return three_layer(cw.Mesh((3, 3), cells)).replace(
        f=None, end_time=1.9, sources=[cw.PointSource((1.5, 1.5), cw.Ricker(2.5))],
        receivers=[(1.2, 2.1), (2.4, 1.6), (0.5, 0.9)],
    )  # fmt: skip


@functools.cache
def _traces(make: Callable[[int], cw.Problem], cells: int, options: str) -> np.ndarray:
    result = cw.solve(make(cells), options=options)
    return cw.resample(result.times, result.traces, result.times[-1] / 200)[1]


def _errors_in_2d(make: Callable[[int], cw.Problem], sizes: list[int], options: str) -> list[float]:
    converged = _traces(make, 2 * sizes[-1], f"{_ORDER_8} -wave_sampling filtered")
    return [gather_error(_traces(make, cells, options), converged) for cells in sizes]


def main() -> None:
    warnings.filterwarnings("ignore", "The medium is rough")
    sizes, rows = [8, 16, 32], []
    studies: dict[str, Callable[[str], list[float]]] = {
        "1D, order 8": lambda how: [error_in_1d(n, how) for n in sizes],
        "dipping in 2D, order 8": lambda how: _errors_in_2d(
            _dipping, [10 * n for n in sizes], f"{_ORDER_8} -wave_sampling {how}"
        ),
        "three layers, order 4, corrected": lambda how: _errors_in_2d(
            _three_layers,
            [round(18.75 * n) for n in sizes],
            f"-wave_stepping corrected -wave_sampling {how}",
        ),
    }
    for name, study in studies.items():
        for how in ("point", "filtered"):
            errors = study(how)
            order = -np.polyfit(np.log(sizes), np.log(errors), 1)[0]
            rows.append([name, how, *(f"{error:.1e}" for error in errors), f"{order:.1f}"])
    print(table(["interface", "sampling", *(f"{n} nodes" for n in sizes), "order"], rows))


if __name__ == "__main__":
    main()
