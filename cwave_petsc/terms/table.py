"""The table of the terms."""

from .attenuation import Attenuation
from .boundary import BoundaryData
from .density import Density
from .forcing import Forcing
from .pml import PML
from .sources import Sources, WarpedSources
from .term import Stage, Term

TERMS: list[type[Term]] = [Forcing, BoundaryData, Sources, WarpedSources, PML, Density, Attenuation]


def make_terms(stage: Stage) -> list[Term]:
    return [kind(stage) for kind in TERMS if kind.is_in(stage.plan)]
