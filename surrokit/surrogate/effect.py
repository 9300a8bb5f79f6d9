"""From an experiment and a fitted history to the long-term effect.

theta = J^-1 (sum over the experiment of Tres gres + sum over the history of q (A - g)).
"""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from surrokit.core.encoding import Encoding
from surrokit.core.errors import DataError, Notes
from surrokit.core.estimate import Estimate, estimate_fields, new_estimate, subset
from surrokit.core.influence import centred, count_clusters, covariance
from surrokit.core.regression import independent_columns
from surrokit.core.types import Floats
from surrokit.dynamic import solve
from surrokit.dynamic.cautions import note_few_treated
from surrokit.dynamic.dates import (
    inflation,
    note_small_dates,
    residuals_by_date,
    start_dates,
)
from surrokit.surrogate.history import LinearHistory, balanced
from surrokit.surrogate.layout import Layout, Sample
from surrokit.surrogate.result import FeatureMap, LongTermEffect

if TYPE_CHECKING:
    from surrokit.surrogate.index import SurrogateIndex


def dose_features(
    sample: Sample, layout: Layout, treatments: Encoding, features: Any, seed: int, notes: Notes
) -> tuple[Floats, list[str], FeatureMap | None, Any]:
    """The treatments or their features, with names; the map; and which of its columns are in
    use."""
    rows = sample.rows[:, -1]
    doses = treatments.read(sample.table)[rows]
    read = (
        f"Only the first {sample.rows.shape[1]} rows of a unit are read: its baseline (lags), then "
        "the treated one. Drop earlier rows, or leave out that treatment."
    )
    solve.check_variation(
        doses, treatments.labels, "", advice=read if sample.rows.shape[1] > 1 else ""
    )
    if features is None:
        return doses, treatments.labels, None, None
    if hasattr(features, "transform"):
        from surrokit.core.estimators import seeded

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
    if len(frame.columns):
        moved = frame.copy()
        for name in layout.surrogates.names:
            moved[name] = np.roll(frame[name], 1)
        if not np.array_equal(
            FeatureMap(features, treatments, moved, sample.cluster)(doses)[0], values
        ):
            notes.warn(
                "features reads a surrogate that is measured after the treatment, which biases the "
                "effects. Use what was known before: covariates, or in a panel the baseline's "
                "surrogates, whose names end in _lag1."
            )
    # A constant, or the last of a set of splines that sum to one, adds nothing to the intercept.
    kept = independent_columns(values)
    if not kept.any():
        raise DataError("No column of features varies with the treatments.")
    return (
        values[:, kept],
        [name for name, keep in zip(names, kept, strict=True) if keep],
        mapping,
        kept,
    )


def _units_frame(sample: Sample, layout: Layout) -> pd.DataFrame:
    """Each unit's treated row, and its baseline's surrogates as s_lag1, s_lag2 and so on."""
    table, surrogates = sample.table, layout.surrogates
    values = surrogates.read(table)
    columns: dict[Any, Any] = {}
    for lag in range(1, layout.lags + 1):
        columns |= surrogates.columns(values[sample.rows[:, -1 - lag]], f"_lag{lag}")
    own = {name: table.column(name, "features").array[sample.rows[:, -1]] for name in table.names}
    return pd.DataFrame(own | {name: v for name, v in columns.items() if name not in own})


def long_term_effect(
    index: "SurrogateIndex",
    sample: Sample,
    controls: Floats,
    doses: tuple[Floats, list[str], FeatureMap | None, Any],
    treatments: Encoding,
    method: str,
    nuisance: solve.Nuisance,
    notes: Notes,
) -> LongTermEffect:
    values, names, mapping, kept = doses
    history, design = index._history, index._design(sample.features)
    index._support.check(design[:, 1 : 1 + len(index.surrogates)], list(index.surrogates), notes)
    dates = start_dates(sample.starts, [values], "experiment's units", notes)
    note_small_dates(dates, nuisance.learners, notes)
    g, t = residuals_by_date(nuisance, dates, controls, history.predict(design), values)
    labelled = " If a unit's arm is written on its baseline rows too, set it to no treatment there."
    solve.check_residual_variation(values, t, names, "", labelled * (sample.rows.shape[1] > 1))
    note_few_treated(t, sample.cluster, names, "", notes)
    if method == "score" and isinstance(history, LinearHistory):
        t = balanced(t, centred(controls, dates))  # this form has no outcome model to absorb it
    inverse, past = np.linalg.inv(t.T @ t), history.correction(design, t, sample.cluster)
    orthogonal = (g.T @ t + past.orthogonal) @ inverse
    theta = {"orthogonal": orthogonal, "index": g.T @ t @ inverse, "score": past.score @ inverse}[
        method
    ]

    count = count_clusters(sample.cluster)
    # The score form's error is the orthogonal form's, to first order, if the learners are linear.
    centre = theta if method == "index" else orthogonal
    levers = t * inflation(dates, sample.cluster, t)
    own = [
        covariance(levers * (y - t @ b)[:, None], sample.cluster) * count / (count - 1)
        for y, b in zip(g.T, centre, strict=True)
    ]
    from_history = inverse @ past.covariance @ inverse
    vcov = inverse @ np.array(own) @ inverse + from_history
    if method == "score" and not isinstance(history, LinearHistory):
        vcov = vcov * np.nan
        notes.add("With this learner the score form has no interval. method='orthogonal' has one.")
    last = len(index._horizons) - 1
    if method == "index" and nuisance.learners["outcome"] != "ols":
        matters = ((theta - orthogonal)[last] ** 2 > vcov[last].diagonal() / 4).any()
        (notes.warn if matters else notes.add)(
            "The interval allows for the noise in the fitted index, but not for the learner's "
            "shrinkage, which biases this form. method='orthogonal' corrects for it."
        )

    horizons = index._horizons
    labels = pd.DataFrame(
        [
            (name, horizon, c < len(horizons) < len(theta))
            for c, horizon in enumerate(horizons * (len(theta) // len(horizons)))
            for name in names
        ],
        columns=["treatment", "horizon", "adjusted"],
    )
    terms = [
        f"{name}[{horizon}{'' if adjusted else ', unadjusted'}]"
        for name, horizon, adjusted in labels.to_numpy()
    ]
    labels["history_share"] = (
        np.einsum("cjj->cj", from_history) / np.einsum("cjj->cj", vcov)
    ).ravel()
    # Covariances between horizons are not kept, and must not pass for zero.
    apart = block_diag(*[np.ones((len(names),) * 2)] * len(theta)) == 0
    over = f" over {horizons[-1]} periods" if index._layout.time is not None else ""
    everything = new_estimate(
        terms,
        theta.ravel(),
        np.where(apart, np.nan, block_diag(*vcov)),
        min(count - 1, index._degrees[0]),
        f"Long-term effect on {index.outcome!r}{over} ({method})",
        f"{len(g):,} experimental units; index from {index.sample}",
        notes,
        labels,
    )

    def column(c: int, **changes: Any) -> dict[str, Any]:
        part = subset(everything, np.arange(len(names)) + c * len(names))
        return estimate_fields(part, terms=tuple(names), _labels=None, **changes)

    plain = None
    if len(theta) > len(horizons):
        note = (
            "This is biased: it counts the effects of the treatments that the history's units got "
            "later."
        )
        plain = Estimate(
            **column(len(theta) - 1, title=f"{everything.title}, unadjusted", notes=(note,))
        )
    return LongTermEffect(
        **column(last),
        method=method,
        unadjusted=plain,
        _from_history=from_history[last].diagonal(),
        _by_horizon=everything,
        _treatments=treatments,
        _features=mapping,
        _kept=kept,
    )
