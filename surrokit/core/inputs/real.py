"""`sk.real_values`: the one way to say that a suspect value is what it seems."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import TypeVar

from surrokit.core.runtime.errors import DataError, as_list
from surrokit.core.types import Label, Labels

_Result = TypeVar("_Result")
_Pairs = tuple[tuple[Label, Label], ...]
_declared: ContextVar[_Pairs] = ContextVar("real_values", default=())


@contextmanager
def real_values(values: Mapping[str, Labels]) -> Iterator[None]:
    """Inside this block, and in this thread only, take these values as they stand.

    Estimators refuse a value that looks like a code for "missing", a second spelling of a label,
    and names of periods that seem to be out of order. This says that they are meant.

    Parameters
    ----------
    values : dict
        A value or a list of them, by the name of a column. The name of an argument, such as "rsv"
        or "covariates", stands for its array or for all of its columns.

    Returns
    -------
    context manager
        A result that was fitted inside it can be refitted outside it.

    References
    ----------
    docs/files.md says which values are suspect.

    Examples
    --------
    >>> import pandas as pd
    >>> import surrokit as sk
    >>> log = pd.DataFrame({"test": 1, "arm": [0, 0, 0, 1, 1, 1], "spent": [0, 1, 2, 1, 2, 999]})
    >>> roles = {"experiment": "test", "arm": "arm", "control": 0, "metrics": "spent"}
    >>> with sk.real_values({"spent": 999}):
    ...     sk.Experiments.from_units(log, **roles).effects["spent"].round().tolist()
    [333.0]
    """
    if not isinstance(values, Mapping):
        raise DataError(
            f"real_values takes values by their column, as in {{'income': 9999}}; got {values!r}."
        )
    with _also(tuple((name, one) for name, given in values.items() for one in as_list(given))):
        yield


@contextmanager
def _also(pairs: _Pairs) -> Iterator[None]:
    token = _declared.set(_declared.get() + pairs)
    try:
        yield
    finally:
        _declared.reset(token)


def declared_real(name: Label, role: str) -> list[Label]:
    return [value for key, value in _declared.get() if key in (name, role)]


def how_to_declare(name: Label, values: list[Label]) -> str:
    """The words that a refusal ends with."""
    return f"work inside `with sk.real_values({{{name!r}: {values!r}}}):`"


def keeping_real_values(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """For a function that will read the same data again, after the block has ended."""
    return partial(_call, _declared.get(), function)


def _call(pairs: _Pairs, function: Callable[..., _Result], *arguments: object) -> _Result:
    with _also(pairs):
        return function(*arguments)
