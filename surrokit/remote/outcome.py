"""An outcome as a basis B(Y): class indicators, bin indicators or polynomials."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np

from surrokit.core.inference.display import range_labels
from surrokit.core.inference.influence import Sampling
from surrokit.core.inputs import suspects
from surrokit.core.inputs.labels import as_numbers, is_number, yes_no
from surrokit.core.inputs.table import Table
from surrokit.core.matrices import combinations_of
from surrokit.core.runtime.cautions import caution, issue
from surrokit.core.runtime.errors import DataError, listing, whole_number
from surrokit.core.types import Floats, Ints, Mask

Kind: TypeAlias = Literal["classes", "bins", "sieve"]
Bins: TypeAlias = int | Sequence[float] | None

# A numeric outcome with more values than this is taken to be continuous.
MOST_NUMERIC_CLASSES = 12
_MOST_CLASSES = 40
_HIGHEST_DEGREE = 8


@dataclass(frozen=True, eq=False)
class Outcome:
    """One period's outcome. Arrays are zero for units that are not `labelled`.

    `quantities` names what is averaged, with `observed` holding its values: "" for the mean of a
    lone outcome, its name for one of several, and "name=label" for a class's share.
    """

    kind: Kind
    labelled: Mask
    basis: Floats
    group: Ints  # the class or bin; 0 for the sieve
    group_names: list[str]
    quantities: list[str]
    observed: Floats
    weights: Floats | None = None  # in the link, to undo unequal chances of being labelled

    def weigh(self, sampling: Sampling) -> Sampling:
        """The sampling by which the labelled units count."""
        if self.weights is None:
            return sampling
        return replace(sampling, weights=self.weights * sampling.of(np.arange(len(self.weights))))

    @property
    def regressors(self) -> Floats:
        """(1, B)."""
        return np.column_stack([np.ones(len(self.basis)), self.basis])

    def loadings(self) -> Floats:
        """The quantities on (1, B): exact for classes and the sieve, labelled means for bins."""
        design = self.regressors[self.labelled]
        return np.linalg.solve(design.T @ design, design.T @ self.observed[self.labelled])


@dataclass(frozen=True)
class _Variable:
    """One outcome variable, with the periods end to end."""

    codes: Ints
    labels: list[str]
    values: Floats | None  # None for classes that have no mean
    binned: bool = False


def read_outcomes(
    table: Table,
    names: list[list[str]],
    known: list[Mask],
    rows: Mask,
    bins: Bins,
    degree: int | None,
) -> list[Outcome]:
    """One Outcome for each period's `names`, for `rows`, of which those that are `known` in that
    period are labelled. Periods share their classes or bins."""
    if bins is not None and degree is not None:
        raise DataError(
            "Give bins or degree, not both: they are alternative ways to model a continuous "
            "outcome."
        )
    if degree is not None:
        return _read_polynomials(table, names, known, rows, whole_number("degree", degree, 1))
    labelled = np.concatenate([period[rows] for period in known])
    variables = [list(columns) for columns in zip(*names, strict=True)]
    coded = [_read_variable(table, columns, rows, labelled, bins) for columns in variables]
    joint, inverse = combinations_of([c.codes[labelled] for c in coded])
    if len(joint) > _MOST_CLASSES:
        raise DataError(
            f"The outcome {listing(names[0])} has {len(joint):,} classes, and at most "
            f"{_MOST_CLASSES} can be told apart. Merge some, or use fewer bins."
        )
    group = np.zeros(len(labelled), dtype=int)
    group[labelled] = inverse
    # One set of terms serves both periods of a panel, so it cannot use either column's name.
    quantities = _quantities(coded, names[0] if len(names) == 1 else ["outcome"])
    observed = np.where(labelled[:, None], np.column_stack(list(quantities.values())), 0)
    kind: Kind = "bins" if any(c.binned for c in coded) else "classes"
    outcomes = []
    for columns, part in zip(names, np.split(np.arange(len(group)), len(names)), strict=True):
        parts = [[f"{columns[j]}={coded[j].labels[i]}" for j, i in enumerate(row)] for row in joint]
        basis = (group[part, None] == np.arange(1, len(joint))).astype(float)
        classes = labelled[part], basis, group[part], list(map(", ".join, parts))
        outcomes.append(Outcome(kind, *classes, [*quantities], observed[part]))
    return outcomes


def is_labelled(table: Table, names: list[str]) -> Mask:
    return np.all([table.labels(name, "outcome", False)[0] >= 0 for name in names], axis=0)


def count_values(table: Table, names: list[list[str]]) -> int:
    """The number of values of a lone outcome that may be a quantity, or else 0."""
    labels = as_numbers(
        [v for period in names for v in table.labels(period[0], "outcome", False)[1]]
    )
    named = table.column(names[0][0], "outcome").dtype == "category"
    return len({*labels}) if len(names[0]) == 1 and not named and all(map(is_number, labels)) else 0


def _quantities(coded: list[_Variable], names: list[str]) -> dict[str, Any]:
    means = {
        (str(name) if len(names) > 1 else ""): c.values
        for name, c in zip(names, coded, strict=True)
        if c.values is not None
    }
    shares = {
        f"{name}={label}": c.codes == i
        for name, c in zip(names, coded, strict=True)
        if not c.binned and (c.values is None or len(c.labels) > 2)
        for i, label in enumerate(c.labels)
    }
    return means | shares


def _read_variable(
    table: Table, columns: list[str], rows: Mask, labelled: Mask, bins: Bins
) -> _Variable:
    """One outcome's classes or bins, from its column in each period."""
    read = [table.labels(name, "outcome", False) for name in columns]
    labels = [label for _, seen in read for label in seen]
    offsets = np.cumsum([0, *(len(seen) for _, seen in read)])
    codes = np.concatenate([c[rows] + offsets[i] for i, (c, _) in enumerate(read)])[labelled]
    present = np.unique(codes)
    if (answers := yes_no(labels[i] for i in present)) is not None:
        for i, answer in zip(present, answers, strict=True):
            labels[i] = answer
    else:
        labels = as_numbers(labels)
        _refuse_suspect_labels(columns[0], [labels[i] for i in present])
    numeric = all(is_number(labels[i]) for i in present)
    if numeric or bins is not None:
        values = np.zeros(len(labelled))
        if numeric:
            values[labelled] = [labels[i] for i in codes]
            suspects.refuse_codes(values[labelled], columns[0], "outcome")
        else:
            values = np.concatenate([table.numbers(c, "outcome", False)[rows] for c in columns])
        coded = _code_numbers(columns[0], values, labelled, bins)
    else:
        names = list(dict.fromkeys(str(labels[i]) for i in present))
        place = {name: i for i, name in enumerate(names)}
        full = np.zeros(len(labelled), dtype=int)
        full[labelled] = np.array([place.get(str(label), 0) for label in labels])[codes]
        coded = _Variable(full, names, None)
    if len(coded.labels) < 2:
        raise DataError(
            f"Column {columns[0]!r} (outcome) is {coded.labels[0]} for every labelled unit, so "
            "the other class is empty. Add labelled units with other values of the outcome."
        )
    return coded


def _refuse_suspect_labels(name: str, labels: list[Any]) -> None:
    distinct = list(dict.fromkeys(labels))
    if not all(map(is_number, distinct)):
        suspects.refuse_second_spellings(distinct, name, "outcome")
    suspects.refuse_missing_codes(distinct, name, "outcome")


def _code_numbers(name: str, values: Floats, labelled: Mask, bins: Bins) -> _Variable:
    """Each value as a class, or else the bins that hold a labelled unit."""
    known = values[labelled]
    distinct = np.unique(known)
    if bins is None or len(distinct) <= 2:
        if len(distinct) > MOST_NUMERIC_CLASSES:
            raise DataError(
                f"Column {name!r} (outcome) has {len(distinct):,} different values, so it is "
                "taken as continuous. For several outcomes at once, cut them into steps with "
                "bins=4, or estimate one at a time. For classes, use text."
            )
        return _Variable(np.searchsorted(distinct, values), [f"{v:.12g}" for v in distinct], values)
    cuts = _cut_points(name, known, bins)
    codes = np.searchsorted(cuts, values, side="right")
    used = np.unique(codes[labelled])
    ends = [(known[codes[labelled] == b].min(), known[codes[labelled] == b].max()) for b in used]
    if len(ends) <= len(cuts):
        issue(caution("binned", "empty", warn=True, count=len(ends), name=name))
    low, high = max(ends, key=lambda pair: pair[1] - pair[0])
    issue(
        caution("binned", "plain", name=name, count=len(ends), span=high - low, low=low, high=high)
    )
    labels = range_labels(cuts[used[1:] - 1])
    return _Variable(np.searchsorted(used, codes), labels, values, binned=True)


def _cut_points(name: str, known: Floats, bins: int | Sequence[float]) -> Floats:
    if isinstance(bins, str) or not isinstance(bins, Iterable):
        count = whole_number("bins", bins, 2)
        cuts = np.quantile(known, np.arange(1, count) / count)
        # A heap at the lowest value, such as zero, gets a bin to itself.
        return np.maximum(cuts, known[known > known.min()].min())
    edges = np.array([edge if is_number(edge) else np.nan for edge in bins])
    if edges.size < 3 or not (np.diff(edges) > 0).all():
        raise DataError(
            f"bins must be a number, or three or more edges in increasing order; got {bins!r}."
        )
    if known.min() < edges[0] or known.max() > edges[-1]:
        raise DataError(
            f"The edges in bins run from {edges[0]:g} to {edges[-1]:g}, but {name!r} runs from "
            f"{known.min():g} to {known.max():g}. Widen the outer edges; they may be infinite."
        )
    return edges[1:-1]


def _read_polynomials(
    table: Table, names: list[list[str]], masks: list[Mask], rows: Mask, degree: int
) -> list[Outcome]:
    """Each period's outcome as polynomials that are orthonormal among the labelled units."""
    if len(names[0]) > 1:
        raise DataError("degree takes one outcome. For several continuous outcomes, use bins.")
    outcomes = []
    for (name,), mask in zip(names, masks, strict=True):
        values = np.where(mask, table.numbers(name, "outcome", False), np.nan)[rows]
        labelled = ~np.isnan(values)
        known = values[labelled]
        _refuse_suspect_labels(name, np.unique(known).tolist())
        highest = min(len(np.unique(known)) - 1, _HIGHEST_DEGREE)
        if degree > highest:
            raise DataError(
                f"For {name!r} (outcome), degree can be {highest} at most; got {degree}."
            )
        powers = np.vander((known - known.mean()) / known.std(), degree + 1, increasing=True)
        orthogonal, triangle = np.linalg.qr(powers)
        basis = np.zeros((len(values), degree))
        basis[labelled] = (orthogonal * np.sign(np.diag(triangle)))[:, 1:] * np.sqrt(len(known))
        group, observed = np.zeros(len(values), dtype=int), np.nan_to_num(values)[:, None]
        outcomes.append(Outcome("sieve", labelled, basis, group, [str(name)], [""], observed))
    return outcomes
