"""Snapshots of the wavefield, as VTK files that ParaView opens as one series."""

from __future__ import annotations

import math
import re
import struct
from pathlib import Path

import numpy as np

from ..parallel.runtime import on_first_rank
from ..problem.mesh import Mesh
from ..solver.solver import WaveSolver
from .blocks import Block, replacing, write_together

_HEAD = """\
<?xml version="1.0"?>
<VTKFile type="RectilinearGrid" version="1.0" byte_order="LittleEndian" header_type="UInt64">
<RectilinearGrid WholeExtent="{extent}"><Piece Extent="{extent}">
<Coordinates>
<DataArray type="Float64" Name="x" format="appended" offset="{0}"/>
<DataArray type="Float64" Name="y" format="appended" offset="{1}"/>
<DataArray type="Float64" Name="z" format="appended" offset="{2}"/>
</Coordinates>
<PointData Scalars="u">
<DataArray type="Float32" Name="u" format="appended" offset="{3}"/>
</PointData>
</Piece></RectilinearGrid>
<AppendedData encoding="raw">
_"""
_TAIL = b"\n</AppendedData>\n</VTKFile>\n"


def _head(mesh: Mesh) -> bytes:
    """The bytes of a .vtr file that come before the field's values."""
    nodes = [*mesh.nodes, np.zeros(1), np.zeros(1)][:3]
    pieces = [struct.pack("<Q", 8 * x.size) + x.astype("<f8").tobytes() for x in nodes]
    offsets = np.cumsum([0, *map(len, pieces)])
    text = _HEAD.format(*offsets, extent=" ".join(f"0 {x.size - 1}" for x in nodes))
    return text.encode() + b"".join(pieces) + struct.pack("<Q", 4 * math.prod(mesh.shape))


def list_snapshots(folder: Path, times: np.ndarray) -> list[tuple[float, Path]]:
    """The (time, file) of each snapshot up to the last time level. A file's name has its step."""
    files = sorted(folder.glob("snapshots/u_" + "[0-9]" * 8 + ".vtr"))
    return [
        (float(times[step]), file) for file in files if (step := int(file.stem[2:])) < times.size
    ]


def read_snapshot(path: Path, mesh: Mesh) -> np.ndarray:
    return np.memmap(path, "<f4", "r", len(_head(mesh)), mesh.shape, "F")


def read_series(folder: Path, mesh: Mesh) -> list[tuple[float, np.ndarray]]:
    """The time and the field of each snapshot in the folder's snapshots.pvd, if there is one."""
    index = folder / "snapshots.pvd"
    listed = re.findall(
        r'timestep="(.+?)".*file="(.+?)"', index.read_text() if index.exists() else ""
    )
    return [(float(time), read_snapshot(folder / file, mesh)) for time, file in listed]


def write_snapshot(solver: WaveSolver, folder: str | Path) -> None:
    """Add the solver's present field, in float32, to a series for ParaView. It is collective.

    Args:
        solver: A solver with a problem, at any step.
        folder: Where snapshots.pvd and snapshots/u_STEP.vtr go. It is created if need be.

    Raises:
        SolveError: A file cannot be written.
    """
    state, folder = solver.getState(), Path(folder)
    grid, mesh = state.grid, state.plan.problem.mesh
    path, head = folder / "snapshots" / f"u_{solver.getStepNumber():08d}.vtr", _head(mesh)
    _, box, values = state.own_part()
    block = Block(len(head), mesh.shape, box, values.astype("<f4"))
    on_first_rank(grid.comm, lambda: path.parent.mkdir(parents=True, exist_ok=True))
    write_together(
        grid.comm, path, {0: head, len(head) + 4 * math.prod(mesh.shape): _TAIL}, [block]
    )
    on_first_rank(grid.comm, lambda: _write_series(folder, solver.getTimes()))


def _write_series(folder: Path, times: np.ndarray) -> None:
    entries = "".join(
        f'<DataSet timestep="{time!r}" part="0" file="snapshots/{file.name}"/>\n'
        for time, file in list_snapshots(folder, times)
    )
    with replacing(folder / "snapshots.pvd") as path:
        path.write_text(
            '<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1">\n'
            f"<Collection>\n{entries}</Collection>\n</VTKFile>\n"
        )
