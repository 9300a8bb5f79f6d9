"""Dynamic effects against EconML's DynamicDML, and how they grow with the units."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from econml.panel.dml import DynamicDML
from sklearn.linear_model import LassoCV, LinearRegression, MultiTaskLassoCV

import surrokit as sk
from benchmarks.calibration.dynamic import fit
from benchmarks.speed.measure import allocated_gigabytes, row, seconds


def econml(
    data: pd.DataFrame,
    outcome: str,
    treatments: list[str],
    covariates: list[str],
    unit: str,
    x: Any = None,
    **models: Any,
) -> Any:
    given = {
        "W": data[covariates].to_numpy(),
        "X": None if x is None else data[x].to_numpy(),
        "groups": pd.factorize(data[unit])[0],
    }
    return DynamicDML(**models).fit(data[outcome].to_numpy(), data[treatments].to_numpy(), **given)


def _duel(panel: Any, learner: str, models: dict[str, Any]) -> list[float]:
    """Both times, and both mean squared errors. With other folds, errors would differ by chance."""
    fold = panel.data["fold"] = panel.data["unit"] % 5
    splits = [(np.flatnonzero(fold != v), np.flatnonzero(fold == v)) for v in range(5)]
    ours, fitted = partial(fit, panel, lags=0, learner=learner, folds="fold"), []
    roles = "outcome", panel.treatments, panel.covariates, "unit"
    times = seconds(ours, repeats=5)
    times += seconds(lambda: fitted.append(econml(panel.data, *roles, **models, cv=splits)))
    found = ours().tidy()["estimate"], fitted[0].intercept_
    return times + [np.mean((np.ravel(e) - list(panel.truth.values())) ** 2) for e in found]


def against_econml(scale: float) -> pd.DataFrame:
    made = partial(sk.datasets.dynamic_panel, periods=6, covariates=100, treatments=2)
    panels, rows = [made(round(5000 * scale), seed=seed) for seed in range(20)], []
    peers = {
        "ols": {"model_y": LinearRegression(), "model_t": LinearRegression()},
        "lasso": {"model_y": LassoCV(), "model_t": MultiTaskLassoCV()},
    }
    for learner, models in peers.items():
        duels = np.array([_duel(panel, learner, models) for panel in panels])
        (mine, theirs), errors = np.median(duels[:, :2], axis=0), duels[:, 2:].mean(axis=0) ** 0.5
        unsure = (duels[:, 2] - duels[:, 3]).std(ddof=1) / len(duels) ** 0.5 / errors.sum()
        job = f"`dynamic_effects`, {learner} (error {errors[0]:.4f}; gap ± {unsure:.4f})"
        rows.append(row(job, mine, f"EconML (error {errors[1]:.4f})", theirs))
    small, large = (partial(fit, p, lags=0) for p in (panels[0], made(round(50_000 * scale))))
    times = seconds(small, large, repeats=3)
    rows.append(
        row(
            "The same, ridge (memory allocated by the fit)",
            times[0],
            memory=allocated_gigabytes(small),
        )
    )
    rows.append(row("Ten times the units", times[1], memory=allocated_gigabytes(large)))
    return pd.DataFrame(rows)
