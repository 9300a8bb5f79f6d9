"""Intervals allow for the bias of coarse bins and low degrees."""

import numpy as np
import pytest
from scipy.special import ndtri

import surrokit as sk
from surrokit.remote.link import bias_at, tilts

pytestmark = pytest.mark.filterwarnings("ignore::surrokit.SurrokitWarning")
NORMAL = ndtri((np.arange(20_000) + 0.5) / 20_000)


def test_the_bias_of_a_shifted_normal_has_its_closed_form():
    """Under a shift of 0.5, the mean of Y + 0.1 (Y^2 - 1) is 0.525."""
    implied = NORMAL + 0.1 * (NORMAL**2 - 1)
    assert bias_at(0.525, implied, NORMAL, tilts(NORMAL)[1]) == pytest.approx(0.025, abs=1e-3)
    assert bias_at(0.5, NORMAL, NORMAL, tilts(NORMAL)[0]) == 0


@pytest.mark.parametrize("basis", [{"bins": 2}, {"bins": 4}, {"degree": 1}])
def test_a_biased_basis_still_covers_by_every_road(basis):
    trial = sk.datasets.remote_trial(8000, 8000, outcome="continuous", effect=1, signal=3)
    fit = sk.remote_effect(
        trial.data, treatment="treatment", outcome="outcome", rsv=trial.rsv, **basis
    )
    assert "coarse-basis" in fit.codes
    for result in (fit, fit.bootstrap(50)):
        row = result.tidy().loc["ate"]
        assert row.conf_low < 1 < row.conf_high and list(result.allowances) == ["coarse-basis"]
    row = fit.tidy().loc["ate"]
    assert row.std_error == pytest.approx(np.linalg.norm(fit.units.influence))
    assert fit.sensitivity().tipping_point == pytest.approx(row.conf_low)
    np.testing.assert_allclose(fit.robust_interval().intervals[0], row.iloc[2:4], atol=0.01)
