"""The folder that keeps downloads and the charts' script."""

import os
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
