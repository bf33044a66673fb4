"""Noticing that a file has changed under a model that still reads from it."""

import zlib
from pathlib import Path

from ...errors import InputError

_PIECES, _PIECE_BYTES = 4, 1024


class FileWatch:
    """A file that `is_mapped` may be removed or replaced, as the mapping keeps its content."""

    def __init__(self, path: Path, is_mapped: bool) -> None:
        self._path, self._is_mapped = path.absolute(), is_mapped
        self._state = self._look()

    def _look(self) -> tuple[int, ...]:
        """The clock of a file system is coarse, so a few pieces of the content count too."""
        try:
            with self._path.open("rb") as file:
                status, digest = self._path.stat(), 0
                for piece in range(_PIECES):
                    file.seek(max(status.st_size - _PIECE_BYTES, 0) * piece // (_PIECES - 1))
                    digest = zlib.crc32(file.read(_PIECE_BYTES), digest)
        except OSError:
            return (-1,)
        return status.st_ino, status.st_size, status.st_mtime_ns, digest

    def check(self) -> None:
        state = self._look()
        if state != self._state and (state[0] == self._state[0] or not self._is_mapped):
            raise InputError(
                f"{self._path} has changed since it was opened as a model. Open it again with "
                "read_model, or write the new values to another file."
            )
