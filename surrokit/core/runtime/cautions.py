"""Cautions: their registry, and how they reach the user and the result.

The registry is the folder `core/cautions`. An entry is named by its section of the manual and by
its code. Removing or renaming a code needs an upgrade step. An entry holds:

- `warns`: true, false for a routine note, or "sometimes" if the check decides;
- `message`: a template for `str.format`, or a table of them. What stands in [[double brackets]] is
  about single units, so saved results and reports leave it out;
- `threshold` (a number or a table of them) and the `reason` for it, if the check has one;
- `meaning` and `remedy`, for the manual. They may quote `{threshold}`.
"""

import inspect
import tomllib
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, Literal, Self, TypeVar

import pandas as pd

from surrokit.core.runtime.errors import DataError, as_list, private, split_private, suggestion
from surrokit.core.types import Columns

Item = TypeVar("Item")
OnStep = Callable[[str, int, int], object]
OnWarning = Callable[[str], object]

_PACKAGE = Path(__file__).parents[2]


@dataclass(frozen=True)
class Entry:
    section: str
    warns: bool | Literal["sometimes"]
    meaning: str
    remedy: str
    message: str | dict[str, str] = ""
    threshold: Any = None
    reason: str = ""


@cache
def registry() -> dict[str, Entry]:
    """Every caution, by its code."""
    files = sorted(_PACKAGE.glob("core/cautions/*.toml"))
    sections = [item for file in files for item in tomllib.loads(file.read_text("utf-8")).items()]
    return {code: Entry(name, **one) for name, part in sections for code, one in part.items()}


def threshold(code: str, name: str | None = None) -> Any:
    """A caution's threshold, or the one of this name if it has several."""
    value = registry()[code].threshold
    return value if name is None else value[name]


class Caution(str):
    """A caution's text. Unless it `warns`, it is a routine note."""

    code: str | None
    warns: bool
    without_units: str

    def __new__(cls, code: str | None, text: str, warns: bool = False, bare: str = "") -> Self:
        text, without_units = split_private(text)
        made = super().__new__(cls, text)
        made.code, made.warns, made.without_units = code, warns, bare or without_units
        return made

    @property
    def parts(self) -> tuple[str | None, str, bool, str]:
        """The arguments that make it again."""
        return self.code, str(self), self.warns, self.without_units

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Caution, self.parts


def caution(code: str, variant: str = "", /, *, warn: bool = False, **fields: object) -> Caution:
    """Fill in a caution's message. `warn` decides for one that warns only sometimes."""
    entry = registry()[code]
    template = entry.message if isinstance(entry.message, str) else entry.message[variant]
    pieces = " ".join(template.split()).replace("]]", "[[").split("[[")
    texts = [piece.format(threshold=entry.threshold, **fields) for piece in pieces]
    text = "".join(private(text) if i % 2 else text for i, text in enumerate(texts))
    return Caution(code, text, bool(warn if entry.warns == "sometimes" else entry.warns))


class SurrokitWarning(UserWarning):
    """A caution about the data or the statistics. A result keeps the same text in its `notes`.

    The warning ends with its `code`, by which docs/cautions.md explains it.
    """

    __module__ = "surrokit"

    @property
    def code(self) -> str | None:
        """The caution's short name, by which `sk.monitor(ignore=...)` silences it."""
        return getattr(self.args[0], "code", None) if self.args else None

    def __str__(self) -> str:
        return super().__str__() + f" [{self.code}]" * (self.code is not None)


@dataclass
class _Collector:
    outer: "_Collector | None"
    quiet: bool
    cautions: list[Caution] = field(default_factory=list)
    issued: dict[tuple[str | None, str], object] = field(default_factory=dict)


on_step: ContextVar[OnStep | None] = ContextVar("on_step", default=None)
_on_warning: ContextVar[OnWarning | None] = ContextVar("on_warning", default=None)
_ignored: ContextVar[frozenset[str]] = ContextVar("ignored", default=frozenset())
_collector: ContextVar[_Collector | None] = ContextVar("collector", default=None)


@contextmanager
def _setting(variable: ContextVar[Item], value: Item) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextmanager
def collect(earlier: Iterable[Caution] = (), quiet: bool = False) -> Iterator[list[Caution]]:
    """Gather the `earlier` cautions and all that the block issues, however deep, into a list.

    Those that differ only in the units that they name count as one. The blocks around this one get
    them too, unless it is `quiet`: then they go no further, and raise no warning.
    """
    collector = _Collector(_collector.get(), quiet)
    with _setting(_collector, collector):
        inherit(earlier)
        yield collector.cautions


def _keep(one: Caution, inherited: bool = False) -> bool:
    """Add a caution to the open collectors, and say whether it is news to the user.

    One from earlier data does not stand for a like one about the data that are read now.
    """
    collector, key, mark = _collector.get(), (one.code, one.without_units), object()
    while collector is not None:
        # setdefault looks and claims in one step, which matters as threads share a collector.
        first = (collector.issued.get if inherited else collector.issued.setdefault)(key, mark)
        if first is not mark or one in collector.cautions:
            return False
        collector.cautions.append(one)
        if collector.quiet:
            return False
        collector = collector.outer
    return True


def inherit(cautions: Iterable[Caution]) -> None:
    """Keep cautions that the user has had already, and raise no second warning."""
    for one in cautions:
        _keep(one, inherited=True)


def issue(findings: Caution | Iterable[Item]) -> list[Item]:
    """Keep the cautions among what a check found, and warn of those that do. Returns it all."""
    found: list[Any] = [findings] if isinstance(findings, Caution) else list(findings)
    for one in found:
        if isinstance(one, Caution) and _keep(one) and one.warns:
            _warn(one)
    return found


def _warn(one: Caution) -> None:
    """Raise a SurrokitWarning that points at the user's line, however deep the call."""
    if one.code in _ignored.get():
        return
    if (listener := _on_warning.get()) is not None:
        listener(one)
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and Path(frame.f_code.co_filename).is_relative_to(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(one, SurrokitWarning, stacklevel=level)


def from_reading(cautions: Iterable[Caution]) -> list[Caution]:
    """Those about reading a table or images, which bear on everything made from those data."""
    codes = {code for code, entry in registry().items() if entry.section in ("tables", "images")}
    return [one for one in cautions if one.code in codes]


def attach(frame: pd.DataFrame, cautions: Iterable[Caution]) -> pd.DataFrame:
    """Have a frame carry cautions to the fit that it is given to. They are plain lists without
    the units' names, because pandas writes `attrs` into Parquet files."""
    if rows := [[one.code, one.without_units, one.warns] for one in cautions]:
        frame.attrs["surrokit_cautions"] = rows
    return frame


def cautions_in(frame: object) -> list[Caution]:
    """The cautions that a frame carries, if it is one."""
    attrs = frame.attrs if isinstance(frame, pd.DataFrame | pd.Series) else {}
    return [Caution(*row) for row in attrs.get("surrokit_cautions", ())]


@contextmanager
def monitor(
    *, progress: OnStep | None = None, warning: OnWarning | None = None, ignore: Columns = ()
) -> Iterator[None]:
    """Inside this block, and in this thread only, decide what becomes of progress and warnings.

    Parameters
    ----------
    progress : function
        `progress(description, done, total)` is called before each step, in place of a bar. It may
        raise to stop the fit.
    warning : function
        `warning(text)` gets each SurrokitWarning in place of Python's warnings. `text.code` names
        the caution.
    ignore : str or list of str
        The codes of cautions that are to raise no warning.

    Returns
    -------
    context manager
        Whatever it does with a warning, the caution stays in the result's `notes`.

    References
    ----------
    docs/cautions.md explains every code.

    Examples
    --------
    >>> import surrokit as sk
    >>> tests = sk.datasets.ab_tests(experiments=20, units=10**6).experiments
    >>> with sk.monitor(ignore="few-clusters"):
    ...     proxy = sk.proxy_metric(tests, outcome="outcome", surrogates="s1")
    >>> proxy.codes
    ('few-clusters',)
    """
    codes = frozenset(as_list(ignore))
    for code in codes - registry().keys():
        hint = suggestion(code, registry()) or "A result lists its codes in its codes attribute."
        raise DataError(f"ignore names {code!r}, which is not the code of any caution. {hint}")
    with (
        _setting(on_step, progress or on_step.get()),
        _setting(_on_warning, warning or _on_warning.get()),
        _setting(_ignored, codes | _ignored.get()),
    ):
        yield
