"""Cautions: the notes that a result keeps, and the warnings that call attention to some of them."""

import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

from surrokit.core.runtime.errors import split_private
from surrokit.core.runtime.monitoring import ignored_codes, monitor, on_warning

_PACKAGE = Path(__file__).parents[2]


class Note(str):
    """A caution's text, with its `code`. Results show users the plain text."""

    code: str | None
    without_units: str

    def __new__(cls, code: str | None, text: str, without_units: str | None = None) -> Self:
        text, redacted = split_private(text)
        note = super().__new__(cls, text)
        note.code, note.without_units = code, without_units or redacted
        return note

    def __reduce__(self) -> tuple[type, tuple[str | None, str, str]]:
        return Note, (self.code, str(self), self.without_units)


class SurrokitWarning(UserWarning):
    """A caution about the data or the statistics. A result keeps the same text in its `notes`.

    docs/cautions.md explains each one by its `code`.
    """

    __module__ = "surrokit"

    @property
    def code(self) -> str | None:
        """The caution's short name, by which `sk.monitor(ignore=...)` silences it."""
        return getattr(self.args[0], "code", None) if self.args else None


def warn(code: str, text: str) -> None:
    """Warn of something that no result keeps."""
    warn_of(Note(code, text))


def warn_of(note: Note) -> None:
    """Raise a SurrokitWarning that points at the user's line, however deep the call."""
    if note.code in ignored_codes.get():
        return
    if (listener := on_warning.get()) is not None:
        listener(note)
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and Path(frame.f_code.co_filename).is_relative_to(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(note, SurrokitWarning, stacklevel=level)


@contextmanager
def warnings_once(say: Callable[[Note], object] = warn_of) -> Iterator[None]:
    """Hold back the block's warnings, ignored or not, and then `say` each of them once.

    Those that open with the same words count as one, since they differ only in their example.
    """
    held: dict[str, Any] = {}
    ignoring = ignored_codes.set(frozenset())
    try:
        with monitor(warning=lambda note: held.setdefault(note.split(" '")[0], note)):
            yield
    finally:
        ignored_codes.reset(ignoring)
    for note in held.values():
        say(note)


class Notes(list[str]):
    """The cautions of one fit, each said once. A `quiet` fit, made only to stand beside the
    user's own, keeps them without warning."""

    def __init__(self, earlier: Iterable[str] = (), quiet: bool = False) -> None:
        super().__init__(earlier)
        self._quiet = quiet

    def add(self, code: str, text: str, warn: bool = False) -> None:
        self.keep(Note(code, text), warn)

    def warn(self, code: str, text: str) -> None:
        self.keep(Note(code, text), warn=True)

    def keep(self, note: Note, warn: bool) -> None:
        if note not in self:
            self.append(note)
            if warn and not self._quiet:
                warn_of(note)
