"""Intervals whose variance is taken at the hypothesis, and intervals that allow for a bias."""

import numpy as np
import pytest
from scipy import stats

import surrokit as sk
from surrokit.core.inference.estimate import with_findings
from surrokit.core.inference.record import Allowance, Inference
from surrokit.core.inference.robust import RobustSet
from surrokit.core.runtime.cautions import caution
from tests.helpers import assert_same, estimate

PLAIN = estimate("abc", [1.0, 0.5, 2.0], np.diag([0.04, 0.09, 1.0]), 30)
CURVES = np.array([[1.0, 0.04, 0, 0], [0.9, 0.09, 0.05, 0.1], [2.0, 1.0, 0, 0.3]])
ROBUST = with_findings(PLAIN, [RobustSet.of("weak", "a weak signal", *CURVES.T)])
BIASED = with_findings(PLAIN, [Allowance.of("coarse", "wide bins", [0.3, 0.3, 0])])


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
    assert ROBUST.tidy().loc["c", ["std_error", "conf_high"]].tolist() == [1, np.inf]
    assert ROBUST.contrast({"a": 1, "c": 1}).tidy().conf_high.item() == np.inf
    assert np.isfinite(ROBUST.contrast({"a": 1, "b": 1}).tidy().conf_high.item())
    assert np.isinf(ROBUST.joint_bands().conf_high).tolist() == [False, False, True]
    assert "unbounded" in ROBUST._repr_html_()
    sk.save(ROBUST, tmp_path / "saved")
    assert_same(sk.load(tmp_path / "saved"), ROBUST)


@pytest.mark.parametrize("bias", [0.5, 1, 3, 20])
def test_allowing_for_a_bias_covers_if_it_is_there(bias):
    unit = estimate("a", 0, 1, findings=[Allowance.of("bias", "a bias", bias)])
    reach = unit.tidy().conf_high.item()
    assert reach == pytest.approx(stats.norm.ppf(0.975) * np.hypot(1, bias))
    assert stats.norm(bias).cdf(reach) - stats.norm(bias).cdf(-reach) > 0.94


@pytest.mark.parametrize("wider", [ROBUST, BIASED])
def test_standard_errors_are_sampling_error_alone(wider):
    assert wider.vcov().equals(PLAIN.vcov())
    assert wider.tidy()["std_error"].equals(PLAIN.tidy()["std_error"])
    assert wider.tidy()["conf_high"]["b"] > PLAIN.tidy()["conf_high"]["b"]


def test_every_display_says_why_an_interval_is_wider(tmp_path):
    said = "The intervals for 'a', 'b' allow for wide bins."
    assert BIASED.allowances == {"coarse": said} and PLAIN.allowances == {}
    assert ROBUST.allowances == {"weak": "The intervals for 'b', 'c' allow for a weak signal."}
    assert said in str(BIASED) and "wide bins" in BIASED._repr_html_()
    assert sk.load(sk.save(BIASED, tmp_path / "saved")).allowances == BIASED.allowances
    table = sk.table([PLAIN, BIASED], sizes=False)
    assert table.loc["a", "(2)"].tolist() == ["1.00", "(0.20)", "[0.26, 1.74]"]
    assert table.loc["c"].index.tolist() == ["estimate", "std_error"]
    assert said in table.attrs["notes"][-1]


def test_a_bias_that_terms_share_cancels_in_their_difference():
    gap = {"a": 1, "b": -1}
    assert_same(BIASED.contrast(gap), PLAIN.contrast(gap))
    assert not BIASED.contrast(gap).allowances and BIASED.contrast({"a": 1, "b": 1}).allowances


@pytest.mark.parametrize("seed", range(20))
def test_a_multiple_and_a_shift_move_the_interval_with_them(seed):
    rng = np.random.default_rng(seed)
    values, root = rng.normal(size=3), rng.normal(size=(3, 3))
    robust = RobustSet.of("", "", values + 0.1, (root**2).sum(1), rng.normal(size=3), 0.1)
    findings = [Allowance.of("", "", rng.normal(size=(2, 3))), *[robust] * (seed % 2)]
    record = Inference.of(values, root @ root.T, 20).add(findings)
    factor, shift = rng.normal(size=(2, 3))
    expected = np.sort(np.array(record.interval(0.9)) * factor + shift, axis=0)
    np.testing.assert_allclose(record.combine(np.diag(factor), shift).interval(0.9), expected)


def test_a_printout_has_the_answer_then_warnings_then_notes():
    few = caution("few-clusters", count=9, what="units", enough=30)
    result = with_findings(PLAIN, [caution("lost-draws", count=2), few])
    assert result.warnings == (few,) and result.codes == ("lost-draws", "few-clusters")
    for shown in (str(result), result._repr_html_()):
        parts = ["conf_low", "Warning [few-clusters]:", "Note [lost-draws]:"]
        assert sorted(parts, key=shown.index) == parts
