"""SEG-Y models whose positions are angles."""

import pytest
import segyio

import cwave_petsc as cw
from tests.io.models import files

pytestmark = pytest.mark.filterwarnings("ignore:We take the spacing along depth")
# The published lengths of a degree of longitude and of latitude at 60° on WGS 84, in metres.
DEGREE = 55800, 111412
# For each code of the coordinate units: the scalar, and a header's word for seconds of arc.
ENCODINGS = {
    2: (-100, lambda seconds: 100 * seconds),
    3: (-10000, lambda seconds: seconds / 0.36),
    4: (-100, lambda s: 100 * (s // 3600 * 10000 + s // 60 % 60 * 100 + s % 60)),
}


def write(path, shape, code, scalar, position):
    files.segy(path, files.earth(shape), 10)
    with segyio.open(path, "r+", ignore_geometry=True) as file:
        for header in file.header:
            x, y = map(round, position(header[189] - 100, (header[193] - 7) // 2))
            header.update({71: scalar, 89: code, 181: x, 185: y})
    return path


@pytest.mark.parametrize("code", ENCODINGS)
@pytest.mark.parametrize("shape", [(9, 8), (9, 5, 8)])
def test_angles_are_converted_to_metres(code, shape, tmp_path):
    scalar, word = ENCODINGS[code]

    def position(i, j):  # 9 seconds apart, across 3° east and 60° north
        return word(3 * 3600 - 18 + 9 * i), word(60 * 3600 - 18 + 9 * j)

    path = write(tmp_path / "a.sgy", shape, code, scalar, position)
    with pytest.warns(cw.WaveWarning, match="convert to metres"):
        model = cw.read_model(path)
    expected = [length / 400 for length in DEGREE[: len(shape) - 1]]
    assert model.mesh.spacing[:-1] == pytest.approx(expected, rel=3e-4)
    assert (files.whole(model) == files.earth(shape)).all()
    assert cw.read_model(path, 10).mesh.spacing[0] == 10


def test_positions_that_cannot_be_angles_are_lengths(tmp_path):
    path = write(tmp_path / "a.sgy", (9, 8), 3, 1, lambda i, j: (3000 + 25 * i, 0))
    with pytest.warns(cw.WaveWarning, match="cannot be in degrees"):
        assert cw.read_model(path).mesh.spacing[0] == 25
