"""-wave_topography and -wave_air."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import cwave_petsc as cw
from cwave_petsc.discretization.medium.air import Air
from cwave_petsc.jobs.inputs.shots import ShotReader
from tests.cli.test_command import case_of, cwave

BOX = "-wave_speed 1500 -wave_frequency 10 -wave_end_time 0.7 -wave_accuracy 0.01"
LINE = f"{BOX} -wave_lengths 900,500 -wave_source 100,80"
AREA = f"{BOX} -wave_lengths 900,600,500 -wave_cells 9,6,5 -wave_source 100,100,200"
X = np.linspace(0, 900, 10)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def depths_of(text, *across):
    return Air(case_of(text).problem).topography(*map(np.array, across))


@pytest.mark.parametrize(
    ("header", "columns", "more"),
    [
        ("", [X, 40 + 0.1 * X], ""),
        ("", [X[::-1], -40 - 0.1 * X[::-1]], ""),
        ("elevation (ft), name, x (km)", [(-40 - 0.1 * X) / 0.3048, X, X / 1000], ""),
        ("x, elevation", [X, 160 - 0.1 * X], "-wave_topography_datum 200"),
    ],
)
def test_a_table_of_depths_or_elevations(header, columns, more):
    np.savetxt("t.csv", np.transpose(columns), delimiter=",", header=header, comments="")
    assert depths_of(f"{LINE} -wave_topography t.csv {more}", [15, 777]) == pytest.approx(
        [41.5, 117.7]
    )


def test_elevations_without_a_datum_are_hung_from_the_top_with_a_warning():
    np.savetxt("t.txt", np.transpose([X, 700 - 0.05 * X]))
    with pytest.warns(cw.WaveWarning, match="-wave_topography_datum"):
        assert depths_of(f"{LINE} -wave_topography t.txt", [0, 800]) == pytest.approx([0, 40])


@pytest.mark.parametrize("name", ["grid.txt", "scattered.txt", "t.npy", "t.npz:elevation"])
def test_an_area_from_a_table_or_a_model_file(name, rng):
    x, y = np.meshgrid(X, X[:7], indexing="ij")
    rows = np.column_stack([x.ravel(), y.ravel(), (plane := 30 + 0.1 * x + 0.05 * y).ravel()])
    np.savetxt("grid.txt", rng.permutation(rows))
    np.savetxt("scattered.txt", np.delete(rows, [17, 30], axis=0))
    np.save("t.npy", plane)
    np.savez("t.npz", elevation=-plane, x=X, y=X[:7])
    assert depths_of(f"{AREA} -wave_topography {name}", [250], [420]) == pytest.approx([76])


@pytest.mark.parametrize(
    ("text", "more", "message"),
    [
        ("0 1 2\n900 3 4", "", "column 3, and a 2D problem takes 2"),
        ("0 10\n400 20\n400 30\n900 30", "", r"two heights at \(400\)"),
        ("x,elevation\n0,\n450,\n900,", "", "column 'elevation' is empty"),
        ("x;elevation\n0;\n450;\n900;", "-wave_cells 2", "column 'elevation' is empty"),
        ("x elevation\n0\n450\n900", "-wave_cells 2", "has numbers in 'x elevation'"),
        ("x,elevation\n,-5\n,-6\n,-7", "", "'' in 'x'"),
        ("5000 10\n6000 20", "", "origins"),
        ("x depth\n0 700\n900 800", "", "lies at the depths 700 to 800"),
        ("x depth\n0 10\n900 20", "-wave_topography_datum 5", "need no"),
    ],
)
def test_a_bad_table_is_refused(text, more, message, folder):
    (folder / "t.dat").write_text(text)
    with pytest.raises(cw.InputError, match=message):
        case_of(f"{LINE} -wave_topography t.dat {more}")


def test_a_list_of_heights_keeps_what_its_header_says(folder):
    np.savetxt("t.txt", 100 - 0.1 * X, header="elevation (ft)")
    with pytest.warns(cw.WaveWarning, match="take it for elevations"):
        found = depths_of(f"{LINE} -wave_cells 9 -wave_topography t.txt", [0, 800])
    assert found == pytest.approx([0, 80 * 0.3048])


def test_a_matrix_of_heights_has_the_unit_of_its_remark():
    np.savetxt("t.txt", np.full((10, 7), 100.0), header="units: ft")
    assert depths_of(f"{AREA} -wave_topography t.txt", [250], [420]) == pytest.approx([30.48])


@pytest.mark.filterwarnings("ignore:.*take it for elevations")
@pytest.mark.parametrize("datum", ["-wave_topography_datum 0.6km", ""])
def test_tables_of_elevations_share_the_topographys_datum(datum, folder):
    """Without the option, the highest ground is at depth 0, which gives the same datum."""
    (folder / "t.csv").write_text("x,elevation\n0,600\n900,570")
    (folder / "r.csv").write_text("x,elevation\n500,450")
    (folder / "s.csv").write_text(
        "shape,x,elevation,focus x,focus z,diameter\nbowl,300,400,300,300,60"
    )
    text = f"{BOX} -wave_lengths 900,500 -wave_topography t.csv -wave_receivers r.csv {datum}"
    problem = case_of(f"{text} -wave_sources s.csv").problem
    assert Air(problem).topography(np.array([900])) == pytest.approx([30])
    assert problem.receivers.tolist() == [[500, 150]]
    bowl = problem.sources[0].shape
    assert (*bowl.apex, *bowl.focus) == pytest.approx((300, 200, 300, 300))

    (folder / "s.csv").write_text("sx,source elevation,gx,receiver depth\n300,400,500,150")
    (shot,) = case_of(text.replace("receivers r", "shots s"), ShotReader).points.shots
    assert (shot.sources[0].position, shot.receivers.tolist()) == ((300, 200), [[500, 150]])


def test_a_model_by_elevation_beside_another_datum_gets_a_warning(folder):
    np.savez("vp.npz", vp=np.full((10, 6), 1500.0), x=X, elevation=-X[:6])
    (folder / "t.csv").write_text("x,elevation\n0,60\n900,50")
    with pytest.warns(cw.WaveWarning, match="If they share a datum"):
        case_of(
            "-wave_model vp.npz -wave_frequency 2 -wave_end_time 1 -wave_source 100,80 "
            "-wave_topography t.csv -wave_topography_datum 100"
        )


@pytest.mark.slow
def test_air_in_a_model_file_has_a_smooth_surface_half_a_cell_over_its_steps(folder):
    """So the run agrees with one under that plane, which the command's table gives."""
    x, z = np.ix_(np.arange(0, 901, 5), np.arange(0, 501, 5))
    np.save("air.npy", np.where(z < 21.25 + x / 2, 340.0, 1500.0))
    np.savetxt(
        "plane.txt", [(0, 21.25 - 2.5 * np.hypot(1, 0.5)), (900, 471.25 - 2.5 * np.hypot(1, 0.5))]
    )
    common = (
        "-wave_model air.npy -wave_model_spacing 5 -wave_source 400,330 -wave_frequency 10 "
        "-wave_receiver_line 100,120:700,420:2 -wave_end_time 0.5 -wave_accuracy 0.01 "
        "-wave_absorb left,right,bottom -wave_steps 400"
    )
    cwave(f"{common} -wave_air 1000 -wave_output a", folder, 2)
    np.save("air.npy", np.full((181, 101), 1500.0))
    printed = cwave(f"{common} -wave_topography plane.txt -wave_output b", folder).stdout
    assert "plane.txt: 2 depths" in printed
    first, second = (np.load(f"{name}/traces.npy") for name in "ab")
    assert np.linalg.norm(first - second) < 0.01 * np.linalg.norm(second)


@pytest.mark.parametrize("air", [0.4, 1.4])
def test_the_surface_of_a_label_for_air_lies_halfway_between_the_voxels(air):
    """In 1D, the echo is the pulse of a negative image source."""
    np.save("labels.npy", np.arange(81) >= 10)
    problem = case_of(
        "-wave_labels labels.npy -wave_tissues 343/1.2,water -wave_model_spacing 0.5mm "
        f"-wave_air {air} -wave_source 15 -wave_receiver_line 22:25:2 -wave_frequency 0.5 "
        "-wave_end_time 27"
    ).problem.replace(absorb="right")
    result = cw.solve(problem, options="-wave_accuracy 0.01")
    free = cw.Problem(
        cw.Mesh(80, 160, -40), 27, speed=1.5, density=1000, absorb="all",
        sources=[cw.PointSource(x, cw.Ricker(0.5), 0, sign) for x, sign in [(15, 1), (-5.5, -1)]],
        receivers=problem.receivers,
    )  # fmt: skip
    exact = cw.solve(free, options="-wave_accuracy 0.001")
    expected = CubicSpline(exact.times, exact.traces, axis=1)(result.times)
    assert np.linalg.norm(result.traces - expected) < 0.01 * np.linalg.norm(expected)


def test_a_spline_that_swings_far_past_its_points_gets_a_warning():
    np.savetxt("t.txt", [(0, 50), (390, 50), (410, 100), (900, 100)])
    with pytest.warns(cw.WaveWarning, match="swings from the depth"):
        case_of(f"{LINE} -wave_topography t.txt")


def test_a_mark_for_missing_data_is_no_depth():
    np.savetxt("t.txt", np.transpose([X, np.where(X == 400, -9999, 40)]))
    with pytest.raises(cw.InputError, match="-9999, far outside"):
        case_of(f"{LINE} -wave_topography t.txt")


def test_air_that_masks_nothing_gets_a_warning():
    np.save("vp.npy", np.full((10, 6), 1500.0))
    with pytest.warns(cw.WaveWarning, match="masks nothing"):
        case_of(
            "-wave_model vp.npy -wave_model_spacing 100 -wave_air 0.5 -wave_frequency 2 "
            "-wave_end_time 1 -wave_source 100,80"
        )
