"""Ratios, lifts and adjusted metrics."""

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
import tea_tasting as tt

import surrokit as sk
from tests.experiments.dense import dense

USERS = tt.make_users_data(rng=42, covariates=True).to_pandas().assign(test=0)
METRICS = ["sessions", "orders", "revenue"]
METRICS += [f"{name}_covariate" for name in METRICS]


def summarised(data=USERS, metrics=METRICS):
    return sk.Experiments.from_units(
        data, experiment="test", arm="variant", control=0, metrics=metrics
    )


def ratios(tests):
    return tests.ratio("rate", "orders", "sessions").ratio(
        "rate before", "orders_covariate", "sessions_covariate"
    )


@pytest.mark.parametrize(
    ("theirs", "ours", "metric", "tolerance"),
    [
        (tt.Mean("revenue"), lambda x: x, "revenue", 1e-9),
        (tt.RatioOfMeans("orders", "sessions"), ratios, "rate", 1e-9),
        (
            tt.Mean("revenue", "revenue_covariate"),
            lambda x: x.adjusted({"revenue": "revenue_covariate"}),
            "revenue",
            1e-9,
        ),
        # For its slope, tea-tasting linearises a ratio about both arms' means, and we each arm's.
        (
            tt.RatioOfMeans("orders", "sessions", "orders_covariate", "sessions_covariate"),
            lambda x: ratios(x).adjusted({"rate": "rate before"}),
            "rate",
            1e-2,
        ),
    ],
)
def test_they_agree_with_tea_tasting(theirs, ours, metric, tolerance):
    theirs.use_t = False
    peer, tests = theirs.analyze(USERS, 0, 1, "variant"), ours(summarised())
    lifts, z = tests.relative(), 1.959963984540054
    # Its interval of a lift is symmetric in the logarithm.
    of_log = np.log((1 + peer.rel_effect_size_ci_upper) / (1 + peer.rel_effect_size)) / z
    assert [
        table[metric].item()
        for table in (tests.effects, tests.std_errors, lifts.effects, lifts.std_errors)
    ] == pytest.approx(
        [
            peer.effect_size,
            peer.effect_size / peer.statistic,
            peer.rel_effect_size,
            of_log * (1 + peer.rel_effect_size),
        ],
        rel=tolerance,
    )


def test_lifts_of_arms_that_share_a_control_have_the_delta_methods_covariance():
    tests = summarised(USERS.assign(variant=USERS["user"] % 3), ["orders", "revenue"])
    arms, noise = tests._arms, dense(tests.relative())[1]

    def lift(means):
        return (means[1:] / means[0] - 1).ravel()

    steps = 1e-6 * np.eye(6).reshape(6, 3, 2)
    jacobian = np.array([lift(arms.means + h) - lift(arms.means - h) for h in steps]).T / 2e-6
    of_means = np.einsum("ab,aij->aibj", np.diag(1 / arms.count), arms.covariances).reshape(6, 6)
    plain = (jacobian @ of_means @ jacobian.T).reshape(2, 2, 2, 2)
    np.testing.assert_allclose(noise[[0, 1], [0, 1]], plain[[0, 1], :, [0, 1]], rtol=1e-6)
    # Between arms it is right up to the difference of their lifts.
    gap = np.ptp(tests.relative().effects.to_numpy(), axis=0).max()
    np.testing.assert_allclose(noise[0, 1], plain[0, :, 1], rtol=1.1 * gap)


def test_adjusting_is_summarising_the_residuals_of_each_experiment():
    data, before = USERS.assign(test=USERS["user"] % 3), METRICS[3:]
    residuals = []
    for _, test in data.groupby("test"):
        x = (test[before] - test[before].mean()).to_numpy()
        residuals.append(
            test.assign(revenue=test.revenue - x @ np.linalg.lstsq(x, test.revenue)[0])
        )
    adjusted = summarised(data).adjusted({"revenue": before})
    pd.testing.assert_frame_equal(adjusted.arms, summarised(pd.concat(residuals), METRICS[:3]).arms)


def test_every_engine_order_and_scale_gives_the_same():
    def lifts(data):
        tests = ratios(summarised(data)).adjusted({"rate": "rate before", "revenue": METRICS[3:]})
        return np.array([tests.relative().effects, tests.relative().std_errors])

    rescaled = USERS.assign(
        sessions=1e4 * USERS.sessions, orders_covariate=USERS.orders_covariate / 1e6
    )
    for data in (pl.from_pandas(USERS), duckdb.from_df(USERS), USERS[::-1], rescaled):
        np.testing.assert_allclose(lifts(data), lifts(USERS), rtol=1e-8)


def test_a_covariate_that_never_varies_changes_nothing():
    tests = summarised(USERS.assign(new=0), ["revenue", "new"])
    pd.testing.assert_frame_equal(
        tests.adjusted({"revenue": "new"}).arms, tests.select(metrics="revenue").arms
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: x.ratio("orders", "revenue", "sessions"), "a new name"),
        (lambda x: x.ratio("r", "orders", "orders"), "different metrics"),
        (lambda x: x.ratio("r", "orders", "session"), "Did you mean 'sessions'"),
        (lambda x: x.ratio("r", "orders", "centred"), "not clearly above zero"),
        (lambda x: x.relative(), "mean of 'centred'"),
        (lambda x: x.with_noise_correlation(0.1).ratio("r", "orders", "sessions"), "measured"),
        (lambda x: x.select(metrics="orders").relative().relative(), "these are lifts"),
        (lambda x: x.adjusted("orders"), "must map each metric"),
        (lambda x: x.adjusted({"orders": "orders"}), "both adjusted and a covariate"),
    ],
)
def test_mistakes_are_named(call, message):
    data = USERS.assign(centred=USERS["revenue"] - USERS["revenue"].mean())
    with pytest.raises(sk.DataError, match=message):
        call(summarised(data, ["orders", "sessions", "revenue", "centred"]))


def test_the_noise_of_lifts_is_right_on_average_when_the_divisor_is_noisy():
    level, errors = 1 / 0.15, np.random.default_rng(0).normal(size=200_000).clip(-3.5, 3.5)
    rows = pd.DataFrame({"mean": level + errors, "count": 1000, "variance": 1000})
    rows = rows.assign(test=rows.index // 2, arm=rows.index % 2)
    lifts = sk.Experiments.from_arms(
        rows,
        experiment="test",
        arm="arm",
        control=0,
        count="count",
        means={"m": "mean"},
        variances={"m": "variance"},
    ).relative()
    assert (lifts.std_errors["m"] ** 2).mean() == pytest.approx(lifts.effects["m"].var(), rel=0.02)


def test_a_proxy_of_lifts_takes_no_differences():
    tests = sk.datasets.ab_tests(100, 10**6, level=30).experiments
    proxy = sk.proxy_metric(tests.relative(), outcome="outcome", surrogates=["s1", "s2"])
    assert len(proxy.effect(tests.relative()).terms) == 100
    with pytest.raises(sk.DataError, match="new experiments' effects are differences"):
        proxy.effect(tests)
