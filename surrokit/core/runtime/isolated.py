"""Calling native code that may abort, in a process of its own that stays for the next call.

That process runs this file as a script, so it imports only the standard library.
"""

import atexit
import os
import pickle
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import IO, TypeVar, cast

Result = TypeVar("Result")


class Aborted(RuntimeError):
    """The process could not start, or died. The message is the first thing that it said."""


class _Process:
    def __init__(self) -> None:
        self._said = tempfile.TemporaryFile()  # noqa: SIM115
        self.child = subprocess.Popen(
            [sys.executable or "", "-P", __file__, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._said,
            start_new_session=True,  # out of reach of an interrupt that is meant for a fit
        )
        self._calls = cast(IO[bytes], self.child.stdin)
        self._answers = cast(IO[bytes], self.child.stdout)

    def ask(self, call: bytes) -> tuple[object, Exception | None]:
        start = self._said.seek(0, os.SEEK_END)
        try:
            self._calls.write(call)
            self._calls.flush()
            return pickle.load(self._answers)
        except (OSError, EOFError, pickle.UnpicklingError) as error:
            self._said.seek(start)
            lines = self._said.read(4096).decode(errors="replace").splitlines()
            words = (text for line in lines if (text := line.strip("#. ")))
            raise Aborted(next(words, "it gave no reason")) from error

    def close(self) -> None:
        self.child.kill()
        self.child.wait()
        for file in (self._calls, self._answers, self._said):
            with suppress(OSError):
                file.close()


# By the id of the process that owns them, since a fork must share neither with its parent.
_processes: dict[int, _Process] = {}
_locks: dict[int, threading.Lock] = {}


def isolated(call: Callable[[], Result]) -> Result:
    """What `call` returns or raises in the other process. It must be fit to pickle."""
    owner, sent = os.getpid(), pickle.dumps(call)
    with _locks.setdefault(owner, threading.Lock()):
        if owner not in _processes or _processes[owner].child.poll() is not None:
            _stop()
            try:
                _processes[owner] = _Process()
            except OSError as error:
                raise Aborted(f"no process could be started: {error}") from error
        try:
            result, failure = _processes[owner].ask(sent)
        except BaseException:  # after an interrupt, its late answer would pass for the next one
            _stop()
            raise
    if failure is not None:
        raise failure
    return cast(Result, result)


@atexit.register
def _stop() -> None:
    if (process := _processes.pop(os.getpid(), None)) is not None:
        process.close()


def _serve() -> None:
    sys.path[:] = sys.argv[1:]
    if sys.platform != "win32":
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a library prints must not be read as an answer
    while True:
        try:
            call = pickle.load(sys.stdin.buffer)
        except EOFError:
            return
        answer: tuple[object, Exception | None]
        try:
            answer = call(), None
        except Exception as error:  # noqa: BLE001
            answer = None, error
        answers.write(pickle.dumps(answer))
        answers.flush()


if __name__ == "__main__":
    _serve()
