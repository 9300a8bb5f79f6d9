"""Weak experiments, and the cautions that must neither vanish nor cry wolf."""

import numpy as np
import pandas as pd
import pytest

import surrokit as sk
from tests.experiments.simulated import ROLES, experiments_of, units
from tests.helpers import assert_same

pytestmark = pytest.mark.filterwarnings("ignore::surrokit.SurrokitWarning")
CELLS = {"experiment": "test", "cell": "arm"}


def proxy(size, surrogates="s1", seed=0):
    tests = sk.datasets.ab_tests(500, size, seed=seed).experiments
    return sk.proxy_metric(tests, outcome="outcome", surrogates=surrogates)


def test_a_weak_weight_has_its_robust_interval_and_so_has_a_typed_effect():
    fit = proxy(4000)
    assert "weak-experiments" in fit.codes
    ((low, high),) = fit.robust_interval().intervals
    row, doubled = fit.tidy().iloc[0], fit.effect({"s1": 2}).tidy().iloc[0]
    assert [row.conf_low, row.conf_high] == pytest.approx([low, high])
    assert [doubled.conf_low, doubled.conf_high] == pytest.approx([2 * low, 2 * high])
    assert fit.contrast({"s1": -1}).tidy().conf_low.item() == pytest.approx(-high)
    assert fit.effect({"s1": 2}, units_per_arm=10).tidy().conf_high.item() > doubled.conf_high


def test_units_per_arm_is_refused_unless_the_effects_are_a_dict():
    tests = sk.datasets.ab_tests(experiments=60, units=10**6).experiments
    for method in (sk.proxy_metric, sk.bridge):
        fit = method(tests, outcome="outcome", surrogates="s1")
        with pytest.raises(sk.DataError, match="only for effects given as a dict"):
            fit.effect(tests, units_per_arm=100)


def test_the_weakest_are_unbounded_everywhere_and_say_what_would_help():
    fit = proxy(200, ["s1", "s2"])
    new = fit.effect({"s1": 0.1, "s2": 0.1})
    for result in (fit, new, fit.contrast({"s1": 1, "s2": 1})):
        assert np.isinf(result.tidy().conf_high).all()
        assert "More or larger experiments" in result.notes[result.codes.index("unbounded")]
    assert np.isinf(new.prediction_intervals().high).all()
    assert fit.effect({"s1": 0, "s2": 0}).tidy().conf_high.item() == 0


def test_robust_intervals_follow_the_units_of_the_metrics():
    frame = units(60, 12)
    first, second = (
        sk.bridge(data, **ROLES, **CELLS) for data in (frame, frame.assign(s=frame.s / 1e4))
    )
    assert "weak-experiments" in first.codes
    np.testing.assert_allclose(1e4 * first.tidy().iloc[:, :4], second.tidy().iloc[:, :4])


def test_single_units_are_left_out_and_named():
    frame = units(50, 100)
    more = pd.concat([frame, frame[:2].assign(test=99)], ignore_index=True)
    with pytest.warns(sk.SurrokitWarning, match=r"2 cells \(\(99, 0\), \(99, 1\)\)"):
        assert_same(sk.bridge(more, **ROLES, **CELLS), sk.bridge(frame, **ROLES, **CELLS))
    with pytest.warns(sk.SurrokitWarning, match="99.*one unit"):
        pd.testing.assert_frame_equal(experiments_of(more).effects, experiments_of(frame).effects)


@pytest.mark.parametrize("experiments", [30, 120])
def test_direct_effects_are_noted_however_many_experiments_there_are(experiments):
    for direct in (0, 1):
        codes = sk.bridge(units(experiments, 100, direct), **ROLES, **CELLS).codes
        assert ("extra-scatter" in codes) == direct


def test_small_cells_of_few_values_do_not_pass_for_a_shared_control():
    frame = units(1500, 3)
    frame = frame.assign(s=1.0 * (frame.s > 0), y=np.sqrt(2) * (frame.y > 0))
    assert "shared-control" not in sk.bridge(frame, **ROLES, **CELLS).codes


def test_unequal_tests_are_told_of_weights_by_size():
    tests = experiments_of(units(80, np.tile([5, 2000], 40)))
    assert "unequal-sizes" in sk.proxy_metric(tests, **ROLES).codes
    assert "unequal-sizes" not in sk.proxy_metric(tests, **ROLES, weights="size").codes


def test_squared_standard_errors_are_not_taken_for_variances():
    frame = units(40, np.geomspace(100, 3000, 40).astype(int))
    arms = frame.groupby(["test", "arm"]).s.agg(["size", "mean", "var"]).reset_index()
    roles = {"experiment": "test", "arm": "arm", "control": 0, "count": "size"}
    roles |= {"means": {"s": "mean"}, "variances": {"s": "var"}}
    assert not sk.Experiments.from_arms(arms, **roles).notes
    with pytest.raises(sk.DataError, match="squared standard errors"):
        sk.Experiments.from_arms(arms.assign(var=arms["var"] / arms["size"]), **roles)


def test_liml_keeps_its_interval_where_the_outcome_makes_up_for_weak_surrogates():
    assert "weak-experiments" not in proxy(2000).refit(method="limlk").codes
    assert "weak-experiments" in proxy(2000).codes
    assert "unbounded" in proxy(20).refit(method="limlk").codes


def test_weak_experiments_are_named_and_leave_the_standard_error_as_it_is():
    fit = proxy(200, ["s1", "s2"])
    for result in (fit, fit.contrast({"s1": 1, "s2": 1}), fit.effect({"s1": 0.1, "s2": 0.1})):
        assert list(result.allowances) == ["weak-experiments"]
        assert np.isfinite(result.tidy().std_error).all()
    assert not proxy(10**6).allowances


def test_every_result_keeps_the_cautions_from_reading_and_building():
    frame = units(60, 100)
    frame["test"] = frame["test"].replace(59, 999)
    more = pd.concat([frame, frame[:2].assign(test=70)], ignore_index=True)
    tests = experiments_of(more).with_noise_correlation(unit_rows=frame).select(leave_out=0)
    fit, bridge = sk.proxy_metric(tests, **ROLES), sk.bridge(tests, **ROLES)
    results = [sk.effect_covariance(tests), fit.backtest(), fit.decisions().differences]
    results += [
        fit.direct_effects_test(),
        sk.bridge(frame[:10_000], **ROLES, **CELLS).effect(tests),
    ]
    for one in (fit, bridge):
        results += [one, one.refit(leave_out=1), one.covariance, one.strength, one.robust_test()]
        results += [one.contrast({"s": 2}), one.effect({"s": 1})]
    for result in results:
        assert {"suspect-label", "incomplete-arms", "learned-correlation"} <= {*result.codes}
