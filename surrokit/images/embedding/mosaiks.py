"""Random convolutional features (MOSAIKS; Rolf et al. 2021)."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from joblib import cpu_count
from numpy.lib.stride_tricks import sliding_window_view
from threadpoolctl import ThreadpoolController

from surrokit.core.errors import DataError, require, warn, warnings_once, whole_number
from surrokit.core.limits import within
from surrokit.core.types import Floats, Mask
from surrokit.images.embedding.cache import digest
from surrokit.images.embedding.embedder import MOST_THREADS, Embed, Embedder
from surrokit.images.sources.collection import Images, as_images
from surrokit.images.sources.names import band_order

if TYPE_CHECKING:
    import torch

_SAMPLED_IMAGES = 400
_SAMPLED_PATCHES = 20_000
# Added to the variances of standardised patches, so that whitening does not blow up pure noise.
_WHITENING_FLOOR = 1e-3
# On the processor, a product of 128 positions by 64 filters is small enough for BLAS to do without
# repacking, and a tile of such products stays in the cache while it is summed.
_POSITIONS, _FILTERS, _TILE = 128, 64, 2**19
_STRIP = 2**12  # positions whose patches are laid out at once
_GPU_TILE = 2**26


class Mosaiks(Embedder):
    """Embeds images by their mean response to random patches. It needs no labels and no weights.

    `fit` draws `features / 2` patches of `patch_size` pixels from the images and whitens them into
    `filters_` (filters, bands, size, size) and `biases_`, which act on raw pixel values. With z a
    filter's response, `transform` gives the means over positions of ReLU(z), then of ReLU(-z),
    leaving out positions that touch missing data. Where that would lose most of an image, as when
    one of its bands is a cloudy date, the missing bands count as their means instead. Images may
    differ in size. Bands that have names are matched by them with `band_names_`.

    `cache` is a folder that keeps embeddings between runs. `device` is a torch device; by default
    a GPU where there is one. On the processor it needs no torch.
    """

    def __init__(
        self,
        features: int = 4096,
        seed: int = 0,
        *,
        patch_size: int = 3,
        cache: str | os.PathLike[str] | None = None,
        device: str | None = None,
    ) -> None:
        self.features = features
        self.seed = seed
        self.patch_size = patch_size
        self.cache = cache
        self.device = device

    def fit(self, images: Any, y: Any = None) -> Self:
        count, odd = divmod(whole_number("features", self.features, 2), 2)
        if odd:
            raise DataError(
                f"features must be even, as each filter gives two; got {self.features}."
            )
        size = whole_number("patch_size", self.patch_size, 1)
        rng = np.random.default_rng(whole_number("seed", self.seed, 0))
        source = as_images(images)
        within(
            "features",
            2 * count,
            8 * count * (len(source) + _STRIP),
            "Ask for fewer features.",
        )
        values = source._format.bands * size**2
        within(
            "values in a patch",
            values,
            24 * values * (values + _SAMPLED_PATCHES),
            "Use fewer bands, or a smaller patch_size.",
        )
        with warnings_once():
            patches = _sample_patches(source, size, rng)

        spread = patches.std(axis=(0, 2, 3), keepdims=True)
        scale = np.broadcast_to(np.where(spread > 0, spread, np.inf), patches[:1].shape).ravel()
        flat = patches.reshape(len(patches), -1)
        centre = flat.mean(axis=0)
        standard = (flat - centre) / scale
        variances, axes = np.linalg.eigh(standard.T @ standard / len(flat))
        whiten = axes / np.sqrt(variances.clip(0) + _WHITENING_FLOOR) @ axes.T
        chosen = standard[rng.choice(len(flat), count, replace=count > len(flat))] @ whiten
        chosen /= np.linalg.norm(chosen, axis=1, keepdims=True).clip(1e-12)

        filters = chosen @ whiten / scale
        self.filters_ = filters.reshape(count, *patches.shape[1:])
        # Responses have a variance of about 1; thresholds spread over that range tell most apart.
        self.biases_ = rng.uniform(-1, 0, count) - filters @ centre
        self.band_means_ = patches.mean(axis=(0, 2, 3)).astype(np.float32)
        self.__dict__.pop("band_names_", None)
        if source._format.names is not None:
            self.band_names_ = source._format.names
        return self

    def _prepare(self, images: Images) -> tuple[Images, Embed, Callable[[], str]]:
        if not hasattr(self, "filters_"):
            raise DataError("This Mosaiks has no filters yet. Call fit or fit_transform first.")
        count, bands, size, _ = self.filters_.shape
        if images._format.bands != bands:
            raise DataError(
                f"The images have different bands from those that Mosaiks was fitted on: "
                f"{images._format.bands}, not {bands}. Fit it on images like these."
            )
        fitted = getattr(self, "band_names_", None)
        order = band_order(images._format.names, fitted, "one image", "the fitted Mosaiks")
        images = images._seen_as(order, float(np.abs(self.band_means_).max()))
        # Pixels are centred first: in float32, large raw values would cancel to a few digits.
        biases = self.biases_ + self.filters_.sum(axis=(2, 3)) @ self.band_means_
        weights = np.column_stack([self.filters_.reshape(count, -1), biases]).astype(np.float32)
        gpu = _gpu(self.device)
        summed = _OnProcessor(weights) if gpu is None else _OnDevice(weights, gpu)
        embed = partial(_embed, summed, self.band_means_, size)
        return images, embed, partial(digest, "mosaiks", self.filters_, self.biases_)

    def _check_size(self, size: float) -> None:
        fitted = float(np.quantile(np.abs(self.band_means_), 0.9, method="inverted_cdf"))
        # Means can be near zero, and then only responses far beyond the usual 1 tell.
        if size < fitted / 50 or (size > 50 * fitted and size * self.filters_.std() > 100):
            warn(
                f"These images have values of about {size:.3g}, and Mosaiks was fitted on values "
                f"of about {fitted:.3g}. If they are on another scale, their features mean "
                "little: convert them, or fit it again."
            )

    @contextmanager
    def _cores(self, batches: int) -> Iterator[tuple[int, Callable[[], None]]]:
        """As many batches at once as BLAS would have used threads, and each on one."""
        blas = ThreadpoolController().select(user_api="blas")
        threads = max((pool["num_threads"] for pool in blas.info()), default=cpu_count())
        with blas.limit(limits=1):
            yield min(threads, batches, MOST_THREADS), _nothing


def _nothing() -> None:
    pass


def _gpu(name: str | None) -> "torch.device | None":
    if name == "cpu":
        return None
    try:
        require("torch", "images")
    except ImportError:
        if name is None:
            return None
        raise
    from surrokit.core.device import choose_device

    device = choose_device(name)
    return None if device.type == "cpu" else device


def _unusable(image: Floats) -> Mask:
    """The pixels to leave out: those that lack any band, unless that is most of what was seen."""
    lacking = np.isnan(image).sum(axis=2)
    partly, wholly = lacking > 0, lacking == image.shape[2]
    return wholly if 2 * np.count_nonzero(~partly) < np.count_nonzero(~wholly) else partly


def _sample_patches(images: Images, size: int, rng: np.random.Generator) -> Floats:
    """Patches without missing data, of shape (patches, bands, size, size)."""
    each = -(-_SAMPLED_PATCHES // min(len(images), _SAMPLED_IMAGES))
    found = []
    for image in images[rng.permutation(len(images))]:
        if min(image.shape[:2]) < size:
            continue
        usable: Any = np.ones(np.array(image.shape[:2]) - size + 1, dtype=bool)
        if np.isnan(image).any():
            usable = ~sliding_window_view(_unusable(image), (size, size)).any(axis=(2, 3))
        if usable.any():
            rows, columns = np.unravel_index(rng.choice(np.flatnonzero(usable), each), usable.shape)
            found.append(sliding_window_view(image, (size, size), axis=(0, 1))[rows, columns])
        if len(found) == _SAMPLED_IMAGES:
            break
    if not found:
        raise DataError(
            f"No image has a patch of {size} by {size} pixels without missing data; the first has "
            f"shape {images[0].shape}. If these are not images, flatten them with reshape(n, -1)."
        )
    patches = np.concatenate(found).astype(float)
    if (missing := np.isnan(patches)).any():
        seen = (~missing).sum(axis=(0, 2, 3), keepdims=True).clip(1)
        patches = np.where(missing, np.nansum(patches, (0, 2, 3), keepdims=True) / seen, patches)
    return patches


def _patches(image: Floats, centre: Floats, size: int) -> Iterator[Floats]:
    """Strips of shape (values in a patch + 1, blocks, positions). The last row is ones: it carries
    the bias, and counts the positions. Those that are left out, or fill up a block, are zeros."""
    pixels = np.subtract(image.transpose(2, 0, 1), centre[:, None, None], order="C")
    has_gaps = np.isnan(pixels.max())
    if has_gaps:
        pixels = np.where(_unusable(image), np.float32(np.nan), np.nan_to_num(pixels))
    rows, columns = image.shape[0] - size + 1, image.shape[1] - size + 1
    shape, strides = (len(pixels), size, size, rows, columns), pixels.strides + pixels.strides[1:]
    windows: Floats = np.ndarray(shape, pixels.dtype, np.ascontiguousarray(pixels), 0, strides)
    step = math.ceil(rows / math.ceil(rows * columns / _STRIP))
    for top in range(0, rows, step):
        strip = windows[:, :, :, top : top + step]
        count = strip.shape[3] * columns
        blocks = math.ceil(count / _POSITIONS)
        patches = np.empty((len(pixels) * size**2 + 1, blocks * math.ceil(count / blocks)), "f4")
        patches[:-1, :count].reshape(strip.shape)[:] = strip
        patches[-1, :count], patches[:, count:] = 1, 0
        if has_gaps:
            patches[:, np.isnan(patches[: size**2]).any(axis=0)] = 0
        yield patches.reshape(len(patches), blocks, -1)


def _aligned(*shape: int) -> Floats:
    """Zeros that start on a cache line. Products that straddle lines take half as long again."""
    spare = np.zeros(math.prod(shape) + 16, np.float32)
    start = -spare.ctypes.data % 64 // 4
    return spare[start : start + math.prod(shape)].reshape(shape)


class _OnProcessor:
    """Sums each filter's absolute responses over the positions."""

    def __init__(self, weights: Floats) -> None:
        self.weights = weights

    def start(self) -> Callable[[Floats], Floats]:
        """For one thread, with its own buffers."""
        count, width = self.weights.shape
        padded = np.zeros((math.ceil(count / _FILTERS) * _FILTERS, width), np.float32)
        padded[:count] = self.weights
        groups = _aligned(len(padded) // _FILTERS, 1, width, _FILTERS)
        groups[:, 0] = padded.reshape(-1, _FILTERS, width).transpose(0, 2, 1)
        buffer = _aligned(_TILE)

        def absolute_sums(patches: Floats) -> Floats:
            sums, most = (
                np.zeros((len(groups), _FILTERS), np.float32),
                _TILE // _FILTERS // _POSITIONS,
            )
            for start in range(0, patches.shape[1], most):
                blocks = patches[:, start : start + most].transpose(1, 2, 0)
                positions = blocks.shape[0] * blocks.shape[1]
                # Small images leave room in the tile for several groups of filters.
                at_once, ones = _TILE // _FILTERS // positions, np.ones(positions, np.float32)
                for first in range(0, len(groups), at_once):
                    own = groups[first : first + at_once]
                    responses = buffer[: len(own) * positions * _FILTERS]
                    np.matmul(blocks, own, out=responses.reshape(len(own), *blocks.shape[:2], -1))
                    np.abs(responses, out=responses)
                    for k, part in enumerate(responses.reshape(len(own), positions, -1), first):
                        sums[k] += np.dot(ones, part)
            return sums.ravel()[:count]

        return absolute_sums


class _OnDevice:
    """The same with torch, for a GPU."""

    def __init__(self, weights: Floats, device: "torch.device") -> None:
        self.weights, self.device = weights, device

    def start(self) -> Callable[[Floats], Floats]:
        import torch

        weights = torch.from_numpy(self.weights).to(self.device)

        def absolute_sums(patches: Floats) -> Floats:
            parts = (
                torch.from_numpy(patches)
                .to(self.device)
                .flatten(1)
                .split(_GPU_TILE // len(weights), 1)
            )
            return (
                torch.stack([(weights @ part).abs_().sum(1) for part in parts]).sum(0).cpu().numpy()
            )

        return absolute_sums


def _embed(
    summed: _OnProcessor | _OnDevice, centre: Floats, size: int, images: Sequence[Floats]
) -> Floats:
    """ReLU(z) and ReLU(-z) are (|z| + z) / 2 and (|z| - z) / 2, and the mean of z needs only the
    mean patch. So one pass over the responses gives both halves of the features."""
    weights, absolute_sums = summed.weights, summed.start()
    out = np.full((len(images), 2, len(weights)), np.nan, np.float32)
    for image, features in zip(images, out, strict=True):
        if min(image.shape[:2]) < size:
            continue
        absolute, patch_sum = np.zeros(len(weights)), np.zeros(weights.shape[1])
        for patches in _patches(image, centre, size):
            absolute += absolute_sums(patches)
            patch_sum += np.dot(flat := patches.reshape(len(patches), -1), flat[-1])
        if patch_sum[-1]:
            signed = weights @ patch_sum.astype(np.float32)
            features[:] = np.maximum([absolute + signed, absolute - signed], 0) / (
                2 * patch_sum[-1]
            )
    return out.reshape(len(images), -1)
