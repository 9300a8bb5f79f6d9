"""What every embedder shares: batches in bounded memory, progress, the cache and empty images."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin

from surrokit.core.errors import counted, listing, require, warn
from surrokit.core.progress import run_all
from surrokit.core.types import Floats
from surrokit.images.embedding.cache import Cache
from surrokit.images.sources.collection import Images, as_images

_BATCH_IMAGES = 16
_BATCH_BYTES = 32 * 2**20
_MOST_THREADS = 8

Embed = Callable[[Sequence[Floats]], Floats]


class Embedder(TransformerMixin, BaseEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    cache: str | os.PathLike[str] | None

    def transform(self, images: Any) -> Floats:
        """One float32 row for each image. One with no usable pixels gets NaN, and a warning."""
        source = as_images(images)
        features = self._transform(source)
        empty = np.flatnonzero(np.isnan(features[:, 0]))
        if len(empty):
            warn(
                f"No usable pixels in {counted(len(empty), 'image')} (at {listing(empty)}). "
                "Their features are NaN."
            )
        return features

    def _transform(self, images: Images) -> Floats:
        embed, settings = self._prepare(images)
        cache = None if self.cache is None else Cache(self.cache, settings())
        size = _BATCH_IMAGES
        batches = [images[start : start + size] for start in range(0, len(images), size)]
        out, done = np.empty((0, 0), np.float32), 0
        # A core to each batch beats all cores on each image, whose products are too small to share.
        torch = require("torch", "images")
        threads = torch.get_num_threads()
        workers = (
            min(threads, _MOST_THREADS) if len(batches) >= 2 * min(threads, _MOST_THREADS) else 1
        )
        task = _Task(embed, cache, threads // workers)
        try:
            for block in run_all(task, batches, f"Embedding, {size} images a step", workers):
                if not done:
                    out = np.empty((len(images), block.shape[1]), np.float32)
                out[done : done + len(block)] = block
                done += len(block)
        finally:
            torch.set_num_threads(threads)
        return out

    def _stored_settings(self) -> dict[str, Any]:
        """The cache and the device belong to one machine."""
        return {k: v for k, v in self.get_params().items() if k not in ("cache", "device")}

    def _prepare(self, images: Images) -> tuple[Embed, Callable[[], str]]:
        """Check that these images suit. Return a function that embeds a few of them, and one that
        digests all that decides an embedding besides the pixels."""
        raise NotImplementedError


@dataclass(frozen=True)
class _Task:
    embed: Embed
    cache: Cache | None
    threads: int

    def __call__(self, batch: Images) -> Floats:
        import torch

        if torch.get_num_threads() != self.threads:
            torch.set_num_threads(self.threads)
        return np.vstack([self._cached(group) for group in _within_memory(batch)])

    def _cached(self, images: Sequence[Floats]) -> Floats:
        if self.cache is None:
            return self.embed(images)
        entries = [self.cache.entry(image) for image in images]
        rows: list[Any] = [self.cache.read(entry) for entry in entries]
        new = [i for i, row in enumerate(rows) if row is None]
        for i, row in zip(new, self.embed([images[i] for i in new]) if new else [], strict=True):
            self.cache.write(entries[i], row)
            rows[i] = row
        return np.stack(rows)


def _within_memory(batch: Images) -> Iterator[list[Floats]]:
    group: list[Floats] = []
    for image in batch:
        group.append(image)
        if sum(member.nbytes for member in group) > _BATCH_BYTES:
            yield group
            group = []
    if group:
        yield group
