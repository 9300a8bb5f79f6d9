"""Writing files so that a reader sees the old file or the new one, never a part."""

import os
import uuid
from pathlib import Path

from surrokit.core.runtime.errors import DataError


def file_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"path must be a file's name; got a {type(path).__name__}.")
    return Path(path).expanduser()


def write_atomically(path: Path, content: bytes) -> None:
    if not path.parent.is_dir():
        raise DataError(f"Cannot write {str(path)!r}: the folder {str(path.parent)!r} is missing.")
    if path.is_dir():
        raise DataError(f"Cannot write {str(path)!r}: it is a folder. Give a file's name.")
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        draft.write_bytes(content)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
