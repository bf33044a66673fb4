"""`solve_heating`: the temperature's rise and the thermal dose that a beam's heat causes."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, warn
from ..io.encoding import storable
from ..io.hdf5 import Variable, Variables, axis_variables, space_dims
from ..io.results import BaseResult, Pictures, picture
from ..parallel.grid import Grid, create_dmda, reading
from ..parallel.progress import working
from ..parallel.resources import require_memory
from ..parallel.runtime import MPI, AnyComm, collective_errors, keep_communicator, mpi_comm
from ..problem import checks, fields
from ..problem.boxes import Box, Part
from ..problem.fields import Field
from ..problem.printing import table_text
from ..problem.problem import Problem, units_of
from ..problem.sides import PERIODIC, node_count
from ..problem.tissues import THERMAL
from ..results.resampling import gather_part
from ..settings.database import applied_options
from ..settings.keywords import GivenOptions, with_keywords
from ..units import METRES
from .bioheat import Bioheat, Coefficients, Stage

BLOOD = 1050 * 3617  # its density times its specific heat, in J/(m³·K)
_BYTES_PER_NODE, _MOST_PULSES = 400, 10_000
_BOILING, _MOST_PERFUSION, _LEAST_SPECIFIC_HEAT, _LEAST_DENSITY = 100, 0.5, 50, 20
_UNITS = {"rise": "K", "dose": "min", "final": "K"}


@storable
class TissueHeating(NamedTuple):
    """The greatest rise in a tissue, in K; where it lies; and the greatest dose, in minutes."""

    rise: float
    position: tuple[float, ...]
    dose: float


@dataclass(frozen=True, eq=False, repr=False)
class Heating(BaseResult):
    """The result of `solve_heating`, whole on every rank. `plot` draws "rise", "dose" or "history".

    Attributes:
        rise: The greatest rise of the temperature at each node over all the time, in K.
        dose: The thermal dose CEM43 at each node, in minutes.
        final: The rise at the end of the cooling, in K.
        times: The times of the TS's steps, in seconds.
        hottest: The greatest rise anywhere at each of those times, in K.
        baseline: The temperature before the heating, in °C.
        by_tissue: For each tissue's name, its greatest `rise`, that one's `position`, and its
            greatest `dose`. Without tissues, the one name is "everywhere".
    """

    rise: np.ndarray
    dose: np.ndarray
    final: np.ndarray
    times: np.ndarray
    hottest: np.ndarray
    baseline: float
    by_tissue: dict[str, TissueHeating]

    @property
    def temperature(self) -> np.ndarray:
        """The greatest temperature at each node, in °C."""
        return self.baseline + self.rise

    def __repr__(self) -> str:
        rows = [["", "rise (K)", "peak (°C)", "at", "CEM43 (min)"]]
        for name, (rise, position, dose) in self.by_tissue.items():
            at = ", ".join(f"{round(x, 9) + 0:.4g}" for x in position)
            rows.append([name, f"{rise:.3g}", f"{self.baseline + rise:.2f}", at, f"{dose:.3g}"])
        return table_text(rows)

    def variables(self) -> Variables:
        dims = space_dims(self.problem)
        maps = {name: Variable(dims, getattr(self, name), unit) for name, unit in _UNITS.items()}
        return axis_variables(self.problem) | maps | {
            "heating_time": Variable(("heating_time",), self.times, "s"),
            "hottest": Variable(("heating_time",), self.hottest, "K"),
        }  # fmt: skip

    def pictures(self) -> Pictures:
        """The functions that draw this result, by the names that `plot` takes."""
        draw, problem = "pictures.plot_quantity", self.problem
        return {
            "rise": picture(draw, problem, self.rise, "rise", "K", "Peak rise of the temperature"),
            "dose": picture(draw, problem, self.dose, "CEM43", "min", "Thermal dose"),
            "history": picture("curves.plot_history", self.times, self.hottest),
        }


class Exposure(NamedTuple):
    """The arguments of `solve_heating` after the heat."""

    duration: float
    cooling: float
    duty_cycle: float
    pulse_period: float | None
    baseline: float
    properties: dict[str, Field]  # by the names in THERMAL

    def stages(self) -> list[Stage]:
        duration, duty = checks.positive("The heating's duration", self.duration), self.duty_cycle
        if not 0 < checks.finite("The duty cycle", duty) <= 1:
            raise InputError(f"The duty cycle is a share up to 1, such as 0.1, and not {duty:g}.")
        if checks.finite("The cooling", self.cooling) < 0:
            raise InputError(f"The cooling is a time of 0 or more, not {self.cooling:g}.")
        if not -50 < checks.finite("The baseline", self.baseline) < _BOILING:
            raise InputError(f"The baseline is a temperature in °C, not {self.baseline:g}.")
        stages = [Stage(duration, duty)]
        if self.pulse_period is not None:
            period = checks.positive("The pulse period", self.pulse_period)
            if duration > _MOST_PULSES * period:
                raise InputError(
                    "Pulses as brief as these heat as their mean does. Drop the pulse period."
                )
            starts = period * np.arange(math.ceil(duration / period - 1e-9))
            ends = np.add.outer(starts, [duty * period, period]).ravel().clip(max=duration)
            stages = [
                Stage(x, 1.0 - n % 2) for n, x in enumerate(np.diff(ends, prepend=0).tolist())
            ]
        return [x for x in (*stages, Stage(self.cooling, 0.0)) if x.seconds > 1e-9 * duration]


def _property(problem: Problem, name: str, given: Field, box: Box) -> np.ndarray:
    mesh, words = problem.mesh, name.replace("_", " ")
    if given is None and problem.tissues:
        nodes = [x[part] for x, part in zip(mesh.nodes, box, strict=True)]
        numbers, tissues = problem.tissues.numbers_on(nodes), problem.tissues.tissues
        by_tissue = np.array([getattr(one, name) for one in tissues], float)
        if np.isnan(values := by_tissue[numbers]).any():
            raise InputError(
                f"The tissue {tissues[numbers[np.isnan(values)][0]].name} has no {words}. Give it "
                f"a built-in name or a column in its table, or give -wave_{name} for all."
            )
    elif given is None and name != "perfusion":
        raise InputError(f"The heating needs the {words}: {name}=, or -wave_{name}.")
    else:
        values = fields.sample(
            name, fields.checked(name, 0.0 if given is None else given, mesh), mesh, box
        )
    if values.min() < 0 or (values.min() == 0 and name != "perfusion"):
        raise InputError(f"The {words} must be positive, and is {values.min():g} somewhere.")
    return values


def thermal_medium(problem: Problem, exposure: Exposure, box: Box) -> list[np.ndarray]:
    """The density and the THERMAL properties on a box of nodes, checked."""
    if problem.density is None or not units_of(problem):
        raise InputError("The heating needs the problem's units, and its density in kg/m³.")
    density = fields.sample("density", problem.density, problem.mesh, box)
    return [density, *(_property(problem, x, exposure.properties[x], box) for x in THERMAL)]


def warn_of_units(density: float, _: float, specific_heat: float, perfusion: float) -> None:
    """It takes the greatest values of a `thermal_medium`, over all ranks."""
    if perfusion > _MOST_PERFUSION:
        warn(
            f"The perfusion reaches {perfusion:g}. It is in 1/s, where the brain has 0.01. "
            "Divide one in kg/(m³·s) by 1050, or multiply one in mL/(min·kg) by density/6e7."
        )
    if specific_heat < _LEAST_SPECIFIC_HEAT or density < _LEAST_DENSITY:
        warn(
            "The heating takes the specific heat in J/(kg·K) and the density in kg/m³. Check them."
        )


class _Dose:
    """The peak, and CEM43 = ∫R^(43 − T) dt with R = 1/2 over 43 °C and 1/4 under it.

    The rate's logarithm is taken as linear within each step, and is integrated exactly.
    """

    def __init__(self, size: int, baseline: float) -> None:
        self.peak, self.minutes, self._excess = np.zeros(size), np.zeros(size), baseline - 43
        self._logs = self._log_rates(self.peak)

    def _log_rates(self, rise: np.ndarray) -> np.ndarray:
        excess = np.minimum(rise + self._excess, 900.0)  # past which the rate would overflow
        return math.log(2) * (excess + np.minimum(excess, 0))

    def add(self, rise: np.ndarray, seconds: float) -> None:
        from scipy.special import exprel

        np.maximum(self.peak, rise, out=self.peak)
        before, self._logs = self._logs, self._log_rates(rise)
        change = self._logs - before
        means = 1 + change / 2
        is_steep = np.abs(change) > 1e-2
        means[is_steep] = exprel(change[is_steep])
        self.minutes += seconds / 60 * np.exp(before) * means


def _greatest(values: np.ndarray, region: np.ndarray) -> tuple[float, np.ndarray]:
    """The greatest value in a region and on its faces, and its fractional index. A scalp is hottest
    where it meets the bone, which is halfway to the next node."""
    index = np.unravel_index(np.where(region, values, -np.inf).argmax(), values.shape)
    best = float(values[index]), np.array(index, float)
    for step in np.eye(values.ndim, dtype=int):
        before = np.argwhere(np.diff(region, axis=step.argmax()))
        means = (values[tuple(before.T)] + values[tuple((before + step).T)]) / 2
        if means.max(initial=-np.inf) > best[0]:
            best = float(means.max()), before[means.argmax()] + step / 2
    return best


def _by_tissue(problem: Problem, rise: np.ndarray, dose: np.ndarray) -> dict[str, TissueHeating]:
    mesh, found, logs = problem.mesh, {}, np.log(dose.clip(1e-300))
    regions = problem.tissues.regions(mesh) if problem.tissues else {"everywhere": rise > -np.inf}
    for name, region in regions.items():
        peak, index = _greatest(rise, region)
        pairs = zip(index, mesh.nodes, strict=True)
        position = tuple(float(np.interp(i, np.arange(x.size), x)) for i, x in pairs)
        found[name] = TissueHeating(peak, position, math.exp(_greatest(logs, region)[0]))
    return found


def heated(problem: Problem, heat: Field, exposure: Exposure, comm: MPI.Comm) -> Heating:
    """`solve_heating`, with its options in PETSc's database."""
    mesh, stages = problem.mesh, exposure.stages()
    size = math.prod(mesh.shape) * (_BYTES_PER_NODE / comm.size + 40)
    require_memory(comm, size, "The heating", "Crop the problem, or give it a coarser mesh.")
    wraps = [PERIODIC in ends for ends in problem.ends]
    with contextlib.ExitStack() as stack:
        dm = create_dmda(tuple(map(node_count, mesh.cells, problem.ends)), comm, None, wraps)
        stack.callback(dm.destroy)
        stack.callback((grid := Grid(dm, mesh, problem.ends)).destroy)
        with collective_errors(comm):
            if heat is None:
                raise InputError("The heating needs a heat in W/m³, such as a steady state's.")
            source = fields.sample(
                "The heat", fields.checked("The heat", heat, mesh), mesh, grid.box
            )
            medium = thermal_medium(problem, exposure, grid.box)
        warn_of_units(*(grid.greatest(x.max()) for x in medium))
        density, conductivity, specific_heat, perfusion = medium
        given = Coefficients(density * specific_heat, conductivity, BLOOD * perfusion, source)
        equation = Bioheat(grid, given, METRES[problem.units[0]])
        dose, times, hottest = _Dose(grid.size, exposure.baseline), [0.0], [0.0]

        def after_step(time: float) -> None:
            dose.add(reading(equation.x), time - times[-1])
            times.append(time)
            hottest.append(equation.x.max()[1])

        total = sum(stage.seconds for stage in stages)
        with working(lambda: f"heating, {times[-1]:.3g} of {total:g} s", lambda: times[-1] / total):
            equation.run(stages, after_step)
        rise, minutes, final = (
            np.pad(
                gather_part(comm, Part(grid.sizes, grid.box, grid.nodal(x))),
                [(0, int(w)) for w in wraps],
                "wrap",
            )
            for x in (dose.peak, dose.minutes, reading(equation.x))
        )
    if (peak := exposure.baseline + rise.max()) > _BOILING:
        warn(
            f"The temperature reaches {peak:.3g} °C. Tissue boils long before that, so the bioheat "
            "equation no longer holds."
        )
    history = np.array(times), np.array(hottest)
    tissues = _by_tissue(problem, rise, minutes)
    return Heating(rise, minutes, final, *history, exposure.baseline, tissues, problem=problem)


@with_keywords(["progress"])
def solve_heating(
    problem: Problem, heat: Field, duration: float, cooling: float = 0, *,
    conductivity: Field = None, specific_heat: Field = None, perfusion: Field = None,
    duty_cycle: float = 1.0, pulse_period: float | None = None, baseline: float = 37.0,
    options: GivenOptions = "", comm: AnyComm = None, **keywords: Any,
) -> Heating:  # fmt: skip
    """Solve Pennes's bioheat equation for the rise T of the temperature, from T = 0. Collective.

        d·C·∂T/∂t = ∇·(k∇T) − w·d_b·C_b·T + heat,  with the blood's d_b·C_b = 1050·3617 J/(m³·K).

    The box's sides are insulated, unless they are periodic. It is of 2nd order on the problem's
    mesh, and is stepped by a TS with the prefix heating_. It is not part of the paper.

    Args:
        problem: Gives the mesh, the density d in kg/m³, the unit of length, and any tissues.
        heat: A field in W/m³ while the beam is on, such as a steady state's `heat`.
        duration: The seconds for which it heats.
        cooling: The seconds that follow, without heat. The dose goes on growing in them.
        conductivity: k, a field in W/(m·K). By default it is that of the problem's tissues.
        specific_heat: C, a field in J/(kg·K). Likewise.
        perfusion: w, a field in 1/s: the volume of blood through a volume of tissue in a second.
            The brain has 0.0097. By default it is that of the tissues or, without any, 0.
        duty_cycle: The share of the duration for which the beam is on. It scales the heat.
        pulse_period: The seconds from one pulse to the next. With it, each pulse is followed by
            itself, which matters for pulses of about 0.1 s or more.
        baseline: The temperature before the heating, and that of the blood, in °C.
        options: A command line or a dict, such as {"heating_ts_type": "bdf"}.
        comm: PETSc's or mpi4py's communicator; by default PETSc's world.

    Returns:
        The Heating, with the peak `rise` in K and the `dose` CEM43 in minutes.

    Raises:
        InputError: A property is missing or out of range, or memory is short.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"solve_heating takes a Problem, not {type(problem).__name__}.")
    if (comm := mpi_comm(comm)) == mpi_comm():  # any other is the caller's to free
        keep_communicator(comm)
    properties = dict(zip(THERMAL, (conductivity, specific_heat, perfusion), strict=True))
    exposure = Exposure(duration, cooling, duty_cycle, pulse_period, baseline, properties)
    with applied_options(options, keywords, comm):
        return heated(problem, heat, exposure, comm)
