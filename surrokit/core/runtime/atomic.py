"""Writing files so that a reader sees the old file or the new one, never a part."""

import errno
import os
import shutil
import stat
import time
import uuid
from functools import partial
from pathlib import Path

from surrokit.core.runtime.errors import DataError

# Windows refuses to replace a file while a reader or a virus scanner has it open.
_WAITS = (0.01, 0.05, 0.15, 0.4)
# How file systems refuse a new file, an owner or a mode.
_REFUSALS = (errno.EACCES, errno.EPERM, errno.EROFS, errno.EINVAL, errno.ENOTSUP, errno.ENOSYS)


def file_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"path must be a file's name; got a {type(path).__name__}.")
    return Path(path).expanduser()


def write_atomically(path: Path, content: bytes) -> None:
    """As with `open`, links are followed and an existing file keeps its mode and owner.

    Where no new file could stand in for the old one, that is written in place: a pipe or device, a
    file with several names, another user's file, or one in a read-only folder.
    """
    target, old = Path(os.path.realpath(path)), _existing(path)
    if old is None and not target.parent.is_dir():
        raise DataError(
            f"Cannot write {str(path)!r}: the folder {str(target.parent)!r} is missing."
        )
    if old is not None and stat.S_ISDIR(old.st_mode):
        raise DataError(f"Cannot write {str(path)!r}: it is a folder. Give a file's name.")
    ordinary = old is None or (
        stat.S_ISREG(old.st_mode) and old.st_nlink <= 1 and os.access(target, os.W_OK)
    )
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        if ordinary and _drafted(draft, target, old, content):
            _replace(draft, target)
        else:
            path.write_bytes(content)
    except OSError as error:
        if error.filename is not None:  # the draft's name would mean nothing to the user
            raise OSError(error.errno, error.strerror, str(path)) from error
        raise
    finally:
        if os.path.lexists(draft):
            draft.unlink()


def _existing(path: Path) -> os.stat_result | None:
    try:
        return path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise DataError(f"Cannot write {str(path)!r}: {error.strerror}.") from error


def _drafted(draft: Path, target: Path, old: os.stat_result | None, content: bytes) -> bool:
    """Whether a draft could be made that is, from the start, as private as the old file."""
    try:
        with open(draft, "xb", opener=partial(os.open, mode=0o600 if old else 0o666)) as file:
            if old is not None:
                new = draft.stat()
                if (new.st_uid, new.st_gid) != (old.st_uid, old.st_gid):
                    os.chown(draft, old.st_uid, old.st_gid)
                shutil.copystat(target, draft)  # with access lists; writing renews the date
            file.write(content)
    except OSError as error:
        if error.errno not in _REFUSALS:
            raise
        return False
    return True


def _replace(draft: Path, target: Path) -> None:
    for wait in _WAITS:
        try:
            return os.replace(draft, target)
        except PermissionError:
            time.sleep(wait)
    os.replace(draft, target)
