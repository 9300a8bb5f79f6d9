"""Columns of numbers, yes/no or categories as a matrix, coded the same way for any later table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd

from surrokit.core.inputs.labels import numbers_in, usual_control, yes_no
from surrokit.core.inputs.suspects import screen_labels
from surrokit.core.inputs.table import Table
from surrokit.core.runtime.errors import DataError, listing
from surrokit.core.types import Floats, Ints, Label

MOST_LEVELS = 200
# The level that means no treatment: one for all columns, or one for each.
Control: TypeAlias = Label | Mapping[str, Label]


@dataclass(frozen=True)
class Variable:
    """A number (`levels` is None), or a category with an indicator for all levels but the first."""

    name: str
    levels: tuple[Any, ...] | None = None
    yes_no: bool = False

    @property
    def labels(self) -> list[str]:
        if self.levels is None:
            return [str(self.name)]
        return [f"{self.name}={level}" for level in self.levels[1:]]

    def read(self, table: Table, role: str) -> Floats:
        """The variable's columns, with NaN for gaps. They may be the user's own array."""
        if self.yes_no:
            return table.binary(self.name, role, False)[:, None]
        if self.levels is None:
            return table.numbers(self.name, role, False, copy=False)[:, None]
        codes, labels = table.labels(self.name, role, needed=False)
        # A file whose codes happen to have no leading zero gives them as numbers.
        coded = {int(v): v for v in self.levels if isinstance(v, str) and v.isdecimal()}
        labels = [label if label in self.levels else coded.get(label, label) for label in labels]
        unknown = [label for label in labels if label not in self.levels]
        if unknown:
            raise DataError(
                f"Column {self.name!r} ({role}) holds {listing(unknown)}, which the fit never "
                "saw. Recode them or leave those rows out. The fit's levels are "
                f"{listing(self.levels, 12)}."
            )
        indicators = np.eye(len(self.levels))[[self.levels.index(label) for label in labels], 1:]
        return np.vstack([indicators, np.full(len(self.levels) - 1, np.nan)])[codes]

    def values(self, coded: Floats) -> Any:
        """Turn the variable's columns back into what the user would write."""
        if self.levels is None:
            return coded[:, 0]
        position = (np.nan_to_num(coded) @ np.arange(1, len(self.levels))).astype(int)
        return np.array(self.levels, dtype=object)[position]


@dataclass(frozen=True)
class Encoding:
    role: str
    variables: tuple[Variable, ...]

    @classmethod
    def of(cls, table: Table, names: Sequence[str], role: str, control: Control = None) -> Self:
        """Learn the coding. `control` is the reference level: one, or one for each name."""
        chosen = _controls(table, names, role, control)
        return cls(role, tuple(_variable_for(table, n, role, chosen.get(n)) for n in names))

    @property
    def names(self) -> list[str]:
        return [variable.name for variable in self.variables]

    @property
    def labels(self) -> list[str]:
        return [label for variable in self.variables for label in variable.labels]

    @property
    def sources(self) -> list[str]:
        """The column behind each column of the matrix."""
        return [variable.name for variable in self.variables for _ in variable.labels]

    def read(self, table: Table, complete: bool = False, order: Ints | None = None) -> Floats:
        """The table as a matrix, with its rows in this `order` if one is given."""
        matrix, start = np.empty((len(table), len(self.labels)), order="F"), 0
        for variable in self.variables:
            block = variable.read(table, self.role)
            if complete:
                table.refuse_missing(np.isnan(block.sum(axis=1)), variable.name, self.role)
            for column in block.T:
                if order is None:
                    matrix[:, start] = column
                else:  # mode="raise" would copy once more
                    column.take(order, out=matrix[:, start], mode="wrap")
                start += 1
        return matrix

    def columns(self, matrix: Floats, suffix: str = "") -> dict[Any, Any]:
        """The matrix as the user's columns again."""
        ends = np.cumsum([0, *(len(variable.labels) for variable in self.variables)])
        return {
            (f"{v.name}{suffix}" if suffix else v.name): v.values(matrix[:, ends[i] : ends[i + 1]])
            for i, v in enumerate(self.variables)
        }


def _controls(table: Table, names: Sequence[str], role: str, control: Control) -> dict[str, Label]:
    """The control by column. One label is meant for all columns of text, and for those of numbers
    that hold it among few values. Among several, 0 means for numbers what it does anyway."""
    if isinstance(control, Mapping):
        if strays := [name for name in control if name not in names]:
            raise DataError(f"control names {listing(strays)}, which is not among the {role}.")
        return dict(control)
    if control is None or len(names) == 1:
        return dict.fromkeys(names, control)
    meant = []
    for name in names:
        levels = table.labels(name, role, needed=False)[1]
        holds_it = control != 0 and control in levels and len(levels) <= MOST_LEVELS
        if holds_it or table.column(name, role).dtype.kind not in "biuf":
            meant.append(name)
    if names and not meant and control != 0:
        raise DataError(
            f"control is {control!r}, but none of {listing(names)} is a categorical column with "
            f"that level. Name its column, as in control={{{names[0]!r}: {control!r}}}, or leave "
            "control out."
        )
    return dict.fromkeys(meant, control)


def _variable_for(table: Table, name: str, role: str, control: Label) -> Variable:
    column = table.column(name, role)
    is_category = isinstance(column.dtype, pd.CategoricalDtype)
    if column.dtype.kind in "biufmMc" and not is_category and control is None:
        return Variable(name)
    levels = table.labels(name, role, needed=False)[1]
    if control is None and yes_no(levels) is not None:
        return Variable(name, yes_no=True)
    # Text among numbers is a slip, not a category, and `numbers` will say so.
    numeric = numbers_in(levels).notna()
    if control is None and not is_category and (numeric.all() or numeric.sum() > 4):
        return Variable(name)
    screen_labels(levels, name, role, control)
    if len(levels) > MOST_LEVELS:
        raise DataError(
            f"Column {name!r} ({role}) has {len(levels):,} different labels, too many for a "
            "category. Merge labels, or if they are quantities, store them as numbers under "
            "a name unlike an identifier's."
        )
    control = usual_control(levels) if control is None else control
    if control not in levels:
        raise DataError(f"control is {control!r}, but column {name!r} holds {listing(levels, 12)}.")
    return Variable(name, (levels[levels.index(control)], *(v for v in levels if v != control)))
