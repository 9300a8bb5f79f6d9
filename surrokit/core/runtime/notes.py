"""The older way to raise cautions, for checks that are not yet on the registry."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from surrokit.core.runtime.cautions import Caution, SurrokitWarning, _warn, collect, issue  # noqa

Note = Caution


def warn(code: str, text: str) -> None:
    issue(Caution(code, text, True))


def warn_of(note: Note) -> None:
    issue(note)


@contextmanager
def warnings_once(say: Callable[[Note], object] = warn_of) -> Iterator[None]:
    with collect(quiet=True) as held:
        yield
    for note in {note.split(" '")[0]: note for note in held[::-1]}.values().__reversed__():
        say(note)


class Notes(list[Caution]):
    def __init__(self, earlier: Iterable[Caution] = (), quiet: bool = False) -> None:
        super().__init__(earlier)
        self._quiet = quiet

    def add(self, code: str, text: str, warn: bool = False) -> None:
        self.keep(Caution(code, text, bool(warn)), warn)

    def warn(self, code: str, text: str) -> None:
        self.add(code, text, True)

    def keep(self, note: Note, warn: bool) -> None:
        if note not in self:
            self.append(note)
            if warn and not self._quiet:
                _warn(note)
