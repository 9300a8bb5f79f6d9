"""Random convolutional features (MOSAIKS; Rolf et al. 2021)."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from joblib import cpu_count
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike
from threadpoolctl import ThreadpoolController

from surrokit.core.runtime.cautions import collect
from surrokit.core.runtime.errors import DataError, whole_number
from surrokit.core.runtime.extras import require
from surrokit.core.runtime.limits import check_limit
from surrokit.core.runtime.progress import MOST_THREADS
from surrokit.core.types import FilePath, Floats, Mask
from surrokit.images.embedding.embedder import OTHER_SCALE, Embedder, Job, digest
from surrokit.images.sources.collection import Images, ImagesLike, as_images
from surrokit.images.sources.names import band_order

if TYPE_CHECKING:
    import torch

_SAMPLED_IMAGES, _SAMPLED_PATCHES, _BATCH_IMAGES = 400, 20_000, 16
# Added to the variances of standardised patches, so that whitening does not blow up pure noise.
_WHITENING_FLOOR = 1e-3
# On the processor, a product of 128 positions by 64 filters is small enough for BLAS to do without
# repacking, and a tile of such products stays in the cache while it is summed.
_POSITIONS, _FILTERS, _TILE, _GPU_TILE = 128, 64, 2**19, 2**26
_STRIP = 2**12  # positions whose patches are laid out at once


class Mosaiks(Embedder):
    """Embeds images by their mean response to random patches. It needs no labels and no weights.

    `fit` draws `features / 2` patches from the images and whitens them into `filters_` (filters,
    bands, size, size) and `biases_`, which act on raw pixel values. With z a filter's response,
    `transform` gives the means over positions of ReLU(z), then of ReLU(-z), leaving out positions
    that touch missing data. Where that would lose most of an image, as when one of its bands is a
    cloudy date, the missing bands count as their means instead. Images may differ in size. Bands
    that have names are matched by them with `band_names_`.

    Parameters
    ----------
    features : int
        How many features each image gets. It must be even.
    seed : int
        Decides which patches are drawn.
    patch_size : int
        The side of a patch, in pixels.
    stride : int
        Respond at every so many rows and columns. 2 takes a quarter of the arithmetic.
    cache : str or path, optional
        A folder that keeps embeddings between runs.
    device : str, optional
        A torch device; by default a GPU where there is one. On the processor it needs no torch.

    Returns
    -------
    Mosaiks
        A scikit-learn transformer. Once it is fitted, its `transform` gives a row of features for
        each image.

    References
    ----------
    MOSAIKS, of Rolf et al. (2021). See docs/images.md, under "Embedders".

    Examples
    --------
    >>> import surrokit as sk
    >>> images = sk.datasets.farmland(10, 0, size=16).rsv
    >>> sk.images.Mosaiks(32, device="cpu").fit_transform(images).shape
    (10, 32)
    """

    def __init__(
        self,
        features: int = 4096,
        seed: int = 0,
        *,
        patch_size: int = 3,
        stride: int = 1,
        cache: FilePath | None = None,
        device: str | None = None,
    ) -> None:
        self.features = features
        self.seed = seed
        self.patch_size = patch_size
        self.stride = stride
        self.cache = cache
        self.device = device

    def fit(self, images: ImagesLike, y: ArrayLike | None = None) -> Self:
        """Draw the random patches from these images.

        Parameters
        ----------
        images : list, array or Images
            Paths, an (n, height, width, bands) array, or chips.
        y : array, optional
            Not used. It is there for scikit-learn's pipelines.

        Returns
        -------
        Mosaiks
            This embedder, ready for `transform`.
        """
        count, odd = divmod(whole_number("features", self.features, 2), 2)
        if odd:
            raise DataError(
                f"features must be even, as each filter gives two; got {self.features}."
            )
        size = whole_number("patch_size", self.patch_size, 1)
        whole_number("stride", self.stride, 1)
        rng = np.random.default_rng(whole_number("seed", self.seed, 0))
        with collect():
            source = as_images(images)
            needed = 8 * count * (len(source) + _STRIP)
            check_limit("features", 2 * count, needed, "Ask for fewer features.")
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

    @contextmanager
    def _start(self, images: Images) -> Iterator[Job]:
        if not hasattr(self, "filters_"):
            raise DataError("This Mosaiks has no filters yet. Call fit or fit_transform first.")
        count, bands, size, _ = self.filters_.shape
        stride = whole_number("stride", self.stride, 1)
        if images._format.bands != bands:
            raise DataError(
                f"The images have different bands from those that Mosaiks was fitted on: "
                f"{images._format.bands}, not {bands}. Fit it on images like these."
            )
        fitted = getattr(self, "band_names_", None)
        order = band_order(images._format.names, fitted, "one image", "the fitted Mosaiks")
        # Pixels are centred first: in float32, large raw values would cancel to a few digits.
        biases = self.biases_ + self.filters_.sum(axis=(2, 3)) @ self.band_means_
        weights = np.column_stack([self.filters_.reshape(count, -1), biases]).astype(np.float32)
        gpu = _find_gpu(self.device)
        patches = partial(_patch_strips, order, self.band_means_, size, stride)
        key = digest("mosaiks", self.filters_, self.biases_, stride, order)
        # As many batches at once as BLAS would have used threads, and each on one.
        blas = ThreadpoolController().select(user_api="blas")
        threads = max((pool["num_threads"] for pool in blas.info()), default=cpu_count())
        embed = partial(_mean_responses, weights, gpu, patches)
        with blas.limit(limits=1):
            yield Job(embed, key, _BATCH_IMAGES, min(threads, MOST_THREADS), gpu is not None)

    def _expected_size(self, size: float) -> str | None:
        fitted = float(np.quantile(np.abs(self.band_means_), 0.9, method="inverted_cdf"))
        # Means can be near zero, and then only responses far beyond the usual 1 tell.
        larger = size > OTHER_SCALE * fitted and size * self.filters_.std() > 100
        said = f"Mosaiks was fitted on values of about {fitted:.3g}. Convert them, or fit it again"
        return said if larger or size < fitted / OTHER_SCALE else None


def _find_gpu(name: str | None) -> "torch.device | None":
    """The GPU to use, or None for the processor, which needs no torch."""
    if name == "cpu":
        return None
    try:
        require("torch", "images")
    except ImportError:
        if name is None:
            return None
        raise
    from surrokit.core.learning.network import choose_device

    device = choose_device(name)
    return None if device.type == "cpu" else device


def _sample_patches(images: Images, size: int, rng: np.random.Generator) -> Floats:
    """Patches without missing data, of shape (patches, bands, size, size)."""
    values, mend = images._format.bands * size**2, "Use fewer bands, or a smaller patch_size."
    check_limit("values in a patch", values, 24 * values * (values + _SAMPLED_PATCHES), mend)
    quota = -(-_SAMPLED_PATCHES // min(len(images), _SAMPLED_IMAGES))
    drawn = []
    for image in images[rng.permutation(len(images))]:
        if min(image.shape[:2]) < size:
            continue
        usable: Any = np.ones(np.array(image.shape[:2]) - size + 1, dtype=bool)
        if np.isnan(image).any():
            usable = ~sliding_window_view(_unusable_pixels(image), (size, size)).any(axis=(2, 3))
        if usable.any():
            rows, columns = divmod(rng.choice(np.flatnonzero(usable), quota), usable.shape[1])
            drawn.append(sliding_window_view(image, (size, size), axis=(0, 1))[rows, columns])
        if len(drawn) == _SAMPLED_IMAGES:
            break
    if not drawn:
        raise DataError(
            f"No image has a patch of {size} by {size} pixels without missing data; the first has "
            f"shape {images[0].shape}. If these are not images, flatten them with reshape(n, -1)."
        )
    patches = np.concatenate(drawn).astype(float)
    if (missing := np.isnan(patches)).any():
        seen = (~missing).sum(axis=(0, 2, 3), keepdims=True).clip(1)
        patches = np.where(missing, np.nansum(patches, (0, 2, 3), keepdims=True) / seen, patches)
    return patches


def _unusable_pixels(image: Floats) -> Mask:
    """The pixels to leave out: those that lack any band, unless that is most of what was seen."""
    lacking = np.isnan(image).sum(axis=2)
    partly, wholly = lacking > 0, lacking == image.shape[2]
    return wholly if 2 * np.count_nonzero(~partly) < np.count_nonzero(~wholly) else partly


def _patch_strips(
    order: list[int] | None, centre: Floats, size: int, stride: int, image: Floats
) -> Iterator[Floats]:
    """Strips of shape (values in a patch + 1, blocks, positions). The last row is ones: it carries
    the bias, and counts the positions. Those that are left out, or fill up a block, are zeros."""
    if min(image.shape[:2]) < size:
        return
    image = image if order is None else image[:, :, order]
    pixels = np.subtract(image.transpose(2, 0, 1), centre[:, None, None], order="C")
    has_gaps = np.isnan(pixels.max())
    if has_gaps:
        pixels = np.where(_unusable_pixels(image), np.float32(np.nan), np.nan_to_num(pixels))
    rows, columns = image.shape[0] - size + 1, image.shape[1] - size + 1
    shape, strides = (len(pixels), size, size, rows, columns), pixels.strides + pixels.strides[1:]
    windows: Floats = np.ndarray(shape, pixels.dtype, np.ascontiguousarray(pixels), 0, strides)
    windows = windows[:, :, :, ::stride, ::stride]
    rows, columns = windows.shape[3:]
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


def _aligned_zeros(*shape: int) -> Floats:
    """Zeros that start on a cache line. Products that straddle lines take half as long again."""
    spare = np.zeros(math.prod(shape) + 16, np.float32)
    start = -spare.ctypes.data % 64 // 4
    return spare[start : start + math.prod(shape)].reshape(shape)


def _sums_on_cpu(weights: Floats) -> Callable[[Floats], Floats]:
    """A function that sums each filter's absolute responses to a strip, in its own buffers."""
    count, width = weights.shape
    padded = np.zeros((math.ceil(count / _FILTERS) * _FILTERS, width), np.float32)
    padded[:count] = weights
    groups = _aligned_zeros(len(padded) // _FILTERS, 1, width, _FILTERS)
    groups[:, 0] = padded.reshape(-1, _FILTERS, width).transpose(0, 2, 1)
    buffer, all_ones = _aligned_zeros(_TILE), np.ones(_TILE // _FILTERS, np.float32)

    def absolute_sums(patches: Floats) -> Floats:
        sums = np.zeros((len(groups), _FILTERS), np.float32)
        most = _TILE // _FILTERS // _POSITIONS
        for start in range(0, patches.shape[1], most):
            blocks = patches[:, start : start + most].transpose(1, 2, 0)
            positions = blocks.shape[0] * blocks.shape[1]
            # Small images leave room in the tile for several groups of filters.
            at_once, ones = _TILE // _FILTERS // positions, all_ones[:positions]
            for first in range(0, len(groups), at_once):
                batch = groups[first : first + at_once]
                responses = buffer[: len(batch) * positions * _FILTERS]
                np.matmul(blocks, batch, out=responses.reshape(len(batch), *blocks.shape[:2], -1))
                np.abs(responses, out=responses)
                for k, part in enumerate(responses.reshape(len(batch), positions, -1), first):
                    sums[k] += np.dot(ones, part)
        return sums.ravel()[:count]

    return absolute_sums


def _sums_on_gpu(weights: Floats, device: "torch.device") -> Callable[[Floats], Floats]:
    import torch

    filters = torch.from_numpy(weights).to(device)

    def absolute_sums(patches: Floats) -> Floats:
        parts = torch.from_numpy(patches).to(device).flatten(1).split(_GPU_TILE // len(filters), 1)
        return torch.stack([(filters @ part).abs_().sum(1) for part in parts]).sum(0).cpu().numpy()

    return absolute_sums


def _mean_responses(
    weights: Floats, gpu: "torch.device | None", strips: Callable, images: Sequence[Floats]
) -> Floats:
    """The means of ReLU(z) and ReLU(-z). They are (|z| + z) / 2 and (|z| - z) / 2, and the mean of
    z needs only the mean patch, so one pass over the responses gives both."""
    absolute_sums = _sums_on_cpu(weights) if gpu is None else _sums_on_gpu(weights, gpu)
    absolute, patch_sums = (np.zeros((len(images), length)) for length in weights.shape)
    for k, image in enumerate(images):
        for patches in strips(image):
            absolute[k] += absolute_sums(patches)
            patch_sums[k] += np.dot(flat := patches.reshape(len(patches), -1), flat[-1])
    signed = np.einsum("iv,fv->if", patch_sums, weights.astype(float))
    positions = patch_sums[:, -1:]
    both = np.hstack([absolute + signed, absolute - signed]).clip(0)
    return (both / np.where(positions > 0, 2 * positions, np.nan)).astype(np.float32)
