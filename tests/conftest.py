import os
import signal
import sys

import numpy as np
import petsc4py
import pytest

from cwave_petsc.parallel.runtime import mpi_comm

# All ranks are on this machine, and Open MPI 5 complains on stderr where there is no network.
os.environ.setdefault("OMPI_MCA_btl", "^tcp")
# Open MPI would move ranks off the core that `support.python_on` keeps them on.
os.environ.setdefault("OMPI_MCA_hwloc_base_binding_policy", "none")
os.environ.setdefault("PRTE_MCA_hwloc_default_binding_policy", "none")
os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")
# The tests' messages are small, so a waiting MPICH rank had better sleep soon.
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "100")
os.environ["TQDM_DISABLE"] = "1"  # or a busy machine would add lines to what a command prints
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each new process compiles the package


def pytest_configure(config):
    # A shell's background job ignores Ctrl-C, and so would the commands that the tests interrupt.
    if not hasattr(config, "workerinput"):
        signal.signal(signal.SIGINT, signal.default_int_handler)
    # Workers would inherit what MPI puts in the environment of the process that starts them.
    if not config.getoption("numprocesses"):
        petsc4py.init([])  # pytest's command line is not PETSc's


def pytest_collection_modifyitems(items):
    """The longest tests come first, so that no worker is left alone with them at the end."""
    items.sort(key=lambda item: "test_the_parallel_tests_pass" not in item.name)


def pytest_runtest_logreport(report):
    """A test that fails on one rank would leave the others waiting."""
    if report.failed and "petsc4py.PETSc" in sys.modules and mpi_comm().size > 1:
        print(report.nodeid, report.longreprtext, sep="\n", file=sys.__stdout__, flush=True)
        mpi_comm().Abort(1)


@pytest.fixture
def rng():
    return np.random.default_rng(2026)


@pytest.fixture
def shared_folder(tmp_path):
    """One folder for all ranks."""
    return mpi_comm().bcast(tmp_path)
