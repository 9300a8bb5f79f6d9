"""The panels that these tests share."""

import numpy as np
import pandas as pd
import pytest

import surrokit as sk

ignore_cautions = pytest.mark.filterwarnings("ignore::surrokit.SurrokitWarning")
PANEL = sk.datasets.dynamic_panel(600, 3, covariates=2, heterogeneity=0.5)
DATA = PANEL.data.assign(fold=PANEL.data["unit"] % 5)
ROLES = {
    "unit": "unit",
    "time": "period",
    "treatments": "treatment",
    "outcome": "outcome",
    "covariates": ["x1", "x2"],
}
REACTING = {"unit": "unit", "time": "time", "treatments": "d", "outcome": "y"}


def fit(data=DATA, **options):
    return sk.dynamic_effects(data, **ROLES | options)


def reacting(units=4000, periods=8, seed=0):
    """Treatment answers the last outcome, which persists: effects are 1, 0.8 and 0.64 by lag."""
    rng = np.random.default_rng(seed)
    y, rows = rng.normal(size=units), []
    for time in range(periods):
        d = -0.5 * y + rng.normal(size=units)
        y = 0.8 * y + d + rng.normal(size=units)
        rows.append(pd.DataFrame({"unit": range(units), "time": time, "d": d, "y": y}))
    return pd.concat(rows, ignore_index=True)


def within_errors(result, truth, errors=3.5):
    table = result.tidy()
    return (np.abs(table["estimate"] - truth) < errors * table["std_error"]).all()
