"""Treatments that do not vary enough to have an effect of their own."""

from collections.abc import Sequence

import numpy as np

from surrokit.core.inputs.dates import period_name
from surrokit.core.matrices import collinear
from surrokit.core.runtime.errors import DataError, listing
from surrokit.core.types import Floats
from surrokit.panels.sample.panel import Panel


def check_variation(
    values: Floats, names: Sequence[str], when: str, noun: str = "treatment", advice: str = ""
) -> None:
    tied = collinear(np.atleast_2d(np.cov(values - values[0], rowvar=False)), names)
    constant = [name for name, column in zip(names, values.T, strict=True) if not np.ptp(column)]
    if constant:
        raise DataError(
            f"The {noun} {listing(constant)} does not vary{when}, so its effect cannot be "
            "estimated. "
            + (advice or f"Leave out that {noun}{', or that period' if when else ''}.")
        )
    if tied:
        raise DataError(
            f"The {noun}s {listing(tied, 12)} are collinear{when}: one is a linear combination of "
            "the others. Leave one of them out."
        )


def check_residual_variation(
    raw: Floats, left: Floats, names: Sequence[str], when: str, advice: str = ""
) -> None:
    """A treatment that the controls decide leaves nothing to learn from. Penalised learners never
    predict it quite exactly, hence the loose bound."""
    whiten = np.linalg.inv(np.linalg.cholesky(np.atleast_2d(np.corrcoef(raw, rowvar=False))))
    scaled = left / raw.std(axis=0) @ whiten.T
    spectrum, axes = np.linalg.eigh(scaled.T @ scaled / len(scaled))
    if spectrum[0] < 1e-6:
        weights = np.abs(whiten.T @ axes[:, 0])
        decided = [name for name, w in zip(names, weights, strict=True) if w > 0.05 * weights.max()]
        raise DataError(
            f"The treatment {listing(decided)} does not vary{when} once the controls are held "
            "fixed: earlier treatments or covariates decide it. Its effect cannot be told from "
            f"theirs.{advice}"
        )


def in_period(panel: Panel, t: int) -> str:
    return f" in period {period_name(panel.periods[t])}"
