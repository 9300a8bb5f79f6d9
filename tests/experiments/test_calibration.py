"""Quick versions of the simulations in benchmarks/calibration."""

from functools import partial

import pytest

from benchmarks.calibration import experiments, platforms
from benchmarks.calibration.replicate import replicate
from tests.helpers import assert_calibrated, rate_is_plausible

pytestmark = pytest.mark.slow
CASES = experiments.PROXY | experiments.BRIDGE


@pytest.mark.parametrize("name", CASES)
def test_bias_and_coverage(name):
    assert_calibrated(CASES[name], 60)


OF_PLATFORMS = [
    next(iter(platforms.REML.values())),
    platforms.LEARNED["40 A/A tests"],
    platforms.DECISIONS["300 weak tests, jackknife"],
    platforms.derived,
]


@pytest.mark.parametrize("case", OF_PLATFORMS, ids=["reml", "learned", "decisions", "derived"])
def test_bias_and_coverage_on_platforms_results(case):
    assert_calibrated(case, 50)


def test_reml_is_much_closer_than_equal_weights_with_very_unequal_tests():
    summary = replicate(partial(platforms._errors, 2, 0), 20)
    errors = (summary.bias**2 + summary.sd**2) ** 0.5
    assert errors["REML"] < errors["Equal weights"] / 3


@pytest.mark.parametrize("name", experiments.DIRECT)
def test_the_direct_effects_test_has_size_and_power(name):
    row = replicate(experiments.DIRECT[name], 60).iloc[0]
    assert row.rate == 1 if name == "Direct effects" else rate_is_plausible(row, 0.05)


def test_the_papers_medians():
    plain, direct = (replicate(partial(experiments._slopes, 20_000, d), 60) for d in (False, True))
    for found, label, median in [
        (plain, "naive s1", -0.187),
        (plain, "total s1", -0.402),
        (plain, "limlk s1", -0.400),
        (direct, "total s1", -0.403),
    ]:
        # The median of 60 draws has a standard error of an eighth of their interquartile range.
        assert found.at[label, "median"] == pytest.approx(
            median, abs=found.at[label, "iqr"] / 2 + 0.001
        )
    assert direct.at["limlk s1", "median"] < -0.8


@pytest.mark.parametrize("case", [experiments.paradox, experiments.leak])
def test_the_usual_index_gets_the_sign_wrong_and_the_bridge_right(case):
    ours, usual = (row for _, row in replicate(case, 10).iterrows())
    assert ours.truth + ours.bias + 2 * ours.sd < 0 < usual.truth + usual.bias - 2 * usual.sd


def test_ridge_helps_with_many_surrogates():
    ridge, linear = replicate(experiments.many_surrogates, 30).sd
    assert ridge < linear
