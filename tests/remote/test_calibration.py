"""Quick versions of the simulations in benchmarks/calibration."""

import numpy as np
import pytest

from benchmarks.calibration import remote
from benchmarks.calibration.replicate import replicate
from tests.helpers import assert_calibrated, rate_is_plausible

pytestmark = pytest.mark.slow
CASES = remote.BINARY | remote.DESIGNS


@pytest.mark.parametrize("name", CASES)
def test_bias_and_coverage(name):
    assert_calibrated(CASES[name], 60)


def test_finer_bins_and_higher_degrees_have_less_bias():
    for case in remote.CONTINUOUS.values():
        bias = replicate(case, 10).bias.abs()
        assert len(bias) == 3 and (np.diff(bias) < 0).all()


@pytest.mark.parametrize("name", remote.NOISE)
def test_a_useless_signal_warns_and_gives_an_unbounded_set(name):
    for _, row in replicate(remote.NOISE[name], 60).iterrows():
        assert row.rate > 0.95 or rate_is_plausible(row, 0.95)


def test_the_checks_hold_their_size_with_clusters():
    for _, row in replicate(remote.CHECKS["No violation, 30 clusters"], 60).iterrows():
        assert row.rate < 0.05 or rate_is_plausible(row, 0.05)


def test_the_checks_find_planted_violations():
    direct = replicate(remote.CHECKS["A direct effect of 0.7, 60 clusters"], 15).rate
    assert (
        min(direct["specification"], direct["stability by arm"])
        > 0.7
        > direct["stability by sample"]
    )
    unstable = replicate(remote.CHECKS["Instability of 0.7, 60 clusters"], 15).rate
    assert unstable["stability by sample"] > 0.7 > unstable["stability by arm"]
