import os
import sys

import numpy as np
import petsc4py
import pytest

from cwave_petsc.runtime import mpi_comm

# All ranks are on this machine, and Open MPI 5 complains on stderr where there is no network.
os.environ.setdefault("OMPI_MCA_btl", "^tcp")
# With more ranks than cores, a waiting MPICH rank must sleep, or each message costs a time slice.
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "100")
petsc4py.init([])  # pytest's command line is not PETSc's


def pytest_runtest_logreport(report):
    """A test that fails on one rank would leave the others waiting."""
    if report.failed and mpi_comm().size > 1:
        print(report.nodeid, report.longreprtext, sep="\n", file=sys.__stdout__, flush=True)
        mpi_comm().Abort(1)


@pytest.fixture
def rng():
    return np.random.default_rng(2026)


@pytest.fixture
def shared_folder(tmp_path):
    """One folder for all ranks."""
    return mpi_comm().bcast(tmp_path)
