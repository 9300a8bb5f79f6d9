"""What launch rules would have earned."""

import numpy as np
import pytest

import surrokit as sk
from surrokit.experiments.proxy_equations import launches, simulate_tests
from tests.helpers import assert_same

MADE = sk.datasets.ab_results(150, 100_000, unequal=0.5, missing=0)
ROLES = {"outcome": "outcome", "surrogates": ["s1", "s2"]}
PROXY = sk.proxy_metric(MADE.experiments, **ROLES)
NOISE = np.array([[4, 1.4, 0.4], [1.4, 1, 0.3], [0.4, 0.3, 1]])


def test_the_formula_is_the_mean_over_splits_of_the_units():
    rng, x, w = np.random.default_rng(0), np.array([3, 2, 1.5]), np.array([0, 0.4, 0.3])
    folds = rng.multivariate_normal(np.zeros(3), 5 * NOISE, (200_000, 5))
    folds += x - folds.mean(axis=1, keepdims=True)
    ships = folds[:, 1:].mean(axis=1) @ w > 1.5 * np.sqrt(w @ NOISE @ w * 5 / 4)
    ours, gains = launches(x[None], NOISE[None], w, 1, 1.5, 5), ships * folds[:, 0, 0]
    assert ours.gain.item() == pytest.approx(gains.mean(), abs=4 * gains.std() / len(gains) ** 0.5)
    assert ours.shipped.item() == pytest.approx(ships.mean(), abs=0.004)
    moved = launches(x[None], NOISE[None] + 2e-6 * np.outer([1, 0, 0], [0, 1, 0]), w, 1, 1.5, 5)
    assert (moved.gain - ours.gain).item() == pytest.approx(1e-6 * ours.slopes[1])


def test_like_tests_have_the_moments_of_the_model():
    noise = NOISE * np.geomspace(0.1, 10, 30)[:, None, None]
    x, theirs, weights = simulate_tests(np.ones(3), np.eye(3), noise, np.ones(3))
    np.testing.assert_allclose(np.tensordot(weights, theirs, 1), noise.mean(axis=0), rtol=0.01)
    covariance = np.cov(x.T, aweights=weights)
    np.testing.assert_allclose(covariance, np.eye(3) + noise.mean(axis=0), rtol=0.03, atol=0.03)


def test_each_test_is_judged_by_weights_that_were_fitted_without_it():
    tests = sk.datasets.ab_results(30, 10**6, unequal=0, missing=0, arms=2).experiments
    proxy, gains = sk.proxy_metric(tests, **ROLES), []
    for label in tests.experiments:
        with sk.monitor(warning=lambda _: None):
            w = np.r_[0, proxy.refit(leave_out=label).weights]
        x = tests.effects.loc[label].to_numpy()
        gains.append(launches(x, np.array([NOISE, NOISE]) * 2e-6, w, 1, 1, 10).gain)
    table = proxy.decisions(1).tidy()
    assert table.at["proxy", "estimate"] == pytest.approx(np.mean(gains))
    assert table.at["every test", "estimate"] == pytest.approx(tests.effects["outcome"].mean())
    assert table.at["every test", "ship_rate"] == 1


def test_differences_are_of_the_gains_and_the_conclusion_follows_them():
    result = sk.proxy_metric(
        sk.datasets.ab_results(2000, unequal=0, missing=0).experiments, **ROLES
    ).decisions()
    gains = result.tidy()
    np.testing.assert_allclose(
        result.differences.tidy()["estimate"], gains["estimate"].iloc[0] - gains["estimate"][1:]
    )
    assert "clearly more than the gain from 'outcome alone'" in result.conclusion
    assert gains.at["outcome alone", "face_value"] > gains.at["outcome alone", "conf_high"]


def test_with_one_surrogate_the_proxy_is_that_surrogates_rule():
    result = PROXY.refit(surrogates="s1").decisions()
    assert result.conclusion.endswith("It ships the same arms as 's1 alone'.")
    assert result.differences.tidy().loc["proxy - s1 alone"].tolist() == [0, 0, 0, 0, 1]


def test_a_metric_that_should_fall_or_is_in_other_units_gives_the_same():
    factor = MADE.data["metric"].map({"outcome": -1, "s1": 1000, "s2": -0.1}).astype(float)
    data = MADE.data.assign(
        effect=MADE.data["effect"] * factor, std_error=MADE.data["std_error"] * factor.abs()
    )
    signs = np.outer([-1, 1, -1], [-1, 1, -1])
    tests = sk.Experiments.from_results(
        data, **{name: name for name in data}, noise_correlation=MADE.noise_correlation * signs
    )
    turned = sk.proxy_metric(tests, **ROLES).decisions(lower_is_better=["outcome", "s2"])
    assert_same(turned, PROXY.decisions())
    assert "fall in 'outcome'" in turned.title


@pytest.mark.slow
def test_it_is_saved_refitted_and_drawn(tmp_path):
    result = PROXY.decisions(folds=5)
    loaded = sk.load(sk.save(result, tmp_path / "decisions"))
    assert repr(loaded) == repr(result)
    assert_same(loaded.refit(threshold=1), PROXY.decisions(1, folds=5))
    spec = sk.plot(result, level=0.8).to_dict()
    rows = next(rows for rows in spec["datasets"].values() if "conf_low" in rows[0])
    assert [row["conf_low"] for row in rows] == pytest.approx(result.tidy(0.8)["conf_low"].tolist())
    assert sk.plot(PROXY, "decisions").to_dict() == sk.plot(PROXY.decisions()).to_dict()
    page = sk.report(result, tmp_path / "report.html").read_text("utf-8")
    assert "would have earned" in page and "proxy - s1 alone" in page


def test_mistakes_and_hazards_are_named():
    for options, message in [
        ({"threshold": "high"}, "threshold, in standard errors"),
        ({"folds": 1}, "at least 2"),
        ({"lower_is_better": "churn"}, "'churn', given as lower_is_better"),
    ]:
        with pytest.raises(sk.DataError, match=message):
            PROXY.decisions(**options)
    with pytest.warns(sk.SurrokitWarning, match="shipped only about 0 of the 150"):
        PROXY.decisions(10)


def test_what_the_intervals_allow_for_is_named():
    result = PROXY.decisions()
    assert list(result.allowances) == ["shared-weights", "skewness"]
    assert "for 'proxy' allows" in result.allowances["shared-weights"]
