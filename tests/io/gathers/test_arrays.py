"""Traces in MATLAB, HDF5, NetCDF, NumPy and xarray."""

import functools
import itertools

import h5py
import hdf5storage
import netCDF4
import numpy as np
import pytest
import xarray
from scipy.io import savemat

import cwave_petsc as cw

TRACES = np.arange(2.0 * 5 * 11).reshape(2, 5, 11)
RECEIVERS, SOURCES = (
    np.column_stack([10.0 * np.arange(5), np.full(5, 3)]),
    np.array([[1, 2.0], [7, 2]]),
)


def save_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


WRITERS = {
    "a.mat": savemat,
    "b.mat": lambda path, arrays: hdf5storage.savemat(str(path), arrays),
    "a.h5": save_hdf5,
    "a.npz": lambda path, arrays: np.savez(path, **arrays),
    "b.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_the_axes_follow_from_the_times_and_the_geometry(name, order, tmp_path):
    arrays = {
        "data": TRACES.transpose(order),
        "t_ms": 4.0 * np.arange(11),
        "receivers": RECEIVERS.T,
    }
    WRITERS[name](tmp_path / name, arrays | {"src_x": SOURCES[:, 0], "src_z": SOURCES[:, 1]})
    gathers = cw.read_gathers(tmp_path / name)
    shots = gathers.shots(cw.Ricker(9))
    assert np.array_equal(gathers.data, TRACES)
    assert gathers.interval == 0.004
    assert np.array_equal([shot.sources[0].position for shot in shots], SOURCES)
    assert np.array_equal([shot.receivers for shot in shots], [RECEIVERS] * 2)


@pytest.mark.parametrize(
    ("timing", "interval", "shift"),
    [
        ({"dt": 2.5e-8}, 0.025, 0),
        ({"dt": 0.025}, 0.025, 0),
        ({"fs": 4e7, "t0": 5e-8}, 0.025, 2),
        ({"fs_MHz": 40}, 0.025, 0),
        ({"dt": 25, "time_unit": "ns"}, 0.025, 0),
        ({"kgrid": {"t_array": 2.5e-8 * np.arange(1, 12)}}, 0.025, 1),
    ],
)
def test_a_photoacoustic_ring_in_matlab(timing, interval, shift, tmp_path):
    savemat(
        tmp_path / "a.mat",
        {"sinogram": TRACES[0].T, "sensor": {"mask": RECEIVERS.T / 1e3}} | timing,
    )
    gathers = cw.read_gathers(tmp_path / "a.mat", length_unit="mm", time_unit="us", unit="m")
    assert gathers.interval == interval
    assert np.array_equal(gathers.data[0], np.pad(TRACES[0], [(0, 0), (shift, 0)]))
    assert np.allclose(gathers.receivers()[0], RECEIVERS)
    with pytest.raises(cw.InputError, match="no positions of its sources"):
        gathers.shots(cw.Ricker(1))


def test_an_xarray_and_its_netcdf(tmp_path):
    coordinates = {
        "time": ("time", 4.0 * np.arange(11), {"units": "ms"}),
        "shot": [7, 3],
        "sx": ("shot", [0.001, 0.007], {"units": "km"}),
        "gx": ("channel", RECEIVERS[:, 0], {"units": "m"}),
        "sz": 0.002,
        "gz": 3.0,
    }
    array = xarray.DataArray(TRACES.T, coordinates, ("time", "channel", "shot"), name="p")
    array.to_netcdf(tmp_path / "a.nc")
    for gathers in map(cw.read_gathers, (array, array.to_dataset(), tmp_path / "a.nc")):
        assert (gathers.interval, gathers.numbers) == (0.004, [3, 7])
        assert np.array_equal(gathers.data, TRACES[::-1])
        assert gathers.shots(cw.Ricker(9))[0].sources[0].position == pytest.approx((7, 2))


def test_a_row_for_each_trace_in_any_sorting(tmp_path, rng):
    order = rng.permutation(10)
    columns = {
        "shot": np.repeat([1, 2], 5),
        "sx": SOURCES[:, 0].repeat(5),
        "gx": np.tile(RECEIVERS[:, 0], 2),
    }
    arrays = {name: x[order] for name, x in (columns | {"traces": TRACES.reshape(10, 11)}).items()}
    np.savez(tmp_path / "a.npz", dt=0.1, sz=2, gz=3, **arrays)
    gathers = cw.read_gathers(tmp_path / "a.npz")
    for traces, shot, true in zip(gathers.data, gathers.shots(cw.Ricker(1)), TRACES, strict=True):
        assert np.array_equal(traces, true[(shot.receivers[:, 0] / 10).astype(int)])


def test_a_runs_own_hdf5_reads_back(tmp_path):
    source = cw.PointSource((1, 2), cw.Ricker(1))
    problem = cw.Problem(cw.Mesh((50, 9), 9), 1, speed=1, sources=[source], receivers=RECEIVERS)
    cw.write_traces(tmp_path / "a.h5", problem, 0.1 * np.arange(11), TRACES[0])
    gathers = cw.read_gathers(tmp_path / "a.h5")
    assert gathers.shots(source.wavelet)[0].sources == (source,)
    assert np.array_equal(gathers.data, TRACES[:1])


def test_traces_are_written_in_the_problems_units(tmp_path):
    problem = cw.Problem(cw.Mesh((50, 9), 9), 20, speed=1.5, receivers=RECEIVERS, units="mm,us")
    times = 2.0 * np.arange(11)
    for name in ("a.h5", "a.sgy", "a.csv"):
        cw.write_traces(tmp_path / name, problem, times, TRACES[0])
    for name in ("a.h5", "a.sgy"):
        gathers = cw.read_gathers(tmp_path / name)
        assert gathers.interval == 2e-6
        assert np.allclose(gathers.receivers()[0], RECEIVERS / 1000)
    assert (tmp_path / "a.csv").read_text().startswith("time (us),")
    cw.write_traces(tmp_path / "a.h5", problem, times / 1000, TRACES[0], time_unit="ms")
    with h5py.File(tmp_path / "a.h5") as file:
        assert [file[name].attrs["units"] for name in ("receivers", "time")] == ["mm", "ms"]


@pytest.mark.parametrize("count", [2, 5])
def test_sources_that_fired_together_are_one_shot(count, tmp_path):
    sources = [cw.PointSource(x, cw.Ricker(1)) for x in RECEIVERS[:count]]
    problem = cw.Problem(cw.Mesh((50, 9), 9), 1, speed=1, sources=sources, receivers=RECEIVERS)
    cw.write_traces(tmp_path / "a.h5", problem, 0.1 * np.arange(11), TRACES[0])
    gathers = cw.read_gathers(tmp_path / "a.h5")
    assert np.array_equal(gathers.data, TRACES[:1])
    assert np.array_equal(gathers.receivers(), [RECEIVERS])
    assert f"{count} sources fired together" in str(gathers)
    with pytest.raises(cw.InputError, match="-wave_shots"):
        gathers.shots(cw.Ricker(1))


def test_a_source_for_each_trace_is_ambiguous_without_the_shots_numbers(tmp_path):
    arrays = {"traces": TRACES[0], "dt": 0.1, "sources": RECEIVERS, "receivers": RECEIVERS}
    np.savez(path := tmp_path / "a.npz", **arrays)
    with pytest.warns(cw.WaveWarning, match="each trace is a shot"):
        assert np.array_equal(cw.read_gathers(path).data, TRACES[0][:, None])
    np.savez(path, shot=np.arange(5), **arrays)
    assert np.array_equal(cw.read_gathers(path).data, TRACES[0][:, None])


def save_ipasc(path, traces, positions):
    """The traces are [detector, time, wavelength, frame], and all numbers in SI units."""
    arrays = {"binary_time_series_data": traces, "meta_data/ad_sampling_rate": 4e7}
    arrays |= {"meta_data/sizes": traces.shape, "meta_data/speed_of_sound": 1540.0}
    for number, position in enumerate(positions):
        group = f"meta_data_device/detectors/{number}"
        arrays |= {f"{group}/detector_position": position, f"{group}/detector_geometry": [1, 2, 3]}
    save_hdf5(path, arrays)
    return path


@pytest.mark.parametrize("rest", [(), (1, 1), (2, 1), (1, 12), (2, 3)])
def test_ipasc_has_a_gather_for_each_wavelength_and_frame(rest, tmp_path, rng):
    traces, millimetres = rng.random((12, 12, *rest)), rng.random((12, 3)) * [20, 0, 5]
    path = save_ipasc(tmp_path / "a.hdf5", traces, millimetres / 1000)
    gathers = cw.read_gathers(path, length_unit="mm", time_unit="us", dim=2)
    wavelengths, frames = rest or (1, 1)
    stored = traces.reshape(12, 12, wavelengths, frames)
    expected = [stored[..., w, f] for f in range(frames) for w in range(wavelengths)]
    assert np.array_equal(gathers.data, expected)
    assert gathers.interval == 0.025
    assert np.allclose(gathers.receivers(), millimetres[:, ::2])
    assert np.allclose(cw.read_gathers(path).receivers(), millimetres / 1000)
    assert "speed_of_sound" in str(gathers)


def save_netcdf(path, arrays, kind, records=0):
    """The last so many arrays have the record dimension, which classic files interleave."""
    with netCDF4.Dataset(path, "w", format=kind) as file:
        file.setncatts({"title": "odd", "levels": np.arange(3, dtype="i2")})
        file.createDimension("shot", None)
        for number, (name, values) in enumerate(arrays.items()):
            values = np.asarray(values)
            dims = [file.createDimension(f"{name}{k}", n).name for k, n in enumerate(values.shape)]
            dims = ["shot", *dims[1:]] if number >= len(arrays) - records else dims
            file.createVariable(name, values.dtype, dims).comment = "seven b"
            file[name][...] = values


CLASSIC = ("NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA")
CUT_WRITERS = WRITERS | {
    "a.npy": lambda path, arrays: np.save(path, arrays["data"]),
    **{f"{kind}.nc": functools.partial(save_netcdf, kind=kind) for kind in (*CLASSIC, "NETCDF4")},
}


@pytest.mark.parametrize("kind", CLASSIC)
@pytest.mark.parametrize("records", [0, 1, 2])
@pytest.mark.parametrize("dtype", ["i2", "f4"])
def test_a_classic_netcdf_file_needs_its_last_value(kind, records, dtype, tmp_path):
    arrays = {"dt": 0.1, "gain": np.ones(2, "i2"), "data": TRACES.astype(dtype)}
    save_netcdf(path := tmp_path / "a.nc", arrays, kind, records)
    last = TRACES[-1, -1].astype(f">{dtype}").tobytes()
    whole = path.read_bytes().rpartition(last)[0] + last  # without any padding
    path.write_bytes(whole)
    assert np.array_equal(cw.read_gathers(path).data, TRACES)
    path.write_bytes(whole[:-1])
    with pytest.raises(cw.InputError, match=r"a\.nc is cut short"):
        cw.read_gathers(path)


@pytest.mark.parametrize("name", CUT_WRITERS)
def test_a_file_that_is_cut_short_is_called_so(name, tmp_path):
    CUT_WRITERS[name](path := tmp_path / name, {"dt": 0.1, "data": TRACES})
    whole = path.read_bytes()
    for size in (100, len(whole) // 2, len(whole) - 3):
        path.write_bytes(whole[:size])
        for read in (cw.read_gathers, cw.read_model):
            with pytest.raises(cw.InputError, match=f"{name} is cut short"):
                read(path)


@pytest.mark.parametrize(
    ("arrays", "given", "words"),
    [
        ({"a": TRACES}, {}, "does not state its sample interval"),
        ({"a": TRACES, "b": TRACES}, {}, "Choose the traces with FILE:NAME"),
        ({"a": TRACES}, {"key": "b"}, "Choose the traces"),
        ({"a": TRACES, "time": np.arange(12)}, {}, "does not fit its 12 times"),
        ({"a": TRACES, "time": np.arange(11) ** 2}, {}, "do not rise evenly"),
        ({"a": TRACES, "dt": -1}, {}, "must be"),
        ({"a": TRACES, "dt": 1}, {"axes": "time,receiver"}, "shot,receiver,time in some order"),
        ({"a": TRACES, "dt": 1}, {"samples": 4}, "no use for the samples"),
        ({"a": TRACES, "dt": 1}, {"sensor": "geophone"}, "The choices are"),
    ],
)
def test_what_is_unclear_is_refused(arrays, given, words, tmp_path):
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(cw.InputError, match=words):
        cw.read_gathers(tmp_path / "a.npz", **given)


def test_the_sources_tell_the_order_and_unused_names_are_listed(tmp_path):
    ends = {"xs": SOURCES[:, 0], "zs": SOURCES[:, 1], "xr": RECEIVERS[:, 0], "z_rec": 3}
    np.savez(path := tmp_path / "a.npz", data=TRACES.T, dt=0.5, t_start=1, onset=2, **ends)
    gathers = cw.read_gathers(path)
    assert np.array_equal(gathers.data[1][:, 2:], TRACES[1])
    assert np.array_equal(gathers.shots(np.sin)[1].receivers, RECEIVERS)
    assert str(gathers).count("not used: onset;") == 1
    with pytest.raises(cw.InputError, match="twice"):
        cw.read_gathers([path, str(path)])


@pytest.mark.parametrize("name", ["dt_s", "DT (s)", "sample_interval_s", "time_step_seconds"])
def test_a_unit_may_end_a_name_but_not_every_ending_is_one(name, tmp_path):
    others = {"t_min": 3.0, "time_in_ms": np.arange(11.0), "x_s": 7.0, "x_r": RECEIVERS[:, 0]}
    np.savez(path := tmp_path / "a.npz", data=TRACES[0], **{name: 0.5}, **others)
    gathers = cw.read_gathers(path, dim=1, time_unit="ms")
    assert gathers.interval == 500
    assert gathers.shots(np.sin)[0].sources[0].position == (7,)
    assert "not used: t_min, time_in_ms;" in str(gathers)


@pytest.mark.parametrize("count", [1, 2, 3, 5])
def test_the_results_of_a_run_give_their_traces_and_not_their_field(count, tmp_path):
    problem = cw.Problem(
        cw.Mesh((50, 40), 10), 1, speed=1500, sources=[cw.PointSource((7, 2), cw.Ricker(9))],
        receivers=RECEIVERS[:count],
    )  # fmt: skip
    path, traces, field = tmp_path / "results.h5", TRACES[0, :count], np.ones(problem.mesh.shape)
    more = {"snapshots": field[None], "snapshot_times": np.zeros(1), "problem": problem}
    cw.Result(problem.mesh, field, 0.1 * np.arange(11), traces, np.zeros(10), **more).save(path)
    gathers = cw.read_gathers(path)
    (shot,) = gathers.shots(cw.Ricker(9))
    assert np.array_equal(gathers.data, [traces])
    assert np.array_equal(shot.receivers, RECEIVERS[:count])
    assert (shot.sources[0].position, gathers.interval) == ((7, 2), 0.1)


def test_a_cut_file_of_matlab_4_is_called_so(tmp_path):
    savemat(path := tmp_path / "a.mat", {"vp": TRACES[0]}, format="4")
    path.write_bytes(path.read_bytes()[:-3])
    with pytest.raises(cw.InputError, match=r"a\.mat is cut short"):
        cw.read_model(path, 1)
