"""Every estimator, with a small table that it fits. test_contract.py runs on each entry."""

from collections.abc import Callable
from dataclasses import dataclass, field

import narwhals as nw
import numpy as np
import pandas as pd

import surrokit as sk


@dataclass
class Entry:
    data: Callable[[], pd.DataFrame]
    fit: Callable[..., sk.Estimate]
    # Columns whose units do not matter, and columns whose labels do not.
    measured: list[str]
    labelled: list[str] = field(default_factory=list)
    random: bool = True
    # Where a column's units do matter: whether only the estimates' t statistics stay the same.
    scales: bool = False


SIGNAL = [f"r{j}" for j in range(8)]
EARLIER = [f"q{j}" for j in range(8)]


def _with_signal(trial):
    features = np.hstack(trial.rsv[::-1]) if isinstance(trial.rsv, tuple) else trial.rsv
    return trial.data.join(pd.DataFrame(features, columns=(SIGNAL + EARLIER)[: features.shape[1]]))


def _remote(simulated, measured=(), **fixed):
    def fit(data, **options):
        roles = {
            "treatment": "treatment",
            "outcome": "outcome",
            "rsv": SIGNAL,
            "cluster": "cluster",
        }
        return sk.remote_effect(data, **roles | fixed | options)

    def data():
        return _with_signal(sk.datasets.remote_trial(900, 900, clusters=90, signal=3, **simulated))

    return Entry(data, fit, [*SIGNAL[:2], *measured], ["cluster"])


def _units():
    return sk.datasets.weak_cells(200, 30, surrogates=2, strength=1, confounding=1, arms=4).data


def _summarised(data):
    roles = {"experiment": "experiment", "arm": "cell", "control": 0}
    return sk.Experiments.from_units(data, **roles, metrics=["outcome", "s1", "s2"])


def _of_experiments(fit, random=False):
    return Entry(_units, fit, ["s1", "outcome"], ["experiment"], random, scales=True)


def _panel():
    return sk.datasets.dynamic_panel(300, 3, covariates=2, treatments=2).data


PANEL = {"time": "period", "outcome": "outcome", "covariates": ["x1", "x2"]}
DOSES = {"unit": "unit", "treatments": ["treatment_1", "treatment_2"]}


def _history():
    made = sk.datasets.surrogate_history(300, 300, horizon=3, surrogates=2)
    return pd.concat(
        [made.history.assign(past=True), made.experiment.assign(past=False)], ignore_index=True
    )


def _long_term(data, **options):
    frame = nw.from_native(data, eager_only=True, pass_through=True)
    history, experiment = (
        (frame.filter(nw.col("past") == past).to_native() for past in (True, False))
        if isinstance(frame, nw.DataFrame)
        else (data, data)
    )
    roles = {"unit": "unit", "time": "period", "outcome": "outcome", "surrogates": ["s1", "s2"]}
    index = sk.surrogate_index(history, **roles, treatments=["old_1", "old_2"], **options)
    return index.effect(experiment, treatments=["new_1", "new_2"])


WEIGHTS = {"outcome": "outcome", "surrogates": ["s1", "s2"]}
CELLS = WEIGHTS | {"cell": "cell", "experiment": "experiment"}


def _pooled():
    entry = _remote({"surveyed": 0.5}, surveyed="random", sample_weight="weight", blocks="block")

    def data():
        made = entry.data()
        return made.assign(weight=1 + made.index % 3 / 2, block=made["cluster"] % 3)

    return Entry(data, entry.fit, entry.measured, ["cluster", "block"])


def _any_design(ask, **fixed):
    def fit(data, **options):
        roles = {"outcome": "outcome", "rsv": SIGNAL, "cluster": "cluster"}
        return ask(sk.remote_outcome(data, **roles | fixed | options))

    def data():
        made = _with_signal(sk.datasets.remote_trial(900, 0, clusters=90, signal=3, surveyed=0.4))
        period = made.groupby("cluster").cumcount() + 1
        return made.assign(plot=made["cluster"], period=period, start=made["cluster"] % 3 * 3)

    return Entry(data, fit, SIGNAL[:2], ["cluster"])


ESTIMATORS = {
    "remote_outcome, regress": _any_design(lambda seen: seen.regress("outcome ~ treatment")),
    "remote_outcome, regressor": _any_design(
        lambda seen: seen.regress("treatment ~ outcome"), surveyed="random"
    ),
    "remote_outcome, event study": _any_design(
        lambda seen: seen.event_study("start", window=(-2, 1)), unit="plot", time="period"
    ),
    "remote_effect, pooled in blocks": _pooled(),
    "dynamic_effects": Entry(
        _panel,
        lambda data, **o: sk.dynamic_effects(data, **PANEL, **DOSES, **o),
        ["x1", "x2"],
        ["unit"],
    ),
    "dynamic_effects, total": Entry(
        _panel,
        lambda data, **o: sk.dynamic_effects(
            data, **PANEL, **DOSES, target="total", heterogeneity="size", **o
        ),
        ["x1", "size", "outcome", "treatment_1"],
        ["unit"],
        scales=True,
    ),
    "series_effects": Entry(
        lambda: sk.datasets.dynamic_series(600).data,
        lambda data: sk.series_effects(data, **PANEL, treatments="treatment", horizon=3),
        ["x1", "x2"],
        random=False,
    ),
    "surrogate_index": Entry(_history, _long_term, ["s1", "s2"], ["unit"]),
    "effect_covariance": _of_experiments(lambda data: sk.effect_covariance(_summarised(data))),
    "proxy_metric": _of_experiments(lambda data: sk.proxy_metric(_summarised(data), **WEIGHTS)),
    "proxy_metric, limlk": _of_experiments(
        lambda data: sk.proxy_metric(_summarised(data), **WEIGHTS, method="limlk")
    ),
    "proxy_metric, reml": _of_experiments(
        lambda data: sk.proxy_metric(_summarised(data), **WEIGHTS, method="reml")
    ),
    "bridge": _of_experiments(lambda data: sk.bridge(data, **CELLS)),
    "bridge, folds and ridge": _of_experiments(
        lambda data, **options: sk.bridge(data, **CELLS, folds=3, model="ridge", **options), True
    ),
    "remote_effect": _remote({"surveyed": 0.2}),
    "remote_effect, classes": _remote({"outcome": "classes"}),
    "remote_effect, sieve": _remote({"outcome": "continuous"}, degree=2),
    "remote_effect, strata": _remote({"confounder": "discrete"}, strata="covariate"),
    "remote_effect, covariates": _remote(
        {"confounder": "continuous"}, ["covariate"], covariates="covariate"
    ),
    "remote_late": Entry(
        lambda: _with_signal(sk.datasets.remote_late_trial(900, 600, clusters=90)),
        lambda data, **options: sk.remote_late(
            data,
            instrument="instrument",
            treatment="treatment",
            outcome="outcome",
            rsv=SIGNAL,
            cluster="cluster",
            **options,
        ),
        SIGNAL[:2],
        ["cluster"],
    ),
    "remote_did": Entry(
        lambda: _with_signal(sk.datasets.remote_did_trial(900, 600, clusters=90)),
        lambda data, **options: sk.remote_did(
            data,
            treatment="treatment",
            outcome=("before", "after"),
            rsv=(EARLIER, SIGNAL),
            cluster="cluster",
            **options,
        ),
        [SIGNAL[0], EARLIER[0]],
        ["cluster"],
    ),
}
