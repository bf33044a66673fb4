"""The paper's tables and figures."""

import numpy as np
import pytest

from experiments.paper import figures, published, runs
from tests.support import ROOT, launch, slow


@pytest.mark.parametrize(
    ("table", "name", "steps_per_cell", "scheme"),
    [
        (published.TABLE_1, "example1", 4, "additive"),
        (published.TABLE_3, "example2", 8, "additive"),
        (published.TABLE_4, "example2", 8, "product"),
    ],
)
def test_tables_1_3_and_4(table, name, steps_per_cell, scheme):
    for n, errors in table.items():
        ours, _ = runs.smooth_run(
            name, n, steps_per_cell * n, f"{runs.PAPER} -wave_scheme {scheme}"
        )
        assert ours == pytest.approx(errors, rel=0.002 if n <= 16 else 0.015)


@pytest.mark.parametrize("speed", [slow(1.0), 1.5])
def test_the_first_rows_of_table_6(speed):
    ours = runs.layered_errors(speed, 100, "additive", 200)
    assert ours == pytest.approx(published.TABLE_6[speed][100], rel=0.005)


@pytest.mark.slow
def test_the_profiles_show_what_the_paper_describes():
    x, times = np.linspace(0, 3, 201)[1:-1], (0.25, 0.75, 1.05)
    layered, uniform = (figures.profiles(s, times, 200) for s in ((1.5, 1, 1.5), (1, 1, 1)))
    middle, outer = abs(x - 1.5) < 0.45, x > 2
    assert np.abs(layered[0] - uniform[0]).max() < 1e-4 * uniform[0].max()
    assert x[outer][layered[1][outer].argmax()] == pytest.approx(2 + 1.5 * (0.7 - 0.5), abs=0.05)
    reflected = (layered - uniform)[:, middle].max(axis=1)
    assert reflected[1] < 0.4 * layered[1].max()
    assert reflected[2] > 1.3 * reflected[1]  # the two reflections collide


@pytest.mark.slow
def test_the_quick_mode_makes_every_table_and_figure(tmp_path):
    done = launch("-m", "experiments.paper", "--quick", "--output", tmp_path, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    text = (tmp_path / "tables.md").read_text()
    assert [f"## Table {n}:" in text for n in range(1, 8)] == [True] * 7
    assert "| 8 | 3.3660e-03 | 3.3660e-03 | +0.00% |" in text
    assert sorted(file.name for file in tmp_path.glob("*.png")) == ["figure1.png", "figure2.png"]
