"""`Experiments.from_results`, and noise correlations that are learned."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import surrokit as sk
from tests.experiments.dense import dense
from tests.helpers import assert_same

MADE = sk.datasets.ab_results(80, 10**6, unequal=0.5, arms=2, aa_tests=25)
REAL = MADE.data[~MADE.data["experiment"].isin(MADE.aa_tests)].astype({"metric": str})
KEYS = {name: name for name in ("experiment", "arm", "metric", "effect")}
ROLES = {"outcome": "outcome", "surrogates": ["s1", "s2"]}


def read(data=REAL, **options):
    return sk.Experiments.from_results(data, **KEYS | {"std_error": "std_error"} | options)


def fitted(tests, **options):
    return sk.proxy_metric(tests, **ROLES, **{"method": "reml"} | options)


def wide(data, column):
    return data.pivot(index=["experiment", "arm"], columns="metric", values=column)


def assert_holds_the_table(tests, data=REAL):
    np.testing.assert_allclose(tests.effects, wide(data, "effect"), atol=1e-12)
    np.testing.assert_allclose(tests.std_errors, wide(data, "std_error"))


def with_controls(**values):
    controls = REAL[REAL["arm"] == 1].assign(arm="Control", **values)
    return pd.concat([REAL.astype({"arm": str}), controls], ignore_index=True)


def test_effects_and_errors_are_those_of_the_table():
    tests = read()
    assert_holds_the_table(tests)
    assert tests.effects.isna().any(axis=None) and "missing from some" in repr(tests)
    assert not tests.has_counts and "units" not in repr(tests)
    assert "that of the largest" in tests.notes[0]
    assert tests.arms["var[s2]"].isna().sum() == tests.effects["s2"].isna().sum()


@pytest.mark.filterwarnings("ignore:Some combination")  # these effects have no noise
@pytest.mark.parametrize("method", ["jackknife", "limlk", "reml"])
def test_the_same_tests_as_effects_give_the_same_fit(method):
    noise, rng = np.array([[2, 0.9, 0.2], [0.9, 1, 0.3], [0.2, 0.3, 1]]), np.random.default_rng(0)
    effects = MADE.effects.reset_index().assign(n=rng.integers(10**5, 10**6, 160), m=300_000)
    sizes = {"n_treated": "n", "n_control": "m", "noise": noise}
    names = ["outcome", "s1", "s2"]
    usual = sk.Experiments.from_effects(
        effects, experiment="experiment", arm="arm", metrics=names, **sizes
    )
    long = effects.melt(["experiment", "arm", "n", "m"], names, "metric", "effect")
    long["std_error"] = np.sqrt((1 / long.n + 1 / long.m) * (1 + (long.metric == "outcome")))
    spread = np.sqrt(noise.diagonal())
    ours = read(
        long, count="n", control_count="m", noise_correlation=noise / spread / spread[:, None]
    )
    np.testing.assert_allclose(dense(ours)[1], dense(usual)[1], atol=1e-18)
    first, second = (fitted(tests, method=method) for tests in (ours, usual))
    new = {"s1": 0.01, "s2": 0}
    assert_same(first.effect(new, units_per_arm=10**4), second.effect(new, units_per_arm=10**4))


def test_intervals_give_the_standard_errors():
    half = 1.6448536269514722 * REAL["std_error"]
    data = REAL.assign(half=half, low=REAL["effect"] - half, high=REAL["effect"] + half)
    for interval in ("half", ("low", "high")):
        assert_holds_the_table(read(data, std_error=None, interval=interval, level=0.9))
    with pytest.raises(sk.DataError, match="far from the middle"):
        read(data.assign(high=data["high"] + half), std_error=None, interval=("low", "high"))
    with pytest.raises(sk.DataError, match="on one scale"):
        read(data.assign(effect=100 * data["effect"]), std_error=None, interval=("low", "high"))


@pytest.mark.parametrize(("effect", "error"), [(np.nan, np.nan), (0, 0), (0, 0.1)])
def test_controls_rows_without_effects_give_only_their_size(effect, error):
    data = with_controls(effect=effect, std_error=error, count=lambda d: 3 * d["count"])
    tests = read(data, control="Control", count="count")
    assert_holds_the_table(tests)
    noise = dense(tests.select(metrics="s1"))[1]
    assert noise[0, 1] / noise[0, 0] == pytest.approx(1 / 4) and not tests.notes


def test_arms_means_are_compared_with_their_controls():
    data = with_controls(effect=0)
    data = data.assign(effect=data["effect"] + 5, std_error=data["std_error"] / np.sqrt(2))
    tests = read(data, control="Control")
    assert_holds_the_table(tests)
    np.testing.assert_allclose(tests.relative().effects, tests.effects / 5, atol=1e-14)
    with pytest.raises(sk.DataError, match="has none to compare with 2 rows"):
        read(data[:-1], control="Control")
    with pytest.raises(sk.DataError, match="Pass control='Control'"):
        read(data)


def test_gaps_are_said():
    data = REAL.copy()
    data.loc[data.index[0], ["effect", "std_error"]] = np.nan
    assert "no effect or standard error in 1 row" in read(data).notes[0]
    data.loc[data.index[1], "std_error"] = 0
    with pytest.raises(sk.DataError, match="drop_incomplete=True"):
        read(data)
    with pytest.warns(sk.SurrokitWarning, match="Left out 1 row"):
        assert read(data, drop_incomplete=True).effects.count().sum() == len(data) - 2


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"arm": None}, "differ in 'arm'. If they are different arms"),
        ({}, {"std_error": None}, "either std_error or interval"),
        ({}, {"interval": "std_error"}, "either std_error or interval"),
        ({}, {"level": 0.9}, "confidence level of interval"),
        ({}, {"metrics": ["s1", "outcom"]}, "Did you mean 'outcome'"),
        ({}, {"control": "A"}, "has no control 'A'"),
        ({}, {"control_count": "count"}, "needs count too"),
        ({"count": 0}, {"count": "count"}, "must be positive"),
        ({"std_error": -1}, {}, "not positive"),
        ({"effect": "3%"}, {}, "must hold numbers"),
        ({"effect": np.nan, "std_error": np.nan}, {}, "No treated arm has an effect"),
        ({}, {"noise_correlation": 0, "unit_rows": MADE.unit_rows}, "just one of"),
        ({}, {"aa_tests": range(5)}, "needs 20 A/A tests"),
        ({}, {"aa_tests": range(60)}, "had a treatment"),
        ({}, {"aa_tests": []}, "names no experiment"),
        ({}, {"unit_rows": MADE.unit_rows[["s1", "s2"]]}, "no column 'outcome'"),
        ({}, {"unit_rows": MADE.unit_rows[:5]}, "20 rows or more"),
        ({}, {"unit_rows": MADE.unit_rows.assign(s1=1)}, "'s1' does not vary"),
        ({}, {"unit_rows": MADE.unit_rows.eval("s1 = s2")}, "made of others"),
    ],
)
def test_mistakes_are_named(changes, options, message):
    with pytest.raises(sk.DataError, match=message):
        read(REAL.assign(**changes), **options)


def test_daily_rows_are_refused_with_the_column_that_tells_them_apart():
    daily = pd.concat([REAL.assign(ds="2025-01-01"), REAL.assign(ds="2025-01-02")])
    with pytest.raises(sk.DataError, match=r"differ in 'ds'\. If they are daily results"):
        read(daily)


@pytest.mark.parametrize(("factor", "message"), [(100, "vary less"), (0.01, "over 30")])
def test_errors_on_another_scale_are_refused(factor, message):
    data = REAL.assign(std_error=factor * REAL["std_error"])
    with pytest.raises(sk.DataError, match=f"{message}.*verified=True"):
        read(data)
    assert "taken as they stand" in read(data, verified=True).notes[-1]


def test_the_noise_correlation_is_never_taken_as_zero():
    for method in ("jackknife", "reml"):
        with pytest.raises(sk.DataError, match="it is rarely zero"):
            fitted(read(), method=method)
    assert sk.effect_covariance(read(), method="reml").terms[-1] == "var[s2]"


def test_correlations_and_their_errors_are_those_of_the_sample():
    arms = read(unit_rows=MADE.unit_rows).select(metrics=["s1", "outcome"])._arms
    rows = MADE.unit_rows[["s1", "outcome"]].to_numpy()
    assert arms.covariances[0, 0, 1] == pytest.approx(
        np.corrcoef(rows.T)[0, 1] * np.sqrt(arms.covariances[0].diagonal().prod())
    )
    left_out = [np.corrcoef(np.delete(rows, i, 0).T)[0, 1] for i in range(len(rows))]
    variance = (arms.correlation_errors[:, 0, 1] ** 2).sum()
    assert variance == pytest.approx(len(rows) * np.var(left_out), rel=0.01)


def test_aa_tests_give_the_correlation_and_are_set_aside():
    tests, empty = read(MADE.data, aa_tests=MADE.aa_tests), MADE.data.drop(REAL.index)
    assert_holds_the_table(tests)
    z = (wide(empty, "effect") / wide(empty, "std_error")).to_numpy()
    arm = tests.arms.dropna(subset="var[outcome]").iloc[0]
    assert arm["cov[outcome, s1]"] / np.sqrt(arm["var[outcome]"] * arm["var[s1]"]) == pytest.approx(
        z[:, 0] @ z[:, 1] / np.linalg.norm(z[:, 0]) / np.linalg.norm(z[:, 1])
    )
    assert "25 A/A tests" in tests.notes[-1] and "is assumed" not in str(fitted(tests).notes)


@pytest.mark.filterwarnings("ignore:Left out")
@pytest.mark.parametrize("method", ["jackknife", "reml"])
def test_a_learned_correlation_adds_its_error_to_the_weights(method):
    """Its part is what refits at other correlations say."""
    made = sk.datasets.ab_results(400, unequal=0.3, arms=2, direct=1)
    tests = read(made.data, metrics=["outcome", "s1"], unit_rows=made.unit_rows[:50])
    rho = made.unit_rows[:50].corr().at["outcome", "s1"]
    learned = sk.proxy_metric(tests, outcome="outcome", surrogates="s1", method=method)
    exact, moved = (learned.refit(noise_correlation=rho + step) for step in (0, 0.01))
    slope = (moved.weights - exact.weights).item() / 0.01
    added = (learned.vcov() - exact.vcov()).iat[0, 0]
    assert added == pytest.approx((slope * tests._arms.correlation_errors[0, 0, 1]) ** 2, rel=0.1)


def test_every_road_order_label_and_scale_gives_the_same(tmp_path):
    def of(data):
        return fitted(read(data, noise_correlation=0.5))

    REAL.to_csv(tmp_path / "results.csv", index=False)
    renamed = REAL.assign(
        experiment="t" + (1000 - REAL["experiment"]).astype(str), arm=-REAL["arm"]
    )
    percent = REAL.assign(effect=100 * REAL["effect"], std_error=100 * REAL["std_error"])
    usual, shuffled = of(REAL), REAL.sample(frac=1, random_state=0)
    for data in (tmp_path / "results.csv", pl.from_pandas(REAL), shuffled, renamed, percent):
        assert_same(of(data), usual, 1e-6)
    assert_same(of(renamed).decisions(), usual.decisions(), 1e-6)


def test_what_needs_counts_or_levels_says_so():
    tests = read(noise_correlation=0.5)
    for call, message in [
        (lambda: fitted(tests).effect({"s1": 1, "s2": 0}, units_per_arm=9), "Pass count"),
        (lambda: fitted(tests, noise=np.eye(3)), "Pass count"),
        (tests.relative, "made from effects"),
        (lambda: tests.ratio("r", "s1", "s2"), "made from effects"),
        (lambda: tests.adjusted({"s1": "s2"}), "made from effects"),
    ]:
        with pytest.raises(sk.DataError, match=message):
            call()


@pytest.mark.parametrize("estimator", ["effect_covariance", "proxy_metric", "bridge"])
def test_other_methods_use_the_complete_tests_and_say_so(estimator):
    tests = read(noise_correlation=0.5)
    complete = tests.select(tests.effects.dropna().index.unique("experiment"))
    roles = {} if estimator == "effect_covariance" else ROLES
    method = {} if estimator == "bridge" else {"method": "jackknife"}
    with pytest.warns(sk.SurrokitWarning, match=r"Left out \d+ of 160 comparisons"):
        fit = getattr(sk, estimator)(tests, **roles, **method)
    assert_same(fit, getattr(sk, estimator)(complete, **roles, **method))
    assert "units" not in fit.sample
    if roles:
        with sk.monitor(warning=(said := []).append):
            assert len(fit.effect(tests).terms) == tests.effects["s2"].count()
        assert "no prediction for" in said[0]
