"""Embeddings kept on disk, one file for each image, so that an interrupted run resumes."""

import hashlib
import os
from pathlib import Path

import numpy as np

from surrokit.core.runtime.atomic import write_atomically
from surrokit.core.runtime.errors import DataError
from surrokit.core.types import FilePath, Floats

_CHECKSUM_BYTES = 32


def digest(*parts: object) -> str:
    """A name for these settings and arrays that changes whenever any of them does."""
    hashed = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            hashed.update(f"{part.shape}{part.dtype}".encode())
            hashed.update(part.tobytes())
        else:
            hashed.update(repr(part).encode())
    return hashed.hexdigest()[:32]


class Cache:
    """Keyed on the pixels themselves: a renamed file is found, and an edited one is not.

    An entry is float32 values followed by their SHA-256. Writes are atomic, and the checksum
    also rejects what a power cut or a partial copy leaves.
    """

    def __init__(self, folder: FilePath, settings: str) -> None:
        self._folder = Path(folder).expanduser() / settings
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise DataError(
                f"cache={os.fspath(folder)!r} cannot be used as a folder: {error.strerror}."
            ) from error

    def entry(self, image: Floats) -> Path:
        name = digest(image)
        return self._folder / name[:2] / name[2:]

    @staticmethod
    def read(entry: Path) -> Floats | None:
        try:
            content = entry.read_bytes()
        except OSError:
            return None
        values, checksum = content[:-_CHECKSUM_BYTES], content[-_CHECKSUM_BYTES:]
        whole = hashlib.sha256(values).digest() == checksum
        return np.frombuffer(values, "<f4") if whole else None

    @staticmethod
    def write(entry: Path, embedding: Floats) -> None:
        values = embedding.astype("<f4").tobytes()
        try:
            entry.parent.mkdir(exist_ok=True)
            write_atomically(entry, values + hashlib.sha256(values).digest())
        except OSError as error:
            # Windows cannot replace an entry that another thread, with the same image, has open.
            if not os.path.exists(entry):
                raise DataError(
                    f"The cache {str(entry.parents[2])!r} cannot be written: {error.strerror}. "
                    "Give another folder as cache, or leave it out."
                ) from error
