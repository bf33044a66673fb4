"""Arrays by a call and from a maker's table, and where they are placed."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import cwave_petsc as cw

SPIRAL = cw.Array.spherical((0, 0, 75), (0, 0, 0), 24, 60, 7)
POINTS = np.array([one.position for one in SPIRAL])


def table(folder, points, head="x,y,z", delimiter=","):
    np.savetxt(path := folder / "array.csv", points, "%.7f", delimiter, header=head, comments="")
    return path


def vectors(array, name):
    return np.array([getattr(one, name) for one in array])


@pytest.mark.parametrize("is_flat", [False, True])
def test_an_annular_arrays_rings_have_equal_areas_and_fill_the_aperture(is_flat):
    array = cw.Array.annular((1, 2, 3), (1, 2, 43), 5, 50, is_flat=is_flat)
    whole = np.pi * 25**2 if is_flat else 2 * np.pi * 40 * (40 - np.sqrt(40**2 - 25**2))
    assert [x.quadrature(1).areas.sum() for x in array] == pytest.approx([whole / 5] * 5)
    parted = cw.Array.annular((0, 0), (0, 40), 3, 50, gap=0.4, is_flat=is_flat)
    assert (parted[1].inner_diameter - parted[0].diameter) / 2 == pytest.approx(0.4)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_usual_arrays_lie_and_face_as_they_should(dim):
    center, normal, sizes = np.arange(dim), np.eye(dim)[-1], (0.4, 3)[: dim - 1]
    row = cw.Array.linear(center, normal, 4, 0.5, *sizes)
    assert vectors(row, "position")[:, 0] == pytest.approx([-0.75, -0.25, 0.25, 0.75])
    ring = cw.Array.ring(center, normal, 12, 20, *sizes)
    bowl = cw.Array.spherical(center - 10 * normal, center, 7, 14, 1.5)
    for array in (ring, bowl):
        assert vectors(array, "position") + 10 * vectors(array, "normal") == pytest.approx(
            np.tile(center, (len(array), 1))
        )
    across = np.vstack([one.outline for one in bowl])[:, :-1] - center[:-1]
    assert 6.5 < np.linalg.norm(across, axis=1).max() < 7.01
    assert len(cw.Problem(cw.Mesh((30,) * dim, 4, -15), speed=1, receivers=ring).receivers) == 12


@pytest.mark.parametrize(
    ("head", "delimiter"),
    [("\ufeffNel,X,Y,Z,R,theta,phi", ","), ("Nel X Y Z X back Y back Z back", " ")],
)
def test_a_makers_table_serves_as_it_is(head, delimiter, tmp_path):
    rows = np.column_stack([np.arange(24), POINTS, 1.05 * POINTS])
    array = cw.read_array(table(tmp_path, rows, head, delimiter), "disc,7")
    assert (array.apex, array.axis) == (
        pytest.approx((0, 0, 75), abs=1e-4),
        pytest.approx((0, 0, -1)),
    )
    assert vectors(array, "normal") == pytest.approx(-POINTS / 75, abs=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_a_placed_array_is_moved_rigidly_and_is_not_mirrored(seed, tmp_path):
    rng = np.random.default_rng(seed)
    apex, aim, roll = rng.normal(0, 40, 3), rng.normal(0, 40, 3), rng.uniform(-180, 180)
    given = cw.read_array(table(tmp_path, POINTS), ("rectangle", 3, 4))
    level, array = given.placed(apex, aim), given.placed(apex, aim, roll)
    axis = (aim - apex) / np.linalg.norm(aim - apex)
    points = vectors(array, "position")
    assert points + 75 * vectors(array, "normal") == pytest.approx(
        np.tile(apex + 75 * axis, (24, 1)), abs=1e-3
    )
    assert Rotation.align_vectors(points - apex, POINTS - (0, 0, 75))[1] < 1e-2
    turn = Rotation.from_rotvec(np.radians(roll) * axis)
    assert points - apex == pytest.approx(turn.apply(vectors(level, "position") - apex))
    assert vectors(array, "along") == pytest.approx(turn.apply(vectors(level, "along")))


def test_positions_in_a_plane_or_on_a_line_face_across_it(tmp_path):
    line = np.outer(np.arange(5), (2, 0, 0))
    assert cw.read_array(table(tmp_path, line), "rectangle,1,6").axis.tolist() == [0, 0, 1]
    plane = np.column_stack([np.full(24, 3), POINTS[:, :2]])
    assert np.abs(cw.read_array(table(tmp_path, plane), "disc,5").axis) == pytest.approx((1, 0, 0))


@pytest.mark.parametrize(
    ("title", "factor"), [("phase (deg)", 1), ("Phase", np.pi / 180), ("phase_rad", np.pi / 180)]
)
def test_a_phase_is_that_of_the_cosine(title, factor, tmp_path):
    degrees = np.linspace(-170, 300, 24)
    path = table(tmp_path, np.column_stack([POINTS, factor * degrees]), f"x,y,z,{title}")
    sources = cw.read_array(path, "disc,7").transducers(tone := cw.Harmonic(0.5))
    found = [one.wavelet(20.3 - one.delay) for one in sources]
    assert found == pytest.approx(
        np.cos(2 * np.pi * tone.frequency * 20.3 + np.radians(degrees)), abs=1e-6
    )
    with pytest.raises(cw.InputError, match="continuous wave"):
        cw.read_array(path, "disc,7").transducers(cw.Ricker(1))


def test_what_cannot_be_told_is_objected_to(tmp_path, rng):
    def refused(words, *arguments):
        with pytest.raises(cw.InputError, match=words):
            cw.read_array(*arguments)

    refused(
        "neither in a plane nor on a sphere", table(tmp_path, rng.normal(0, 30, (20, 3))), "disc,2"
    )
    refused("elements' shape", table(tmp_path, POINTS))
    refused("disc,DIAMETER", table(tmp_path, POINTS), "disc")
    refused(
        "unit of 'phase'",
        table(tmp_path, np.c_[POINTS, 90 + 0 * POINTS[:, 0]], "x,y,z,phase"),
        "disc,2",
    )
    with pytest.warns(cw.WaveWarning, match="overlap"):
        cw.read_array(table(tmp_path, POINTS), "disc,20")


def test_a_slice_is_an_array_with_its_own_rows(tmp_path):
    path = table(tmp_path, np.column_stack([POINTS, np.arange(24)]), "x,y,z,amplitude")
    sources = cw.read_array(path, "disc,7")[3:5].transducers(cw.Harmonic(0.5))
    assert [one.amplitude for one in sources] == [3, 4]
