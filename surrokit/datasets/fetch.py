"""Finding a public file: in SURROKIT_DATA, then in the cache, and only then on the network."""

import os
from dataclasses import dataclass
from pathlib import Path

import pooch

from surrokit.core.runtime.errors import DataError


@dataclass(frozen=True)
class Source:
    name: str
    url: str
    checksum: str  # "sha256:..." or "md5:..."


def folders() -> list[Path]:
    """Where to look, the cache last."""
    cache = os.environ.get("SURROKIT_CACHE") or pooch.os_cache("surrokit")
    return [Path(f).expanduser() for f in (os.environ.get("SURROKIT_DATA"), cache) if f]


def fetch(source: Source) -> Path:
    *local, cache = folders()
    algorithm, expected = source.checksum.split(":")
    for path in (folder / source.name for folder in local):
        if path.is_file():
            if pooch.file_hash(str(path), algorithm) != expected:
                raise DataError(
                    f"{str(path)!r} is not the published file: its checksum differs. Replace it "
                    f"with {source.url}, or remove it to have it downloaded."
                )
            return path
    try:
        target = cache / source.name
        return Path(
            pooch.retrieve(
                source.url, source.checksum, target.name, target.parent, progressbar=True
            )
        )
    except ValueError as error:
        raise DataError(
            f"What {source.url} sent is not the published {source.name}: its checksum differs. "
            "Nothing was kept. Try again later."
        ) from error
    except OSError as error:
        raise DataError(
            f"Could not download {source.name} ({type(error).__name__}). Save {source.url} under "
            "that name in a folder, and set the environment variable SURROKIT_DATA to the folder."
        ) from error
