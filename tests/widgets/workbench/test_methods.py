"""Each way through the workbench gives what the call that one would write by hand gives."""

import numpy as np
import pandas as pd
import pytest

import surrokit as sk
from surrokit_widgets.workbench.methods import METHODS
from tests.helpers import assert_same

# The samples are small, and the calls by hand say so.
pytestmark = pytest.mark.filterwarnings("ignore::surrokit.SurrokitWarning")


@pytest.mark.parametrize("title", METHODS)
def test_an_example_needs_no_answer_and_its_interval_holds_the_truth(start, title):
    user = start().choose("Table", f"Example for {title.lower()}:")
    result = user.fit()
    truth = user.rerun()["example"].truth
    # At this level, a miss in any of the examples' terms means a wrong role, not chance.
    terms = result.tidy(0.9999).filter(list(truth), axis=0)
    assert len(terms) and not user.workbench.error
    assert all(row.conf_low < truth[term] < row.conf_high for term, row in terms.iterrows())


def test_a_remote_trial_with_named_arms_blocks_weights_and_a_spot_check(start):
    trial = sk.datasets.remote_trial(600, 0, clusters=60, surveyed=1, signal=3)
    data = trial.data.join(pd.DataFrame(trial.rsv[:, :3]).add_prefix("band_"))
    data = data.assign(block=data.cluster % 2, sampling_weight=1 + data.cluster % 3)
    data["checked"] = np.where(data.index % 3, "no", "yes")
    named = data.assign(treatment=data.treatment.map({1: "Treated", 0: "Control"}))
    user = start(farms=named).press("Next", "Next")
    user.choose("Use the outcome only where", "checked").choose("checked is", "yes")
    assert [*user.press("Confirm").errors] == ["Was the survey random?"]  # it is never assumed
    user.choose("Was the survey random?", "Yes").press("Confirm")
    surveyed = ((data.treatment == 1) & (data.checked == "yes")).sum()
    assert f"Treated | 300, of which {surveyed} have an outcome" in user.text
    assert "Outcome | outcome | 400 of 600" in user.text
    expected = sk.remote_effect(
        data.assign(outcome=data.outcome.where(data.checked == "yes")),
        treatment="treatment",
        outcome="outcome",
        rsv=["band_0", "band_1", "band_2"],
        cluster="cluster",
        blocks="block",
        sample_weight="sampling_weight",
        surveyed="random",
    )
    assert_same(user.fit(), expected)
    user.rerun()


def test_an_instrument_gives_the_effect_on_compliers(start):
    trial = sk.datasets.remote_late_trial(1500, 500)
    data = trial.data.join(pd.DataFrame(trial.rsv).add_prefix("x"))
    user = start(offers=data).ask("Remote outcome").choose("Instrument", "instrument")
    roles = {name: name for name in ("instrument", "treatment", "outcome")}
    assert_same(user.fit(), sk.remote_late(data, **roles, rsv=list(data.filter(like="x"))))


@pytest.fixture(scope="module")
def log():
    cells = sk.datasets.surrogate_paradox(80, 60).data
    return cells.assign(arm=np.where(cells.cell % 2, "new", "control")).drop(columns="cell")


def test_a_proxy_metric_from_unit_rows(start, log):
    user = start(log=log)
    roles = {"experiment": "experiment", "arm": "arm", "control": "control"}
    tests = sk.Experiments.from_units(log, **roles, metrics=["outcome", "clicks"])
    assert_same(user.fit(), sk.proxy_metric(tests, outcome="outcome", surrogates="clicks"))


@pytest.mark.parametrize("choice", [(), ("user_id",), ("Each row",)])
def test_a_logs_units_are_found_unless_they_are_chosen(start, log, choice):
    user = start(log=log.loc[log.index.repeat(2)].reset_index(names="user_id"))
    result = user.press("Next", "Next").choose("What was randomised", *choice).fit()
    assert ("grouped-rows" in result.codes) == (not choice)
    assert result.experiments.arms["count"].sum() == len(log) * (1 + (choice == ("Each row",)))
    user.rerun()


def test_a_bridge_from_the_means_of_folds(start):
    folds = sk.datasets.weak_cells(200, 40, surrogates=2, strength=0.5, folds=4)
    user = start(folds=folds.data).press("Check")
    assert "Cells | 200" in user.text
    roles = {"outcome": "outcome", "cell": "cell", "count": "count"}
    assert_same(user.fit(), sk.bridge(folds.data, **roles, surrogates=folds.surrogates))


def test_a_platforms_export_with_intervals_and_numbered_metrics_is_fitted_by_reml(start):
    made = sk.datasets.ab_results(80)
    numbers = {"outcome": 0, "s1": 1, "s2": 2}
    reach = 1.959963984540054 * made.data.std_error
    export = made.data.drop(columns="std_error").assign(
        metric=made.data.metric.map(numbers),
        ci_lower=made.data.effect - reach,
        ci_upper=made.data.effect + reach,
    )
    units = made.unit_rows.rename(columns=lambda name: f"metric {numbers[name]}")
    user = start(export=export, units=units).press("Next", "Next")
    user.choose("Long-term metric", "metric 0").press("Confirm")
    assert [*user.errors] == ["Correlation of the metrics"]
    user.choose("The metrics' correlation is from", "A table").choose("Table of units", "units")
    roles = {name: name for name in ("experiment", "metric", "effect", "std_error", "count")}
    tests = sk.Experiments.from_results(made.data, **roles, unit_rows=made.unit_rows)
    expected = sk.proxy_metric(tests, outcome="outcome", surrogates=["s1", "s2"], method="reml")
    np.testing.assert_allclose(user.fit().tidy().iloc[:, :4], expected.tidy().iloc[:, :4], 1e-5)
    user.rerun()


def test_a_treatment_that_is_a_category_needs_its_control_named(start):
    panel = sk.datasets.dynamic_panel(300, 2, covariates=1, binary=True).data
    panel["treatment"] = panel.treatment.map({0: "waiting", 1: "called"})
    user = start(panel=panel).press("Check")
    assert [*user.errors] == ["No treatment is"]
    roles = {"unit": "unit", "time": "period", "treatments": "treatment", "outcome": "outcome"}
    expected = sk.dynamic_effects(panel, **roles, covariates="x1", control="waiting")
    assert_same(user.choose("No treatment is", "waiting").fit(), expected)


def test_a_panel_with_drop_out_is_weighted_unless_the_user_objects(start):
    panel = sk.datasets.dynamic_panel(400, 3, covariates=1).data
    panel = panel[(panel.unit % 5 > 0) | (panel.period < 3)].assign(pweight=1 + panel.unit % 2)
    roles = {"unit": "unit", "time": "period", "treatments": "treatment", "outcome": "outcome"}
    roles |= {"covariates": "x1", "sample_weight": "pweight"}
    user = start(panel=panel)
    assert_same(user.fit(), sk.dynamic_effects(panel, **roles, dropout="weight"))
    user.press("Columns").choose("Incomplete units", "Leave")
    assert_same(user.fit(), sk.dynamic_effects(panel, **roles, drop_incomplete=True))


def test_a_long_panel_of_countries_is_asked_about_a_window(start, real_data):
    user = start(real_data / "democracy.csv").press("Next", "Next")
    roles = {"unit": "wbcode2", "time": "year", "treatments": "dem", "outcome": "y"}
    settings = {"lags": 4, "baseline_periods": 4, "window": 5, "fixed_effects": True}
    expected = sk.dynamic_effects(real_data / "democracy.csv", **roles, **settings)
    user.choose("Follow effects for", "A few periods, from any date").type("Lags", "4")
    user.type("Window", "5").choose("Lasting traits", "Take them out by fixed effects")
    assert_same(user.type("Periods that are only history", "4").fit(), expected)


def test_a_panel_whose_units_seem_to_be_treated_together_is_no_dead_end(start):
    panel = sk.datasets.dynamic_panel(300, 2, covariates=1).data
    panel["region"] = panel.unit % 6
    panel["treatment"] = panel.groupby(["region", "period"])["treatment"].transform("first")
    user = start(panel=panel).press("Check", "Fit")
    assert [*user.errors] == ["Units are independent"]
    roles = {"unit": "unit", "time": "period", "treatments": "treatment", "outcome": "outcome"}
    expected = sk.dynamic_effects(panel, **roles, covariates="x1", cluster=False)
    assert_same(user.tick("Units are independent", True).fit(), expected)


def test_an_outcome_that_may_be_a_running_total_is_no_dead_end(start):
    panel = sk.datasets.dynamic_panel(300, 3, covariates=1).data
    panel["outcome"] = 500 + (20 + panel["outcome"]).groupby(panel["unit"]).cumsum()
    user = start(panel=panel).press("Next", "Next")
    user.choose("Effect on", "The total over the periods").press("Check", "Fit")
    assert [*user.errors] == ["The outcome is"]
    roles = {"unit": "unit", "time": "period", "treatments": "treatment", "outcome": "outcome"}
    expected = sk.dynamic_effects(panel, **roles, covariates="x1", target="total", outcome_is="own")
    assert_same(user.choose("The outcome is", "Each period's own value").fit(), expected)


def test_a_series_without_a_time_follows_its_rows_but_not_over_a_gap(start):
    series = sk.datasets.dynamic_series(400, covariates=1).data
    series.loc[:2, "x1"] = np.nan
    user = start(series=series.drop(columns="period")).ask("One long series").press("Check", "Fit")
    assert [*user.errors] == ["Leave out rows that lack"]
    user.choose("Leave out rows that lack", "x1").press("Check")
    assert "consecutive periods" in user.text
    assert "Least squares" in user.text and "Ridge" not in user.text
    roles = {"time": "period", "treatments": "treatment", "outcome": "outcome", "covariates": "x1"}
    assert_same(user.fit(), sk.series_effects(series[3:], **roles, horizon=4, overlap=True))

    series.loc[200, "x1"] = np.nan
    series.drop(columns="period").to_csv("series.csv", index=False)
    assert "misalign the lags" in user.press("Check").errors["Leave out rows that lack"]


def test_a_surrogate_index_takes_its_experiment_from_a_second_file(start):
    firm = sk.datasets.surrogate_history(300, 300, surrogates=2)
    user = start(history=firm.history, trial=firm.experiment).ask("Surrogate index")
    user.choose("The experiment's table", "trial.csv")
    roles = {"unit": "unit", "time": "period", "outcome": "outcome", "surrogates": firm.surrogates}
    index = sk.surrogate_index(firm.history, **roles, treatments=firm.treatments)
    assert_same(user.fit(), index.effect(firm.experiment, treatments=firm.new_treatments))
    user.rerun()
    roles |= {"horizon": 2}
    index = sk.surrogate_index(firm.history, **roles, treatments=firm.treatments)
    expected = index.effect(firm.experiment, treatments=firm.new_treatments)
    assert_same(user.press("Columns").type("Horizon", "2").fit(), expected)


def test_a_surrogate_index_asks_for_the_cluster_that_its_experiment_lacks(start):
    firm = sk.datasets.surrogate_history(300, 300, surrogates=2)
    history = firm.history.assign(store=firm.history["unit"] % 40)
    user = start(history=history, trial=firm.experiment).ask("Surrogate index")
    user.choose("The experiment's table", "trial.csv").choose("The history's clusters", "store")
    assert "no such column" in user.press("Check", "Fit").errors["The experiment's clusters"]
    result = user.choose("The experiment's clusters", "None: units are independent").fit()
    assert result.sample.startswith("300 experimental units;")
    user.rerun()


def test_the_raw_asos_log_gives_the_loaders_experiments(start, real_data):
    user = start(real_data / "asos.csv").ask("Effect covariance").press("Confirm")
    assert "Missing variances" in user.errors["Leave out incomplete arms"]
    result = user.tick("Leave out incomplete arms").fit()
    tests = sk.Experiments.from_arms(
        sk.datasets.asos(),
        **{name: name for name in ("experiment", "arm", "control", "count")},
        means={f"metric {i}": f"mean_{i}" for i in range(1, 5)},
        variances={f"metric {i}": f"variance_{i}" for i in range(1, 5)},
        drop_incomplete=True,
    )
    pd.testing.assert_frame_equal(result.experiments.arms, tests.arms)
    assert result.method == "reml"  # the tests differ in size a thousandfold
    user.rerun()


def test_gain_is_split_by_site_and_its_quarters_are_averaged(start, real_data):
    quarters = [f"emp{number}" for number in range(1, 37)]
    user = start(real_data / "gain.dta").press("Next", "Next").choose("site is", "Riverside")
    user.choose("Long-term outcome", *quarters)
    assert [*user.press("Confirm").errors] == ["Surrogates"]  # only the user knows which are early
    people = sk.datasets.gain()
    riverside = people.site == "Riverside"
    index = sk.surrogate_index(people[~riverside], outcome="employment", surrogates=quarters[:6])
    expected = index.effect(people[riverside], treatments="treatment")
    assert_same(user.choose("Surrogates", *quarters[:6]).fit(), expected)


@pytest.mark.parametrize(
    ("file", "guesses"),
    [
        ("crop_burning.csv", {"treatment": "D", "outcome": "Y", "cluster": "village_id"}),
        ("campaigns.tab.gz", {"unit": "demName", "treatments": ["d.gone.neg"], "covariates": []}),
        ("riley.csv", {"experiment": "study", "effect": "yi", "std_error": "sei"}),
    ],
)
def test_the_roles_of_real_files_are_guessed(start, real_data, file, guesses):
    form = start(real_data / file).analysis.form
    assert {name: form[name] for name in guesses} == guesses
