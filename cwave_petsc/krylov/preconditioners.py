"""The table of our preconditioners."""

from ..operators.cubic import CubicSystem
from ..operators.system import System
from .cubic_pc import CubicPC
from .fft_pc import FFTPC
from .line_pc import LinePC
from .paper_pc import PaperPC

PRECONDITIONERS = (PaperPC, FFTPC, LinePC, CubicPC)


def default_pc(system: System) -> type[PaperPC | CubicPC]:
    return CubicPC if isinstance(system, CubicSystem) else PaperPC
