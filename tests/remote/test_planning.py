"""The planner: against the textbook formulas, its own pilot, and a search by hand."""

import numpy as np
import pytest
from scipy import stats

import surrokit as sk
from benchmarks.calibration.surveys import planned_trial
from surrokit.remote.pilot import shared_variance
from tests.remote.common import ate, fit

TRIAL = sk.datasets.remote_trial(4000, 2000)
DATA = TRIAL.data.assign(h=TRIAL.rsv[:, 0])
PILOT = fit(TRIAL, DATA, rsv=None, representation="h")


def planned(pilot=PILOT, **options):
    return sk.plan(pilot, **options).tidy().set_index("design")


def test_the_remote_design_has_the_variance_of_the_ratio_and_a_survey_that_of_two_means():
    arms, classes = DATA.groupby("treatment").h, DATA.groupby("outcome").h
    m = classes.mean().diff().iloc[1]
    link = 0.4**2 * (classes.var() / (classes.size() / 2000 * 300)).sum()
    found = planned(units=9000, labels=300, effect=0.4, treated=1 / 3)
    expected = np.sqrt((arms.var() / [6000, 3000]).sum() + link) / m
    assert found.std_error["remote"] == pytest.approx(expected, 1e-3)
    means = PILOT.tidy().estimate[["mean_control", "mean_treated"]]
    survey = np.sqrt((means * (1 - means) / [200, 100]).sum())
    assert found.std_error["survey alone"] == pytest.approx(survey)


@pytest.mark.parametrize("clusters", [None, 400])
def test_it_foresees_the_standard_errors_of_a_trial_like_its_pilot(clusters):
    inside, outside = (planned_trial(0, 8000, clusters, 2400, one) for one in (True, False))
    found = planned(inside).std_error
    for name, result in {
        "pooled": inside,
        "remote": outside,
        "survey alone": inside.benchmark,
    }.items():
        assert found[name] == pytest.approx(ate(result).std_error, 0.1), name


def test_the_smallest_effect_has_the_power_asked_for():
    for name, row in planned(labels=100, power=0.9, level=0.9).iterrows():
        there = planned(labels=100, effect=row.smallest_effect, level=0.9).loc[name]
        assert there.power == pytest.approx(0.9, abs=1e-4)
    row = planned(effect=0.04).loc["remote"]
    z = 0.04 / row.std_error
    assert row.power == pytest.approx(stats.norm.sf([1.96 - z, 1.96 + z]).sum(), abs=1e-3)


def test_a_budget_is_split_at_least_as_well_as_by_hand():
    costs = {"label": 40, "unit": 4, "image": 1}
    best = planned(budget=50_000, costs=costs)
    assert (best.cost <= 50_000).all() and (best.cost > 49_900).all()
    grid = planned(units=range(1000, 10_000, 200), labels=range(40, 1200, 20), costs=costs)
    by_hand = grid[grid.cost <= 50_000].groupby("design").std_error.min()
    assert (best.std_error <= 1.0001 * by_hand[best.index]).all()
    assert planned(budget=50_000, costs=costs, units=5000).labels["pooled"] == 625


def test_clusters_are_bought_until_they_cost_more_than_they_give():
    pilot = planned_trial(0, 4000, 100, 1000, True)
    cheap, dear = (
        planned(pilot, budget=300_000, costs={"label": 20, "unit": 10, "cluster": price})
        for price in (10, 3000)
    )
    assert (cheap.clusters > 3 * dear.clusters).all()


def test_it_says_when_images_do_not_pay():
    for costs, said in (
        ({"label": 100, "unit": 1}, "against"),
        ({"label": 1, "unit": 100}, "Images do not pay"),
    ):
        found = sk.plan(PILOT, budget=100_000, costs=costs)
        assert said in found.conclusion and said in found._repr_html_() and "power" in repr(found)


def test_too_few_labels_give_no_remote_precision_and_too_many_no_survey():
    assert planned(labels=8).std_error["remote"] == np.inf
    assert planned(units=500, labels=600).index.tolist() == ["remote"]
    with pytest.warns(sk.SurrokitWarning, match="too optimistic"):
        sk.plan(fit(TRIAL), labels=100)


def test_the_shared_variance_is_that_of_the_analysis_of_variance():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(30, 1)) + rng.normal(size=(30, 5))
    expected = x.mean(axis=1).var(ddof=1) - x.var(axis=1, ddof=1).mean() / 5
    assert shared_variance((x - x.mean()).ravel(), np.arange(150) // 5, 1) == pytest.approx(
        expected
    )


def test_a_saved_pilot_plans_alike_and_a_continuous_outcome_keeps_its_units(tmp_path):
    sk.save(PILOT, tmp_path / "pilot")
    assert planned(sk.load(tmp_path / "pilot")).equals(planned())
    trial = sk.datasets.remote_trial(outcome="continuous", signal=3)
    errors = []
    for scale in (1, 100):
        pilot = fit(trial, trial.data.assign(outcome=scale * trial.data.outcome), degree=3)
        errors.append(planned(pilot).std_error / scale)
        assert errors[-1]["remote"] == pytest.approx(ate(pilot).std_error / scale, 0.1)
    np.testing.assert_allclose(*errors, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"units": 10.5}, "units"),
        ({"labels": []}, "labels"),
        ({"clusters": 40}, "pilot has no cluster"),
        ({"budget": 1000}, "needs costs"),
        ({"budget": 1000, "costs": {"label": 5}}, "units are free"),
        ({"budget": 10, "costs": {"label": 5, "unit": 1}}, "buys no trial"),
        ({"costs": {"labels": 5}}, "'label'"),
        ({"costs": {"label": -1}}, "label"),
        ({"power": 80}, "power"),
    ],
)
def test_bad_input(options, said):
    with pytest.raises(sk.DataError, match=said):
        sk.plan(PILOT, **options)


@pytest.mark.filterwarnings("ignore::surrokit.SurrokitWarning")
def test_bad_pilots():
    with pytest.raises(sk.DataError, match="images do not pay"):
        sk.plan(fit(sk.datasets.remote_trial(signal=0)))
    with pytest.raises(sk.DataError, match=r"result of sk\.remote_effect"):
        sk.plan(DATA)


def test_a_small_budget_still_compares_images_and_a_guess_at_clusters_is_owned():
    with pytest.warns(sk.SurrokitWarning, match="too optimistic"):
        assert len(planned(fit(TRIAL), budget=30_000, costs={"label": 40, "unit": 1})) == 3
    with sk.monitor(ignore="samples-differ"):  # this sample is among its 1% of false alarms
        pilot = planned_trial(0, 2000, 100, 800, inside=False)
    with pytest.warns(sk.SurrokitWarning, match="assumes some of each"):
        assert planned(pilot).std_error["remote"] == pytest.approx(ate(pilot).std_error, 0.1)
