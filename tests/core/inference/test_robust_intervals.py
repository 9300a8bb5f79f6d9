"""Intervals whose variance is taken at the hypothesis, and intervals that allow for a bias."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import surrokit as sk
from surrokit.core.inference.estimate import allowing_for, in_brief, new_estimate
from tests.helpers import assert_same

PLAIN = new_estimate("abc", [1.0, 0.5, 2.0], np.diag([0.04, 0.09, 1.0]), 30, "Title", "Sample")
CURVES = np.array([[1.0, 0.04, 0, 0], [0.9, 0.09, 0.05, 0.1], [2.0, 1.0, 0, 0.3]])
ROBUST = replace(PLAIN, _curves=CURVES)


@pytest.mark.parametrize("level", [0.8, 0.95])
def test_the_interval_is_what_the_test_does_not_reject(level):
    d, row = np.linspace(-5, 5, 200_001), ROBUST.tidy(level).loc["b"]
    kept = 0.9 + d[d**2 <= stats.t(30).ppf((1 + level) / 2) ** 2 * (0.09 + 0.05 * d + 0.1 * d**2)]
    assert [row.conf_low, row.conf_high] == pytest.approx([min(kept[0], 0.5), kept[-1]], abs=1e-4)


def test_a_constant_variance_gives_the_t_interval():
    np.testing.assert_allclose(ROBUST.tidy().loc["a"], PLAIN.tidy().loc["a"])


def test_the_p_value_is_the_level_at_which_the_interval_reaches_zero():
    assert ROBUST.tidy(1 - ROBUST.tidy().p_value["b"]).conf_low["b"] == pytest.approx(0, abs=1e-9)


def test_an_unbounded_term_stays_so_in_everything_made_of_it(tmp_path):
    assert ROBUST.tidy().loc["c", ["std_error", "conf_high"]].tolist() == [np.inf, np.inf]
    assert ROBUST.contrast({"a": 1, "c": 1}).tidy().conf_high.item() == np.inf
    assert np.isfinite(ROBUST.contrast({"a": 1, "b": 1}).tidy().conf_high.item())
    assert np.isinf(ROBUST.joint_bands().conf_high).tolist() == [False, False, True]
    assert in_brief(ROBUST, "c") == "2 (unbounded)" and "unbounded" in ROBUST._repr_html_()
    sk.save(ROBUST, tmp_path / "saved")
    assert_same(sk.load(tmp_path / "saved"), ROBUST)


@pytest.mark.parametrize("bias", [0.5, 1, 3, 20])
def test_allowing_for_a_bias_covers_if_it_is_there(bias):
    unit = new_estimate(["a"], 0.0, 1.0, np.inf, "Title", "Sample")
    reach = allowing_for(unit, np.array([[bias]])).tidy().conf_high.item()
    assert reach == pytest.approx(stats.norm.ppf(0.975) * np.hypot(1, bias))
    assert stats.norm(bias).cdf(reach) - stats.norm(bias).cdf(-reach) > 0.94
