"""Finding a public file: in SURROKIT_DATA, then in the cache, and only then on the network."""

import hashlib
import io
import os
from dataclasses import dataclass
from pathlib import Path

import requests
from tqdm.auto import tqdm

from surrokit.core.runtime import downloads
from surrokit.core.runtime.atomic import write_atomically
from surrokit.core.runtime.cache import blaming_cache, cache_folder, make_writable
from surrokit.core.runtime.errors import DataError


@dataclass(frozen=True)
class Source:
    name: str
    url: str
    checksum: str  # "sha256:..." or "md5:..."

    def matches(self, content: bytes) -> bool:
        algorithm, expected = self.checksum.split(":")
        return hashlib.new(algorithm, content, usedforsecurity=False).hexdigest() == expected


def folders() -> list[Path]:
    """Where to look, the cache last."""
    data = os.environ.get("SURROKIT_DATA")
    return [Path(data).expanduser(), cache_folder()] if data else [cache_folder()]


def fetch(source: Source) -> Path:
    *local, cache = folders()
    for path in (folder / source.name for folder in local):
        if path.is_file():
            if not source.matches(path.read_bytes()):
                raise DataError(
                    f"{str(path)!r} is not the published file: its checksum differs. Replace it "
                    f"with {source.url}, or remove it to have it downloaded."
                )
            return path
    target = cache.absolute() / source.name
    with blaming_cache(cache):
        if target.is_file() and source.matches(target.read_bytes()):
            return target
        make_writable(target.parent)
    try:
        content = downloads.with_retries(source.url, lambda: _download(source))
    except downloads.DownloadError as error:
        raise DataError(
            f"Could not download {source.name} ({error}). Save {source.url} under that name in a "
            "folder, and set the environment variable SURROKIT_DATA to the folder."
        ) from error
    if not source.matches(content):
        page = content[:200].lstrip().lower().startswith((b"<!doctype html", b"<html"))
        raise DataError(
            f"What {source.url} sent is not the published {source.name}: its checksum differs. "
            + "It is a web page, such as a proxy's or a network's page for signing in. " * page
            + "Nothing was kept. Try again later."
        )
    with blaming_cache(cache):
        write_atomically(target, content)
    return target


def _download(source: Source) -> bytes:
    with requests.get(source.url, stream=True, timeout=downloads.TIMEOUT) as response:
        response.raise_for_status()
        size, content = response.headers.get("Content-Length", ""), io.BytesIO()
        total = int(size) if size.isdecimal() else None
        with tqdm(desc=source.name, total=total, unit="B", unit_scale=True, leave=False) as bar:
            for chunk in response.iter_content(2**16):
                bar.update(content.write(chunk))
    return content.getvalue()
