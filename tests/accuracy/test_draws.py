"""-wave_accuracy on drawn problems and on known hard ones, all against exact solutions."""

import numpy as np
import pytest

from experiments.accuracy import SEEDS, outcome
from experiments.draws import draw
from experiments.hard_cases import combined_cases, hard_cases
from tests.support import slow

CASES, COMBINED = hard_cases(), combined_cases()
QUICK_CASES = (
    "tone burst", "dipole in 1D", "just under a free surface", "layer under a slope of 0.1",
    "strip on a rigid top", "arc in the open", "quadrupole beside a jump",
)  # fmt: skip


def silent_shares(count):
    seeds = range(SEEDS[0], SEEDS[0] + count)
    found = {seed: outcome(draw(seed), most_work=1e8) for seed in seeds}
    return {seed: one.share for seed, one in found.items() if not (one.warnings or one.work > 1e8)}


def test_a_few_draws_are_within_their_accuracy():
    assert 0.1 < max(silent_shares(9).values()) < 1


def test_the_filtered_loss_is_not_clipped_beside_a_fast_layer():
    assert outcome(draw(20_001)).share < 0.6


@pytest.mark.slow
def test_draws_that_set_no_constant_are_within_their_accuracy_and_not_far_within():
    shares = silent_shares(48)
    assert len(shares) >= 28
    assert max(shares.values()) < 1
    assert np.median(list(shares.values())) > 0.1


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(1011, id="a force that steps"),
        pytest.param(20_179, id="a steady quadrupole in a room"),
        pytest.param(20_344, id="steady geophones on foam in a room"),
        pytest.param(21_328, id="geophones in a room whose mean grows"),
        pytest.param(21_305, id="a receiver eight cells from a jump, at a loose accuracy"),
        pytest.param(1102, id="the echo of a beam, beside the beam"),
        pytest.param(21_036, id="weak traces under a slope that enters the PML"),
        pytest.param(988, id="faint receivers beside a steady channel", marks=pytest.mark.slow),
        pytest.param(20_203, id="geophones that sum round-off", marks=pytest.mark.slow),
    ],
)
def test_a_draw_whose_traces_are_easily_misjudged_is_within_its_accuracy(seed):
    assert outcome(draw(seed)).share < 1


def share_of(case, accuracy):
    return outcome(case._replace(accuracy=accuracy)).share


@pytest.mark.parametrize("accuracy", [1e-2, slow(1e-3)])
@pytest.mark.parametrize("name", [name if name in QUICK_CASES else slow(name) for name in CASES])
def test_a_hard_case_is_within_its_accuracy(name, accuracy):
    assert 0.01 < share_of(CASES[name], accuracy) < 1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["near the source", "duct"])
def test_a_hard_case_is_within_a_ten_thousandth(name):
    assert 0.01 < share_of(CASES[name], 1e-4) < 1


@pytest.mark.parametrize("name", [x if x in QUICK_CASES else slow(x) for x in COMBINED])
def test_a_case_that_combines_features_is_within_its_accuracy(name):
    found = outcome(COMBINED[name])
    assert not found.warnings
    assert 0.01 < found.share < 1


@pytest.mark.parametrize("seed", [2, 3, *map(slow, (10, 11, 15, 16, 18, 24, 25, 27, 36, 42))])
def test_verify_finds_the_true_error_of_a_draw(seed):
    assert outcome(draw(seed), "-wave_verify").verified == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_a_warning_of_the_attenuation_has_the_errors_size():
    for seed in (12, 641, 944):
        one = draw(seed)
        found = outcome(one)
        said = float(found.warnings[0].split("off by ")[1].split(". ")[0])
        assert 0.5 < said / (found.share * one.accuracy) < 2
