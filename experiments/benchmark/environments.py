"""The peers' own Python environments: they want a NumPy that petsc4py may not have."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
_PACKAGES = {"devito": ["devito", "scipy"], "deepwave": ["torch==2.13.0", "deepwave", "scipy"]}
_PACKAGES["jwave"] = ["jwave==0.2.1"]
_VARIABLES = {
    "DEVITO_LANGUAGE": "C",
    "DEVITO_LOGGING": "ERROR",
    "DEVITO_ARCH": "gcc",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
}


def start_worker(peer: str, *arguments: str | Path) -> subprocess.Popen[str]:
    """Python with these arguments, on one thread, in an environment that is made on first use."""
    venv = ROOT / f".venv-{peer}"
    if not (venv / "ready").exists():
        print(f"Installing {peer} into {venv}", file=sys.stderr)
        subprocess.run([sys.executable, "-m", "venv", venv], check=True)
        subprocess.run([venv / "bin/pip", "install", "-q", *_PACKAGES[peer]], check=True)
        (venv / "ready").touch()
    return subprocess.Popen(
        [venv / "bin/python", *arguments], cwd=ROOT, env=os.environ | _VARIABLES, text=True,
        stdin=subprocess.PIPE, stdout=subprocess.PIPE,
    )  # fmt: skip
