"""Pooling with a random survey: against a plain version, by coverage, and on bad input."""

import numpy as np
import pandas as pd
import pytest

import surrokit as sk
from benchmarks.calibration.surveys import POOLED
from tests.helpers import assert_calibrated, assert_same
from tests.remote.common import ate, fit

TRIAL = sk.datasets.remote_trial(surveyed=0.4)
DATA = TRIAL.data.assign(h=TRIAL.rsv[:, :2].sum(axis=1))
GIVEN = {"rsv": None, "representation": "h"}


def test_both_estimates_and_the_test_match_a_plain_version():
    remote, pooled = (fit(TRIAL, DATA, **GIVEN, surveyed=s) for s in (None, "random"))
    y, p, rows, powered = DATA.outcome, DATA.h, np.zeros(len(DATA)), 0
    for sign, arm in ((1, DATA.treatment == 1), (-1, DATA.treatment == 0)):
        seen = arm & y.notna()
        b = np.polyfit(p[seen], y[seen], 1)[0]
        for part, among in ((y - b * p, seen), (b * p, arm)):
            powered += sign * part[among].mean()
            rows[among] += sign * (part[among] - part[among].mean()) / among.sum()
    assert ate(pooled.prediction_powered).estimate == pytest.approx(powered)
    # The small-sample factors, left out here, are under 1%.
    assert ate(pooled.prediction_powered).std_error == pytest.approx(np.linalg.norm(rows), 0.01)
    first = remote.units.influence.to_numpy()
    g, gap = rows - first, ate(remote).estimate - powered
    w = -(first @ g) / (g @ g)
    assert 0.1 < w < 0.9
    assert ate(pooled).estimate == pytest.approx(
        ate(remote).estimate - w * gap, abs=0.01 * abs(gap)
    )
    assert ate(pooled).std_error == pytest.approx(np.linalg.norm(first + w * g), 0.01)
    test = ate(pooled.survey_test(), "difference")
    assert [test.estimate, test.std_error] == pytest.approx([gap, np.linalg.norm(g)], 0.01)


def test_a_survey_is_never_assumed_random_but_the_gain_is_pointed_out():
    plain, pooled = fit(TRIAL), fit(TRIAL, surveyed="random")
    assert "surveyed='random' would narrow" in repr(plain) and not plain.notes
    assert plain.prediction_powered.codes == ("partial-survey",)
    assert ate(pooled).std_error < min(
        ate(plain).std_error, ate(plain.prediction_powered).std_error
    )
    assert "would narrow" not in repr(pooled) and pooled.codes == ("pooled",)
    assert ate(pooled.bootstrap(400)).std_error == pytest.approx(ate(pooled).std_error, 0.12)
    assert np.linalg.norm(pooled.units.influence) == pytest.approx(ate(pooled).std_error)
    assert pooled.robust_interval().intervals[0][0] == pytest.approx(ate(pooled).conf_low)
    assert_same(pooled.refit(), pooled)


def test_with_everyone_surveyed_the_prediction_powered_estimate_is_the_survey():
    result = fit(sk.datasets.remote_trial(surveyed=1), surveyed="random")
    assert_same(result.prediction_powered, result.benchmark)
    assert ate(result).std_error <= 1.001 * ate(result.benchmark).std_error


def test_shares_sum_to_one_and_the_effect_is_the_difference_of_the_means():
    table = fit(sk.datasets.remote_trial(surveyed=0.4, outcome="classes"), surveyed="random").tidy()
    value = table.estimate
    assert value.filter(like="mean_treated[").sum() == pytest.approx(1)
    assert value["ate"] == pytest.approx(value["mean_treated"] - value["mean_control"])


def test_a_useless_signal_leaves_the_surveys_bounded_interval():
    with pytest.warns(sk.SurrokitWarning, match="prediction-powered one alone"):
        result = fit(sk.datasets.remote_trial(surveyed=0.4, signal=0), surveyed="random")
    assert_same(result, result.prediction_powered)
    assert np.isnan(result.survey_test().p_value) and result.robust_interval().bounded


@pytest.mark.parametrize("surveyed", ["random", None])
def test_a_survey_that_contradicts_the_remote_estimate_replaces_it(surveyed):
    trial = sk.datasets.remote_trial(surveyed=0.4, direct_effect=1)
    with pytest.warns(sk.SurrokitWarning, match="contradict"):
        result = fit(trial, surveyed=surveyed)
    assert_same(result, result.prediction_powered)
    assert result.title.endswith("from the survey") and result.robust_interval().bounded
    assert abs(ate(result).estimate - trial.truth["ate"]) < 3 * ate(result).std_error
    assert ate(result).std_error == pytest.approx(np.linalg.norm(result.units.influence))


@pytest.mark.filterwarnings("ignore::surrokit.SurrokitWarning")
def test_spot_checks_that_do_not_look_random_are_neither_advertised_nor_pooled():
    y, luck = TRIAL.outcomes.outcome, np.random.default_rng(0).random(len(DATA))
    data = DATA.assign(outcome=y.where(luck < 0.2 + 0.6 * y * (DATA.treatment == 1)))
    result = fit(TRIAL, data.assign(e=DATA.treatment.notna()), **GIVEN, experimental="e")
    assert "surveyed='random' would" not in repr(result) and "remotely" in result.title
    assert ate(result).conf_low < TRIAL.truth["ate"] < ate(result).conf_high
    with pytest.raises(sk.DataError, match="unlike the others"):
        fit(TRIAL, data, **GIVEN, surveyed="random")


def test_two_periods_and_instruments_pool_too():
    for trial, fit_design, roles in (
        (sk.datasets.remote_did_trial(), sk.remote_did, {"outcome": ("before", "after")}),
        (
            sk.datasets.remote_late_trial(),
            sk.remote_late,
            {"outcome": "outcome", "instrument": "instrument"},
        ),
    ):
        data = trial.data.fillna(trial.outcomes[trial.data.index % 5 < 2])
        options = roles | {"treatment": "treatment", "rsv": trial.rsv}
        remote, pooled = (fit_design(data, **options, surveyed=s) for s in (None, "random"))
        term = pooled.terms[0]
        row = ate(pooled, term)
        assert abs(row.estimate - trial.truth[term]) < 3 * row.std_error
        assert row.std_error < min(ate(x, term).std_error for x in (remote, pooled.benchmark))


def test_the_order_of_the_rows_changes_nothing():
    order = np.random.default_rng(0).permutation(len(DATA))
    shuffled = fit(TRIAL, DATA.iloc[order], rsv=TRIAL.rsv[order], surveyed="random")
    assert_same(shuffled, fit(TRIAL, surveyed="random"))


@pytest.mark.parametrize("name", ["40 clusters", "Strata that confound"])
@pytest.mark.slow
def test_coverage(name):
    assert_calibrated(POOLED[name], 60)


def test_bad_input():
    none = sk.datasets.remote_trial()
    with pytest.raises(sk.DataError, match=r"needs outcomes from 5 units.*there are 0"):
        fit(none, surveyed="random")
    with pytest.raises(sk.DataError, match=r"surveyed.*'random'"):
        fit(TRIAL, surveyed=True)
    assert fit(none).prediction_powered is None
    with pytest.raises(sk.DataError, match="survey test needs"):
        fit(none).survey_test()


@pytest.mark.filterwarnings("ignore::surrokit.SurrokitWarning")
def test_a_survey_that_saw_no_event_is_no_certainty():
    y = TRIAL.outcomes.outcome
    seen = DATA.treatment.isna() | ((y == 0) & (DATA.index % 30 == 0))
    result = fit(TRIAL, DATA.assign(outcome=y.where(seen)), **GIVEN, surveyed="random")
    n = DATA[seen].treatment.value_counts()
    expected = np.sqrt((2 * (n + 2) / (n + 4) ** 2 / n).sum())
    powered = result.prediction_powered
    assert ate(powered).std_error == 0 and list(powered.allowances) == ["rare-events"]
    assert 1.96 * expected < ate(powered).conf_high < 2.01 * expected
    assert ate(result).conf_high - ate(result).conf_low > 0.08


def test_a_shifted_signal_widens_the_means_alone():
    shifted = DATA.assign(h=DATA.h + 0.6 * DATA.treatment.notna())
    with pytest.warns(sk.SurrokitWarning, match="not on the arms' means"):
        result = fit(TRIAL, shifted, **GIVEN, surveyed="random")
    for estimate in (result, result.bootstrap(100)):
        row = ate(estimate, "mean_control")
        assert row.conf_low < ate(result.prediction_powered, "mean_control").conf_low
        assert ate(estimate).std_error < 0.035


def test_blocks_that_were_surveyed_at_other_rates_are_reweighted():
    rng, block = np.random.default_rng(0), np.arange(20_000) % 2
    d = rng.integers(2, size=20_000)
    y = 1.0 * (rng.random(20_000) < 0.3 + 0.4 * d * block)
    known = rng.random(20_000) < np.where(block, 0.5, 0.1)
    columns = {"treatment": d, "outcome": np.where(known, y, np.nan), "block": block}
    data = pd.DataFrame(columns).assign(h=y + rng.normal(size=20_000))
    result = fit(TRIAL, data, **GIVEN, blocks="block", surveyed="random")
    for row in map(ate, (result, result.prediction_powered, result.benchmark)):
        assert abs(row.estimate - 0.2) < 3 * row.std_error < 0.06
    with pytest.raises(sk.DataError, match="different rates"):
        fit(
            TRIAL,
            data.assign(outcome=data.outcome.where(block == 1)),
            **GIVEN,
            blocks="block",
            surveyed="random",
        )
