"""From an experiment and a fitted history to the long-term effect."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from surrokit.core.groups import centred
from surrokit.core.inputs.encoding import Encoding
from surrokit.core.matrices import independent_columns
from surrokit.core.runtime.errors import DataError
from surrokit.core.types import Floats, Ints, Mask, Transformer
from surrokit.panels.equations import inflation
from surrokit.panels.fit.nuisance import Nuisance, residuals_by_date
from surrokit.panels.sample.functions import FrameFunction, call_on, feature_matrix
from surrokit.panels.sample.variation import check_residual_variation, check_variation
from surrokit.surrogate.equations import (
    FORMS,
    Form,
    LinearHistory,
    balanced,
    effect,
    effect_covariances,
)
from surrokit.surrogate.fit.history import LearnedHistory
from surrokit.surrogate.sample import Layout, Sample

Features: TypeAlias = FrameFunction | Transformer


@dataclass(frozen=True, eq=False)
class FeatureMap:
    """A function of the units' frame, or a fitted transformer of the treatments alone."""

    function: Any
    treatments: Encoding
    frame: pd.DataFrame
    cluster: Ints

    def __call__(self, doses: Floats) -> tuple[Floats, list[str]]:
        if not hasattr(self.function, "transform"):
            frame = self.frame.assign(**self.treatments.columns(doses))
            return feature_matrix(call_on(frame, self.function, "features"), len(doses), "features")
        values, names = feature_matrix(self.function.transform(doses), len(doses), "features")
        if hasattr(self.function, "get_feature_names_out"):
            names = list(self.function.get_feature_names_out(self.treatments.labels))
        return values, names


@dataclass(frozen=True, eq=False)
class Doses:
    """The treatments, or else the columns `kept` of what `mapping` makes of them."""

    values: Floats
    names: list[str]
    mapping: FeatureMap | None = None
    kept: Mask | None = None


def dose_features(
    sample: Sample, layout: Layout, treatments: Encoding, features: Features | None, seed: int
) -> Doses:
    doses = sample.values["treatments"][sample.rows[:, -1]]
    read = (
        f"Only the first {sample.rows.shape[1]} rows of a unit are read: its baseline (lags), then "
        "the treated one. Drop earlier rows, or leave out that treatment."
    )
    check_variation(doses, treatments.labels, "", advice=read if sample.rows.shape[1] > 1 else "")
    if features is None:
        return Doses(doses, treatments.labels)
    if hasattr(features, "transform"):
        from surrokit.core.learning.scikit import seeded

        features, frame = seeded(features, seed).fit(doses), pd.DataFrame(index=range(len(doses)))
    elif callable(features):
        frame = _units_frame(sample, layout)
    else:
        raise DataError(
            "features must be a function of a frame, or a scikit-learn transformer; got "
            f"{features!r}."
        )
    mapping = FeatureMap(features, treatments, frame, sample.cluster)
    values, names = mapping(doses)
    # A constant, or the last of a set of splines that sum to one, adds nothing to the intercept.
    kept = independent_columns(values)
    if not kept.any():
        raise DataError("No column of features varies with the treatments.")
    return Doses(values[:, kept], [names[j] for j in np.flatnonzero(kept)], mapping, kept)


def _units_frame(sample: Sample, layout: Layout) -> pd.DataFrame:
    """Each unit's treated row, and its baseline's surrogates as s_lag1, s_lag2 and so on."""
    table, surrogates, values = sample.table, layout.surrogates, sample.values["surrogates"]
    columns: dict[Any, Any] = {}
    for lag in range(1, layout.lags + 1):
        columns |= surrogates.columns(values[sample.rows[:, -1 - lag]], f"_lag{lag}")
    now = {name: table.column(name, "features").array[sample.rows[:, -1]] for name in table.names}
    return pd.DataFrame(now | {name: v for name, v in columns.items() if name not in now})


@dataclass(frozen=True, eq=False)
class Effects:
    """Each array has an entry for each column of the long-term outcome."""

    theta: Floats
    orthogonal: Floats  # theta in that form
    vcov: Floats  # NaN where the form has none
    from_history: Floats  # its part of vcov
    residuals: Floats  # T~


def fit_effects(
    form: Form,
    history: LinearHistory | LearnedHistory,
    design: Floats,
    sample: Sample,
    doses: Doses,
    dates: Ints | None,
    nuisance: Nuisance,
) -> Effects:
    # Treatments that units already had in the baseline are controlled for, where recorded.
    earlier = sample.values["treatments"][sample.rows[:, :-1]].reshape(len(sample.rows), -1)
    further = sample.values["covariates"][sample.rows[:, -1]]
    controls = np.hstack([sample.controls, further, earlier[:, np.ptp(earlier, axis=0) > 0]])
    g, residuals = residuals_by_date(
        nuisance, dates, controls, history.predict(design), doses.values
    )
    advice = " If a unit's arm is written on its baseline rows too, set it to no treatment there."
    check_residual_variation(
        doses.values, residuals, doses.names, "", advice * (sample.rows.shape[1] > 1)
    )
    t, linear = residuals, isinstance(history, LinearHistory)
    if linear and not form.uses_index:  # there is no outcome model to absorb the controls' trace
        t = balanced(t, centred(controls, dates))
    past = history.correction(design, t, sample.cluster)
    theta, orthogonal = (effect(one, g, t, past) for one in (form, FORMS["orthogonal"]))
    # The score form's error is the orthogonal form's, to first order, if the learners are linear.
    centre, factor = theta if form.uses_index else orthogonal, inflation(dates, sample.cluster, t)
    from_experiment, from_history = effect_covariances(centre, g, t, past, sample.cluster, factor)
    vcov = (from_experiment + from_history) * (1 if linear or form.uses_index else np.nan)
    return Effects(theta, orthogonal, vcov, from_history, residuals)
