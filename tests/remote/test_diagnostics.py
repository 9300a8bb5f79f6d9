"""The cautions that a fit raises about its assumptions, and the tests that it offers."""

import numpy as np
import pandas as pd
import pytest

import surrokit as sk
from tests.remote.common import ROLES, ate, fit


@pytest.fixture(scope="module")
def trial():
    return sk.datasets.remote_trial(800, 600, surveyed=0.3)


@pytest.fixture(scope="module")
def result(trial):
    return fit(trial)


def test_reversed_predictions_and_coded_covariates_warn():
    trial = sk.datasets.remote_trial()
    data = trial.data.assign(
        p=1.0 * (trial.rsv[:, 0] < 0),
        half=0.5,
        zip=["01", "02", "30", "41"] * (len(trial.data) // 4),
    )
    given = {"outcome": "p", "treatment": "half", "experimental": "half"}
    with pytest.warns(sk.SurrokitWarning, match="lower where the outcome is higher"):
        sk.remote_effect(data, **ROLES, predictions=given)
    with pytest.raises(sk.DataError, match="Pass codes as strata"):
        sk.remote_effect(data, **ROLES, rsv=trial.rsv, covariates="zip")


@pytest.mark.parametrize(
    "options", [{"rsv": np.ones(1400)}, {"representation": np.full(1400, 0.3)}]
)
def test_a_constant_signal_is_never_a_precise_zero(trial, options):
    with pytest.warns(sk.SurrokitWarning, match="too weak"):
        found = fit(trial, **options)
    assert (ate(found).conf_low, ate(found).conf_high) == (-np.inf, np.inf)
    assert not found.robust_interval().bounded
    assert ate(found.bootstrap()).conf_high == np.inf
    assert "too weak" in repr(found)


def test_a_useless_stratum_unbounds_itself_and_the_average_alone():
    made = sk.datasets.remote_trial(confounder="discrete")
    h = np.where(made.data["covariate"] == 0, 1.0, made.rsv[:, 1])
    with pytest.warns(sk.SurrokitWarning, match=r"relevance\[covariate=0\]"):
        found = fit(made, representation=h, strata="covariate")
    bounded = np.isfinite(found.tidy().conf_high)
    assert bounded[bounded].index.tolist() == ["ate[covariate=-1]", "ate[covariate=1]"]
    assert found.robust_interval(term="ate[covariate=1]").bounded


@pytest.mark.parametrize(
    ("simulated", "options", "said"),
    [
        ({"clusters": 20}, {"cluster": "cluster"}, "only 20 clusters in the experiment"),
        ({"outcome": "continuous", "effect": 1}, {"bins": 2}, "bins are too coarse.*widened"),
        ({"instability": 3}, {"representation": 0}, "means cannot be read"),
        ({"labelled": 30, "signal": 6}, {"folds": 2}, "only . labelled units with outcome=1"),
    ],
)
def test_hazards_warn_and_stay_in_the_notes(simulated, options, said):
    made = sk.datasets.remote_trial(**simulated)
    if "representation" in options:
        options = {"representation": made.rsv[:, 0]}
    with pytest.warns(sk.SurrokitWarning) as caught:
        found = fit(made, **options)
    assert pd.Series(found.notes).str.contains(said).any()
    assert {warning.message.code for warning in caught} <= set(found.codes)


def test_an_instrument_that_barely_moves_anyone_gives_no_bounded_interval():
    made = sk.datasets.remote_late_trial(compliers=0)
    with pytest.warns(sk.SurrokitWarning, match="instrument is weak"):
        found = sk.remote_late(made.data, instrument="instrument", **ROLES, rsv=made.rsv)
    assert not found.robust_interval().bounded
    assert np.isinf(found.tidy().conf_high).tolist() == [True, False, False]
    assert list(found.allowances) == ["weak-instrument"]


def test_the_specification_test_compares_two_fits(trial, result):
    other = fit(trial, representation=trial.rsv[:, 0])
    gap = result.specification_test(other).tidy().loc["difference"]
    assert gap.estimate == pytest.approx(ate(other).estimate - ate(result).estimate)
    rows = other.units["influence"] - result.units["influence"]
    assert gap.std_error == pytest.approx(np.linalg.norm(rows))


def test_densities_integrate_to_one(result):
    curves = result.stability().densities.groupby(["comparison", "outcome", "group"])
    areas = curves.apply(lambda curve: np.trapezoid(curve["density"], curve["component"]))
    assert len(areas) == 8
    np.testing.assert_allclose(areas, 1, atol=0.02)


@pytest.mark.parametrize("options", [{}, {"cluster": "cluster"}, {"covariates": "covariate"}])
def test_a_signal_that_tells_the_samples_apart_warns_and_gives_no_precise_zero(options):
    trial = sk.datasets.remote_trial(clusters=100)
    data = trial.data.assign(covariate=np.random.default_rng(0).normal(size=len(trial.data)))
    year = np.where(data["treatment"].notna(), 2024, 2019)
    with pytest.warns(sk.SurrokitWarning, match="differs from the labelled"):
        found = ate(fit(trial, data, rsv=np.c_[trial.rsv, year], **options))
    stable = ate(fit(trial, data, **options))
    assert abs(found.estimate - stable.estimate) < stable.std_error


def test_samples_may_differ_by_their_outcomes_or_their_strata():
    rng = np.random.default_rng(0)
    inside, treated = np.arange(4000) < 2000, rng.random(4000) < 0.5
    y = rng.random(4000) < np.where(inside, 0.8 + 0.15 * treated, 0.15)
    region = rng.random(4000) < np.where(inside, 0.8, 0.2)
    columns = {
        "treatment": np.where(inside, treated, np.nan),
        "outcome": np.where(inside, np.nan, y),
    }
    data = pd.DataFrame(columns).assign(region=region)
    rsv = rng.normal(size=(4000, 2)) + 4 * np.c_[y, region]
    assert not sk.remote_effect(data, **ROLES, rsv=rsv, strata="region").notes
