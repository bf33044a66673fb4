"""Modelled against observed traces: the misfit, its gradient, and figures of the fit.

A shot's modelled traces y go through the wavelet's estimate and the data's preparation P to the
misfit, and the adjoint source goes back through the transposes of those.

The estimate is the filter h that minimises |P(h∗y) − Pd|² + ε|h|², for the observed traces d. It is
short, and found in time, so mutes and the record's ends do it no harm. For that, y is modelled over
a longer time than d has. This is variable projection, so a misfit's derivative takes in how h
follows y.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..accuracy.survey_analysis import with_all_shots
from ..discretization.wavelets import count_early_steps, early_start
from ..errors import InputError, warn
from ..io.encoding import storable
from ..parallel.runtime import MPI, collective_errors
from ..problem import checks
from ..problem.wavelets import (
    TOP_OVER_PEAK,
    DelayedWavelet,
    SampledWavelet,
    sample_wavelet,
    start_of,
)
from .engine import Engine
from .misfits import Misfit, evaluate, lags_of, least_squares, misfit_named
from .observed import Observed, sampled_wavelet
from .parameters import Parameters
from .preparation import ShotPreparation
from .scheduling import Progress
from .shot_pass import ByUnknown, Respond

SHARED = "shared"
_EARLIER, _LATER = 2.5, 4.0  # periods of the guess, by which the filter may move it
_TAPS_PER_PERIOD, _SAMPLES_PER_PERIOD = 2.6, 8  # at the guess's highest frequency
_DAMPING = 1e-4  # ε, as a share of the energy of Py at the first evaluation
_MOST_ABOVE = 0.25  # the share of the data's energy that may lie above the guess's band
_MOST_TAPS, _NUMBERS_AT_ONCE = 600, 2**22

_MOST_RATIO, _LEAST_CORRELATION = 10.0, -0.7  # between the observed and the modelled traces


class Figures(NamedTuple):
    """Sums over one shot or over all, which tell how well the modelled traces fit the data."""

    misfit: float
    modelled_size: float  # Σ|samples|, before the preparation
    observed_size: float
    modelled_square: float  # Σ modelled²
    overlap: float  # Σ|modelled·observed|
    modelled_energy: float  # after the preparation
    observed_energy: float
    product: float
    traces: float  # that have a lag
    skipped: float  # whose lag is over half a period
    feels_scale: float  # nonzero if the misfit changes with the data's scale

    @property
    def correlation(self) -> float:
        return self.product / (math.sqrt(self.modelled_energy * self.observed_energy) or 1)

    @property
    def ratio(self) -> float:
        """The data's size over the modelled traces'. Arrivals that those lack do not count."""
        ratio = self.observed_size / (self.modelled_size or math.inf)
        return min(ratio, max(self.overlap / (self.modelled_square or 1), 1))

    @property
    def residual(self) -> float:
        """The norm of the prepared residual, over that of the prepared data."""
        square = self.modelled_energy - 2 * self.product + self.observed_energy
        return math.sqrt(max(square, 0) / (self.observed_energy or 1))


@storable
class Compared(NamedTuple):
    """A shot's traces, as they were compared."""

    modelled: np.ndarray  # with the wavelet's estimate
    ours: np.ndarray  # those, prepared
    theirs: np.ndarray  # the observed ones, prepared


class Matching:
    """The matching filter h: its normal equations, and the wavelets that it gives.

    Attributes:
        lags: Where its taps lie, in samples.
        pads: How many more samples the modelled traces need, before and after the data's.
    """

    def __init__(self, engine: Engine, is_shared: bool, length: float | None) -> None:
        self.is_shared, self._engine, interval = is_shared, engine, engine.interval
        problem = with_all_shots(engine.problem, engine.shots)
        with collective_errors(engine.comm):
            guess = sampled_wavelet(engine.shots[0], engine.times)
            early = count_early_steps(
                early_start(problem, engine.description()["accuracy"]), interval
            )
        self._top = problem.highest_frequency or (guess and guess.highest_frequency) or 1 / interval
        period = TOP_OVER_PEAK / self._top
        stride = max(int(1 / (_TAPS_PER_PERIOD * self._top * interval)), 1)
        later = (
            _LATER * period if length is None else checks.positive("The wavelet's length", length)
        )
        ends = [
            math.ceil(min(x, problem.end_time) / (stride * interval))
            for x in (_EARLIER * period, later)
        ]
        if sum(ends) > _MOST_TAPS:
            raise InputError(f"The wavelet's length {later:g} is too many periods. Check its unit.")
        self.lags = stride * np.arange(-ends[0], ends[1] + 1)
        self.pads = early, stride * ends[0]
        self._dampings: dict[int | None, float] = {}

    def convolved(self, traces: np.ndarray, taps: np.ndarray, sign: int = 1) -> np.ndarray:
        """h∗traces or, with the sign −1, the transpose of that."""
        from scipy.fft import irfft, next_fast_len, rfft

        count = next_fast_len(traces.shape[-1] + int(np.abs(self.lags).max()), real=True)
        comb = np.bincount(sign * self.lags % count, taps, count)
        return irfft(rfft(traces, count) * rfft(comb), count)[..., : traces.shape[-1]]

    def correlated(self, recorded: np.ndarray, traces: np.ndarray) -> np.ndarray:
        """The derivative of traces·(h∗recorded) by the taps."""
        from scipy.fft import irfft, next_fast_len, rfft

        count = next_fast_len(traces.shape[-1] + int(np.abs(self.lags).max()), real=True)
        cross = np.sum(rfft(traces, count) * rfft(recorded, count).conj(), axis=0)
        return irfft(cross, count)[self.lags]

    def equations(
        self, recorded: np.ndarray, theirs: np.ndarray, prepare: ShotPreparation
    ) -> tuple[np.ndarray, np.ndarray]:
        """AᵀA and Aᵀ·Pd, for A·h = P(h∗y)."""
        lags, samples = self.lags, recorded.shape[1]
        matrix, step = np.zeros((lags.size,) * 2), _NUMBERS_AT_ONCE // (lags.size * samples) + 1
        for some in (slice(start, start + step) for start in range(0, len(recorded), step)):
            padded = np.pad(recorded[some], [(0, 0), (lags[-1], -lags[0])])
            shifted = np.array([padded[:, lags[-1] - lag :][:, :samples] for lag in lags])
            columns = prepare(shifted, some).reshape(lags.size, -1)
            matrix += columns @ columns.T
        return matrix, self.correlated(recorded, prepare.transposed(theirs))

    def solved(self, matrix: np.ndarray, right_side: np.ndarray, shot: int | None) -> np.ndarray:
        """(AᵀA + ε)⁻¹ times the right side. ε is held, so that a misfit stays smooth."""
        damping = self._dampings.get(shot) or _DAMPING * float(matrix.diagonal().max())
        self._dampings[shot] = damping
        return np.linalg.solve(matrix + (damping or 1) * np.eye(len(matrix)), right_side)

    def warn_of_narrow_guess(self, observed: Observed) -> None:
        """Warn if the middle shot's data has frequencies that the wavelet's first guess lacks, as
        no filter can add them."""
        with collective_errors(self._engine.comm):
            traces = observed.preparing(number := len(observed) // 2)(observed[number])
        power = np.square(np.abs(np.fft.rfft(traces))).sum(axis=0)
        above = power[np.fft.rfftfreq(traces.shape[1], self._engine.interval) > self._top].sum()
        if above > _MOST_ABOVE * power.sum():
            warn(
                f"{above / power.sum():.0%} of the data's energy lies above {self._top:.3g}, where "
                "the wavelet's first guess has none. Raise -wave_frequency, or give a band-pass."
            )

    def restart(self) -> None:
        """Choose ε anew, as for another band."""
        self._dampings.clear()

    def wavelets(self, filters: Sequence[np.ndarray]) -> list[SampledWavelet]:
        """Each shot's guess through its filter. A source's delay and amplitude are not in it. A
        shot without data takes the mean of the others' filters."""
        engine, found = self._engine, list[SampledWavelet]()
        mean = np.mean([taps for taps in filters if taps.any()] or filters, axis=0)
        filters = [taps if taps.any() else mean for taps in filters]
        fine = math.ceil(_SAMPLES_PER_PERIOD * self._top * engine.interval)
        step, lags = engine.interval / fine, fine * self.lags
        for number, (shot, taps) in enumerate(zip(engine.shots, filters, strict=True)):
            guess = DelayedWavelet(shot.sources[0].wavelet, 0.0, 1.0)
            first = math.floor(min(start_of(guess) or 0, 0) / step)
            own = sample_wavelet(
                guess, step * np.arange(first, fine * engine.times.size), number + 1
            )
            values = np.convolve(
                own, np.bincount(lags - lags[0], taps if taps.any() else lags == 0)
            )
            is_on = np.flatnonzero(np.abs(values) > 1e-7 * np.abs(values).max())
            kept = np.arange(max(is_on[0] - 2, 0), min(is_on[-1] + 3, values.size))
            found.append(SampledWavelet(step * (first + lags[0] + kept), values[kept]))
        return found


class Comparison:
    """A misfit, perhaps with the wavelet's estimate. Each shot's matching filter is in `filters`,
    and is found anew at each evaluation unless `is_held` is set."""

    def __init__(self, misfit: Misfit, matching: Matching | None = None) -> None:
        self.misfit, self.matching, self.is_held = misfit, matching, False
        self.filters: dict[int, np.ndarray] = {}
        self._figures: dict[int, Figures] | None = None
        self._counts_skips = False
        self._shared_dual = np.zeros(0)
        self.pads = matching.pads if matching else (0, 0)  # samples to model before and after

    @classmethod
    def of(
        cls, engine: Engine, misfit: Misfit | str | None, mode: bool | str, length: float | None
    ) -> Comparison:
        """The comparison for `invert`'s misfit, estimate_wavelet and wavelet_length."""
        if isinstance(mode, str) and mode != SHARED:
            raise InputError(f"estimate_wavelet is True, False or '{SHARED}', not '{mode}'.")
        if length is not None and not mode:
            raise InputError(
                "The wavelet's length is that of its estimate. Ask for that, or drop it."
            )
        return cls(misfit_named(misfit), Matching(engine, mode == SHARED, length) if mode else None)

    def gradient(
        self,
        engine: Engine,
        observed: Observed,
        given: Parameters,
        unknowns: Sequence[str],
        with_pml: bool = True,
        progress: Progress | None = None,
    ) -> tuple[float, ByUnknown]:
        """The misfit of all shots, and its derivative by each of the unknowns. Collective."""
        groups, values = engine.groups, np.zeros(len(engine.shots))

        def adjoint_source(number: int, recorded: np.ndarray) -> np.ndarray:
            with collective_errors(groups.comm):
                value, source = self(observed, number, recorded)
            values[number] = value * groups.is_leader
            return source

        self._fit_shared_filter(engine, observed, given, derives=True)
        shots = engine.shot_pass(given, unknowns, with_pml=with_pml)
        found = shots.adjoint(adjoint_source, progress)
        engine.comm.Allreduce(MPI.IN_PLACE, values)
        return float(values.sum()), found

    def _fit_shared_filter(
        self, engine: Engine, observed: Observed, given: Parameters, derives: bool
    ) -> None:
        """Find a filter that all shots share, which takes a run of each. A derivative takes one
        more, unless the misfit is the one that the filter minimises. Collective."""
        if not (matching := self.matching) or not matching.is_shared or self.is_held:
            return
        sums = np.zeros((matching.lags.size + 1, matching.lags.size))

        def add_equations(number: int, recorded: np.ndarray) -> None:
            prepare = observed.preparing(number)
            sums[...] += np.vstack(matching.equations(recorded, prepare(observed[number]), prepare))

        engine.stream(add_equations, given)
        engine.comm.Allreduce(MPI.IN_PLACE, sums)
        matrix, taps = sums[:-1], matching.solved(sums[:-1], sums[-1], None)
        self.filters, slope = dict.fromkeys(range(len(observed)), taps), matrix @ taps - sums[-1]

        def add_slope(number: int, recorded: np.ndarray) -> None:
            prepare = observed.preparing(number)
            ours, theirs = prepare(matching.convolved(recorded, taps)), prepare(observed[number])
            source = evaluate(self.misfit, ours, theirs, observed.facts(number, prepare.weights))[1]
            slope[...] += matching.correlated(recorded, prepare.transposed(source))

        if derives and self.misfit is not least_squares:
            slope[:] = 0.0
            engine.stream(add_slope, given)
            engine.comm.Allreduce(MPI.IN_PLACE, slope)
        self._shared_dual = matching.solved(matrix, slope, None)

    def _compare(
        self, observed: Observed, number: int, recorded: np.ndarray, prepare: ShotPreparation
    ) -> tuple[Compared, np.ndarray | None, float, np.ndarray]:
        """Compare one shot. Returns its traces, the matrix AᵀA of a filter that was found now, the
        misfit, and the misfit's derivative by the prepared traces."""
        raw, matching, modelled, matrix = observed[number], self.matching, recorded, None
        theirs, facts = prepare(raw), observed.facts(number, prepare.weights)
        if matching and not (matching.is_shared or self.is_held):
            matrix, right_side = matching.equations(recorded, theirs, prepare)
            self.filters[number] = matching.solved(matrix, right_side, number)
        if matching:
            modelled = matching.convolved(recorded, self.filters[number])
        found = Compared(modelled, ours := prepare(modelled), theirs)
        value, source = evaluate(self.misfit, ours.copy(), theirs.copy(), facts)
        if self._figures is not None:
            sizes = _sizes(
                *(observed.unpadded(x)[facts.weights.any(axis=1)] for x in (modelled, raw))
            )
            is_off = max(sizes[:2]) > _MOST_RATIO * min(sizes[:2]) > 0
            scaled = evaluate(self.misfit, ours.copy(), 2 * theirs, facts)[0] if is_off else value
            products = [
                float(np.vdot(*x)) for x in ((ours, ours), (theirs, theirs), (ours, theirs))
            ]
            counts = _count_skips(ours, theirs) if self._counts_skips else (0, 0)
            feels = not math.isclose(scaled, value, rel_tol=1e-6)
            self._figures[number] = Figures(*np.array([value, *sizes, *products, *counts, feels]))
        return found, matrix, value, source

    def __call__(
        self, observed: Observed, number: int, recorded: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """A shot's misfit, and its derivative by the `recorded` traces."""
        prepare, matching = observed.preparing(number), self.matching
        (_, ours, theirs), matrix, value, source = self._compare(
            observed, number, recorded, prepare
        )
        source = prepare.transposed(source)
        if matching is None:
            return value, source
        taps, dual = self.filters[number], self._shared_dual
        if self.is_held:
            return value, matching.convolved(source, taps, -1)
        # δφ = (g − Aλ)·δA·h + (Pd − Ah)·δA·λ, for the misfit's slope g and λ = (AᵀA + ε)⁻¹Aᵀg.
        if matrix is not None:
            dual = matching.solved(matrix, matching.correlated(recorded, source), number)
        source -= prepare.transposed(prepare(matching.convolved(recorded, dual)))
        rest = matching.convolved(prepare.transposed(theirs - ours), dual, -1)
        return value, matching.convolved(source, taps, -1) + rest

    def prepared(self, prepare: ShotPreparation, number: int, traces: np.ndarray) -> np.ndarray:
        """A shot's modelled traces through its filter, which is held, and its preparation."""
        matching = self.matching
        return prepare(matching.convolved(traces, self.filters[number]) if matching else traces)

    def transposed(self, prepare: ShotPreparation, number: int, traces: np.ndarray) -> np.ndarray:
        """The transpose of `prepared`."""
        traces, matching = prepare.transposed(traces), self.matching
        return matching.convolved(traces, self.filters[number], -1) if matching else traces

    def curvature(self, engine: Engine, observed: Observed) -> Respond:
        """The l2 misfit's second derivative by a shot's traces, with the filters held."""

        def weigh(number: int, change: np.ndarray) -> np.ndarray:
            with collective_errors(engine.groups.comm):
                prepare = observed.preparing(number)
                return self.transposed(prepare, number, self.prepared(prepare, number, change))

        return weigh

    def start_figures(self, counts_skips: bool = True) -> None:
        self._figures, self._counts_skips = {}, counts_skips

    def take_figures(self, comm: MPI.Comm) -> Figures:
        """The figures of the shots since `start_figures`. All ranks get all filters. Collective."""
        parts, self._figures = comm.allgather((self._figures, self.filters)), None
        by_shot = {number: one for own, _ in parts for number, one in own.items()}
        self.filters |= {
            n: taps for own, filters in parts for n, taps in filters.items() if n in own
        }
        return Figures(*np.sum(list(by_shot.values()), axis=0).tolist())

    def estimates(self) -> list[SampledWavelet] | None:
        """Each shot's estimated wavelet, if any, as the last `take_figures` has gathered them."""
        filters = [taps for _, taps in sorted(self.filters.items())]
        return self.matching.wavelets(filters) if self.matching else None

    def measure(
        self,
        engine: Engine,
        observed: Observed,
        given: Parameters,
        take: Callable[[int, Compared], object] | None = None,
        progress: Progress | None = None,
    ) -> Figures:
        """Model all shots and compare them. One rank hands each to `take`. Collective."""

        def compare(number: int, recorded: np.ndarray) -> None:
            found = self._compare(observed, number, recorded, observed.preparing(number))[0]
            if take:
                take(number, Compared(*map(observed.unpadded, found)))

        self._fit_shared_filter(engine, observed, given, derives=False)
        self.start_figures()
        engine.stream(compare, given, progress=progress)
        return self.take_figures(engine.comm)


def _sizes(modelled: np.ndarray, observed: np.ndarray) -> list[float]:
    """The four sums of `Figures` from before the preparation. A median keeps spikes out."""
    ours, theirs = (
        np.median([np.abs(x[:, :-2]), np.abs(x[:, 1:-1]), np.abs(x[:, 2:])], axis=0)
        for x in (modelled, observed)
    )
    return [ours.sum(), theirs.sum(), np.vdot(ours, ours), np.vdot(ours, theirs)]


def _count_skips(ours: np.ndarray, theirs: np.ndarray) -> tuple[int, int]:
    lags = lags_of(ours, theirs)
    return int(lags.is_found.sum()), int(np.sum(np.abs(lags.values) > lags.periods / 2))


def warn_of_scale(figures: Figures, consequence: str) -> None:
    """Warn of data that the given wavelet cannot explain in any model."""
    ratio = figures.ratio
    if figures.feels_scale and ratio and not 1 / _MOST_RATIO < ratio < _MOST_RATIO:
        warn(
            f"The data is {ratio:.3g} times the size of the modelled traces, {consequence}. Scale "
            "the wavelet by -wave_amplitude, or estimate it: -wave_estimate_wavelet. The traces "
            "also grow with the density."
        )
    elif figures.correlation < _LEAST_CORRELATION:
        warn(
            "The modelled traces are nearly the negative of the data. Check its polarity, with "
            "-wave_data_polarity, or estimate the wavelet: -wave_estimate_wavelet."
        )


def as_fired(engine: Engine, wavelets: Sequence[SampledWavelet]) -> np.ndarray:
    """The wavelets as [shot, time], with the delay and amplitude of each shot's first source."""
    sources = (shot.sources[0] for shot in engine.shots)
    pairs = zip(sources, wavelets, strict=True)
    return np.array([one.amplitude * wavelet(engine.times - one.delay) for one, wavelet in pairs])
