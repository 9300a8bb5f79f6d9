import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression

import surrokit as sk
from tests.helpers import assert_same
from tests.remote.common import ROLES, ate, fit


@pytest.fixture(scope="module")
def trial():
    return sk.datasets.remote_trial(800, 600, surveyed=0.3)


@pytest.fixture(scope="module")
def result(trial):
    return fit(trial)


def test_text_and_booleans_give_the_numbers_result(trial, result):
    data = trial.data.assign(
        treatment=trial.data["treatment"].astype("boolean"),
        outcome=trial.data["outcome"].map({1: "Yes", 0: "no"}).astype("category"),
    )
    assert_same(fit(trial, data), result)


@pytest.mark.parametrize("column", ["treatment", "outcome"])
def test_swapping_labels_flips_the_sign(trial, result, column):
    swapped = ate(fit(trial, trial.data.assign(**{column: 1 - trial.data[column]})))
    assert swapped.estimate == pytest.approx(-ate(result).estimate)
    assert swapped.std_error == pytest.approx(ate(result).std_error)


def test_an_outcomes_units_carry_over(trial, result):
    scaled = fit(trial, trial.data.assign(outcome=5 + 100 * trial.data["outcome"]))
    np.testing.assert_allclose(ate(scaled)[:4], 100 * ate(result)[:4])


def test_named_classes_get_a_share_each_and_no_mean(trial, result):
    named = fit(
        trial, trial.data.assign(outcome=trial.data["outcome"].map({1: "burned", 0: "green"}))
    )
    assert named.effects == ("ate[outcome=burned]", "ate[outcome=green]")
    np.testing.assert_allclose(ate(named, "ate[outcome=burned]"), ate(result))


def test_renaming_classes_changes_nothing_and_their_effects_sum_to_zero():
    made = sk.datasets.remote_trial(outcome="classes")
    numbered = fit(made).tidy()
    named = fit(made, made.data.assign(outcome=made.data["outcome"].map({0: "z", 1: "a", 2: "m"})))
    np.testing.assert_allclose(
        ate(named, "ate[outcome=z]"), numbered.loc["ate[outcome=0]"], rtol=1e-6
    )
    assert named.tidy().estimate[list(named.effects)].sum() == pytest.approx(0, abs=1e-12)


def test_own_predictions_or_representation_with_the_same_folds_give_the_same(trial, result):
    data = trial.data.join(result.units.drop(columns=["treatment", "outcome"]))
    names = ("outcome", "treatment", "experimental", "observational")
    given = {name: f"predicted_{name}" for name in names}
    assert_same(fit(trial, data, rsv=None, predictions=given, folds="fold"), result)
    stretched = data.assign(representation=7 - 3 * data["representation"])
    assert_same(
        fit(trial, stretched, rsv=None, representation="representation", folds="fold"), result
    )
    assert_same(fit(trial, data, folds="fold"), result)
    assert fit(trial, data, representation="representation").units["fold"].nunique() == 1


def test_a_perfect_signal_gives_the_difference_in_means(trial):
    y, d = trial.outcomes["outcome"], trial.data["treatment"]
    found = fit(trial, representation=y.to_numpy())
    assert ate(found).estimate == pytest.approx(y[d == 1].mean() - y[d == 0].mean())


def test_the_benchmark_uses_the_measured_outcomes(trial, result):
    means = trial.data.groupby("treatment")["outcome"].mean()
    assert ate(result.benchmark).estimate == pytest.approx(means[1] - means[0])
    assert "measured outcomes" in repr(result)
    assert fit(sk.datasets.remote_trial(400, 400)).benchmark is None


def test_the_experimental_column_sets_other_treatments_aside(trial, result):
    data = trial.data.assign(
        inside=trial.data["treatment"].notna(), treatment=trial.data["treatment"].fillna(1)
    )
    assert_same(fit(trial, data, experimental="inside"), result)


@pytest.mark.slow
def test_repeats_average_out_the_folds(trial):
    single, repeated = (
        [ate(fit(trial, seed=s, repeats=r)).estimate for s in range(8)] for r in (1, 8)
    )
    assert np.std(repeated) < 0.7 * np.std(single)


def test_rows_in_neither_sample_are_reported_and_keep_their_place(trial, result):
    data = pd.concat([pd.DataFrame({"cluster": [0, 0]}, ["a", "b"]), trial.data])
    with pytest.warns(sk.SurrokitWarning, match=r"Left out 2 rows \(at 'a', 'b'\)") as caught:
        found = fit(trial, data, rsv=np.vstack([np.full((2, 8), np.nan), trial.rsv]))
    assert caught[0].filename.endswith("common.py") and caught[0].message.code in found.codes
    assert found.units.index.equals(data.index) and found.units["sample"]["a"] == "left out"
    assert_same(found, result)


def test_each_prediction_may_have_its_own_learner(trial, result):
    mixed = fit(trial, learner={"outcome": LogisticRegression(), "experimental": "lasso"})
    assert "LogisticRegression and ridge and lasso" in mixed.sample
    np.testing.assert_allclose(
        mixed.units["predicted_treatment"], result.units["predicted_treatment"]
    )
    assert not np.allclose(mixed.units["predicted_outcome"], result.units["predicted_outcome"])


def test_an_embedding_may_be_one_column_of_lists(trial, result):
    assert_same(fit(trial, trial.data.assign(e=list(trial.rsv)), rsv="e"), result)


def test_a_reversed_score_does_not_reverse_common_practice(trial):
    assert (
        ate(fit(trial, representation=1 / (1 + np.exp(trial.rsv[:, 0]))).common_practice).estimate
        > 0
    )


def test_the_bootstrap_serves_the_terms_that_have_an_estimate():
    made = sk.datasets.remote_late_trial()
    stratum = made.data.index % 2
    data = made.data.assign(s=stratum, treatment=made.data["treatment"] * stratum)
    with pytest.warns(sk.SurrokitWarning, match=r"take_up\[s=0\]"):
        found = sk.remote_late(data, instrument="instrument", **ROLES, rsv=made.rsv, strata="s")
    ratio = found.bootstrap(400).tidy().std_error / found.tidy().std_error
    assert 0 < abs(ratio["late"] - 1) < 0.15 and np.isnan(ratio["late[s=0]"])


def test_bins_take_edges_and_report_the_widest():
    made = sk.datasets.remote_trial(outcome="continuous", effect=0)
    found = fit(made, bins=[-np.inf, -0.5, 0.5, np.inf])
    y = made.data["outcome"]
    widest = max(np.ptp(y[y < -0.5]), np.ptp(y[y >= 0.5]))
    assert f"widest bin spans {widest:.4g}" in found.notes[0]


def test_full_compliance_makes_the_late_the_ate(trial, result):
    data = trial.data.assign(offer=trial.data["treatment"])
    late = sk.remote_late(data, instrument="offer", **ROLES, rsv=trial.rsv)
    np.testing.assert_allclose(ate(late, "late"), ate(result))


def test_each_period_learns_from_its_own_signal_alone():
    made = sk.datasets.remote_did_trial(600, 600)
    other = sk.datasets.remote_did_trial(600, 600, signal=4).rsv[1]
    data = made.data.assign(fold=np.arange(1200) % 4)
    first, second = (
        sk.remote_did(
            data,
            treatment="treatment",
            outcome=("before", "after"),
            rsv=(made.rsv[0], after),
            folds="fold",
        ).units
        for after in (made.rsv[1], other)
    )
    np.testing.assert_array_equal(first["representation_before"], second["representation_before"])
    assert not np.allclose(first["representation_after"], second["representation_after"])


def test_cautions_from_reading_a_file_stay_in_the_result_and_its_refits(trial, tmp_path):
    path = tmp_path / "trial.csv"
    lines = trial.data.to_csv(index=False).splitlines()
    path.write_text("\n".join([*lines[:9], lines[0], *lines[9:]]))
    with sk.monitor(ignore="repeated-header"):
        for found in (first := fit(trial, path), first.refit(seed=1)):
            assert "repeated-header" in found.codes


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::surrokit.SurrokitWarning")
def test_cautions_from_reading_images_stay_in_the_result_and_its_refits():
    farms = sk.datasets.farmland(100, 100, quality=1, size=16)
    images, embedder = farms.rsv.astype(float), sk.images.Mosaiks(16)
    images[:, :2] = -9999
    roles = {"treatment": "paid", "outcome": "burned"}
    first = sk.remote_effect(farms.data, **roles, rsv=images, embedder=embedder)
    assert "fill-as-gap" in first.codes and "fill-as-gap" in first.refit(folds=3).codes


def test_two_bins_follow_an_effect_that_takes_the_treated_beyond_most_labels():
    trial = sk.datasets.remote_trial(1000, 500, outcome="continuous", effect=2)
    roles = {"treatment": "treatment", "outcome": "outcome", "rsv": trial.rsv}
    with sk.monitor(ignore="coarse-basis"):
        row = sk.remote_effect(trial.data, **roles, bins=2).tidy().loc["ate"]
    assert 1 < row.conf_low < 2 < row.conf_high
