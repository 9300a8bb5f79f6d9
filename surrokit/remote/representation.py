"""The representation H: learned out of fold, built from given predictions, or given outright."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from surrokit.core.errors import DataError, counted, listing
from surrokit.core.regression import independent_columns
from surrokit.core.table import Table
from surrokit.core.targets import Target
from surrokit.core.types import Floats, Ints
from surrokit.remote.outcome import Outcome
from surrokit.remote.separation import samples_differ
from surrokit.remote.signals import columns_or_values
from surrokit.remote.study import Study

PREDICTIONS = ("outcome", "treatment", "experimental", "observational")


@dataclass(frozen=True, eq=False)
class Representation:
    """H, and the predictions behind it. `predicted` is the outcome's quantities, as common
    practice would plug them in."""

    values: Floats
    predicted: Floats
    others: dict[str, Floats]


def targets(study: Study, outcome: Outcome) -> list[Target]:
    """What has to be predicted. The sieve's H is the prediction of its basis, and needs no more."""
    if outcome.kind == "sieve":
        return [Target("outcome", outcome.basis, outcome.labelled)]
    classes = outcome.basis if outcome.basis.shape[1] == 1 else _with_first(outcome.basis)
    everyone = np.ones(len(study.arm), dtype=bool)
    found = [
        Target("outcome", classes, outcome.labelled, classes=True),
        Target("treatment", np.nan_to_num(study.arm)[:, None], study.experimental, classes=True),
        Target("experimental", study.experimental[:, None] * 1.0, everyone, classes=True),
    ]
    if (study.experimental == outcome.labelled).any():
        found.append(
            Target("observational", outcome.labelled[:, None] * 1.0, everyone, classes=True)
        )
    return found


def from_predictions(
    study: Study, outcome: Outcome, predictions: Mapping[str, Floats], fold: Ints, learned: bool
) -> Representation:
    basis = predictions["outcome"][:, -outcome.basis.shape[1] :]
    others = {name: values[:, 0] for name, values in predictions.items() if name != "outcome"}
    weighing = others
    if (
        learned
        and others
        and (study.roles.covariates or samples_differ(study, outcome, others["experimental"]))
    ):
        # Weighted by these, H would all but vanish in the experiment, and give a precise zero; or
        # vanish for the covariates that are typical of the experiment.
        samples = others.keys() - {"treatment"}
        weighing = others | {name: np.full(len(basis), others[name].mean()) for name in samples}
    values = basis.copy() if outcome.kind == "sieve" else efficient(study, outcome, basis, weighing)
    for v in range(fold.max() + 1):
        # Where the outcome is not predicted at all, the other predictions must not pose as signal.
        if not np.ptp(basis[fold == v], axis=0).any():
            values[fold == v] = 0
    loadings = outcome.loadings()
    return Representation(values, loadings[0] + basis @ loadings[1:], others)


def efficient(
    study: Study,
    outcome: Outcome,
    classes: Floats,
    others: Mapping[str, Floats],
    start: Floats | None = None,
) -> Floats:
    """H = E[outcome variation | R] / E[squared residual | R], after the paper's section 4.1.

    `classes` is p(class | R) for all classes but the first, and `start` a first estimate of the
    effect on their shares.
    """
    p_d, p_e = others["treatment"], others["experimental"]
    p_o, p_y = others.get("observational", 1 - p_e), _with_first(classes)
    q0, q1 = (np.mean(study.experimental & (study.arm == value)) for value in (0, 1))
    r = np.bincount(outcome.group[outcome.labelled]) / len(p_d)
    e = p_e * (p_d / q1 - (1 - p_d) / q0)
    o = p_o[:, None] * (p_y[:, 1:] / r[1:] - p_y[:, :1] / r[0])
    if start is None:
        start = np.linalg.lstsq(o, e)[0]
    shifts = np.array([-start.sum(), *start]).clip(-1, 1)
    s2 = p_e * (p_d / q1**2 + (1 - p_d) / q0**2) + p_o * (p_y @ (shifts / r) ** 2)
    return o / np.maximum(s2, 1e-8)[:, None]


def _with_first(classes: Floats) -> Floats:
    return np.column_stack([1 - classes.sum(axis=1), classes])


def read_predictions(table: Table, study: Study, outcome: Outcome, given: Any) -> dict[str, Floats]:
    if outcome.kind == "sieve":
        raise DataError(
            "With degree, pass your predictions as representation: one column a degree."
        )
    if not isinstance(given, Mapping) or any(name not in PREDICTIONS for name in given):
        got = listing(given) if isinstance(given, Mapping) else f"a {type(given).__name__}"
        raise DataError(f"predictions must map {listing(PREDICTIONS)} to columns; got {got}.")
    absent = [target.name for target in targets(study, outcome) if target.name not in given]
    if absent:
        why = " (the samples overlap)" if absent == ["observational"] else ""
        raise DataError(
            f"predictions needs a column under {listing(absent)}{why}. To use a prediction of the "
            "outcome alone, pass it as representation."
        )
    found = {}
    for name, columns in given.items():
        role = f"predictions[{name!r}]"
        values = columns_or_values(table, columns, role, study.used)[study.used].astype(float)
        width = outcome.basis.shape[1]
        if values.shape[1] not in ((width, width + 1) if name == "outcome" else (1,)):
            wanted = f"a column for each of {listing(outcome.group_names, 12)}, in that order"
            raise DataError(f"{role} needs {wanted if name == 'outcome' else 'one column'}.")
        if values.min() < -1e-6 or values.sum(axis=1).max() > 1 + 1e-4:
            raise DataError(
                f"{role} must hold probabilities, but runs from {values.min():g} to "
                f"{values.sum(axis=1).max():g}. Pass a score of another kind as representation."
            )
        found[name] = values
    return found


def read_representation(table: Table, study: Study, outcome: Outcome, given: Any) -> Representation:
    values = columns_or_values(table, given, "representation", study.used)[study.used].astype(float)
    width = outcome.basis.shape[1]
    if values.shape[1] > 1 or width > 1:
        values = values[:, independent_columns(values)]
    if values.shape[1] != width:
        side = "low" if values.shape[1] < width else "high"
        raise DataError(
            f"The representation has rank {values.shape[1]}, which is too {side}: "
            f"this outcome needs {counted(width, 'column')} that vary independently (one for each "
            "degree, or for each class but one). To have them learned, pass the columns as rsv."
        )
    known = outcome.observed[outcome.labelled]
    within = (
        known.shape[1] == width == 1 and known.min() <= values.min() <= values.max() <= known.max()
    )
    if within and (values[outcome.labelled] * (known - known.mean())).sum() > 0:
        return Representation(values, values, {})  # already a prediction of the outcome
    design = np.column_stack([np.ones(len(values)), values - values.mean(axis=0)])
    return Representation(values, design @ np.linalg.lstsq(design[outcome.labelled], known)[0], {})
