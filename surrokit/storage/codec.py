"""Objects as JSON and a list of arrays. Anything but text, whole numbers, booleans, null and lists
is a JSON object whose key "is" says what it is."""

import datetime
import decimal
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from surrokit.core.runtime.cautions import Caution
from surrokit.core.runtime.errors import DataError
from surrokit.core.types import Label
from surrokit.storage.classes import from_fields, kind_of, to_fields
from surrokit.storage.migrations import migrate

# In order, because a Timestamp is a datetime, and that is a date.
_SCALARS: dict[str, tuple[type, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "float": (float, repr, float),
    "missing": (type(pd.NA), lambda _: None, lambda _: pd.NA),
    "no time": (type(pd.NaT), lambda _: None, lambda _: pd.NaT),
    "timestamp": (pd.Timestamp, pd.Timestamp.isoformat, pd.Timestamp),
    "datetime": (datetime.datetime, datetime.datetime.isoformat, datetime.datetime.fromisoformat),
    "date": (datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "duration": (pd.Timedelta, pd.Timedelta.isoformat, pd.Timedelta),
    "period": (
        pd.Period,
        lambda p: [p.ordinal, p.freqstr],
        lambda p: pd.Period(ordinal=p[0], freq=p[1]),
    ),
    "decimal": (decimal.Decimal, str, decimal.Decimal),
}


class Encoder:
    def __init__(self, units: bool) -> None:
        self.units = units
        self.arrays: list[np.ndarray] = []
        self._places: dict[int, int] = {}  # an array that two parts share is stored once

    def encode(self, value: object, where: str) -> Any:
        """A value as JSON. `where` names the part, for the message if it cannot be stored."""
        value = value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
        if isinstance(value, Caution):
            text = str(value) if self.units else value.without_units
            return {"is": "caution", "value": [value.code, text, value.warns, value.without_units]}
        if (
            value is None
            or isinstance(value, bool | int | str)
            or (isinstance(value, float) and math.isfinite(value))
        ):
            return value
        for name, (kind, write, _) in _SCALARS.items():
            if isinstance(value, kind):
                return {"is": name, "value": write(value)}
        if isinstance(value, np.ndarray):
            return self._array(value, where)
        if isinstance(value, list | tuple | range):
            items = [self.encode(item, where) for item in value]
            return {"is": "tuple", "value": items} if isinstance(value, tuple) else items
        if isinstance(value, Mapping):
            pairs = [
                [self.encode(k, where), self.encode(v, f"{where}[{k!r}]")] for k, v in value.items()
            ]
            return {"is": "dict", "value": pairs}
        if isinstance(value, pd.Index):
            names = self.encode(list(value.names), where)
            return {"is": "index", "names": names, "value": self.encode(value.to_numpy(), where)}
        if isinstance(value, pd.DataFrame):
            parts = [value.index, value.columns, [column.to_numpy() for _, column in value.items()]]
            return {"is": "frame", "value": self.encode(parts, where)}
        return self._object(value, where)

    def _array(self, value: np.ndarray, where: str) -> Any:
        if value.dtype.kind not in "biufMm":
            return {"is": "labels", "value": self.encode(value.tolist(), where)}
        if id(value) not in self._places:
            self._places[id(value)] = len(self.arrays)
            self.arrays.append(value)
        return {"is": "array", "value": self._places[id(value)]}

    def _object(self, value: object, where: str) -> Any:
        kind = kind_of(value)
        if kind is None:
            what = getattr(value, "__name__", None) if callable(value) else None
            what = f"the function {what}" if what else f"a {type(value).__name__}"
            raise DataError(
                f"Cannot save {where}, which is {what}: a saved file holds data, never code. Fit "
                "with a learner or model that surrokit names itself, or save a plain result such "
                "as an effect."
            )
        fields = to_fields(value, kind, self.units)
        parts = {name: self.encode(part, name.strip("_")) for name, part in fields.items()}
        return {"is": kind, "value": parts}


@dataclass(frozen=True)
class Decoder:
    version: int
    array: Callable[[int], np.ndarray]
    note_codes: Mapping[str, str]  # by the text of the note, in files of format 5

    def decode(self, node: object) -> Any:
        if isinstance(node, list):
            return [self.decode(item) for item in node]
        if not isinstance(node, dict):
            return node
        kind, value = node["is"], node["value"]
        if kind in _SCALARS:
            return _SCALARS[kind][2](value)
        if kind == "caution":
            return Caution(*value)
        if kind == "array":
            return self.array(value)
        if "." not in kind:
            return _container(kind, self.decode(value), self.decode(node.get("names")))
        fields = {name: self.decode(part) for name, part in value.items()}
        return from_fields(kind, migrate(kind, fields, self.version, self.note_codes))


def _container(kind: str, parts: list[Any], names: list[Label]) -> object:
    if kind == "index":
        if len(names) > 1:
            return pd.MultiIndex.from_tuples(parts, names=names)
        return pd.Index(parts, name=names[0]).infer_objects()
    if kind == "frame":
        index, names, columns = parts
        frame = pd.DataFrame(dict(enumerate(columns))).infer_objects()
        return frame.set_axis(index).set_axis(names, axis=1)
    if kind == "labels":
        return np.fromiter(parts, dtype=object, count=len(parts))
    return {"tuple": tuple, "dict": dict}[kind](parts)
