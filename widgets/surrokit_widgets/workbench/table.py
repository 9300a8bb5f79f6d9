"""What the workbench knows of a table's columns, to offer them and to guess their roles."""

import re
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import pandas as pd

from surrokit_widgets.source import literal
from surrokit_widgets.workbench.script import Code

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+")


def words(name: object) -> list[str]:
    """Of "village_id", "villageId" and "Village ID" alike."""
    return [word.lower() for word in _WORD.findall(str(name))]


def match_names(cues: str, names: Iterable[Any]) -> list[Any]:
    """The names that hold one of these words, the best first.

    Earlier cues and shorter names are better. A single letter must be the whole name.
    """
    ranks = {}
    for name in names:
        parts = words(name)
        for rank, cue in enumerate(cues.split()):
            if (parts == [cue]) if len(cue) == 1 else (cue in parts or f"{cue}s" in parts):
                ranks[name] = rank, len(parts)
                break
    return sorted(ranks, key=ranks.__getitem__)


def first(*guesses: Iterable[Any]) -> Any:
    return next((guess for group in guesses for guess in group), None)


class Table:
    """A frame, with the `variable` that holds it in the script."""

    def __init__(self, frame: pd.DataFrame, variable: Code) -> None:
        self.frame, self.variable = frame, variable
        self.shapes = [name for name, kind in frame.dtypes.items() if kind.name == "geometry"]
        self.names: list[str] = [name for name in frame.columns if name not in self.shapes]
        self.numbers = [name for name in self.names if frame.dtypes[name].kind in "biuf"]
        self._distinct: dict[str, Any] = {}

    def column(self, name: str) -> Code:
        return Code(f"{self.variable}[{literal(name)}]")

    def count(self, name: str) -> int:
        """Of different values."""
        return len(self._values(name))

    def levels(self, name: str | None, most: int = 300) -> list[Any]:
        """The different values, if they are few enough to offer and can be written in code."""
        if name is None or self.count(name) > most:
            return []
        values = [
            int(value) if isinstance(value, float) and value.is_integer() else value
            for value in self._values(name).tolist()
        ]
        if not all(isinstance(value, str | int | float | pd.Timestamp) for value in values):
            return []
        return sorted(
            values, key=lambda value: (type(value) is str, type(value) is pd.Timestamp, value)
        )

    def binary(self, names: Iterable[str]) -> list[str]:
        return [name for name in names if self.count(name) == 2]

    def grouping_columns(self, names: Iterable[str]) -> list[str]:
        """Those that put the rows in groups."""
        return [name for name in names if 1 < self.count(name) < self.frame[name].count()]

    def incomplete(self, names: Iterable[str]) -> list[str]:
        return [name for name in names if self.frame[name].hasnans]

    def identifies(self, *names: str | None) -> bool:
        """Whether no two rows are alike in these columns."""
        return None not in names and not self.frame.duplicated(list(names)).any()

    def family(self, among: Iterable[str]) -> list[str]:
        """The largest set of columns that differ only by their numbers, as x1, x2 and x3 do."""
        families = defaultdict(list)
        for name in among:
            families[re.sub(r"\d+", "0", name)].append(name)
        return max((names for names in families.values() if len(names) > 1), key=len, default=[])

    def _values(self, name: str) -> Any:
        if name not in self._distinct:
            column = self.frame[name].dropna()
            try:
                self._distinct[name] = column.drop_duplicates()
            except TypeError:  # lists, which the estimators refuse by name
                self._distinct[name] = column
        return self._distinct[name]
