"""Errors for users' mistakes, warnings for statistical hazards, and the notes that keep them."""

import difflib
import importlib
import inspect
import json
import numbers
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from types import ModuleType
from typing import Any
from urllib.parse import urlparse
from urllib.request import url2pathname

import numpy as np

from surrokit.core.monitoring import monitor, on_warning

_PACKAGE = Path(__file__).parent.parent


class DataError(ValueError):
    """The data or arguments cannot be used. The message says why, and how to mend them."""

    __module__ = "surrokit"


class SurrokitWarning(UserWarning):
    """A statistical hazard. The result keeps the same text in its `notes`."""

    __module__ = "surrokit"


def warn(text: str) -> None:
    """Raise a SurrokitWarning that points at the user's line, however deep the call."""
    if (listener := on_warning.get()) is not None:
        listener(text)
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and Path(frame.f_code.co_filename).is_relative_to(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, SurrokitWarning, stacklevel=level)


@contextmanager
def warnings_once(say: Callable[[str], object] = warn) -> Iterator[None]:
    """Hold back the block's warnings, and then `say` each of them once.

    Those that open with the same words count as one, since they differ only in their example.
    """
    held: dict[str, str] = {}
    with monitor(warning=lambda text: held.setdefault(text.split(" '")[0], text)):
        yield
    for text in held.values():
        say(text)


class Notes(list[str]):
    """The cautions of one fit, each said once. A `quiet` fit, made only to stand beside the
    user's own, keeps them without warning."""

    def __init__(self, earlier: Iterable[str] = (), quiet: bool = False) -> None:
        super().__init__(earlier)
        self._quiet = quiet

    def add(self, text: str) -> None:
        if text not in self:
            self.append(text)

    def warn(self, text: str) -> None:
        if text not in self:
            self.append(text)
            if not self._quiet:
                warn(text)


def listing(items: Iterable[object], most: int = 5) -> str:
    """The first few items, quoted, for a message."""
    plain = [item.item() if isinstance(item, np.generic) else item for item in items]
    shown = ", ".join(repr(item) for item in plain[:most])
    return shown + (f" and {len(plain) - most:,} more" if len(plain) > most else "")


def suggestion(name: object, names: Iterable[Any]) -> str:
    """A sentence that offers the closest name, or nothing if none is close."""
    plain = {str(known).strip().lower(): known for known in names}
    close = difflib.get_close_matches(str(name).strip().lower(), list(plain), n=1)
    return f"Did you mean {plain[close[0]]!r}?" if close else ""


def counted(count: int | np.integer, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def whole_number(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise DataError(f"{name} must be a whole number of at least {least}; got {value!r}.")
    return int(value)


def number_within(name: str, value: object, low: float, high: float) -> float:
    if not isinstance(value, numbers.Real) or not low <= float(value) <= high:
        wanted = "a finite number" if low <= -1e300 else f"a number from {low:g} to {high:g}"
        raise DataError(f"{name} must be {wanted}; got {value!r}.")
    return float(value)


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise DataError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def one_of(name: str, value: object, allowed: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise DataError(f"{name} must be one of {listing(allowed, 20)}; got {value!r}.")
    return value


def changed(settings: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    unknown = [name for name in changes if name not in settings]
    if unknown:
        raise DataError(
            f"refit cannot change {listing(unknown)}; it can change {listing(settings, 12)}."
        )
    return {**settings, **changes}


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or give the command that installs it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"This needs {module}, which comes with surrokit's '{extra}' extra. "
            f"Install it with: {_install_command(extra)}"
        ) from error


def _install_command(extra: str) -> str:
    # surrokit is on no package index, so its bare name would find nothing or a stranger's package.
    try:
        origin = json.loads(metadata.distribution("surrokit").read_text("direct_url.json") or "{}")
    except metadata.PackageNotFoundError:
        origin = {}
    if "vcs_info" in origin:
        return f'pip install "surrokit[{extra}] @ git+{origin["url"]}"'
    if origin.get("url", "").startswith("file:"):
        return f'pip install "{url2pathname(urlparse(origin["url"]).path)}[{extra}]"'
    return f'pip install ".[{extra}]" (in your copy of the surrokit repository)'
