"""Cases for dynamic effects, policy values and surrogate indexes."""

from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

import surrokit as sk
from benchmarks.calibration.replicate import Case, Rows, event, intervals, replicate

COMPARATOR_RUNS = 200


def fit(panel: Any, **options: Any) -> sk.DynamicEffects:
    roles = {"unit": "unit", "time": "period", "outcome": "outcome", "treatments": panel.treatments}
    return sk.dynamic_effects(panel.data, **roles | {"covariates": panel.covariates} | options)


def threshold(state: pd.DataFrame) -> pd.Series:
    return 2.0 * (state["x1"] < 0.5)


@cache
def true_value(policy: Any, **simulated: Any) -> float:
    return sk.datasets.dynamic_panel(1, 3, covariates=2, **simulated).policy_value(
        policy, units=4_000_000
    )


def effects(seed: int) -> Rows:
    panel = sk.datasets.dynamic_panel(1000, 3, seed=seed)
    found = fit(panel, seed=seed)
    bands, truth = found.joint_bands(), np.array(list(panel.truth.values()))
    rows = [
        *intervals(found, panel.truth, ["treatment[1]", "treatment[3]"]),
        *event("joint band", ((bands.conf_low <= truth) & (truth <= bands.conf_high)).all()),
        *intervals(
            found.policy_value([1, 0, 2]), {"value": truth @ [1, 0, 2]}, label="value of a schedule"
        ),
    ]
    if seed < COMPARATOR_RUNS:
        rows += intervals(found.static(), panel.truth, label="*static regression, treatment[1]*")
    return rows


def reactive(binary: bool, seed: int) -> Rows:
    found = fit(
        sk.datasets.dynamic_panel(2000, 3, covariates=3, binary=binary, seed=seed), seed=seed
    )
    policy = switch if binary else threshold
    return intervals(found.policy_value(policy), {"value": true_value(policy)}, label="value")


def switch(state: pd.DataFrame) -> pd.Series:
    return 1.0 * (state["x1"] < 0.5)


def heterogeneous(seed: int) -> Rows:
    panel = sk.datasets.dynamic_panel(
        1000, 3, treatments=2, binary=True, heterogeneity=0.5, seed=seed
    )
    found, truth = (
        fit(panel, heterogeneity="size", seed=seed),
        {"treatment_1[3]: size": 0.5, "treatment_1[1]: size": 0.0},
    )
    return intervals(found, panel.truth, ["treatment_2[3]"]) + intervals(
        found.coefficients, truth, truth
    )


def total(seed: int) -> Rows:
    panel = sk.datasets.dynamic_panel(250, 6, seed=seed)
    found = fit(panel, target="total", window=3, seed=seed)
    return intervals(found, {"treatment[1]": 0.8 + 0.8 + 0.4})


def series(seed: int) -> Rows:
    made = sk.datasets.dynamic_series(seed=seed)
    roles = {
        "time": "period",
        "treatments": "treatment",
        "outcome": "outcome",
        "covariates": made.covariates,
    }
    found = sk.series_effects(made.data, **roles, horizon=3, overlap=False)
    truth = {"treatment": sum(0.9**lag * made.truth[f"treatment[lag {lag}]"] for lag in range(3))}
    return intervals(found, made.truth, ["treatment[lag 2]"]) + intervals(
        found.discounted(0.9), truth, label="discounted total"
    )


def seasonal(data: pd.DataFrame, columns: list[str], dates: int, seed: int) -> pd.DataFrame:
    """Units start on different dates, and a season moves these columns together."""
    period = (
        data["period"]
        + np.random.default_rng([1, seed]).permutation(len(data))[data["unit"]] % dates
    )
    return data.assign(period=period, **{name: data[name] + 2 * np.sin(period) for name in columns})


def staggered(seed: int) -> Rows:
    panel = sk.datasets.dynamic_panel(1000, 3, seed=seed)
    data = seasonal(panel.data, ["treatment", "outcome"], 100, seed)
    found = fit(replace(panel, data=data), window=3, seed=seed)
    return intervals(found, panel.truth, ["treatment[1]", "treatment[3]"])


def broken_series(seed: int) -> Rows:
    """At a random date after the burn-in, a recorded event lifts both treatment and outcome."""
    made = sk.datasets.dynamic_series(seed=seed)
    after = 1.0 * (made.data["period"] > np.random.default_rng([1, seed]).integers(1500, 3000))
    data = made.data.assign(
        after=after,
        treatment=made.data["treatment"] + 3 * after,
        outcome=made.data["outcome"] + 8 * after,
    )
    roles = {"time": "period", "treatments": "treatment", "outcome": "outcome"}
    covariates = [*made.covariates, "after"]
    found = sk.series_effects(data, **roles, covariates=covariates, horizon=3, overlap=False)
    return intervals(found, made.truth, ["treatment[lag 0]", "treatment[lag 2]"])


def staggered_history(seed: int) -> Any:
    made = sk.datasets.surrogate_history(horizon=2, seed=seed)
    history = seasonal(made.history, [*made.surrogates, *made.treatments, "outcome"], 24, seed)
    experiment = seasonal(made.experiment, [*made.surrogates, *made.new_treatments], 24, seed)
    return replace(made, history=history, experiment=experiment)


def index_of(made: Any, **options: Any) -> sk.SurrogateIndex:
    named = {
        role: getattr(made, role) for role in ("surrogates", "covariates", "treatments", "lags")
    }
    return sk.surrogate_index(
        made.history, outcome="outcome", unit="unit", time="period", **named | options
    )


def long_term(
    simulate: Any, seed: int, level: float = 0.95, forms: bool = False, **options: Any
) -> Rows:
    made = simulate(seed=seed)
    index = index_of(made, seed=seed, **options)
    effect = index.effect(made.experiment, treatments=made.new_treatments)
    # At 99% both treatments count, as in the paper.
    rows = intervals(
        effect, made.truth, made.new_treatments[: 1 + (level > 0.95)], "orthogonal", level
    )
    for method in ("index", "score") if forms else ():
        other = index.effect(made.experiment, treatments=made.new_treatments, method=method)
        rows += intervals(other, made.truth, label=method)
    assert effect.unadjusted is not None
    return rows + intervals(effect.unadjusted, made.truth, label="*unadjusted*", level=level)


def history(horizon: int, **simulated: Any) -> Any:
    return partial(sk.datasets.surrogate_history, horizon=horizon, **simulated)


DYNAMIC: dict[str, Case] = {
    "1,000 units, 3 periods": effects,
    "A threshold rule, continuous treatment": partial(reactive, False),
    "A threshold rule, binary treatment": partial(reactive, True),
    "Two binary treatments, linear heterogeneity": heterogeneous,
    "The total outcome, overlapping windows": total,
    "Units that start on 100 dates, with a season": staggered,
    "One series of 3,000 periods": series,
    "The same, with a break": broken_series,
}
LONG_TERM: dict[str, Case] = {
    "2 periods": partial(long_term, history(2), forms=True),
    "4 periods": partial(long_term, history(4)),
    "8 periods": partial(long_term, history(8)),
    "2 periods, 24 start dates, with a season": partial(long_term, staggered_history),
}
HARD: dict[str, Case] = {
    "Lasso, 100 surrogates, 8 periods": partial(
        long_term, history(8, surrogates=100), level=0.99, learner="lasso"
    ),
    "Customers, 8 periods": partial(
        long_term,
        partial(sk.datasets.customer_history, 2000, 2000, horizon=8),
        level=0.99,
        learner="lasso",
    ),
}


def _five_ways(horizon: int, seed: int) -> Rows:
    """The first four estimate the old treatments' effects in the history itself."""
    made = sk.datasets.customer_history(horizon=horizon, seed=seed)
    index, first = index_of(made, seed=seed), made.history[made.history["period"] <= 1]
    on_index, new = (
        index.effect(first, treatments=made.treatments, method="index"),
        made.new_treatments,
    )
    # Each row's covariates are the surrogates of the row before.
    earlier = made.history.groupby("unit")[made.surrogates].shift().add_suffix("_before")
    panel = made.history.join(earlier)
    lagged = pd.concat(
        [panel.groupby("unit")[made.surrogates].shift(k).add_suffix(f"_{k}") for k in range(2, 7)],
        axis=1,
    )
    panel = panel.join(lagged).query("period >= 1")
    roles = {"unit": "unit", "time": "period", "treatments": made.treatments, "outcome": "outcome"}
    direct = sk.dynamic_effects(
        panel, **roles, covariates=[*made.covariates, *earlier, *lagged], lags=0, target="total"
    )
    assert on_index.unadjusted is not None
    found = {
        "total": (direct.static(), made.treatments),
        "surrogate": (on_index.unadjusted, made.treatments),
        "adjusted total": (direct, made.treatments),
        "adjusted surrogate": (on_index, made.treatments),
        "new treatment": (index.effect(made.experiment, treatments=new), new),
    }
    return [
        {
            "label": label,
            "error": np.linalg.norm(
                fit.tidy()["estimate"].to_numpy()[: len(names)] - [made.truth[n] for n in names]
            ),
        }
        for label, (fit, names) in found.items()
    ]


def comparison(scale: float) -> pd.DataFrame:
    """The paper's figure 2: the median length of the error vector."""
    rows = []
    for horizon in (4, 8):
        found = replicate(partial(_five_ways, horizon), max(round(30 * scale), 2), -1)
        rows.append(
            {"Periods": horizon}
            | {label: f"{median:.2f}" for label, median in found["median"].items()}
        )
    return pd.DataFrame(rows)
