"""Compact 4th-order schemes for ρ(x)u_tt − Σ a_k²∂_k²u = f, on PETSc.

The names here are the public interface; the subpackages are not. Importing this package starts
neither PETSc nor MPI.
"""

from .errors import InputError, SolveError, WaveError, WaveWarning
from .linalg.iterations import FusedKSP, NStepKSP, SteepestDescentKSP
from .linalg.preconditioners import FFTPC, LinePC
from .linalg.standalone import create_operator
from .problem.mesh import Mesh
from .problem.problem import Problem
from .problem.sources import PointSource, Ricker, SampledWavelet
from .settings.files import options_folder
from .stepping.easy import Result, gather, solve
from .stepping.energy import Energy
from .stepping.solver import WaveSolver
from .stepping.ts import WaveTS, create_ts

__version__ = "0.1.0"
__all__ = [
    "FFTPC",
    "Energy",
    "FusedKSP",
    "InputError",
    "LinePC",
    "Mesh",
    "NStepKSP",
    "PointSource",
    "Problem",
    "Result",
    "Ricker",
    "SampledWavelet",
    "SolveError",
    "SteepestDescentKSP",
    "WaveError",
    "WaveSolver",
    "WaveTS",
    "WaveWarning",
    "create_operator",
    "create_ts",
    "gather",
    "options_folder",
    "solve",
]
