"""Files that surrokit writes: replacing one whole or not at all, and the folder for its cache."""

import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from platformdirs import user_cache_dir

from surrokit.core.runtime.errors import DataError


def cache_folder() -> Path:
    return Path(os.environ.get("SURROKIT_CACHE") or user_cache_dir("surrokit")).expanduser()


def make_writable(folder: Path) -> None:
    """Make the folder and try it, so that a fault shows before a long download."""
    folder.mkdir(parents=True, exist_ok=True)
    # Not tempfile, which on Windows takes a refusal for a clash of names, and tries on and on.
    probe = folder / f".{uuid.uuid4().hex}.tmp"
    probe.touch()
    probe.unlink()


@contextmanager
def blame_cache(folder: Path, variable: str = "SURROKIT_CACHE") -> Iterator[None]:
    """Name the cache as the cause of an OSError, in a block that uses no other file or network."""
    try:
        yield
    except OSError as error:
        cause = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror
        raise DataError(
            f"The cache {str(folder)!r} cannot be used: {cause or error}. Set the environment "
            f"variable {variable} to a folder that you can write to."
        ) from error


def file_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"path must be a file's name; got a {type(path).__name__}.")
    return Path(path).expanduser()


def write_atomically(path: Path, content: bytes) -> None:
    """Write a new file, and put it in the old one's place once it is whole.

    A symbolic link is followed, and the mode is kept. Other hard links keep the old content.
    """
    target = Path(os.path.realpath(path))
    try:
        if path.is_fifo() or path.is_char_device():  # a stream holds nothing that could be lost
            path.write_bytes(content)
            return
        if problem := _obstacle(target):
            raise DataError(f"Cannot write {str(path)!r}: {problem}.")
        # Inside a private folder, the draft can have the mode of any new file.
        with tempfile.TemporaryDirectory(prefix=".", dir=target.parent) as folder:
            draft = Path(folder, "draft")
            draft.write_bytes(content)
            if target.exists():
                _copy_permissions(target, draft)
            os.replace(draft, target)
    except OSError as error:  # the draft's name would mean nothing to the user
        raise OSError(error.errno, error.strerror, str(path)) from error


def _obstacle(target: Path) -> str | None:
    if not target.parent.is_dir():
        return f"the folder {str(target.parent)!r} is missing"
    if target.is_dir():
        return "it is a folder. Give a file's name"
    if target.exists() and not os.access(target, os.W_OK):
        return "it is read-only"
    return None


def _copy_permissions(old: Path, new: Path) -> None:
    """Copy the mode with its group, whose members it admits. Only root can keep the owner too."""
    was, now = old.stat(), new.stat()
    if (was.st_uid, was.st_gid) != (now.st_uid, now.st_gid):
        os.chown(new, -1 if os.geteuid() else was.st_uid, was.st_gid)
    if was.st_mode != now.st_mode:
        shutil.copymode(old, new)
