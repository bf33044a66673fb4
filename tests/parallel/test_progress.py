"""The progress line. A test waits for what it expects, whatever the machine's speed."""

import io
import re
import sys
import time
import types

import numpy as np
import pytest

import cwave_petsc as cw
from cwave_petsc.parallel import progress


class Stream(io.StringIO):
    is_terminal = False

    def isatty(self):
        return self.is_terminal

    def wait_for(self, pattern):
        deadline = time.monotonic() + 120
        while not re.search(pattern, self.getvalue()):
            assert time.monotonic() < deadline, self.getvalue()
            time.sleep(0.002)


@pytest.fixture
def stream(monkeypatch):
    """It becomes stderr when it is called, as pytest sets that anew for the test's body."""
    monkeypatch.delenv("TQDM_DISABLE")
    for name in ("_QUIET_ON_SCREEN", "_QUIET_IN_LOG", "_PAUSE_ON_SCREEN", "_LONGEST_PAUSE_IN_LOG"):
        monkeypatch.setattr(progress, name, 0.002)
    return lambda: monkeypatch.setattr(sys, "stderr", Stream()) or sys.stderr


def waiting_problem(act):
    """It acts at every step of the run's second half."""

    def forcing(x, t):
        if 0.52 < t < 0.7:
            act()
        return np.sin(x) * t

    return cw.Problem(cw.Mesh(1, 10), 1, speed=1, f=forcing)


def test_a_terminal_gets_one_line_that_vanishes(stream):
    (terminal := stream()).is_terminal = True
    cw.solve(waiting_problem(lambda: terminal.wait_for(r"step \d+ of 40 \|.* left")), 40)
    assert "\n" not in terminal.getvalue()
    assert re.search(r"\r +\r$", terminal.getvalue())


def test_a_log_gets_whole_lines_and_a_study_names_its_level(stream):
    log = stream()
    cw.converge(waiting_problem(lambda: log.wait_for(r"cwave: level \d of 2, step .* left\n")), 2)
    assert "\r" not in log.getvalue()


@pytest.mark.parametrize("keywords", [{"progress": False}, {"monitor": True}])
def test_it_can_be_turned_off(stream, keywords):
    log = stream()
    cw.solve(waiting_problem(lambda: time.sleep(0.02)), **keywords)
    assert log.getvalue() == ""


def test_a_survey_counts_its_shots(stream):
    shots = [cw.Shot(cw.PointSource(x, cw.Ricker(4)), [0.9]) for x in (0.2, 0.4, 0.6)]
    with cw.Survey(cw.Problem(cw.Mesh(1, 50), 1, speed=1), shots, threads=1) as survey:
        log = stream()
        survey.stream(lambda n, _: n == 1 and log.wait_for("shot 2 of 3, .* left"))
    assert "shot 2 of 3" in log.getvalue()


def test_the_time_that_is_left_follows_the_rate_since_the_start(stream, monkeypatch):
    """A restart at 40 of 100 does 10 in a minute, so five minutes are left."""
    log, done = stream(), 40
    with progress.watched(), progress.counting("step", 100, lambda: done):
        later = time.monotonic() + 60.01
        monkeypatch.setattr(progress, "time", types.SimpleNamespace(monotonic=lambda: later))
        done = 50
        log.wait_for(r"step 51 of 100, 01:\d\d gone, 05:\d\d left")
