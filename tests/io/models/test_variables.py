"""What files of named arrays state about their axes: order, direction and units."""

import h5py
import hdf5storage
import numpy as np
import pytest
import xarray
from scipy.io import savemat

import cwave_petsc as cw
from tests.io.models.files import earth, whole

SQUARE, X, Z = earth((9, 9)), 20.0 * np.arange(9), 10.0 * np.arange(9)
SAVERS = {
    "matlab": savemat,
    "matlab 7.3": lambda path, v: hdf5storage.savemat(str(path), v, store_python_metadata=False),
    "npz": lambda path, v: np.savez(path.open("wb"), **v),
}


def assert_is(model, speeds, spacing):
    assert model.mesh.spacing == pytest.approx(spacing, rel=1e-7)
    assert whole(model) == pytest.approx(speeds, rel=1e-14)


@pytest.mark.parametrize("save", SAVERS.values(), ids=SAVERS)
def test_the_orientation_of_vectors_orders_a_square(save, tmp_path):
    save(tmp_path / "a.mat", {"vp": SQUARE.T, "x": X[None], "z": Z[:, None]})
    assert_is(cw.read_model(tmp_path / "a.mat"), SQUARE, (20, 10))
    save(tmp_path / "b.mat", {"vp": SQUARE, "x": X[:, None], "z": Z[None]})
    assert_is(cw.read_model(tmp_path / "b.mat"), SQUARE, (20, 10))


@pytest.mark.filterwarnings("ignore:.* look swapped")
@pytest.mark.parametrize("save", SAVERS.values(), ids=SAVERS)
def test_a_square_of_unknown_order_warns_and_takes_the_users(save, tmp_path):
    save(path := tmp_path / "a.mat", {"vp": SQUARE.T, "x": X[None], "z": Z[None]})
    with pytest.warns(cw.WaveWarning, match="-wave_model_axes"):
        cw.read_model(path, length_unit="m")
    assert_is(cw.read_model(path, axes="zx"), SQUARE, (20, 10))


def test_spacings_follow_the_order_from_counts_or_from_the_user(tmp_path):
    speeds = earth((9, 7))
    np.savez(tmp_path / "a.npz", vp=speeds.T, dx=20, dz=10, nx=9, nz=7)
    assert_is(cw.read_model(tmp_path / "a.npz"), speeds, (20, 10))
    np.savez(tmp_path / "b.npz", vp=speeds.T, dx=20, dz=10)
    assert_is(cw.read_model(tmp_path / "b.npz", axes="zx"), speeds, (20, 10))


def write_with_units(path, container, numbers):
    """Each number has its unit as an attribute."""
    if container == "hdf5":
        with h5py.File(path, "w") as file:
            file["vp"] = SQUARE
            for name, (value, unit) in numbers.items():
                file.create_dataset(name, data=value).attrs["units"] = np.bytes_(unit)
        return path
    data = xarray.Dataset({name: ((), x, {"units": unit}) for name, (x, unit) in numbers.items()})
    data["vp"] = ("i", "k"), SQUARE
    return data if container == "xarray" else data.to_netcdf(path) or path


@pytest.mark.parametrize("container", ["hdf5", "netcdf", "xarray"])
def test_each_numbers_own_unit_is_converted(container, tmp_path):
    numbers = {"dx": (10, "ft"), "dz": (200, "cm"), "x0": (1.5, "km")}
    model = cw.read_model(write_with_units(tmp_path / "a", container, numbers), length_unit="m")
    assert_is(model, SQUARE, (3.048, 2))
    assert model.mesh.origin == pytest.approx((1500, 0))
    with pytest.raises(cw.InputError, match="'furlong', which is no unit"):
        cw.read_model(write_with_units(tmp_path / "b", container, {"h": (1, "furlong")}))


@pytest.mark.parametrize("save", SAVERS.values(), ids=SAVERS)
@pytest.mark.parametrize(
    "stated",
    [
        {"dx": 10.0, "dz": 10.0, "dx_units": "ft", "dz_unit": "feet"},
        {"h": 10.0, "x_units": "ft", "depth_units": "ft"},
        {"dx_ft": 10.0, "dz_ft": 10.0},
        {"spacing": "10 ft"},
        {"spacing": 10.0, "units": "ft"},
        {"x_ft": Z[:, None], "z": Z[None], "z_units": "ft"},
    ],
    ids=" ".join,
)
def test_a_unit_beside_a_length_is_converted(save, stated, tmp_path):
    save(tmp_path / "a.mat", {"vp": SQUARE.astype(float) / 1000, "vp_units": "km/s", **stated})
    assert_is(cw.read_model(tmp_path / "a.mat", length_unit="m"), SQUARE, (3.048, 3.048))


def test_a_unit_in_an_rsf_label_is_converted_and_a_missing_one_warns(tmp_path):
    header = b'n1=9 d1=0.01 label1="Depth (km)" n2=9 d2=20 in=stdin\n\x0c\x0c\x04'
    (tmp_path / "a").write_bytes(header + SQUARE.tobytes())
    with pytest.warns(cw.WaveWarning, match="The x of .* has no unit"):
        assert_is(cw.read_model(tmp_path / "a", length_unit="m"), SQUARE, (20, 10))


def write_cf(path, container, array):
    if container != "hdf5":
        return array if container == "xarray" else array.to_netcdf(path) or path
    with h5py.File(path, "w") as file:
        file["vp"] = array.values
        for axis, name in zip(file["vp"].dims, array.dims, strict=True):
            file.create_dataset(name, data=array[name].values).attrs.update(array[name].attrs)
            file[name].make_scale(name)
            axis.attach_scale(file[name])
    return path


@pytest.mark.parametrize("container", ["netcdf", "hdf5", "xarray"])
@pytest.mark.parametrize(
    ("level", "along", "sign"),
    [
        ({"axis": "Z"}, {"axis": "X"}, 1),
        ({}, {"standard_name": "projection_x_coordinate"}, 1),
        ({"standard_name": "height_above_mean_sea_level"}, {}, -1),
        ({"positive": "down"}, {}, 1),
        ({"axis": "Z", "positive": "UP"}, {}, -1),
    ],
)
def test_cf_attributes_order_and_direct_the_axes(container, level, along, sign, tmp_path):
    depths = Z - 100 * ("positive" in level)  # negative depths, if their direction is stated
    coordinates = {"level": ("level", sign * depths, level), "along": ("along", X, along)}
    array = xarray.DataArray(SQUARE.T, coordinates, ("level", "along"), "vp")
    model = cw.read_model(write_cf(tmp_path / "a", container, array))
    assert_is(model, SQUARE, (20, 10))
    assert model.mesh.origin == (0, depths[0])
    assert np.array_equal(cw.Problem(model.mesh, 1, speed=array).speed, SQUARE)


@pytest.mark.parametrize("shape", [(30, 20), (9, 9), (5, 6, 7), (6, 6, 6)])
def test_a_k_wave_file_is_x_fastest_and_in_metres(shape, tmp_path):
    speeds, counts = earth(shape), (*shape, 1)[:3]
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["c0"] = speeds.reshape(counts).T
        file["pml_x"] = np.hanning(counts[0]).reshape(1, 1, -1)
        for letter, count, step in zip("xyz", counts, (1e-4, 2e-4, 3e-4), strict=True):
            file[f"N{letter}"] = np.full((1, 1, 1), count, "u8")
            file[f"d{letter}"] = np.full((1, 1, 1), step, "f4")
    assert_is(cw.read_model(tmp_path / "a.h5"), speeds, (1e-4, 2e-4, 3e-4)[: len(shape)])
    model = cw.read_model(tmp_path / "a.h5", length_unit="mm", time_unit="us")
    assert_is(model, speeds.astype(float) / 1000, (0.1, 0.2, 0.3)[: len(shape)])


@pytest.mark.parametrize("is_direct", [False, True])
def test_an_xarray_is_unpacked_and_a_gap_is_refused(is_direct):
    def read(**more):
        told = {"scale_factor": 0.5, "add_offset": 2000.0, **more}
        array = xarray.DataArray((2 * (SQUARE - 2000)).astype("i2"), {"x": X, "z": Z}, attrs=told)
        if is_direct:
            return cw.Problem(cw.Mesh((160, 80), 8), 1, speed=array).speed
        return whole(cw.read_model(array))

    assert np.array_equal(read(_FillValue=-32768), SQUARE)
    with pytest.raises(cw.InputError, match="gaps"):
        read(missing_value=[-32768, 2 * (SQUARE[3, 4] - 2000)])


def test_an_xarray_given_to_a_problem_is_converted_to_the_meshs_unit_or_warns():
    kilometres = {name: (name, x / 1000, {"units": "km"}) for name, x in {"x": X, "z": Z}.items()}
    array = xarray.DataArray(SQUARE / 1000, kilometres, ("x", "z"), attrs={"units": "km/s"})
    for metres in (1, 1000):
        mesh = cw.Mesh((160 / metres, 80 / metres), 8)
        assert cw.Problem(mesh, 1, speed=array).speed == pytest.approx(SQUARE / metres)
    with pytest.warns(cw.WaveWarning, match="in km/s.* read_model"):
        cw.Problem(mesh, 1, speed=array.drop_vars(["x", "z"]))
