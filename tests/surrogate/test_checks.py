"""A check that sees a fault in the history or the experiment acts on it."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

import surrokit as sk
from benchmarks.panels import customers, thinned
from benchmarks.stress.faults import surrogate as faults
from tests.helpers import assert_same

pytestmark = pytest.mark.filterwarnings("ignore::surrokit.SurrokitWarning")

TRIAL = customers(np.random.default_rng(1), 1000, 2, new=True)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def index(history, **options):
    return sk.surrogate_index(history, **faults.PANEL, treatments="d", **options)


def assert_near(fit, term, truth):
    row = fit.tidy().loc[term]
    assert abs(row.estimate - truth) < 3 * row.std_error


@pytest.mark.parametrize(
    ("world", "size", "code"),
    [
        (faults.curve, 0.7, "curved-index"),
        (faults.interaction, 0.5, "curved-index"),
        (faults.stores, 0.5, "clustered"),
        (faults.early_arm, 1, "later-rows-unused"),
    ],
)
def test_a_fault_ends_in_the_right_answer(rng, world, size, code):
    fit, term, truth = world(rng, size)
    assert_near(fit, term, truth)
    assert code in fit.codes and not fit.allowances


@pytest.mark.parametrize("world", [faults.curve, faults.interaction, faults.trait])
def test_sound_data_are_seldom_touched(world):
    fits = [world(np.random.default_rng(seed), 0)[0] for seed in range(8)]
    assert sum("curved-index" in fit.codes or bool(fit.allowances) for fit in fits) <= 2


@pytest.mark.parametrize("learner", ["ridge", LinearRegression()])
@pytest.mark.parametrize(("shift", "is_bounded"), [(2.5, True), (5, False)])
def test_extrapolation_widens_the_interval(rng, learner, shift, is_bounded):
    draw, mean = faults.normal(shift), lambda f: 2 * np.tanh(f["s"] / 2)
    fit, term, truth = faults.cross_section(rng, draw, mean, learner=learner)
    row = fit.tidy().loc[term]
    assert row.conf_low < truth < row.conf_high and np.isfinite(row.conf_high) == is_bounded
    assert list(fit.allowances) == ["outside-history"]


@pytest.mark.parametrize("power", [1, 2])
def test_a_surrogate_that_adds_nothing_to_the_covariates_bounds_nothing(rng, power):
    def draw(rng, d, new=False):
        x = rng.standard_normal(len(d))
        return {"x": x, "s": x**power + d + rng.standard_normal(len(d))}

    fit = faults.cross_section(rng, draw, lambda f: f["x"] ** power, covariates="x")[0]
    assert np.isinf(fit.tidy().conf_high).all() and "useless-surrogates" in fit.allowances


def test_a_surrogate_with_a_u_shape_is_of_use(rng):
    fit, term, truth = faults.cross_section(rng, faults.normal(0), lambda f: f["s"] ** 2)
    assert_near(fit, term, truth)
    assert not fit.allowances


def test_retention_follows_its_curve_and_stays_a_share(rng, tmp_path):
    sessions = faults.counts(rng, np.zeros(20_000))["s"]
    history = pd.DataFrame({"s": sessions, "y": rng.random(20_000) < sessions / (3 + sessions)})
    fitted = sk.surrogate_index(history, outcome="y", surrogates="s")
    fitted = sk.load(sk.save(fitted, tmp_path / "index.surrokit"))
    predicted = fitted.predict(pd.DataFrame({"s": [1, 3, 12, 1000]}))
    np.testing.assert_allclose(predicted[:3], [0.25, 0.5, 0.8], atol=0.04)
    assert 0 <= predicted[3] <= 1


def test_a_horizon_uses_every_stretch_unless_the_outcome_is_a_total(rng):
    history = customers(rng, 100, 8)
    assert_same(index(history, horizon=2), index(history, horizon=2, overlap=True))
    copied = history.assign(y=history.groupby("unit")["y"].transform("sum"))
    assert_same(index(copied, horizon=2), index(copied, horizon=2, overlap=False))


def test_a_running_total_gives_what_its_parts_give(rng):
    parts = customers(rng, 200, 5).eval("y = y + 20")
    total = parts.assign(y=parts.groupby("unit")["y"].cumsum())
    assert_same(*(index(one).effect(TRIAL, treatments="d") for one in (parts, total)))


def test_a_history_is_weighted_for_dropout_by_default(rng):
    history = thinned(rng, customers(rng, 500, 3), result="s")
    assert_same(index(history), index(history, dropout="weight"))


def test_a_longer_pre_period_is_passed_over(rng):
    fitted, trial = index(customers(rng, 300, 3)), customers(rng, 300, 5, new=True)
    assert_same(*(fitted.effect(one, treatments="d") for one in (trial, trial.query("t > 2"))))


@pytest.mark.parametrize("method", ["orthogonal", "index"])
def test_any_learner_leaves_a_season_out_of_the_index(rng, method):
    history = customers(rng, 200, 8)
    seasonal = history.assign(y=history["y"] + 5 * history["t"], s=history["s"] + history["t"] / 2)
    fitted = index(seasonal, horizon=2, learner=LinearRegression())
    assert_near(fitted.effect(TRIAL, treatments="d", method=method), "d", 1.5)


def test_a_flexible_learner_on_dates_that_few_share_is_checked_by_least_squares(rng):
    fitted = index(customers(rng, 300, 3), learner={"treatment": LinearRegression()})
    fit = fitted.effect(TRIAL.assign(t=TRIAL["t"] + TRIAL["unit"] // 4), treatments="d")
    assert_near(fit, "d", 1.5)
    assert list(fit.allowances) == ["non-linear"]


def test_an_effect_too_faint_to_show_its_row_is_allowed_for(rng):
    assert list(faults.early_arm(rng, 0)[0].allowances) == ["treated-row"]


def test_treatments_that_are_drawn_anew_in_each_row_are_read_from_the_first(rng):
    trial = customers(rng, 1000, 4).assign(d=lambda f: rng.integers(2, size=len(f)) * (f["t"] > 0))
    fitted = index(customers(rng, 300, 3))
    assert_same(*(fitted.effect(one, treatments="d") for one in (trial, trial.query("t < 2"))))
