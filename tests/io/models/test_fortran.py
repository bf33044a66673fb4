"""Fortran's records and subrecords."""

import struct

import numpy as np
import pytest

import cwave_petsc as cw
from tests.io.models.files import earth, whole


def write(path, counts, records, order="<", longest=2**31 - 9):
    """As gfortran's manual describes it, under "File format of unformatted sequential files"."""
    with path.open("wb") as file:
        for record in [np.array(counts, "i4")] * bool(counts) + list(records):
            data = record.astype(record.dtype.newbyteorder(order)).tobytes()
            for start in range(0, len(data), longest):
                size = len(piece := data[start : start + longest])
                file.write(struct.pack(order + "i", -size if start + size < len(data) else size))
                file.write(piece + struct.pack(order + "i", -size if start else size))
    return path


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize(("shape", "length"), [((30, 20), 20), ((5, 6, 7), 7), ((5, 6, 7), 42)])
def test_the_records_lengths_order_the_headers_counts(shape, length, direction, tmp_path):
    path = write(tmp_path / "a", shape[::direction], earth(shape).reshape(-1, length))
    assert np.array_equal(whole(cw.read_model(path, 10)), earth(shape))


def test_a_shape_that_contradicts_the_records_is_refused(tmp_path):
    path = write(tmp_path / "a", (), earth((20, 30)).T)
    with pytest.raises(cw.InputError, match="stored as 30 × 20, not 20 × 30"):
        cw.read_model(path, 10, shape=(20, 30))
    assert np.array_equal(
        whole(cw.read_model(path, 10, shape=(20, 30), axes="zx")), earth((20, 30))
    )


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(
    ("shape", "records", "dtype", "longest"),
    [
        ((30, 20), 1, "f4", 999),
        ((30, 20), 30, "f8", 64),
        ((5, 6, 7), 5, "f4", 7),
        ((40,), 1, "f8", 99),
    ],
)
def test_subrecords_are_joined(shape, records, dtype, longest, order, tmp_path):
    speeds = earth(shape).astype(dtype)
    path = write(tmp_path / "a", shape[::-1], speeds.reshape(records, -1), order, longest)
    model, part = cw.read_model(path, 10), (slice(2, -1),) * len(shape)
    assert np.array_equal(whole(model), speeds)
    assert np.array_equal(model(*(x[2:-1] for x in model.mesh.nodes)), speeds[part])
    path.write_bytes(path.read_bytes()[:-5])
    with pytest.raises(cw.InputError, match="cut short"):
        cw.read_model(path, 10, format="fortran")
