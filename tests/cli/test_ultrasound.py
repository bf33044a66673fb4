"""The command in other units, with a phased array; HDF5 output; and `cwave check`."""

import json
import re

import h5py
import nibabel
import numpy as np
import pytest

import cwave_petsc as cw
from cwave_petsc import plots
from cwave_petsc.jobs.inputs.case import CaseSolver
from cwave_petsc.settings.database import Database, temporary_options
from tests.cli.test_command import SHOT, SPEEDS, case_of, cwave
from tests.support import gap, slow, world

UNIFORM = "-wave_lengths 12,10 -wave_cells 40 -wave_source 3,4 -wave_length_unit mm"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    np.save(tmp_path / "vp.npy", SPEEDS)
    np.save(tmp_path / "km.npy", SPEEDS / 1000)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    ("text", "time"),
    [
        ("-wave_speed 1.5 -wave_frequency 1 -wave_end_time 8", "µs"),
        ("-wave_speed 1500 -wave_speed_unit m/s -wave_frequency 1 -wave_end_time 8", "µs"),
        ("-wave_speed 1.5 -wave_speed_unit mm/us -wave_frequency 1e6 -wave_end_time 8e-6", "s"),
        ("-wave_speed 1500m/s -wave_frequency 1 MHz -wave_end_time 8000ns", "µs"),
        ("-wave_speed 1500 -wave_time_unit ms -wave_frequency 1000 -wave_end_time 8us", "ms"),
    ],
)
def test_one_ultrasound_problem_in_many_words(text, time):
    case, scale = case_of(f"{UNIFORM} {text}"), {"µs": 1, "ms": 1e-3, "s": 1e-6}[time]
    problem = case.problem
    assert case.labels == ("mm", time)
    found = problem.speed * scale, problem.highest_frequency * scale, problem.end_time / scale
    assert found == pytest.approx((1.5, 2.5, 8))
    texts = [a.get_xlabel() + a.get_ylabel() for a in plots.plot_model(problem, *case.labels).axes]
    assert texts == ["x (mm)z (mm)", f"speed (mm/{time})"]


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        (f"{SHOT} -wave_model km.npy", "-wave_speed_unit km/s"),
        (
            "-wave_model vp.npy -wave_model_spacing 0.01 -wave_source .1,.1 -wave_frequency 10 "
            "-wave_end_time 1",
            "-wave_length_unit km -wave_speed_unit m/s",
        ),
        (
            f"{UNIFORM} -wave_speed 1500 -wave_frequency 1e6 -wave_end_time 8e-6",
            "-wave_speed_unit m/s",
        ),
    ],
)
def test_mixed_units_get_a_remedy_that_works(text, remedy, folder):
    with pytest.raises(cw.InputError, match=f"add {remedy}\\."):
        case_of(text)
    problem = case_of(f"{text} {remedy}").problem
    assert (
        1
        < problem.mesh.lengths[0]
        * problem.highest_frequency
        / np.mean(problem.speed.speed_range() if callable(problem.speed) else problem.speed)
        < 30
    )


def test_several_shots_do_not_fire_together(folder):
    (folder / "s.csv").write_text("shot,x,z,delay\n1,100,40,0\n2,200,40,0.1")
    text = SHOT.replace("-wave_source 203.5,31", "-wave_sources s.csv")
    with pytest.raises(cw.InputError, match=r"-wave_shot\. Its 2 are 1, 2"):
        case_of(text)
    (source,) = case_of(f"{text} -wave_shot 2 -wave_source_amplitudes 3").problem.sources
    assert (source.position, source.delay, source.amplitude) == ((200, 40), 0.1, 3)


@pytest.mark.parametrize(("ranks", "by_table"), [(1, True), slow(2, False)])
def test_a_phased_array_focuses_where_geometry_says(ranks, by_table, folder):
    x, focus = np.linspace(3, 21, 37), (14.0, 9.0)
    paths = np.hypot(x - focus[0], 1 - focus[1])
    rows = np.c_[x, 1 + 0 * x, 1000 * (paths.max() - paths) / 1.5]
    np.savetxt("array.csv", rows, delimiter=",", header="x (mm),z (mm),delay (ns)")
    array = (
        "-wave_sources array.csv" if by_table else "-wave_source_line 3,1:21,1:37 -wave_focus 14,9"
    )
    done = cwave(
        f"-wave_speed 1.5 -wave_length_unit mm -wave_lengths 24,14 -wave_cells 120 {array} "
        f"-wave_frequency 1 -wave_end_time {paths.max() / 1.5 + 1.6} -wave_absorb all "
        "-wave_receiver_line 10,9:18,9:41 -wave_accuracy 0.03 -wave_output . -wave_hdf5 "
        "-wave_snapshots 3",
        folder,
        ranks,
    )
    assert (done.stderr, "km" in done.stdout) == ("", False)
    assert ("37 sources; x from 'x (mm)' in mm" in done.stdout) == by_table
    with h5py.File("results.h5") as file:
        field = file["field"]
        peak = np.unravel_index(np.abs(field[:]).argmax(), field.shape)
        found = [axis[0][i] for axis, i in zip(field.dims, peak, strict=True)]
        assert found == pytest.approx(focus, abs=0.21)
        assert np.abs(file["traces"][:]).max(axis=1).argmax() == 20
        assert np.array_equal(file["traces"], np.load("traces.npy"))
        assert gap(file["snapshots"][-1], field[:]) < 1e-6
        assert [axis[0].attrs["units"] for axis in file["snapshots"].dims] == ["µs", "mm", "mm"]
        assert file["traces"].dims[1][0][-1] == file["snapshot_time"][-1]
    assert (folder / "traces.csv").read_text().startswith("time (us),")


@pytest.mark.parametrize(("ranks", "more"), [slow(1, ""), slow(3, "-wave_accuracy 0.01")])
def test_check_tells_the_plan_of_the_run_and_leaves_its_folder_free(ranks, more, folder):
    text = f"{SHOT} {more} -wave_output out"
    checked = cwave(f"check {text} -wave_monitor", folder, ranks).stdout
    assert [file.name for file in (folder / "out").iterdir()] == ["check.png"]
    assert "wave time" not in checked
    assert re.search(r"^memory +about [\d.]+ MiB.*^time +roughly [\d.]+ s", checked, re.M | re.S)
    ran = cwave(f"{text} -wave_pictures 0", folder, ranks).stdout
    plan = checked[: checked.index("memory")]
    assert ran.replace(", watched for growth", "")[:200] == plan[:200]
    steps = json.loads((folder / "out/summary.json").read_text())["steps"]
    assert f" {steps} steps to" in plan


def test_each_field_of_the_medium_comes_from_a_number_or_any_file(folder):
    density, quality = 0.9 * SPEEDS, SPEEDS / 50
    density.astype("<f4").tofile("d.bin")
    np.savez("both.npz", vp=SPEEDS, rho=density, q=quality, dx=10, dz=10)
    for text in ("d.bin -wave_quality both.npz:q", "both.npz:rho -wave_quality both.npz:q"):
        problem = case_of(f"{SHOT} -wave_density {text}").problem
        assert gap(problem.density(*problem.mesh.nodes), density) < 1e-7
        assert gap(problem.quality(*problem.mesh.nodes), quality) < 1e-12
    problem = case_of(f"{SHOT} -wave_density 1000 -wave_air 1520").problem
    assert (problem.density, problem.mask(*problem.mesh.nodes).sum()) == (1000, 4)
    np.save("small.npy", density[:20])
    with pytest.raises(cw.InputError, match=r"small\.npy"):
        cw.solve(case_of(f"{SHOT} -wave_density small.npy").problem)


@pytest.mark.parametrize("shape", [(5, 6, 7), (6, 6, 6)])
@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1)])
@pytest.mark.parametrize("more", ["", "-wave_model_spacing 1mm"])
def test_an_array_of_the_speeds_voxels_is_turned_as_the_speed_is(shape, order, more, folder, rng):
    affine, density = np.eye(4), rng.uniform(1000, 2000, shape)
    affine[:3, :3], affine[:3, 3] = np.diag([-1.0, 1, 1])[list(order)], (2, 2, 2)
    nibabel.save(nibabel.Nifti1Image(np.full(shape, 1.5), affine), "c.nii")
    np.save("d.npy", density)
    voxel = np.array([1, 2, 4])
    place = nibabel.affines.apply_affine(affine, voxel)
    with pytest.warns(cw.WaveWarning, match="stored as the speed is"):
        problem = case_of(
            f"-wave_model c.nii -wave_density d.npy -wave_source {','.join(map(str, place))} "
            f"-wave_frequency 0.1 -wave_end_time 5 {more}"
        ).problem
    assert problem.density(*place[:, None]).item() == pytest.approx(density[tuple(voxel)])


def test_a_density_in_the_speeds_voxels_moves_with_the_speeds_origin(folder, rng):
    affine, density = np.diag([-1.0, 1, 1, 1]), rng.uniform(1000, 2000, (5, 6, 7))
    affine[:2, :2] = np.array([[-0.96, 0.28], [0.28, 0.96]])
    nibabel.save(nibabel.Nifti1Image(1.5 + 0 * density, affine), "c.nii")
    nibabel.save(nibabel.Nifti1Image(density, affine), "d.nii")
    problem = case_of(
        "-wave_model c.nii -wave_density d.nii -wave_model_origin 10,20,30 -wave_source 12,22,32 "
        "-wave_frequency 0.1 -wave_end_time 5"
    ).problem
    assert problem.density(*problem.mesh.nodes) == pytest.approx(density[::-1])


def test_an_array_in_the_meshs_order_keeps_it_and_takes_the_speeds_uneven_nodes(folder):
    x, z = 10.0 * np.arange(6), np.array([0.0, 5, 20, 60])
    np.savez("c.npz", vp=np.full((4, 6), 1500.0), x=x, z=z)
    density = 1000 + x[:, None] + 3 * z
    np.save("d.npy", density)
    density.tofile("d.bin")
    for name in ("d.npy", "d.bin"):
        problem = case_of(
            f"-wave_model c.npz -wave_density {name} -wave_source 20,20 -wave_frequency 10 "
            "-wave_end_time 0.1"
        ).problem
        assert problem.density([25], [15]).item() == pytest.approx(1070)


def test_the_unit_of_a_fields_file_is_used_or_objected_to(folder):
    np.savez(
        "a.npz", alpha=SPEEDS / 1e3, rho=SPEEDS / 1e3, alpha_units="dB/cm/MHz^1.1", rho_units="g/cc"
    )
    assert case_of(f"{SHOT} -wave_attenuation a.npz:alpha").problem.attenuation_power == 1.1
    with pytest.warns(cw.WaveWarning, match="in g/cc, and we keep its numbers"):
        case_of(f"{SHOT} -wave_density a.npz:rho")


@pytest.mark.parametrize("ranks", [1, slow(3)])
def test_an_initial_pressure_from_a_file_splits_into_two_halves(ranks, folder):
    def pulse(z):
        return np.exp(-(((z - 5) / 0.6) ** 2))

    z = np.linspace(0, 10, 101)
    np.savez("p0.npz", p0=np.tile(pulse(z), (21, 1)), x=z[:21], z=z)
    done = cwave(
        "-wave_speed 1500m/s -wave_lengths 2,10mm -wave_initial p0.npz -wave_periodic x "
        "-wave_absorb all -wave_end_time 2us -wave_accuracy 0.01 -wave_maps -wave_hdf5 "
        "-wave_output out", folder, ranks,
    )  # fmt: skip
    assert (done.stderr, "periodic axes         x" in done.stdout) == ("", True)
    exact = [(pulse(z - s) + pulse(z + s)) / 2 for s in np.linspace(0, 3, 301)]
    assert gap(np.load("out/field.npy"), exact[-1]) < 0.01
    with h5py.File("out/results.h5") as file:
        assert gap(file["peak"][:], np.max(exact, axis=0)) < 0.01
    assert (folder / "out/rms.png").exists()


def test_the_end_time_reaches_the_solver_in_the_runs_unit_and_the_option_stays():
    text = "-wave_speed 1500m/s -wave_lengths 10mm -wave_cells 80 -wave_source 5 -wave_time_unit us"
    with temporary_options({"wave_end_time": "0.002ms"}):
        case = case_of(f"{text} -wave_frequency 0.5")
        with CaseSolver(case, world()) as solver:
            solver.set_up_from_options()
            assert solver.getProblem().end_time == pytest.approx(2)
        assert Database().text("wave_end_time") == "0.002ms"
