"""Every kind of result prints, draws, becomes an xarray, and comes back from a file."""

import dataclasses
import functools
import io
import json
import shlex
import shutil

import h5py
import numpy as np
import pytest
from matplotlib import pyplot

import cwave_petsc as cw
from cwave_petsc.parallel.runtime import mpi_comm
from tests.support import ROOT, launch

MESH = cw.Mesh((600, 400), (30, 20), origin=(-100, 0))
TIMES = np.linspace(0, 0.4, 80)
SAMPLED = cw.SampledWavelet(TIMES, cw.Ricker(8)(TIMES))
MEDIUM = cw.Problem(MESH, 0.5, speed=lambda x, z: 2000 + z, absorb="all")
LINE = np.linspace((-50, 30), (450, 30), 11)
BOWL = cw.Transducer(cw.Bowl((10, 2), (10, 14), 14), cw.Harmonic(0.4, 5e4))
WATER = cw.Problem(
    cw.Mesh((20, 24), (40, 48)), speed=1.5, density=lambda x, z: 1000 + 2 * z, attenuation=0.5,
    attenuation_power=1, sources=BOWL, receivers=[(10, 14)], absorb="all", units="mm,us",
)  # fmt: skip


def survey():
    shots = [cw.Shot(cw.PointSource((x, 25), cw.Ricker(8)), LINE) for x in (90, 310)]
    return cw.Survey(MEDIUM, shots, speed_bounds=(1800, 2700), accuracy=0.05)


def observed(one):
    return one.record(lambda x, z: 2000 + z + 100 * (z > 200))


@functools.cache
def made(kind):
    if kind == "run":
        sources = [cw.PointSource((x, 150), SAMPLED, direction=(1, 2)) for x in (100, 200)]
        receivers = [cw.Receiver((0, 200), (3, 1)), cw.Rectangle((300, 250), (1, 1), 40), (9, 300)]
        problem = MEDIUM.replace(
            sources=sources, receivers=receivers, topography=lambda x: 30 + x / 50
        )
        return cw.solve(problem, accuracy=0.05, snapshots=2, maps=True)
    if kind == "bar":
        mesh = cw.Mesh.from_nodes(np.linspace(1, 2, 12) ** 2)
        return cw.solve(cw.Problem(mesh, 1, rho=2, f=lambda x, t: x * t, units=None))
    if kind == "steady":
        return cw.solve_steady(WATER, accuracy=0.05)
    if kind == "modes":
        pytest.importorskip("slepc4py")
        return cw.solve_modes(cw.Problem(cw.Mesh((4, 3, 2.5), 8), speed=343, rigid="all"), 3)
    if kind == "study":
        problem = cw.manufactured("sin(x + t)", cw.Mesh(1, 8), 0.5)
        return cw.converge(problem, 2, compare=["product", "cg"])
    with survey() as one:
        if kind == "image":
            return cw.migrate(one, observed(one), ksp_max_it=1)
        return cw.invert(one, observed(one), estimate_wavelet=True, tao_max_it=1)


KINDS = ["run", "bar", "steady", "modes", "study", "image", "inversion"]


def assert_same(found, given):
    """Attribute by attribute, and so without the results' own `==`."""
    assert type(found) is type(given)
    if isinstance(given, np.ndarray):
        assert found.dtype == given.dtype
        assert np.array_equal(found, given)
    elif isinstance(given, cw.SampledWavelet):
        assert np.array_equal(found(TIMES), given(TIMES))
    elif isinstance(given, list | tuple):
        for pair in zip(found, given, strict=True):
            assert_same(*pair)
    else:
        assert found == given or given != given


@pytest.mark.parametrize("kind", KINDS)
def test_a_result_comes_back_equal(kind, tmp_path):
    (given := made(kind)).save(tmp_path / "r.h5")
    found = cw.load(tmp_path / "r.h5")
    for name in {x.name for x in dataclasses.fields(given)} - {"problem", "_comm"}:
        assert_same(getattr(found, name), getattr(given, name))
    assert (found == given, repr(found)) == (True, repr(given))
    assert found.to_xarray().identical(given.to_xarray())
    assert (found.problem.mesh, found.problem.units) == (given.problem.mesh, given.problem.units)
    found.save(tmp_path / "r.h5")
    assert cw.load(tmp_path / "r.h5") == given
    assert [x.name for x in tmp_path.iterdir()] == ["r.h5"]


@pytest.mark.parametrize("kind", KINDS)
def test_a_result_prints_briefly_and_draws_each_picture(kind):
    result = made(kind)
    assert len(repr(result)) < 800
    assert len(repr(result.problem)) < 500
    for name in list(result.pictures())[:4]:
        figure, own = pyplot.subplots()
        assert result.plot(name, ax=own) is figure
        assert own.images or own.lines or own.collections
        pyplot.close(figure)
    figure = result.plot()
    assert figure is pyplot.gcf()
    figure.savefig(io.BytesIO(), format="pdf")
    pyplot.close(figure)


def test_results_that_differ_are_not_equal():
    result = made("run")
    assert result != dataclasses.replace(result, u=result.u * (1 + 1e-15))
    assert result != dataclasses.replace(result, problem=result.problem.replace(speed=2000))
    assert result != made("steady")


def test_a_loaded_problem_can_be_solved_again_or_says_what_it_lacks(tmp_path):
    made("steady").save(tmp_path / "a.h5")
    with pytest.warns(cw.WaveWarning, match="density of this loaded problem was a function"):
        again = cw.solve_steady(cw.load(tmp_path / "a.h5").problem, accuracy=0.05)
    assert again.at_receivers == pytest.approx(made("steady").at_receivers, rel=0.01)
    made("bar").save(tmp_path / "a.h5")
    with pytest.raises(cw.InputError, match="The f of this problem was not stored"):
        cw.solve(cw.load(tmp_path / "a.h5").problem)


def test_an_xarray_has_its_axes_and_units():
    run, beam = made("run").to_xarray(), made("steady").to_xarray()
    assert (run.u.dims, run.depth.units, run.time.units) == (("x", "depth"), "m", "s")
    assert run.traces.sel(receiver=3).receiver_depth == 300
    assert (beam.u.dims, beam.z.units, beam.u.units) == (("x", "z"), "mm", "Pa")
    assert beam.u.sel(x=10, z=14).item() == pytest.approx(beam.at_receivers.item(), rel=0.01)
    assert (beam.heat.units, beam.frequency_units) == ("W/m³", "MHz")
    assert "units" not in made("bar").to_xarray().x.attrs
    assert made("inversion").to_xarray().speed.units == "m/s"


def test_the_readers_take_a_saved_result(tmp_path):
    (result := cw.solve(made("run").problem, accuracy=0.05, trace_interval=0.01)).save(
        tmp_path / "r.h5"
    )
    assert np.allclose(cw.read_gathers(tmp_path / "r.h5").data[0], result.traces)
    field = cw.read_model(tmp_path / "r.h5", key="field", quantity="pressure")
    assert np.array_equal(field(*MESH.nodes), result.u)


@pytest.mark.parallel
def test_a_distributed_result_is_saved_whole(shared_folder):
    with survey() as one:
        speed = one.vec()
        image = cw.migrate(one, observed(one), speed)
        whole = one.nodal(image.values)
    image.save(shared_folder / "r.h5")
    assert np.array_equal(cw.load(shared_folder / "r.h5").values, whole)
    image.values.destroy(), speed.destroy()
    with pytest.raises(cw.InputError, match="destroyed"):
        image.to_xarray()
    mpi_comm().Barrier()


def test_a_bad_file_or_folder_is_refused_with_its_cause(tmp_path):
    def refused(path, words):
        with pytest.raises(cw.InputError, match=words):
            cw.load(path)

    made("bar").save(good := tmp_path / "r.h5")
    (tmp_path / "cut.h5").write_bytes(good.read_bytes()[:2000])
    with h5py.File(good, "a") as file:
        file.attrs["format_version"] = 2
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["a"] = 1
    refused(tmp_path / "cut.h5", "cut short")
    refused(good, "later release")
    refused(tmp_path / "other.h5", "no result of ours")
    refused(tmp_path / "none.h5", "does not exist")
    refused(tmp_path, "no finished result")
    (tmp_path / "summary.json").write_text('{"format_version": 1, "cel')
    refused(tmp_path, "damaged or cut short")
    for path, words in (("r.npz", "must end in"), ("no/r.h5", "does not exist")):
        with pytest.raises(cw.InputError, match=words):
            made("bar").save(tmp_path / path)


MODEL = "-wave_speed 2000 -wave_lengths 400,300 -wave_cells 20 -wave_absorb all -wave_frequency 8"
SHOTS = f"{MODEL} -wave_end_time 0.5 -wave_shots s.csv -wave_receiver_line 50,30:350,30:9"
DATA = f"{MODEL} -wave_data survey/traces.sgy -wave_speed 2100"
COMMANDS = {
    "run": f"{MODEL} -wave_end_time 0.4 -wave_source 90,90 -wave_receiver_line 50,30:350,30:3 "
    "-wave_accuracy 0.05 -wave_snapshots 2 -wave_maps -wave_hdf5 -wave_trace_formats csv",
    "steady": f"steady {MODEL} -wave_disc 200,50:0,1:200 -wave_density 1000 -wave_quality 30 "
    "-wave_receiver_line 50,200:350,200:3 -wave_accuracy 0.05 -wave_frequency 20 -wave_hdf5",
    "survey": SHOTS,
    "fit": f"fit {DATA} -wave_estimate_wavelet",
    "migrate": f"migrate {DATA}",
    "invert": f"invert {DATA} -tao_max_it 1",
    "converge": "converge -wave_problem manufactured1d -wave_levels 2",
    "compare": "compare -wave_problem manufactured1d -wave_compare cg,richardson",
    "modes": "modes -wave_problem example1 -wave_cells 12 -wave_modes 2 -wave_hdf5",
}


def check_folder(folder, result):
    """Each array in the folder is an attribute of its result."""
    names = {"field": "u", "modes": "u", "image": "values"}
    for file in folder.glob("*.npy"):
        found, stored = getattr(result, names.get(file.stem, file.stem)), np.load(file)
        if file.stem in ("amplitude", "phase"):  # from the field, by this NumPy's rounding
            assert found == pytest.approx(stored, rel=1e-14)
        else:
            assert np.array_equal(found, stored)
    assert repr(result)
    assert result.to_xarray().data_vars
    for draw in result.pictures().values():
        draw().savefig(io.BytesIO(), format="raw")


@pytest.mark.slow
def test_every_folder_of_the_command_opens(tmp_path):
    (tmp_path / "s.csv").write_text("x,depth\n110,20\n290,20\n")
    for name, command in COMMANDS.items():
        if name == "modes":
            pytest.importorskip("slepc4py")
        words = shlex.split(f"{command} -wave_pictures false -wave_output {name}")
        done = launch("-m", "cwave_petsc", *words, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        check_folder(tmp_path / name, result := cw.load(tmp_path / name))
        result.save(tmp_path / "r.h5")
        assert cw.load(tmp_path / "r.h5") == result
        if "hdf5" in command:
            shutil.copy(tmp_path / name / "results.h5", tmp_path)
            assert np.allclose(cw.load(tmp_path / "results.h5").u, result.u)
    focus = json.loads((tmp_path / "steady/summary.json").read_text())["steady"]["focus"]
    assert cw.load(tmp_path / "steady").focus().pressure == focus["pressure"]
    assert cw.load(tmp_path / "run").traces == pytest.approx(
        cw.load(tmp_path / "run/results.h5").traces
    )
    assert [x.shape[0] for x in cw.load(tmp_path / "survey").data] == [9, 9]
    (tmp_path / "run/field.npy").unlink()
    with pytest.raises(cw.InputError, match=r"lacks .*field\.npy"):
        cw.load(tmp_path / "run")


@pytest.mark.parametrize("name", ["first_run", "run", "steady", "survey", "migrate", "invert"])
def test_the_folders_of_earlier_releases_open(name, tmp_path):
    shutil.unpack_archive(ROOT / "tests/data/released_folders.zip", tmp_path)
    check_folder(tmp_path / name, result := cw.load(tmp_path / name))
    assert result.problem.units == ("m", "s")
    if (tmp_path / name / "results.h5").exists():
        shutil.copy(tmp_path / name / "results.h5", tmp_path)
        assert np.allclose(cw.load(tmp_path / "results.h5").u, result.u)
