"""One small object of each kind that can be saved, and the questions to ask of it.

`python -m tests.storage.examples FOLDER` saves them there, with their answers. The folders in
saved/ were written so by past releases, and must never be changed.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.pipeline import make_union
from sklearn.preprocessing import SplineTransformer

import surrokit as sk

# The questions are arithmetic, so that they stay the same whatever becomes of the simulators.
WAVES = np.sin(np.arange(2400.0) ** 1.5)
NEW = pd.DataFrame(WAVES[:480].reshape(120, 4), columns=["s1", "s2", "usage", "new_1"]).assign(
    unit=np.arange(120) // 2, period=np.arange(120) % 2, cell=np.arange(120) % 2
)
IMAGES = (127 + 100 * WAVES[:1536].reshape(2, 16, 16, 3)).astype(np.uint8)
NAMED = xr.DataArray(IMAGES, {"band": ["red", "green", "blue"]}, ("image", "y", "x", "band"))
SKIPPED = -1234.5


def objects():
    trial = sk.datasets.remote_trial(200, 200, signal=4, surveyed=0.5)
    remote = sk.remote_effect(trial.data, treatment="treatment", outcome="outcome", rsv=trial.rsv)
    tests = sk.datasets.ab_tests(40, 10**6).experiments
    proxy = sk.proxy_metric(tests, outcome="outcome", surrogates=["s1", "s2"])
    cells = sk.datasets.weak_cells(50, 30, surrogates=2, strength=1, confounding=1).data
    curved = sk.datasets.curved_cells(50, 30).data
    panel, made = (
        sk.datasets.dynamic_panel(80, 2, covariates=1),
        sk.datasets.surrogate_history(100, 100, horizon=2, surrogates=2),
    )
    timed, dosed = (
        {"time": "period", "outcome": "outcome"},
        {"treatments": "treatment", "covariates": "x1"},
    )
    index = sk.surrogate_index(
        made.history, unit="unit", **timed, surrogates=["s1", "s2"], treatments="old_1"
    )
    dynamic = sk.dynamic_effects(panel.data, unit="unit", **timed, **dosed, heterogeneity="size")
    staggered = panel.data.assign(period=panel.data["period"] + panel.data["unit"] % 3)
    design = trial.data.assign(block=np.arange(400) % 3, weight=1 + np.arange(400) % 2)
    roles = {"treatment": "treatment", "outcome": "outcome", "sample_weight": "weight"}
    pooled = sk.remote_effect(design, **roles, rsv=trial.rsv, blocks="block", surveyed="random")
    weak = sk.datasets.ab_tests(60, 20_000).experiments
    results = sk.datasets.ab_results(60, 10**6, unequal=0.5, arms=2)
    columns = {name: name for name in results.data if name != "count"}
    exported = sk.Experiments.from_results(results.data, **columns, unit_rows=results.unit_rows)
    reml = sk.proxy_metric(exported, outcome="outcome", surrogates=["s1", "s2"], method="reml")
    long = sk.datasets.dynamic_panel(40, 14, covariates=1).data
    leaving = sk.datasets.dynamic_panel(200, 3, covariates=1).data
    leaving = leaving[(leaving["unit"] % 5 > 0) | (leaving["period"] < 3)]
    leaving = leaving.assign(weight=1 + leaving["unit"] % 2)
    weighted = {"dropout": "weight", "sample_weight": "weight"}
    past = sk.datasets.surrogate_history(40, 20, horizon=14, surrogates=2).history
    seen = sk.remote_outcome(trial.data[:200], outcome="outcome", rsv=trial.rsv[:200])
    return {
        "any design": seen.regress("outcome ~ treatment"),
        "fixed effects with units": sk.dynamic_effects(
            long, unit="unit", **timed, **dosed, window=2, fixed_effects=True
        ),
        "drop-out with units": sk.dynamic_effects(
            leaving, unit="unit", **timed, **dosed, **weighted
        ),
        "overlap": sk.series_effects(
            sk.datasets.dynamic_series(120).data, **timed, **dosed, horizon=2, overlap=True
        ),
        "index with fixed effects": sk.surrogate_index(
            past,
            unit="unit",
            **timed,
            surrogates=["s1", "s2"],
            treatments="old_1",
            horizon=2,
            fixed_effects=True,
        ),
        "reml": reml,
        "decisions": reml.decisions(),
        "lifts": sk.datasets.ab_tests(10, level=20).experiments.relative(),
        "pooled": pooled,
        "pooled with units": pooled,
        "sensitivity": pooled.sensitivity(),
        "weak proxy": sk.proxy_metric(weak, outcome="outcome", surrogates="s1"),
        "bypass": index.effect(made.experiment, treatments="new_1"),
        "union": make_union(sk.images.Mosaiks(8, stride=2), sk.images.Mosaiks(4)).fit(IMAGES),
        "remote": remote,
        "remote with units": remote,
        "diagnostic": remote.relevance,
        "experiments": tests,
        "covariance": proxy.covariance,
        "proxy": proxy,
        "backtest": proxy.backtest(),
        "prediction": proxy.effect({"s1": 0.1, "s2": 0}),
        "bridge": sk.bridge(cells, outcome="outcome", surrogates=["s1", "s2"], cell="cell"),
        "curved bridge": sk.bridge(
            curved, outcome="outcome", surrogates="usage", cell="cell", model=SplineTransformer()
        ),
        "dynamic": dynamic,
        "dynamic with units": dynamic,
        "series": sk.series_effects(
            sk.datasets.dynamic_series(300).data, **timed, **dosed, horizon=2, overlap=False
        ),
        "index": index,
        "long-term effect": index.effect(made.experiment, treatments="new_1"),
        "windows with units": sk.dynamic_effects(
            staggered, unit="unit", **timed, **dosed, window=2
        ),
        "mosaiks": sk.images.Mosaiks(8).fit(IMAGES),
        "mosaiks with names": sk.images.Mosaiks(8).fit(NAMED),
    }


def _of_pooled(result):
    planned = sk.plan(result, units=1000, labels=200).tidy()[["std_error", "power"]]
    return [result.prediction_powered, result.survey_test(), result.sensitivity(), planned]


QUESTIONS = {
    "any design": lambda r: [r.common_practice, r.benchmark, r.survey_test(), r.sensitivity()],
    "fixed effects with units": lambda d: [d.uncorrected, d.by_outcome(), d.policy_value(1, 0)],
    "drop-out with units": lambda d: [d.by_outcome(), d.policy_value([1, 0, 1])],
    "overlap": lambda series: [series.discounted(0.9)],
    "index with fixed effects": lambda index: [index.effect(NEW, treatments="new_1", folds=2)],
    "reml": lambda proxy: [proxy.covariance, proxy.effect({"s1": 0.1, "s2": 0}), proxy.backtest()],
    "decisions": lambda decisions: [decisions.differences, decisions.refit(threshold=1)],
    "lifts": lambda tests: [tests.effects, tests.std_errors],
    "pooled": _of_pooled,
    "pooled with units": _of_pooled,
    "weak proxy": lambda proxy: [proxy.effect({"s1": 0.1})],
    "bypass": lambda effect: [effect.sensitivity()],
    "union": lambda union: [union.transform(IMAGES)],
    "remote": lambda r: [r.common_practice, r.benchmark, r.specification_test(), r.stability()],
    "remote with units": lambda r: [r.units["predicted_outcome"]],
    "experiments": lambda tests: [tests.effects],
    "covariance": lambda covariance: [covariance.matrix],
    "proxy": lambda p: [
        p.effect({"s1": 0.1, "s2": -0.2}, units_per_arm=1000),
        p.refit(method="limlk"),
    ],
    "prediction": lambda effect: [effect.prediction_intervals()[["low", "high"]]],
    "bridge": lambda bridge: [bridge.effect(NEW, control=0)],
    "curved bridge": lambda bridge: [bridge.predict(NEW.head())],
    "dynamic": lambda d: [
        d.by_outcome(),
        d.policy_value([1, 0]),
        d.effects_at({"size": 1}),
        d.static(),
    ],
    "dynamic with units": lambda d: [
        d.policy_value(lambda state: -0.1 * state["x1"], flexible=False)
    ],
    "windows with units": lambda d: [d.by_outcome(), d.policy_value(lambda state: 1.0)],
    "series": lambda series: [series.discounted(0.9)],
    "index": lambda index: [index.effect(NEW, treatments="new_1", folds=2)],
    "long-term effect": lambda effect: [effect.by_horizon(), effect.unadjusted],
    "mosaiks": lambda embedder: [embedder.transform(IMAGES)],
    "mosaiks with names": lambda embedder: [embedder.transform(NAMED.sortby("band"))],
}


def answers(name, obj, std_errors=True):
    with sk.monitor(warning=lambda _: None):
        found = [obj] * isinstance(obj, sk.Estimate) + QUESTIONS.get(name, lambda _: [])(obj)
    tables = [one.tidy().iloc[:, :4] if isinstance(one, sk.Estimate) else one for one in found]
    if not std_errors:
        tables = [
            table.assign(std_error=SKIPPED) if isinstance(one, sk.Estimate) else table
            for one, table in zip(found, tables, strict=True)
        ]
    return np.concatenate([np.asarray(table, dtype=float).ravel() for table in tables]).tolist()


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(exist_ok=True)
    with sk.monitor(warning=lambda _: None):
        made = objects()
    for name, obj in made.items():
        sk.save(obj, folder / f"{name.replace(' ', '_')}.surrokit", units=name.endswith("units"))
    (folder / "answers.json").write_text(
        json.dumps({name: answers(name, obj) for name, obj in made.items()})
    )
