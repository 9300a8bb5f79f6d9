"""Adjusting for covariates and strata."""

import numpy as np
import pandas as pd
import pytest

import surrokit as sk
from tests.remote.common import ROLES, ate

INSIDE = np.arange(8000) < 6000


def fit(treated, y, inside=INSIDE, shift=0.0, columns=None, **options):
    rsv = np.random.default_rng(1).normal(size=(len(y), 2)) + np.c_[3 * y, shift * inside]
    data = pd.DataFrame(columns).reindex(range(len(y)))
    data["treatment"], data["outcome"] = (
        np.where(inside, treated, np.nan),
        np.where(inside, np.nan, y),
    )
    return sk.remote_effect(data, **ROLES, rsv=rsv, **options)


def confounded(risk_of, width):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (8000, width))
    treated = rng.random(8000) < 0.15 + 0.7 * risk_of(x)
    y = rng.random(8000) < 0.1 + 0.7 * risk_of(x) + 0.1 * treated * INSIDE
    return fit(treated, y, columns=x, covariates=list(range(width)))


def test_many_covariates_keep_their_products():
    row = ate(confounded(lambda x: (1 + x[:, 0] * x[:, 1]) / 2, 4))
    assert abs(row.estimate - 0.1) < 3.5 * row.std_error < 0.06


def test_confounding_that_the_series_misses_warns():
    with pytest.warns(sk.SurrokitWarning, match="confounding is left"):
        result = confounded(lambda x: (x[:, 0] * x[:, 1]) ** 2, 2)
    assert list(result.allowances) == ["confounding-left"]
    assert ate(result).std_error == pytest.approx(np.linalg.norm(result.units.influence))
    ((low, high),) = result.robust_interval().intervals
    assert high - low == pytest.approx(ate(result).conf_high - ate(result).conf_low, rel=0.05)


def test_a_rare_pair_of_covariates_is_left_out_of_the_series():
    rng = np.random.default_rng(0)
    x = rng.random((8000, 4)) < 0.3
    x[3:, 1] &= ~x[3:, 0]
    x[:3, :2] = True
    y = rng.random(8000) < 0.4
    result = fit(rng.random(8000) < 0.5, y, columns=x, covariates=[0, 1, 2, 3])
    row = ate(result.bootstrap(50))
    assert abs(row.estimate) < 3.5 * row.std_error < 0.06


def test_a_covariate_does_not_hide_that_the_samples_differ_unless_it_explains_it():
    rng = np.random.default_rng(0)
    treated, y, noise = rng.random(8000) < 0.5, rng.random(8000) < 0.4, rng.normal(size=8000)
    with pytest.warns(sk.SurrokitWarning, match="differs from the labelled|no mixture"):
        fit(treated, y, shift=1.5, columns={"x": noise}, covariates="x")
    x = noise + INSIDE
    data = pd.DataFrame({"treatment": np.where(INSIDE, treated, np.nan), "x": x})
    rsv = rng.normal(size=(8000, 2)) + np.c_[3 * y, 2 * x]
    data["outcome"] = np.where(INSIDE, np.nan, y)
    assert not sk.remote_effect(data, **ROLES, rsv=rsv, covariates="x").notes


def test_strata_of_few_unequal_clusters_still_weigh_units_equally():
    rng = np.random.default_rng(0)
    large = rng.random(400) < 0.5
    village = np.r_[np.repeat(range(400), np.where(large, 40, 10)), 400 + np.arange(6000)]
    inside, treated = village < 400, village // 20 % 2 == 1
    effect = 0.6 * np.r_[large, np.zeros(6000)][village]
    y = rng.random(len(village)) < 0.2 + effect * treated
    columns = {"village": village, "block": village % 20}
    row = ate(fit(treated, y, inside, columns=columns, cluster="village", strata="block"))
    assert abs(row.estimate - effect[inside].mean()) < 3 * row.std_error < 0.07
