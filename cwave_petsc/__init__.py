"""Compact 4th-order schemes for ρ(x)u_tt − Σ a_k²∂_k²u = f, on PETSc.

The public interface is the names here, in `cwave_petsc.plots` and in `cwave_petsc.autograd`.
Importing this package starts neither PETSc nor MPI, and does not load PyTorch.
"""

from . import startup as startup

# isort: split
from . import autograd as autograd
from .compact.integrators.energy import Energy
from .compact.krylov.fused import FusedKSP
from .compact.krylov.large_step_pc import StiffPC
from .compact.krylov.leja import LejaKSP
from .compact.krylov.nstep import NStepKSP
from .compact.krylov.paper_pc import FFTPC, LinePC
from .compact.krylov.split_matrices import Matrices, create_matrices
from .compact.krylov.standalone import create_operator
from .compact.krylov.steepest_descent import SteepestDescentKSP
from .errors import InputError, SolveError, WaveError, WaveWarning
from .io.checkpoint import load_checkpoint, save_checkpoint
from .io.gathers.gathers import Gathers, read_gathers
from .io.models.ct import read_ct
from .io.models.labels import LabelledModel, read_labels
from .io.models.model import Model
from .io.models.opening import read_model
from .io.scan_maps import write_nifti
from .io.snapshots import write_snapshot
from .io.text.geometry import read_array, read_positions
from .io.text.series import read_wavelet
from .io.traces import resample, write_traces
from .jobs.loading import load
from .jobs.result import Result, gather
from .jobs.run import solve
from .jobs.steady import solve_steady
from .problem.arrays import Array
from .problem.manufactured import manufactured
from .problem.mesh import Mesh
from .problem.problem import Problem
from .problem.receivers import Receiver
from .problem.shapes import Bowl, Disc, Rectangle, Ring, Surface
from .problem.shots import Shot
from .problem.sources import PointSource, Transducer
from .problem.wavelets import Harmonic, Ricker, SampledWavelet, Sweep, ToneBurst
from .settings.files import options_folder
from .solver.solver import WaveSolver
from .solver.ts import WaveTS, create_ts
from .steady.focus import Focus
from .steady.heating import Heating, solve_heating
from .steady.state import SteadyState
from .steady.steering import steer
from .studies.converge import converge
from .studies.convergence import Convergence
from .studies.modes import Modes, solve_modes
from .survey.imaging.fwi import Inversion, invert
from .survey.imaging.rtm import Image, migrate
from .survey.imaging.time_reversal import reverse_time
from .survey.preparation import Preparation
from .survey.survey import Survey
from .version import __version__ as __version__

__all__ = [
    "FFTPC",
    "Array",
    "Bowl",
    "Convergence",
    "Disc",
    "Energy",
    "Focus",
    "FusedKSP",
    "Gathers",
    "Harmonic",
    "Heating",
    "Image",
    "InputError",
    "Inversion",
    "LabelledModel",
    "LejaKSP",
    "LinePC",
    "Matrices",
    "Mesh",
    "Model",
    "Modes",
    "NStepKSP",
    "PointSource",
    "Preparation",
    "Problem",
    "Receiver",
    "Rectangle",
    "Result",
    "Ricker",
    "Ring",
    "SampledWavelet",
    "Shot",
    "SolveError",
    "SteadyState",
    "SteepestDescentKSP",
    "StiffPC",
    "Surface",
    "Survey",
    "Sweep",
    "ToneBurst",
    "Transducer",
    "WaveError",
    "WaveSolver",
    "WaveTS",
    "WaveWarning",
    "converge",
    "create_matrices",
    "create_operator",
    "create_ts",
    "gather",
    "invert",
    "load",
    "load_checkpoint",
    "manufactured",
    "migrate",
    "options_folder",
    "read_array",
    "read_ct",
    "read_gathers",
    "read_labels",
    "read_model",
    "read_positions",
    "read_wavelet",
    "resample",
    "reverse_time",
    "save_checkpoint",
    "solve",
    "solve_heating",
    "solve_modes",
    "solve_steady",
    "steer",
    "write_nifti",
    "write_snapshot",
    "write_traces",
]


def __getattr__(name: str) -> object:
    if name == "plots":  # which waits for its first use, as Matplotlib is slow to import
        import importlib

        return importlib.import_module(".plots", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
