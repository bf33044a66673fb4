"""An inversion's iterations so far, which a folder keeps."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from ..errors import InputError
from ..grid.model_grid import ModelGrid
from ..io.iterations import Iteration, read_field, read_iterations, write_iteration
from ..problem.boxes import Part
from ..runtime import on_first_rank, together
from ..surveys.identity import require_same
from .objective import Fields


class History:
    """Its `fields` are the last iteration's, on the grid's box. The methods are collective."""

    def __init__(
        self,
        grid: ModelGrid,
        start: Fields,
        folder: Path | None,
        inputs: Callable[[], dict[str, list]],
    ) -> None:
        self._grid, self._folder, self.fields = grid, folder, start
        self.iterations: list[Iteration] = []
        if folder is None:
            return
        self._inputs = inputs()
        self.iterations, stored = on_first_rank(grid.comm, lambda: _opened(folder))
        if self.iterations:
            # The first files of format version 1 do not record these.
            unknown = {part: self._inputs[part] for part in ("misfit", "bounds", "smoothing")}
            require_same(unknown | stored, self._inputs, folder)
            last = len(self.iterations) - 1
            with together(grid.comm):
                self.fields = {name: read_field(folder, last, name, grid.box) for name in start}

    def add(self, iteration: Iteration, fields: Fields) -> None:
        if (folder := self._folder) is not None:
            grid, number = self._grid, len(self.iterations)
            parts = {name: Part(grid.shape, grid.box, values) for name, values in fields.items()}
            write_iteration(grid.comm, folder, number, iteration, parts, self._inputs)
        self.iterations.append(iteration)
        self.fields = fields


def _opened(folder: Path) -> tuple[list[Iteration], dict[str, list]]:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make the folder {folder}: {error.strerror}. Choose another."
        ) from None
    return read_iterations(folder)
