"""Every estimator and design on fixed inputs, with the questions to ask of each result.

Only the public interface is used, so a case also runs on any release that has its options.
"""

from functools import cache

import numpy as np
from sklearn.linear_model import LinearRegression
from sklearn.preprocessing import PolynomialFeatures, SplineTransformer

import surrokit as sk
from surrokit import datasets

# These run in single precision or stop an optimiser early, so their last digits depend on the
# processor.
ROUGH = ("lasso", "neural", "wide", "images", "direct test")


def noise(count, seed=0):
    return np.random.default_rng(seed).standard_normal(count)


def asked(result, *questions):
    """The result, and a function for each of its answers."""
    return [result, *(lambda question=question: question(result) for question in questions)]


def remote(change=None, signal=None, made=None, **options):
    trial = datasets.remote_trial(
        **{"experimental": 500, "labelled": 500, "signal": 3} | (made or {})
    )
    data = trial.data if change is None else change(trial.data)
    roles = {"treatment": "treatment", "outcome": "outcome"}
    rsv = trial.rsv if signal is None else signal(trial.rsv.copy(), data)
    return remote_answers(sk.remote_effect(data, **roles | {"rsv": rsv} | options))


def remote_answers(result):
    return asked(
        result,
        lambda r: r.relevance,
        lambda r: r.common_practice,
        lambda r: r.benchmark,
        lambda r: r.robust_interval(),
        lambda r: r.bootstrap(20),
        lambda r: r.specification_test(),
        lambda r: r.stability(),
        lambda r: r.by_degree(),
        lambda r: r.units.iloc[::499],
    )


def clouded(rsv, data):
    hidden = np.random.default_rng(0).random(rsv.shape) < 0.3
    return np.where(hidden & data["treatment"].notna().to_numpy()[:, None], np.nan, rsv)


def late(made=None, **options):
    trial = datasets.remote_late_trial(800, 500, **made or {})
    roles = {name: name for name in ("instrument", "treatment", "outcome")}
    data = trial.data.assign(half=np.arange(1300) % 2)
    return remote_answers(sk.remote_late(data, **roles, rsv=trial.rsv, **options))


def did(**options):
    trial = datasets.remote_did_trial(600, 600)
    data = trial.data.assign(x=noise(1200), half=np.arange(1200) % 2)
    roles = {"treatment": "treatment", "outcome": ("before", "after")}
    return remote_answers(sk.remote_did(data, **roles, rsv=trial.rsv, **options))


def given(reverse=False):
    trial = datasets.remote_trial(500, 500, signal=3)
    roles = {"treatment": "treatment", "outcome": "outcome"}
    units = sk.remote_effect(trial.data, **roles, rsv=trial.rsv).units
    columns = {n: units[f"predicted_{n}"] for n in ("outcome", "treatment", "experimental")}
    columns["outcome"] = 1 - columns["outcome"] if reverse else columns["outcome"]
    return remote_answers(sk.remote_effect(trial.data, **roles, predictions=columns))


def images():
    farms = datasets.farmland(150, 150, size=16)
    roles = {"treatment": "paid", "outcome": "burned", "rsv": farms.rsv}
    return [sk.remote_effect(farms.data, **roles, embedder=sk.images.Mosaiks(16))]


def buffer():
    data = datasets.remote_trial(200, 20).data
    data = data.assign(longitude=noise(220), latitude=noise(220, 1), arm=np.arange(220) % 4 == 0)
    return [sk.near_opposite_arm(data, treatment="arm", radius_km=15).sum()]


def dynamic(change=None, made=None, **options):
    data = datasets.dynamic_panel(
        **{"units": 300, "periods": 3, "covariates": 2} | (made or {})
    ).data
    roles = {"unit": "unit", "time": "period", "outcome": "outcome", "treatments": "treatment"}
    roles["covariates"] = ["x1", "x2"]
    result = sk.dynamic_effects(data if change is None else change(data), **roles | options)
    return asked(
        result,
        lambda r: r.by_outcome(cumulative=True),
        lambda r: r.cumulative(),
        lambda r: r.policy_value(40, "observed"),
        lambda r: r.policy_value(lambda state: 1.0 * (state["x1"] > 0), 0),
        lambda r: r.coefficients,
        lambda r: r.effects_at({"size": [0, 1]}),
        lambda r: r.by_subgroup(),
        lambda r: r.compare(),
    )


def copied(data, slips=0):
    outcome = data.groupby("unit")["outcome"].transform("last")
    return data.assign(outcome=outcome + ((data["unit"] < slips) & (data["period"] == 1)))


def staggered(data):
    return data.assign(period=data["period"] + data["unit"] % 3)


def leaving(data):
    stays = (data["unit"] % 5 > 0) | (data["period"] < 3)
    return data.assign(weight=1 + data["unit"] % 2)[stays]


def series(change=None, periods=600, **options):
    data = datasets.dynamic_series(periods, covariates=2).data
    roles = {"time": "period", "outcome": "outcome", "treatments": "treatment", "horizon": 3}
    roles["covariates"] = ["x1", "x2"]
    result = sk.series_effects(data if change is None else change(data), **roles | options)
    return asked(result, lambda r: r.discounted(0.9))


def surrogate(change=None, new=None, effect=None, **options):
    made = datasets.surrogate_history(300, 300, horizon=3, surrogates=2)
    roles = {"unit": "unit", "time": "period", "outcome": "outcome", "surrogates": ["s1", "s2"]}
    roles["treatments"] = ["old_1", "old_2"]
    index = sk.surrogate_index(
        made.history if change is None else change(made.history), **roles | options
    )
    experiment = made.experiment if new is None else new(made.experiment)
    found = index.effect(experiment, **{"treatments": "new_1"} | (effect or {}))
    return [
        index,
        index.later_effects,
        index.predict(experiment)[:3],
        *asked(
            found,
            lambda r: r.unadjusted,
            lambda r: r.by_horizon(),
            lambda r: r.variance_parts,
            lambda r: r.between(0, 1),
        ),
    ]


def villages(data):
    return data.assign(village=data["unit"] // 5)


@cache
def tests(experiments=60, units=10**5, **options):
    return datasets.ab_tests(experiments, units, **options).experiments


def variances_alone(**options):
    arms, names = tests().arms.reset_index(), tests().metrics
    return sk.Experiments.from_arms(
        arms.assign(**{"var[s1]": arms["var[s1]"].mask(arms.index == 3)}),
        experiment="experiment",
        arm="arm",
        control=arms.loc[arms["control"], "arm"].iloc[0],
        count="count",
        means={name: f"mean[{name}]" for name in names},
        variances={name: f"var[{name}]" for name in names},
        **{"drop_incomplete": True} | options,
    )


def covariance(experiments, **options):
    return asked(
        sk.effect_covariance(experiments, **options),
        lambda r: r.matrix,
        lambda r: r.correlation,
        lambda r: r.noise_share,
        lambda r: r.shrunken().head(2),
        lambda r: r.refit(leave_out=experiments.experiments[:2]),
    )


def proxy(experiments, **options):
    return asked(
        sk.proxy_metric(
            experiments, **{"outcome": "outcome", "surrogates": ["s1", "s2"]} | options
        ),
        lambda r: r.strength,
        lambda r: r.robust_interval(),
        lambda r: r.robust_test({"s1": -0.4}),
        lambda r: r.compare(),
        lambda r: r.backtest(),
        lambda r: r.sensitivity([0.1]),
        lambda r: r.effect({"s1": 0.1, "s2": 0}),
        lambda r: r.effect({"s1": 0.1, "s2": 0}, units_per_arm=1000).prediction_intervals(),
        lambda r: r.effect(tests(3, seed=1, arms=2)),
        lambda r: r.refit(leave_out=experiments.experiments[0]),
    )


def direct_test(**made):
    fit = sk.proxy_metric(tests(**made), outcome="outcome", surrogates=["s1", "s2"])
    return [fit.direct_effects_test()]


def bridge(change=None, made=None, **options):
    shape = {"cells": 160, "units": 30, "surrogates": 2, "strength": 1, "confounding": 1, "arms": 4}
    data = datasets.weak_cells(**shape | (made or {})).data
    data = data if change is None else change(data)
    roles = {"outcome": "outcome", "surrogates": ["s1", "s2"], "cell": "cell"}
    return asked(
        sk.bridge(data, **roles | {"experiment": "experiment"} | options),
        lambda r: r.predict(data.head(3)),
        lambda r: r.effect(data.head(120)),
        lambda r: r.effect(data.head(240), control=0),
        lambda r: r.robust_interval(term="s2"),
        lambda r: r.compare(),
        lambda r: r.covariance,
        lambda r: r.refit(method="liml", model="linear", leave_out=0),
    )


def daily(data):
    day = np.arange(len(data)) % 5
    return data.assign(day=day, s1=data["s1"] + noise(5)[day])


def any_design(ask, made=None, **options):
    trial = datasets.remote_trial(900, 400, **{"signal": 3, "surveyed": 0.3} | (made or {}))
    data = trial.data.assign(study=trial.data["treatment"].notna(), x=noise(1300))
    seen = sk.remote_outcome(
        data, outcome="outcome", rsv=trial.rsv, experimental="study", **options
    )
    return any_design_answers(ask(seen))


def any_design_answers(result):
    return asked(
        result,
        lambda r: r.relevance,
        lambda r: r.common_practice,
        lambda r: r.benchmark,
        lambda r: r.robust_interval(),
        lambda r: r.survey_test(),
    )


def event_study():
    panel = datasets.staggered_panel(600)
    seen = sk.remote_outcome(panel.data, outcome="burned", rsv=panel.rsv, unit="farm", time="year")
    return any_design_answers(seen.event_study("ban_year"))


CASES = {
    "any design, classes": lambda: any_design(lambda y: y.mean(), {"outcome": "classes"}),
    "any design, regression": lambda: any_design(lambda y: y.regress("outcome ~ treatment + x")),
    "any design, surveyed": lambda: any_design(
        lambda y: y.regress("outcome ~ treatment"), {"outcome": "continuous"}, surveyed="random"
    ),
    "any design, regressor": lambda: any_design(
        lambda y: y.regress("x ~ outcome + treatment"), surveyed="random"
    ),
    "any design, event study": event_study,
    "remote, pooled": lambda: remote(made={"surveyed": 0.4}, surveyed="random"),
    "remote, blocks and weights": lambda: remote(
        lambda data: data.assign(block=data.index % 4, weight=1 + data.index % 3),
        blocks="block",
        sample_weight="weight",
    ),
    "remote": remote,
    "remote, surveyed in clusters": lambda: remote(
        made={"surveyed": 0.4, "clusters": 60}, cluster="cluster", repeats=2
    ),
    "remote, few clusters": lambda: remote(made={"clusters": 14}, cluster="cluster"),
    "remote, unequal clusters": lambda: remote(
        lambda d: d.assign(cluster=(d.index % 500).where(d.index % 2 == 0, d.index % 8)),
        cluster="cluster",
    ),
    "remote, classes": lambda: remote(made={"outcome": "classes"}),
    "remote, bins": lambda: remote(made={"outcome": "continuous", "effect": 2}, bins=2),
    "remote, empty bins": lambda: remote(made={"outcome": "continuous"}, bins=[-99, -50, 0, 99]),
    "remote, sieve": lambda: remote(made={"outcome": "continuous"}, degree=2),
    "remote, strata": lambda: remote(made={"confounder": "discrete"}, strata="covariate"),
    "remote, covariates": lambda: remote(made={"confounder": "continuous"}, covariates="covariate"),
    "remote, few for covariates": lambda: remote(
        made={"confounder": "continuous", "labelled": 50}, covariates="covariate"
    ),
    "remote, direct effects": lambda: remote(
        made={"surveyed": 0.6, "direct_effect": 1}, direct_effects=True
    ),
    "remote, unstable": lambda: remote(made={"instability": 4, "surveyed": 0.3}),
    "remote, useless": lambda: remote(made={"signal": 0}),
    "remote, faint": lambda: remote(made={"signal": 0.7}),
    "remote, gaps": lambda: remote(signal=clouded),
    "remote, shared signals": lambda: remote(signal=lambda rsv, _: rsv[np.arange(1000) // 2 * 2]),
    "remote, rows in neither sample": lambda: remote(
        lambda d: d.assign(treatment=d["treatment"].mask(d.index < 3))
    ),
    "remote, labelled as untreated": lambda: remote(lambda d: d.fillna({"treatment": 0})),
    "remote, yes and no": lambda: remote(
        lambda d: d.assign(outcome=d["outcome"].map({0: "No", 1: "yes"}))
    ),
    "remote, ols": lambda: remote(learner="ols", folds=3),
    "remote, lasso": lambda: remote(learner="lasso"),
    "remote, boosting": lambda: remote(learner={"outcome": "boosting"}, folds=2),
    "remote, neural": lambda: remote(learner=sk.Neural(epochs=2), folds=2),
    "remote, wide": lambda: remote(
        signal=lambda rsv, _: np.hstack([np.tile(rsv, 20), noise((1000, 400))])
    ),
    "remote, representation": lambda: remote(
        lambda d: d.assign(h=d["outcome"].fillna(0.5) + noise(1000)), rsv=None, representation="h"
    ),
    "remote, predictions": given,
    "remote, reversed predictions": lambda: given(reverse=True),
    "remote, images": images,
    "remote, a code for missing": lambda: remote(lambda d: d.fillna({"outcome": -99})),
    "remote, one arm": lambda: remote(lambda d: d.assign(treatment=d["treatment"] * 0)),
    "remote, no degree": lambda: remote(made={"outcome": "continuous"}),
    "late": late,
    "late, strata": lambda: late(strata="half"),
    "late, weak": lambda: late({"compliers": 0.05}),
    "did": did,
    "did, covariates and strata": lambda: did(covariates="x", strata="half"),
    "spillovers": buffer,
    "dynamic": dynamic,
    "dynamic, total": lambda: dynamic(target="total", heterogeneity="size", learner="ols"),
    "dynamic, binary": lambda: dynamic(made={"binary": True}, heterogeneity="size"),
    "dynamic, categories": lambda: dynamic(
        lambda d: d.assign(
            treatment=np.array(["none", "call", "mail"])[np.digitize(noise(900), [-0.5, 0.5])]
        )
    ),
    "dynamic, few clusters": lambda: dynamic(lambda d: d.assign(v=d["unit"] % 20), cluster="v"),
    "dynamic, unequal clusters": lambda: dynamic(
        lambda d: d.assign(v=d["unit"].where(d["unit"] < 60, d["unit"] % 6)), cluster="v"
    ),
    "dynamic, windows": lambda: dynamic(staggered, window=2),
    "dynamic, baseline": lambda: dynamic(baseline_periods=1),
    "dynamic, incomplete": lambda: dynamic(lambda d: d.drop(index=4), drop_incomplete=True),
    "dynamic, copied outcome": lambda: dynamic(copied),
    "dynamic, copied with slips": lambda: dynamic(lambda d: copied(d, 5)),
    "dynamic, uneven and in digits": lambda: dynamic(
        lambda d: d.assign(period=d["period"] ** 3, x2=(d["unit"] % 7).map("{:02}".format))
    ),
    "dynamic, blip": lambda: dynamic(
        blip=lambda f: {"a": f["treatment"], "b": f["treatment"] * f["x1"]}
    ),
    "dynamic, lasso": lambda: dynamic(
        learner="lasso", effect_learner="lasso", heterogeneity="size"
    ),
    "dynamic, learned": lambda: dynamic(effect_learner="ridge", heterogeneity="size"),
    "dynamic, fixed effects": lambda: dynamic(
        made={"units": 60, "periods": 16}, window=2, fixed_effects=True
    ),
    "dynamic, weights and drop-out": lambda: dynamic(
        leaving, dropout="weight", sample_weight="weight"
    ),
    "dynamic, a gap": lambda: dynamic(lambda d: d.drop(index=4)),
    "dynamic, constant": lambda: dynamic(lambda d: d.assign(treatment=1)),
    "series": lambda: series(overlap=False),
    "series, overlap": lambda: series(),
    "series, short": lambda: series(periods=150, overlap=False),
    "series, trend": lambda: series(
        lambda d: d.assign(x1=d["x1"] + d["period"] / 30), overlap=False
    ),
    "series, too short": lambda: series(periods=40, overlap=False),
    "surrogate": surrogate,
    "surrogate, weights and drop-out": lambda: surrogate(
        leaving, dropout="weight", sample_weight="weight"
    ),
    "surrogate, index": lambda: surrogate(effect={"method": "index"}),
    "surrogate, score": lambda: surrogate(effect={"method": "score"}, learner="ols"),
    "surrogate, plain": lambda: surrogate(treatments=(), horizon=2),
    "surrogate, any learner": lambda: surrogate(learner=LinearRegression()),
    "surrogate, any learner's score": lambda: surrogate(
        staggered, effect={"method": "score"}, learner=LinearRegression()
    ),
    "surrogate, dates": lambda: surrogate(staggered, staggered),
    "surrogate, clusters": lambda: surrogate(villages, villages, cluster="village"),
    "surrogate, clusters lost": lambda: surrogate(villages, cluster="village"),
    "surrogate, copied outcome": lambda: surrogate(copied),
    "surrogate, copied with slips": lambda: surrogate(lambda d: copied(d, 5)),
    "surrogate, last row only": lambda: surrogate(
        lambda d: d.assign(outcome=d["outcome"].where(d["period"] == 3))
    ),
    "surrogate, features": lambda: surrogate(effect={"features": PolynomialFeatures(2)}),
    "surrogate, late features": lambda: surrogate(
        effect={"features": lambda f: f["new_1"] * f["s1"]}
    ),
    "surrogate, outside": lambda: surrogate(new=lambda d: d.assign(s1=d["s1"] + 9)),
    "surrogate, incomplete": lambda: surrogate(lambda d: d.drop(index=6), drop_incomplete=True),
    "surrogate, no surrogate": lambda: surrogate(new=lambda d: d.drop(columns="s1")),
    "covariance": lambda: covariance(tests()),
    "covariance, total": lambda: covariance(
        tests(arms=2, unequal=1), method="total", weights="size"
    ),
    "covariance, naive": lambda: covariance(tests(12), method="naive"),
    "covariance, weak": lambda: covariance(tests(units=300)),
    "covariance, variances alone": lambda: covariance(variances_alone()),
    "covariance, assumed": lambda: covariance(variances_alone(), noise_correlation=0.2),
    "covariance, incomplete": lambda: covariance(variances_alone(drop_incomplete=False)),
    **{
        f"proxy, {method}": lambda method=method: proxy(tests(arms=2, unequal=1), method=method)
        for method in ("jackknife", "total", "limlk", "tls", "naive")
    },
    "proxy, weak": lambda: proxy(tests(units=2000)),
    "proxy, weak and plain": lambda: proxy(tests(units=2000), stabilize=False, weights="size"),
    "proxy, given noise": lambda: proxy(
        tests(), surrogates=["s2", "s1"], noise=np.diag([0.01, 10, 25])
    ),
    "proxy, assumed": lambda: proxy(variances_alone(), noise_correlation=0.2),
    "proxy, unknown noise": lambda: proxy(variances_alone()),
    "proxy, reml": lambda: proxy(tests(arms=2, unequal=1), method="reml"),
    "proxy, decisions": lambda: asked(
        sk.proxy_metric(tests(), outcome="outcome", surrogates=["s1", "s2"]).decisions(1),
        lambda r: r.differences,
    ),
    "proxy, direct test": direct_test,
    "proxy, direct test that rejects": lambda: direct_test(direct_effects=True, arms=2),
    **{
        f"bridge, {method}": lambda method=method: bridge(method=method)
        for method in ("jive", "liml", "2sls", "ols")
    },
    "bridge, few experiments": lambda: bridge(made={"cells": 40}, folds=3),
    "bridge, direct effects": lambda: bridge(
        lambda d: d.assign(outcome=d["outcome"] + d["cell"] % 2 * 3), {"cells": 40}
    ),
    "bridge, weak": lambda: bridge(made={"strength": 0.05}),
    "bridge, days": lambda: bridge(daily, folds="day"),
    "bridge, ridge": lambda: bridge(made={"strength": 0.05}, model="ridge"),
    "bridge, splines": lambda: bridge(model=SplineTransformer()),
    "bridge, neural": lambda: bridge(model=sk.Neural(epochs=2)),
    "bridge, collinear": lambda: bridge(lambda d: d.assign(s2=d["s1"])),
}
