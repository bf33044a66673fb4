"""The docs' examples run, their links hold, and the generated page is current."""

import json
import os
import re
import shlex
import struct
import subprocess
import textwrap

import nbclient
import nbformat
import numpy as np
import pytest

import cwave_petsc as cw
from cwave_petsc.compact.plan.features import markdown_table
from cwave_petsc.compact.run.time_loop import INTEGRATORS
from cwave_petsc.io.models.opening import FORMATS
from cwave_petsc.settings.table import OPTIONS, markdown
from experiments import faulted_basin, salt_dome, skull
from tests.support import ROOT, launch

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.S | re.M)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.stem)
def test_the_python_examples_run(page, ranks, tmp_path):
    for block in blocks(page, "python"):
        (tmp_path / "example.py").write_text(block)
        if "ct.nii.gz" in block:
            skull.ct().to_filename(tmp_path / "ct.nii.gz")
        done = launch("-W", "error::UserWarning", "example.py", ranks=ranks, cwd=tmp_path)
        assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_every_command_of_the_readme_runs_as_written(tmp_path):
    """In a folder that has only a checkout's files. Its ./run is this environment's, and the one
    command that is left out is the one that runs these tests."""
    for name in ("experiments", "options"):
        (tmp_path / name).symlink_to(ROOT / name)
    (tmp_path / "run").write_text('#!/bin/sh\nexec "$@"\n')
    (tmp_path / "run").chmod(0o755)
    commands = "".join(blocks(ROOT / "README.md", "sh")).replace("\\\n", "").splitlines()
    (tests,) = (command for command in commands if command.startswith("./run pytest "))
    commands.remove(tests)
    for command in commands:
        done = subprocess.run(
            command, shell=True, cwd=tmp_path, env=dict(os.environ), capture_output=True, text=True
        )
        assert (done.returncode, done.stderr) == (0, ""), command
    assert np.load(tmp_path / "shot/traces.npy").shape[0] == 301
    assert json.loads((tmp_path / "beam/summary.json").read_text())["steady"]["focus"]


@pytest.mark.slow
def test_the_tutorial_of_the_schemes_gives_the_errors_that_it_quotes(tmp_path):
    page, printed = ROOT / "docs/tutorials/schemes.md", ""
    for command in "".join(blocks(page, "sh")).replace("\\\n", "").splitlines():
        done = launch("-m", "cwave_petsc", *command.split()[2:], cwd=tmp_path)
        assert (done.returncode, done.stderr) == (0, "")
        printed += done.stdout
    quoted = re.findall(r"\d\.\d{4}e-\d\d", page.read_text())
    assert quoted == re.findall(r"norm, (\S+) at most", printed)[:4]
    assert (tmp_path / "comparison/residuals.png").exists()


@pytest.mark.slow
def test_the_tutorial_of_a_stiff_problem_takes_the_steps_that_it_quotes(tmp_path):
    page, printed = ROOT / "docs/tutorials/stiff.md", ""
    (tmp_path / "plate.opts").write_text(blocks(page, "text")[0])
    for command in "".join(blocks(page, "sh")).replace("\\\n", "").splitlines():
        program, *words = shlex.split(command)[1:]
        done = launch(*["-m", "cwave_petsc"] * (program == "cwave"), *words, cwd=tmp_path)
        assert (done.returncode, done.stderr) == (0, "")
        printed += done.stdout
    assert re.findall(r"(\d+) steps to", printed)[0] == "129096"
    assert re.findall(r"(\d+) steps to", printed)[1] == "88"
    means = dict(re.findall(r"^(\S+) +40 +(\S+)", printed, re.M))
    assert float(means["cg+lines"]) > 200 > 40 > float(means["stiff"]) > float(means["multigrid"])


def test_the_manuals_model_format_reads_its_files(tmp_path, monkeypatch, rng):
    text = re.search(r"```py\n(.*?)```", (ROOT / "docs/how-to/extend.md").read_text(), re.S)[1]
    module = {"__package__": "cwave_petsc.io.models", "__name__": "cwave_petsc.io.models.acme"}
    exec(textwrap.dedent(text), module)
    monkeypatch.setitem(FORMATS, "acme", module["FORMAT"])
    speeds = rng.uniform(1500, 2500, (4, 7)).astype("<f4")
    (tmp_path / "a").write_bytes(struct.pack("<4siid", b"ACME", 4, 7, 12.5) + speeds.tobytes())
    model = cw.read_model(tmp_path / "a")
    assert model.mesh == cw.Mesh((75, 37.5), (6, 3))
    assert np.allclose(model(*model.mesh.nodes), speeds.T)


@pytest.mark.slow
def test_the_tutorial_runs(tmp_path):
    """Only to 0.4 s, by when the direct wave has reached the nearest receivers."""
    page = ROOT / "docs/tutorials/shot.md"
    salt_dome.speeds().tofile(tmp_path / "salt.bin")
    (tmp_path / "salt.opts").write_text(blocks(page, "text")[0])
    words = shlex.split(blocks(page, "sh")[1].removeprefix("./run cwave"))
    done = launch("-m", "cwave_petsc", *words, "-wave_end_time", 0.4, cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    arrival = 0.004 * np.abs(np.load(tmp_path / "shot/traces.npy")[135]).argmax()
    assert arrival == pytest.approx(1.5 / 9 + 200 / 1500, abs=0.025)


@pytest.mark.slow
def test_the_tutorials_head_has_the_figures_that_it_quotes(tmp_path):
    page = ROOT / "docs/tutorials/ultrasound.md"
    skull.ct().to_filename(tmp_path / "ct.nii.gz")
    (tmp_path / "beam.opts").write_text(blocks(page, "text")[0])
    words = shlex.split(blocks(page, "sh")[1].replace("\\\n", "").removeprefix("./run cwave"))
    done = launch("-m", "cwave_petsc", *words, cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    row = r"^(?:target 1|water|soft tissue|trabecular|cortical) +([\d.]+)"
    printed, quoted = (
        np.array(re.findall(row, x, re.M), float) for x in (done.stdout, page.read_text())
    )
    assert (printed.size, printed) == (9, pytest.approx(quoted, rel=0.05))
    assert (tmp_path / "beam/temperature.nii.gz").exists()


@pytest.mark.slow
def test_the_tutorials_array_focuses_under_the_bone(tmp_path):
    np.savez(tmp_path / "head.npz", **skull.arrays())
    (tmp_path / "head.opts").write_text(blocks(ROOT / "docs/tutorials/ultrasound.md", "text")[1])
    done = launch(
        "-m", "cwave_petsc", "-options_file", "head.opts", "-wave_output", "o", cwd=tmp_path
    )
    assert (done.returncode, done.stderr) == (0, "")
    under = np.load(tmp_path / "o/peak.npy")[:, 150:]
    x, z = 0.2 * np.add(np.unravel_index(under.argmax(), under.shape), (0, 150))
    assert (abs(x - 30) < 0.5, abs(z - 45) < 3) == (True, True)


@pytest.mark.slow
def test_the_imaging_tutorial_runs(tmp_path):
    """With a fifth of the shots, and a few iterations."""
    page, models = ROOT / "docs/tutorials/imaging.md", faulted_basin.arrays()
    np.savez(tmp_path / "basin.npz", **models)
    np.savetxt(tmp_path / "shots.csv", np.linspace((510, 20), (4510, 20), 5), delimiter=",")
    (tmp_path / "basin.opts").write_text(blocks(page, "text")[0])
    *commands, drawing = blocks(page, "sh")[1:]
    for command, limit in zip(commands, ("", "-ksp_max_it 1", "-tao_max_it 3"), strict=True):
        words = [word for word in command.split(" cwave ")[1].split() if word != "\\"]
        done = launch("-m", "cwave_petsc", *words, *limit.split(), cwd=tmp_path)
        assert (done.returncode, done.stderr) == (0, "")
    assert launch("-c", "\n".join(drawing.splitlines()[1:-1]), cwd=tmp_path).returncode == 0
    found, true = np.load(tmp_path / "fit/speed.npy"), models["true"]
    assert np.linalg.norm(found - true) < 0.9 * np.linalg.norm(models["start"] - true)


def test_the_options_page_is_the_parsers_table():
    assert (ROOT / "docs/reference/options.md").read_text() == markdown()


def test_the_table_of_what_goes_together_is_the_planners():
    assert markdown_table(INTEGRATORS) in (ROOT / "docs/reference/limits.md").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_and_options_exist(page):
    text = page.read_text()
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in titles]
    assert set(re.findall(r"-wave_(\w+)", text)) <= set(OPTIONS)
    for path in re.findall(r"`((?:\w+/)+(?:\w+\.py))`", text):
        assert any(ROOT.glob(f"cwave_petsc/**/{path}")) or (ROOT / path).exists(), path


def test_every_public_name_is_documented():
    text = "".join(page.read_text() for page in PAGES)
    methods = [name for name in dir(cw.WaveSolver) + dir(cw.Survey) if not name.startswith("_")]
    assert [name for name in [*cw.__all__, *methods] if name not in text] == []


@pytest.mark.slow
def test_the_notebook_runs_in_jupyter_and_shows_each_picture_once(tmp_path):
    book = nbformat.read(ROOT / "docs/tutorials/notebook.ipynb", 4)
    code = [cell for cell in book.cells if cell.cell_type == "code"]
    source = "\n".join(cell.source for cell in code)
    assert (len(source.splitlines()) <= 30, "options" in source) == (True, False)
    nbclient.execute(book, cwd=str(tmp_path), timeout=1200)
    outputs = [one for cell in book.cells for one in cell.get("outputs", ())]
    assert [one.text for one in outputs if one.get("name") == "stderr"] == []
    assert sum("image/png" in one.get("data", ()) for one in outputs) == source.count(".plot(") == 5
