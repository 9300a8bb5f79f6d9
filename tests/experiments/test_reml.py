"""REML against published values and a dense plain version."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import surrokit as sk
from surrokit.core.inference.estimate import inference_of
from surrokit.experiments import reml_equations as reml
from tests.experiments.dense import dense
from tests.helpers import assert_same

ROLES = {"outcome": "outcome", "surrogates": ["s1", "s2"], "method": "reml"}
COLUMNS = {name: name for name in ("experiment", "arm", "metric", "effect", "std_error")}
pytestmark = pytest.mark.filterwarnings("ignore:There are only", "ignore:One experiment")


def plain_reml(tests):
    """One dense covariance matrix for all effects, and a general optimiser."""
    effects, noise = tests.effects.to_numpy(), dense(tests)[1]
    (count, width), scale = effects.shape, np.nanstd(effects)
    kept = np.flatnonzero(~np.isnan(effects))
    y, x = effects.ravel()[kept] / scale, np.tile(np.eye(width), (count, 1))[kept]
    noise = noise.swapaxes(1, 2).reshape(effects.size, -1) / scale**2

    def matrix(entries):
        root = np.zeros((width, width))
        root[np.tril_indices(width)] = entries
        return root @ root.T

    def deviance(entries):
        v = (np.kron(np.eye(count), matrix(entries)) + noise)[np.ix_(kept, kept)]
        wx, wy = np.hsplit(np.linalg.solve(v, np.column_stack([x, y])), [width])
        fit = y @ wy - (y @ wx) @ np.linalg.solve(x.T @ wx, x.T @ wy)
        return np.linalg.slogdet(v)[1] + np.linalg.slogdet(x.T @ wx)[1] + fit.item()

    best = optimize.minimize(deviance, np.eye(width)[np.tril_indices(width)], tol=1e-6)
    return matrix(best.x) * scale**2


def uneven(direct, seed=0):
    """Tests of one to three arms, with gaps that differ between the arms of a test."""
    made = sk.datasets.ab_results(16, 300_000, unequal=1, arms=3, direct=direct, seed=seed)
    data = made.data[made.data["arm"] <= 1 + made.data["experiment"] % 3]
    return sk.Experiments.from_results(
        data.sample(frac=0.9, random_state=0), **COLUMNS, noise_correlation=made.noise_correlation
    )


@pytest.mark.parametrize(("direct", "seed", "boundary"), [(1, 0, False), (0, 1, True)])
def test_it_finds_the_maximum_of_the_dense_likelihood(direct, seed, boundary):
    tests = uneven(direct, seed)
    fit = sk.effect_covariance(tests, method="reml")
    np.testing.assert_allclose(fit.matrix, plain_reml(tests), atol=1e-8)
    assert ("at-boundary" in fit.codes) == boundary and "indefinite" not in fit.codes
    matrix = fit.matrix.to_numpy()
    np.testing.assert_allclose(
        sk.proxy_metric(tests, **ROLES, stabilize=False).weights,
        np.linalg.solve(matrix[1:, 1:], matrix[1:, 0]),
    )


def test_the_information_is_that_of_the_dense_matrix():
    rng, experiment = np.random.default_rng(0), np.array([0, 0, 0, 1, 2, 2])
    own, shared = (r @ r.swapaxes(1, 2) for r in (rng.normal(size=(n, 2, 3)) for n in (6, 3)))
    shared[1] = 0
    at = reml.Likelihood(
        reml.Effects(rng.normal(size=(6, 2)), np.ones((6, 2), bool), own, shared, experiment),
        np.eye(2),
    )
    blocks = np.einsum("kl,kij->kilj", np.eye(6), own + np.eye(2))
    blocks += np.einsum("kl,kij->kilj", experiment[:, None] == experiment, shared[experiment])
    w = np.linalg.inv(blocks.reshape(12, 12)).reshape(6, 2, 6, 2)
    np.testing.assert_allclose(at.information, np.einsum("kila,kjlb->ijab", w, w).reshape(4, 4))


def test_berkey(real_data):
    trials = pd.read_csv(real_data / "berkey.csv").reset_index()
    moments = ["var_PD", "cov_PD_AL", "var_AL"]
    trials[moments] = trials[moments].mul(trials["npat"], axis=0)
    controls = trials.assign(arm=0, **dict.fromkeys(["PD", "AL", *moments], 0))
    tests = sk.Experiments.from_arms(
        pd.concat([trials.assign(arm=1), controls]),
        experiment="index",
        arm="arm",
        control=0,
        count="npat",
        means={"PD": "PD", "AL": "AL"},
        variances={"PD": "var_PD", "AL": "var_AL"},
        covariances={("PD", "AL"): "cov_PD_AL"},
    )
    estimates = sk.effect_covariance(tests, method="reml").tidy()["estimate"]
    assert estimates.tolist() == pytest.approx([0.011733, 0.032651, 0.011916], abs=5e-7)


def test_riley_uses_all_81_studies(real_data):
    columns = {"experiment": "study", "metric": "outcome", "effect": "yi", "std_error": "sei"}
    alone = sk.Experiments.from_results(real_data / "riley.csv", **columns)
    tests = alone.with_noise_correlation(0.8)
    fit = sk.effect_covariance(tests, method="reml")
    assert fit.sample == "81 experiments" and fit.shrunken().notna().sum().tolist() == [81, 81]
    np.testing.assert_allclose(fit.matrix, plain_reml(tests), atol=1e-4)
    with pytest.warns(sk.SurrokitWarning, match="Left out 64 of 81.*reml"):
        assert sk.effect_covariance(tests, method="jackknife").sample == "17 experiments"
    # Without a correlation, each outcome is fitted by itself.
    each = [plain_reml(alone.select(metrics=name)).item() for name in alone.metrics]
    estimates = sk.effect_covariance(alone, method="reml").tidy()["estimate"]
    assert estimates.tolist() == pytest.approx(each, abs=1e-4)


def test_with_equal_tests_it_is_the_moment_estimator():
    tests = sk.datasets.ab_results(200, 200_000, unequal=0, missing=0, direct=1).experiments
    ours, usual = (sk.proxy_metric(tests, **ROLES | {"method": m}) for m in ("reml", "jackknife"))
    np.testing.assert_allclose(ours.weights, usual.weights, rtol=1e-5)
    np.testing.assert_allclose(
        ours.covariance.matrix * 199 / 200, usual.covariance.matrix, rtol=1e-4
    )
    np.testing.assert_allclose(ours.vcov(), usual.vcov(), rtol=0.02)


def test_the_backtest_is_close_to_a_refit_without_each_test():
    tests = sk.datasets.ab_results(150, 200_000, unequal=1, direct=1).experiments
    fit = sk.proxy_metric(tests, **ROLES)
    quick = fit.backtest().predictions["predicted"][:20]
    effects = tests.effects.loc[quick.index, ROLES["surrogates"]]
    refits = [x @ fit.refit(leave_out=label).weights for (label, _), x in effects.iterrows()]
    moves = refits - effects @ fit.weights
    assert np.linalg.norm(quick - refits) < 0.1 * np.linalg.norm(moves)


def test_units_and_the_order_of_metrics_do_not_matter():
    made = sk.datasets.ab_results(100, 200_000, direct=0, seed=1)
    factor = made.data["metric"].map({"outcome": 1e6, "s1": 1e6, "s2": 1e-5}).astype(float)
    data = made.data.assign(
        effect=made.data.effect * factor, std_error=made.data.std_error * factor
    )
    tests = sk.Experiments.from_results(
        data, **COLUMNS, metrics=["s2", "s1", "outcome"], noise_correlation=made.noise_correlation
    )
    usual = sk.proxy_metric(made.experiments, **ROLES)
    other = sk.proxy_metric(tests, **ROLES | {"surrogates": ["s2", "s1"]})
    assert "at-boundary" in usual.codes
    assert_same(other.contrast({"s1": 1}), usual.contrast({"s1": 1}), 1e-4)


def test_surrogates_that_never_move_give_unbounded_intervals():
    made, bounded, refused = sk.datasets.ab_results(150), 0, 0
    for seed in range(30):
        data = made.data.assign(
            effect=np.random.default_rng(seed).normal(0, made.data["std_error"])
        )
        with sk.monitor(warning=lambda _: None):
            tests = sk.Experiments.from_results(data, **COLUMNS, noise_correlation=0)
            fit = sk.proxy_metric(tests, **ROLES | {"surrogates": "s1"})
            try:
                fit.refit(stabilize=False)
            except sk.DataError as error:
                refused += "finds no true effects" in str(error)
        assert np.isfinite(fit.weights).all()
        bounded += np.isfinite(fit.tidy()["conf_high"]).item()
    assert bounded <= 4 and refused


@pytest.mark.parametrize(
    ("unequal", "missing", "method"), [(0, 0, "jackknife"), (0.5, 0, "reml"), (0, 0.2, "reml")]
)
def test_it_is_the_default_for_unequal_or_incomplete_tests(unequal, missing, method):
    tests = sk.datasets.ab_results(unequal=unequal, missing=missing).experiments
    proxy = sk.proxy_metric(tests, outcome="outcome", surrogates=["s1", "s2"])
    for fit in (proxy, sk.effect_covariance(tests)):
        assert fit.method == method and ("unequal-sizes" in fit.codes) == (method == "reml")
        assert fit.tidy().equals(fit.refit(method=method).tidy())
        assert missing or fit.refit(weights="size").method == "jackknife"


def test_a_fit_answers_every_question_and_is_saved_whole(tmp_path):
    made = sk.datasets.ab_results(120, 300_000, arms=2)
    tests = sk.Experiments.from_results(made.data, **COLUMNS, unit_rows=made.unit_rows)
    fit = sk.proxy_metric(tests, **ROLES)
    loaded = sk.load(sk.save(fit, tmp_path / "fit"))
    for ask in (
        lambda p: p.covariance,
        lambda p: p.strength,
        lambda p: p.backtest(),
        lambda p: p.direct_effects_test(),
        lambda p: p.robust_test({"s1": 0.4, "s2": 0.3}),
        lambda p: p.effect({"s1": 0.01, "s2": 0}),
        lambda p: p.refit(leave_out=0),
    ):
        assert np.isfinite(ask(fit).tidy()).all(axis=None)
        assert_same(ask(loaded), ask(fit), 1e-12)
    assert {"naive", "reml"} <= {*fit.compare().index.unique("method")}
    assert len(fit.sensitivity([0.2, 0.5])) == 4 and "missing-metrics" in fit.backtest().codes


def test_pairs_of_metrics_are_enough():
    made = sk.datasets.ab_results(300, 10**6, missing=0, direct=1)
    data = made.data[made.data["metric"].cat.codes != made.data["experiment"] % 3]
    tests = sk.Experiments.from_results(data, **COLUMNS, noise_correlation=made.noise_correlation)
    fit = sk.proxy_metric(tests, **ROLES)
    assert fit.weights.tolist() == pytest.approx([0.4, 0.3], abs=3 * fit.tidy().std_error.max())
    assert "naive" not in repr(fit)
    for call in (fit.backtest, fit.decisions, lambda: fit.refit(method="jackknife")):
        with pytest.raises(sk.DataError, match="No test has all of"):
            call()


def test_mistakes_are_named():
    made = sk.datasets.ab_results(40, missing=0)
    with pytest.raises(sk.DataError, match="Leave weights out"):
        sk.effect_covariance(made.experiments, method="reml", weights="size")
    apart = made.data.query("metric == 's1' or (metric == 's2') == (experiment < 20)")
    tests = sk.Experiments.from_results(apart, **COLUMNS, noise_correlation=0.2)
    with pytest.raises(sk.DataError, match=r"measured both of \('outcome', 's2'\)"):
        sk.effect_covariance(tests, method="reml")
    tied = sk.datasets.ab_tests(40, level=20).experiments.ratio("rate", "s1", "s2")
    with pytest.raises(sk.DataError, match="'s1', 's2', 'rate' are tied"):
        sk.effect_covariance(tied, method="reml")


def test_a_fit_that_stops_early_is_refused_or_replaced(monkeypatch):
    monkeypatch.setattr(reml, "_MOST_STEPS", 2)
    with pytest.raises(sk.DataError, match="still rising"):
        sk.effect_covariance(uneven(1), method="reml")
    with sk.monitor(warning=lambda _: None):
        assert sk.effect_covariance(uneven(1)).method == "jackknife"


def test_an_entry_that_few_tests_measured_has_an_interval_for_so_few():
    made = sk.datasets.ab_results(200, 10**6, unequal=0, missing=0)
    rows = made.data[(made.data["metric"] != "outcome") | (made.data["experiment"] < 6)]
    columns = {name: name for name in ("experiment", "metric", "effect", "std_error")}
    with sk.monitor(warning=lambda _: None):
        tests = sk.Experiments.from_results(
            rows, **columns, noise_correlation=made.noise_correlation
        )
        fit = sk.effect_covariance(tests, method="reml")
    degrees = dict(zip(fit.terms, inference_of(fit).degrees, strict=True))
    assert degrees["cov[outcome, s1]"] == pytest.approx(6 - 1 - 2, abs=0.1)
    assert degrees["cov[s1, s2]"] > 190
