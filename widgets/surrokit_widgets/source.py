"""Python source for the code that views export."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import count, groupby

import numpy as np
import pandas as pd
from IPython.core.getipython import get_ipython

_LENT = "explored_"
_SHORTEST_RUN = 4
_MOST_ITEMS = 1000  # a longer list or dict is data, and is not searched for a result
_CALLED: ContextVar[tuple[tuple[object, str], ...]] = ContextVar("called", default=())


def literal(value: object) -> str:
    """Python source for a user's labels, whatever they hold."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{literal(k)}: {literal(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(_items(value))}]"
    if isinstance(value, tuple):
        return f"({', '.join(map(literal, value))}{',' * (len(value) == 1)})"
    if isinstance(value, pd.Timestamp):
        return f"pd.Timestamp({value.isoformat()!r})"
    if isinstance(value, np.generic):
        return literal(value.item())
    return repr(value)


def _items(values: list[object]) -> Iterator[str]:
    """Whole numbers that follow one another are written as a range."""

    def offset(pair: tuple[int, object]) -> int | None:
        return pair[1] - pair[0] if type(pair[1]) is int else None

    for start, group in groupby(enumerate(values), offset):
        run = list(group)
        if start is None or len(run) < _SHORTEST_RUN:
            yield from (literal(value) for _, value in run)
        else:
            yield f"*range({run[0][1]}, {start + run[-1][0] + 1})"


def arguments(given: Mapping[str, object]) -> str:
    return ", ".join(f"{name}={literal(value)}" for name, value in given.items())


def round_significant(value: float, digits: int) -> float:
    """To this many significant digits."""
    return float(f"{value:.{digits}g}") + 0.0


def rounded_range(values: pd.Series, low: float, high: float) -> tuple[float, float]:
    """The shortest bounds between which the same values lie."""
    inside = values.between(low, high)
    for digits in range(2, 17):
        bounds = round_significant(low, digits), round_significant(high, digits)
        if values.between(*bounds).equals(inside):
            return bounds
    return float(low), float(high)


@contextmanager
def use_name(thing: object, name: str) -> Iterator[None]:
    """Meanwhile `name_of` gives this name for it, for code that defines the name itself."""
    token = _CALLED.set((*_CALLED.get(), (thing, name)))
    try:
        yield
    finally:
        _CALLED.reset(token)


def notebook_name(thing: object) -> str | None:
    """The notebook's variable that holds this very object, or else the item of a dict or list."""
    shell = get_ipython()
    variables = dict(shell.user_ns if shell else {})
    names = [name for name in variables if name.isidentifier() and not name.startswith("_")]
    names = sorted({*names} - {"In", "Out"}, key=lambda n: (n.startswith(_LENT), n != "result", n))
    for name in names:
        if variables[name] is thing:
            return name
    for name in names:
        held = variables[name]
        if type(held) in (dict, list, tuple) and len(held) <= _MOST_ITEMS:
            for key, item in list(held.items() if type(held) is dict else enumerate(held)):
                if item is thing and type(key) in (str, int):
                    return f"{name}[{key!r}]"
    return None


def name_of(thing: object, default: str = "result") -> str:
    """What exported code calls this object. In a notebook that has no name for it, it is given one,
    which `with_imports` owns up to. Outside a notebook it is the `default`."""
    for other, name in reversed(_CALLED.get()):
        if other is thing:
            return name
    if (shell := get_ipython()) is None:
        return default
    if known := notebook_name(thing):
        return known
    name = next(f"{_LENT}{n}" for n in count(1) if f"{_LENT}{n}" not in shell.user_ns)
    shell.user_ns[name] = thing
    return name


def with_imports(lines: list[str]) -> str:
    """The lines as a cell that runs by itself."""
    code = "\n".join(lines)
    modules = {
        "datetime": "datetime",
        "np": "numpy as np",
        "pd": "pandas as pd",
        "sk": "surrokit as sk",
    }
    head = [f"import {name}" for use, name in modules.items() if re.search(rf"\b{use}\.", code)]
    head += [
        f"# The notebook had no name for what was explored, so it is now {name}.\n"
        "# That lasts until the kernel restarts. To keep this code, name it where it is made."
        for name in dict.fromkeys(re.findall(rf"\b{_LENT}\d+", code))
    ]
    return "\n".join([*head, code])
