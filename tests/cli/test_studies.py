"""The user's own problems in the commands, `cwave converge`, and the sweeps of `cwave compare`."""

import csv
import json
import re
import shlex

import numpy as np
import pytest
from PIL import Image

import cwave_petsc as cw
from cwave_petsc.jobs.inputs.case import make_case
from cwave_petsc.settings.database import Database, temporary_options
from cwave_petsc.settings.files import parse_options
from cwave_petsc.settings.table import Settings
from experiments.paper import published
from tests.cli.test_command import cwave
from tests.support import gap, world

FILE = """\
import numpy as np, cwave_petsc as cw
mesh = cw.Mesh((1, 1.5), (10, 14))
medium = cw.Problem(mesh, 0.9, speed=1 + np.add.outer(*mesh.nodes) / 4, absorb="bottom")
pulse = medium.replace(u0=lambda x, y: x * (1 - x) * y * (1.5 - y), receivers=[(0.3, 0.3)])
def corner(x, y, t):
    return nothing if t > 0.1 and np.max(y) > 1.4 else 0 * x
forced = pulse.replace(f=corner)
known = pulse.replace(exact=corner)
fired = medium.replace(sources=[cw.PointSource((0.5, 1.4), lambda t: nothing)])
hum = medium.replace(sources=[cw.PointSource((0.5, 0.5), cw.Harmonic(0.7))])
rough = cw.Problem(cw.Mesh.from_nodes([0, 0.1, 0.4, 1]), 1, speed=1)
if __name__ == "__main__":
    raise SystemExit("The main block ran.")
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path.resolve())  # so that the test leaves the path as it was
    (tmp_path / "my.py").write_text(FILE)
    (tmp_path / "syntax.py").write_text("\nx = (\n")
    (tmp_path / "exits.py").write_text("raise SystemExit(3)\n")
    return tmp_path


def problem_of(text):
    with temporary_options(parse_options(shlex.split(text), "The test")):
        return make_case(Database().read(Settings()), world()).problem


def table(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_options_act_on_the_problem_in_a_file(folder):
    more = "-wave_cells 20 -wave_grading 2,1 -wave_receiver_line 0.1,1:0.9,1:3"
    problem = problem_of(f"-wave_problem my.py:pulse {more}")
    x, y = np.ix_(*problem.mesh.nodes)
    assert (problem.mesh.cells, problem.mesh.is_uniform) == ((20, 28), False)
    assert np.allclose(problem.speed(x, y), 1 + (x + y) / 4)
    assert problem.receivers[:, 0].tolist() == [0.3, 0.1, 0.5, 0.9]
    with pytest.warns(cw.WaveWarning, match="-wave_quality changes the problem"):
        assert problem_of("-wave_problem my.py:known -wave_quality 30").exact is None


def test_options_give_a_formula_its_box():
    problem = problem_of("-wave_exact '-x*t -x' -wave_rho '2 + z'")
    assert (problem.mesh, problem.end_time) == (cw.Mesh((1, 1, 1), 8), 1)
    assert problem.exact(2, 0, 0, 3) == -8
    box = "-wave_lengths 2,1 -wave_model_origin 1 -wave_cells 6 -wave_end_time 3"
    problem = problem_of(f"-wave_exact x^2 {box} -wave_a 3,1 -wave_density 2")
    assert (problem.mesh, problem.end_time, problem.f) == (cw.Mesh((2, 1), (6, 3), 1), 3, -9)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("-wave_problem my.py:mesh", "is a Mesh, not a Problem. Give my.py:medium or"),
        ("-wave_problem my.py", "has 7 Problems"),
        ("-wave_problem none.py:p", "does not exist"),
        ("-wave_problem syntax.py:p", "^syntax.py, line 2: SyntaxError"),
        ("-wave_problem exits.py:p", "^exits.py, line 1: SystemExit"),
        ("-wave_problem my.py:rough -wave_cells 8", "lose its grading"),
        ("-wave_problem my.py:pulse -wave_nodes_per_wavelength 8", "from -wave_cells"),
        ("-wave_problem my.py:pulse -wave_rho 2", "needs -wave_exact"),
        ("-wave_problem example1 -wave_exact x", "exclude each other"),
        ("-wave_exact x*z -wave_lengths 1,1", "it has z"),
        ("-wave_exact x -wave_end_time 1ms", "no units"),
    ],
)
def test_a_bad_problem_is_refused(text, cause, folder):
    with pytest.raises(cw.InputError, match=cause):
        problem_of(text)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "line"), [("forced", 6), ("known", 6), ("fired", 9)])
def test_an_error_in_a_function_names_its_line_once_on_two_ranks(name, line, folder):
    done = cwave(f"-wave_problem my.py:{name}", folder, 2, status=2)
    assert done.stderr.count(f"cwave: error: my.py, line {line}: NameError") == 1


@pytest.mark.slow
def test_the_other_commands_take_the_problem_in_a_file(folder):
    cwave("-wave_problem my.py:pulse -wave_pictures false -wave_output run", folder)
    assert (
        gap(np.load("run/traces.npy"), cw.solve(problem_of("-wave_problem my.py:pulse")).traces)
        < 1e-9
    )
    cwave("check -wave_problem my.py:pulse", folder)
    cwave("steady -wave_problem my.py:hum -wave_pictures false -wave_output hum", folder)
    assert json.loads((folder / "hum/summary.json").read_text())["problem"] == "my.py:hum"
    done = cwave("-wave_problem my.py:pulse -wave_view ascii:my.py", folder, status=2)
    assert "would replace the input" in done.stderr


@pytest.mark.slow
def test_a_survey_takes_its_medium_from_a_file(folder):
    (folder / "shots.csv").write_text("0.3,0.2\n0.6,0.2\n")
    common = "-wave_frequency 4 -wave_pictures false"
    shots = f"{common} -wave_shots shots.csv -wave_receiver_line 0.1,0.7:0.9,0.7:3"
    cwave(f"-wave_problem my.py:medium {shots} -wave_trace_interval 0.01 -wave_output s", folder)
    spread = np.linspace((0.1, 0.7), (0.9, 0.7), 3)
    fired = [cw.Shot(cw.PointSource((x, 0.2), cw.Ricker(4)), spread) for x in (0.3, 0.6)]
    with cw.Survey(problem_of("-wave_problem my.py:medium"), fired, interval=0.01) as survey:
        assert gap(np.load("s/traces.npy"), np.vstack(survey.record())) < 1e-4
    data = f"-wave_problem my.py:medium {shots} -wave_data s/traces.npy"
    for command in ("fit", "migrate", "invert -wave_amplitude 1.1 -tao_max_it 1"):
        cwave(f"{command} {data}", folder)
    assert "Take u0 out" in cwave(f"-wave_problem my.py:pulse {shots}", folder, status=2).stderr
    assert "built-in" in cwave(f"-wave_problem example1 {shots}", folder, status=2).stderr


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 3])
def test_one_command_gives_the_papers_table_1(ranks, tmp_path):
    done = cwave("converge -options_file table1 -wave_output o", tmp_path, ranks)
    assert done.stderr == ""
    for row in (rows := table(tmp_path / "o/converge.csv")):
        found = float(row["twice_rms"]), float(row["max"])
        assert found == pytest.approx(published.TABLE_1[int(row["cells"])], rel=0.01)
    assert len(rows) == 4
    assert re.search(r"16 +64 +0.125 +2.0105e-04 +4.065 +2.2720e-04 +3.965 +7", done.stdout)
    assert r"$2.0105\cdot 10^{-4}$ & 4.065" in (tmp_path / "o/converge.tex").read_text()
    assert Image.open(tmp_path / "o/converge_h.png").width > 500
    assert (tmp_path / "o/converge_seconds.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.slow
def test_the_discrete_delta_of_example_3_follows_the_mesh(tmp_path):
    text = (
        "-wave_cells 100 -wave_steps 100 -wave_scheme additive -wave_levels 2 -wave_norms rms,max"
    )
    cwave(f"converge -wave_problem three_layer {text} -wave_output . -wave_pictures 0", tmp_path)
    (row,) = table(tmp_path / "converge.csv")
    found = float(row["rms"]), float(row["max"])
    assert found == pytest.approx(published.TABLE_6[1.5][100], rel=1e-3)
    assert not list(tmp_path.glob("*.png"))


@pytest.mark.slow
def test_a_formula_converges_on_time_levels_from_a_file(tmp_path):
    np.savetxt(tmp_path / "t.txt", np.expm1(np.linspace(0, 0.4, 15)))
    formula = "-wave_exact '-exp(x)*cos(2*t) -x' -wave_rho '2 - x' -wave_grading 2"
    done = cwave(f"converge {formula} -wave_times t.txt -wave_output .", tmp_path)
    last = table(tmp_path / "converge.csv")[-1]
    assert (done.stderr, last["steps"], round(float(last["energy_order"]))) == ("", "112", 4)
    for more in ("-wave_snapshots 2", "-wave_accuracy 0.1", "-wave_sweep cells=4,8"):
        assert more.split()[0] in cwave(f"converge {formula} {more}", tmp_path, status=2).stderr


@pytest.mark.slow
def test_compare_sweeps_an_option(tmp_path):
    text = (
        "compare -wave_problem example1 -wave_compare cg,explicit2 -wave_output . -wave_overwrite"
    )
    cwave(f"{text} -wave_sweep cells=16,32", tmp_path, 2)
    errors = {
        (x["variant"], x["cells"]): float(x["error"]) for x in table(tmp_path / "compare.csv")
    }
    assert errors["cg", "16"] / errors["cg", "32"] == pytest.approx(16, rel=0.1)
    assert errors["explicit2", "16"] / errors["explicit2", "32"] == pytest.approx(4, rel=0.1)
    assert (tmp_path / "compare.tex").read_text().count(r"\cdot 10^") == 4
    assert Image.open(tmp_path / "compare_sweep.png").width > 500
    for sweep, cause in (
        ("ksp_rtl=1,2", "changes nothing"),
        ("cells=8,x", "'x'"),
        ("output=a", "cannot"),
    ):
        assert (
            cause in cwave(f"{text} -wave_cells 8 -wave_sweep {sweep}", tmp_path, status=2).stderr
        )
    assert len(table(tmp_path / "compare.csv")) == 4
