"""Running an embedder over images: in batches of bounded memory, with progress and a cache.

Any scikit-learn transformer can serve too, pipelines and unions among them.
"""

import hashlib
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.utils.validation import check_is_fitted

from surrokit.core.runtime.cautions import Caution, caution, collect, issue
from surrokit.core.runtime.errors import DataError, listing, tally
from surrokit.core.runtime.files import write_atomically
from surrokit.core.runtime.progress import run_all
from surrokit.core.types import FilePath, Floats, Transformer
from surrokit.images.sources.collection import SCALES_MEND, Images, ImagesLike, as_images, resize
from surrokit.images.sources.encoding import Level, check_scales

_BATCH_BYTES = 32 * 2**20
_CHECKSUM_BYTES = 32
# Scenes on one scale seldom differ so much in brightness. The usual scales do by 255 or more.
OTHER_SCALE = 50


class Job(NamedTuple):
    """How to embed some images. `key` digests all that decides their features but the pixels."""

    embed: Callable[[Sequence[Floats]], Floats]
    key: str
    batch: int
    workers: int  # a core to each batch beats all on each image, whose products are too small
    on_gpu: bool


class Embedded(NamedTuple):
    features: Floats
    gaps: Floats  # for each image, its `_gap_shares`


class Embedder(TransformerMixin, BaseEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    cache: FilePath | None

    def transform(self, images: ImagesLike) -> Floats:
        """Turn images into features.

        Parameters
        ----------
        images : list, array or Images
            Paths, an (n, height, width, bands) array, or chips.

        Returns
        -------
        numpy.ndarray
            One float32 row for each image. An image with no usable pixels gets NaN, and a warning.
        """
        features = self._embed(images).features
        if len(empty := np.flatnonzero(np.isnan(features[:, 0]))):
            issue(caution("empty-images", images=tally(len(empty), "image"), at=listing(empty)))
        return features

    def _embed(self, given: ImagesLike) -> Embedded:
        out, gaps, levels = np.empty((0, 0), np.float32), list[Floats](), list[Level]()
        with collect(), self._start(images := as_images(given)) as job:
            cache = None if self.cache is None else _cache_folder(self.cache, job.key)
            batches = [images[i : i + job.batch] for i in range(0, len(images), job.batch)]
            task, step = partial(_embed_batch, job, cache), f"Embedding, {job.batch} images a step"
            for block in run_all(task, batches, step, job.workers, job.on_gpu):
                features, its_gaps, its_levels, cautions = block
                out = out if gaps else np.empty((len(images), features.shape[1]), np.float32)
                out[len(gaps) : len(gaps) + len(features)] = features
                gaps += its_gaps
                levels += its_levels
                issue(cautions)
        _refuse_mixed_scales(images, levels)
        sizes = [level.size for level in levels if level.size > 0 and images._scales is None]
        if sizes and (expected := self._expected_size(size := float(np.median(sizes)))):
            raise DataError(
                f"These images have values of about {size:.3g}, and {expected}. If they are right "
                "as they are, pass sk.images.Images(images, scale=1)."
            )
        return Embedded(out, np.array(gaps))

    def _start(self, images: Images) -> AbstractContextManager[Job]:
        """Check that these images suit, and share out the cores while they are embedded."""
        raise NotImplementedError

    def _expected_size(self, size: float) -> str | None:
        """What this embedder was set up for, and the mend, if that is far from this size."""
        raise NotImplementedError

    def _stored_settings(self) -> dict[str, Any]:
        """The settings to save. The cache and the device belong to one machine."""
        return {k: v for k, v in self.get_params().items() if k not in ("cache", "device")}


def _embed_batch(
    job: Job, cache: Path | None, batch: Images
) -> tuple[Floats, list[Floats], list[Level], list[Caution]]:
    """A batch's features, gaps and levels, and the cautions that a worker could not raise."""
    features, gaps, levels = [], list[Floats](), list[Level]()
    with collect(quiet=True) as cautions:
        for group in _memory_groups(batch):
            features.append(job.embed(group) if cache is None else _embed_cached(job, cache, group))
            gaps += map(_gap_shares, group)
            # Eight-bit images cannot differ in scale, so one speaks for all.
            probed = group[:1] if batch._format.eight_bit else group
            levels += [*map(Level.of, probed)] * (len(group) // len(probed))
    return np.vstack(features), gaps, levels, cautions


def _gap_shares(image: Floats) -> Floats:
    """The share that is missing of each ninth of an image, and then of each band."""
    if not (missing := np.isnan(image)).any():
        return np.zeros(9 + image.shape[2])
    ninths = resize(missing, 24, 24).reshape(3, 8, 3, -1).mean(axis=(1, 3))
    return np.r_[ninths.ravel(), missing.mean(axis=(0, 1))]


def _refuse_mixed_scales(images: Images, levels: Iterable[Level]) -> None:
    if images._scales is None and not images._format.eight_bit:
        names = [images._name(i) for i in range(len(images))]
        check_scales(list(levels), names, SCALES_MEND, images._format.bands)


def _memory_groups(batch: Images) -> Iterator[list[Floats]]:
    group: list[Floats] = []
    for image in batch:
        group.append(image)
        if sum(member.nbytes for member in group) > _BATCH_BYTES:
            yield group
            group = []
    if group:
        yield group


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


def _cache_folder(cache: FilePath, key: str) -> Path:
    folder = Path(cache).expanduser() / key
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise DataError(
            f"cache={os.fspath(cache)!r} cannot be used as a folder: {error.strerror}."
        ) from error
    return folder


def _embed_cached(job: Job, folder: Path, images: Sequence[Floats]) -> Floats:
    """Embed the images that have no file in the folder yet, so that an interrupted run resumes.

    The key is the pixels themselves: a renamed file is found, and an edited one is not. An entry is
    float32 values and their SHA-256, which rejects what a power cut or a partial copy leaves.
    """
    entries = [folder / name[:2] / name[2:] for name in map(digest, images)]
    rows: list[Any] = [_read_entry(entry) for entry in entries]
    if new := [i for i, row in enumerate(rows) if row is None]:
        for i, row in zip(new, job.embed([images[i] for i in new]), strict=True):
            _write_entry(entries[i], row.astype("<f4").tobytes())
            rows[i] = row
    return np.stack(rows)


def _read_entry(entry: Path) -> Floats | None:
    try:
        content = entry.read_bytes()
    except OSError:
        return None
    values, checksum = content[:-_CHECKSUM_BYTES], content[-_CHECKSUM_BYTES:]
    return np.frombuffer(values, "<f4") if hashlib.sha256(values).digest() == checksum else None


def _write_entry(entry: Path, values: bytes) -> None:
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


def embed_with(embedder: Transformer, images: Images) -> Embedded:
    """Embed images with any transformer. A copy is fitted if it is not."""
    if isinstance(embedder, Embedder):
        fitted = embedder if _looks_fitted(embedder) else clone(embedder).fit(images)
        return fitted._embed(images)
    given: Any = images
    if not _takes_images(embedder):
        given = list(images)
        if len({array.shape for array in given}) > 1:
            raise DataError(
                "The images differ in size, and this embedder needs them in one array. Resize "
                "them, or start with sk.images.Mosaiks or sk.images.Backbone."
            )
        given = np.stack(given)
        _refuse_mixed_scales(images, map(Level.of, given))
    gaps = np.array([*map(_gap_shares, given)])
    try:
        with collect():
            if not _is_fitted(embedder, given):
                embedder = clone(embedder, safe=False)
                embedder.fit(given)  # type: ignore[attr-defined]
            output = embedder.transform(given)
    except ValueError as error:
        if "NaN" not in str(error) or not gaps.any():
            raise
        raise DataError(
            "A step of the embedder cannot take NaN, but pixels are missing in "
            f"{tally(gaps.any(axis=1).sum(), 'image')} ({(gaps == 1).all(axis=1).sum():,} of them "
            "empty). Leave out those units, or put a SimpleImputer before that step."
        ) from error
    features = np.asarray(output.toarray() if sparse.issparse(output) else output)
    if features.ndim != 2 or len(features) != len(images):
        raise DataError(
            f"embedder must give a row of features for each of the {len(images):,} images; it "
            f"gave the shape {features.shape}."
        )
    return Embedded(features, gaps)


def _takes_images(step: object) -> bool:
    """Whether only our embedders would see the images. They need the bands' names and the type of
    the values, which a stacked array has lost."""
    if isinstance(step, Pipeline):
        active = [part for _, part in step.steps if part not in (None, "passthrough")]
        return bool(active) and _takes_images(active[0])
    if isinstance(step, FeatureUnion):
        return all(part == "drop" or _takes_images(part) for _, part in step.transformer_list)
    return isinstance(step, Embedder)


def _is_fitted(embedder: Transformer, images: Images | Floats) -> bool:
    """Whether every step is fitted. A pipeline answers for its last step alone, and another that
    looks unfitted may just have nothing to learn, which only a trial can tell."""
    if not _looks_fitted(embedder):
        return False
    parts = embedder.get_params().values() if isinstance(embedder, BaseEstimator) else ()
    if all(_looks_fitted(part) for part in parts if isinstance(part, BaseEstimator)):
        return True
    try:
        with collect(quiet=True):
            embedder.transform(images[:2])
    except (ValueError, AttributeError):
        return False
    return True


def _looks_fitted(step: object) -> bool:
    if not hasattr(step, "fit"):
        return True
    if not hasattr(step, "__sklearn_tags__"):  # check_is_fitted would fail for want of them
        return any(name.endswith("_") and not name.startswith("__") for name in vars(step))
    try:
        check_is_fitted(step)
    except NotFittedError:
        return False
    return True
