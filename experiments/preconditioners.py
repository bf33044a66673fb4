"""Our preconditioners beside PETSc's, through `cwave compare`, on the three-layer problem."""

import csv
import subprocess
import sys
import tempfile
from pathlib import Path

from .markdown import table

VARIANTS = {
    "fused": "line solves, the one-step method (`fused`)",
    "leja": "line solves, Leja points (the default)",
    "cg": "line solves, CG",
    "gmres": "line solves, GMRES",
    "gmres+fft": "FFT, GMRES",
    "jacobi": "Jacobi, GMRES",
    "ilu": "ILU(0), GMRES",
    "gamg": "GAMG, GMRES",
    "lu": "LU",
}
CASES = [(cells, contrast) for cells in (100, 400) for contrast in (1.5, 100)]
STEPS = 50


def compare(cells: int, contrast: float) -> list[dict[str, str]]:
    end_time = STEPS * 0.63 * 3 / cells / contrast
    with tempfile.TemporaryDirectory() as folder:
        options = (
            f"-wave_problem three_layer -wave_cells {cells} -wave_layer_speeds 1,{contrast},1 "
            f"-wave_end_time {end_time} -wave_steps {STEPS} -wave_compare {','.join(VARIANTS)}"
        )
        command = [sys.executable, "-m", "cwave_petsc", "compare", "-wave_output", folder]
        subprocess.run([*command, *options.split()], check=True, stdout=subprocess.DEVNULL)
        return list(csv.DictReader((Path(folder) / "compare.csv").read_text().splitlines()))


def main() -> None:
    columns = []
    for case in CASES:
        rows = compare(*case)
        seconds = [float(row["seconds"]) + float(row["set_up_seconds"]) for row in rows]
        counts = [float(row["mean_iterations"]) for row in rows]
        columns.append(
            [f"{n:.1f} / {t / seconds[0]:.1f}" for n, t in zip(counts, seconds, strict=True)]
        )
    header = ["iterations / relative time", *(f"{n}², contrast {c}" for n, c in CASES)]
    print(table(header, zip(VARIANTS.values(), *columns, strict=True)))


if __name__ == "__main__":
    main()
