"""Objects as JSON and a list of arrays. Anything but text, whole numbers, booleans, null and lists
is a JSON object whose key "is" says what it is."""

import dataclasses
import datetime
import decimal
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from surrokit.core.errors import DataError
from surrokit.files.kinds import class_of, kind_of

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
_FITTED = ("filters_", "biases_", "band_means_", "band_names_")


class Encoder:
    def __init__(self, units: bool) -> None:
        self.units = units
        self.arrays: list[np.ndarray] = []
        self._places: dict[int, int] = {}  # an array that two parts share is stored once

    def encode(self, value: Any, where: str) -> Any:
        """`where` names the part, for the message if it cannot be stored."""
        value = value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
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
            return {
                "is": "dict",
                "value": [
                    [self.encode(k, where), self.encode(v, f"{where}[{k!r}]")]
                    for k, v in value.items()
                ],
            }
        if isinstance(value, pd.Index):
            return {
                "is": "index",
                "names": self.encode(list(value.names), where),
                "value": self.encode(value.to_numpy(), where),
            }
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

    def _object(self, value: Any, where: str) -> Any:
        kind = kind_of(value)
        if kind is None:
            what = getattr(value, "__name__", None) if callable(value) else None
            what = f"the function {what}" if what else f"a {type(value).__name__}"
            raise DataError(
                f"Cannot save {where}, which is {what}: a saved file holds data, never code. Fit "
                "with a learner or model that surrokit names itself, or save a plain result such "
                "as an effect."
            )
        value = value._to_store(self.units) if hasattr(value, "_to_store") else value
        if dataclasses.is_dataclass(value):
            fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        else:
            fields = value._stored_settings() | {
                name: vars(value)[name] for name in _FITTED if name in vars(value)
            }
        return {
            "is": kind,
            "value": {name: self.encode(part, name.strip("_")) for name, part in fields.items()},
        }


def decode(node: Any, array: Callable[[int], np.ndarray]) -> Any:
    if isinstance(node, list):
        return [decode(item, array) for item in node]
    if not isinstance(node, dict):
        return node
    kind, value = node["is"], node["value"]
    if kind in _SCALARS:
        return _SCALARS[kind][2](value)
    if kind == "array":
        return array(value)
    if "." in kind:
        fields = {name: decode(part, array) for name, part in value.items()}
        fitted = {name: fields.pop(name) for name in _FITTED if name in fields}
        made = class_of(kind)(**fields)
        vars(made).update(fitted)
        return made
    parts = decode(value, array)
    if kind == "index":
        names = decode(node["names"], array)
        return (
            pd.MultiIndex.from_tuples(parts, names=names)
            if len(names) > 1
            else pd.Index(parts, name=names[0]).infer_objects()
        )
    if kind == "frame":
        index, names, columns = parts
        return (
            pd.DataFrame(dict(enumerate(columns)))
            .infer_objects()
            .set_axis(index)
            .set_axis(names, axis=1)
        )
    if kind == "labels":
        return np.fromiter(parts, dtype=object, count=len(parts))
    return {"tuple": tuple, "dict": dict}[kind](parts)
