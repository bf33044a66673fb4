"""Every kind of term."""

from .boundary import BoundaryData
from .forcing import Forcing
from .layers import Layers
from .sources import Sources, WarpedSources
from .term import Stage, Term

TERMS: list[type[Term]] = [Forcing, BoundaryData, Sources, WarpedSources, Layers]


def make_terms(stage: Stage) -> list[Term]:
    return [kind(stage) for kind in TERMS if kind.is_in(stage.plan)]
