import os

import petsc4py
import pytest

# All ranks are on this machine, and Open MPI 5 complains on stderr where there is no network.
os.environ.setdefault("OMPI_MCA_btl", "^tcp")
petsc4py.init([])  # pytest's command line is not PETSc's


@pytest.fixture
def rng():
    import numpy as np

    return np.random.default_rng(2026)


@pytest.fixture
def shared_folder(tmp_path):
    """One folder for all ranks."""
    from support import world

    return world().bcast(tmp_path)
