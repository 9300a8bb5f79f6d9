"""Random convolutional features (MOSAIKS; Rolf et al. 2021)."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from joblib import cpu_count
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike
from threadpoolctl import ThreadpoolController

from surrokit.core.runtime.errors import DataError, whole_number
from surrokit.core.runtime.extras import require
from surrokit.core.runtime.limits import within
from surrokit.core.runtime.notes import warn, warnings_once
from surrokit.core.runtime.progress import MOST_THREADS
from surrokit.core.types import FilePath, Floats
from surrokit.images.embedding import responses
from surrokit.images.embedding.cache import digest
from surrokit.images.embedding.embedder import Embedder, Prepared
from surrokit.images.sources.collection import Images, ImagesLike, as_images
from surrokit.images.sources.names import band_order

if TYPE_CHECKING:
    import torch

_SAMPLED_IMAGES = 400
_SAMPLED_PATCHES = 20_000
# Added to the variances of standardised patches, so that whitening does not blow up pure noise.
_WHITENING_FLOOR = 1e-3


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

    stride = 1  # for one that was pickled without it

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
        source = as_images(images)
        needed = 8 * count * (len(source) + responses.STRIP)
        within("features", 2 * count, needed, "Ask for fewer features.")
        values = source._format.bands * size**2
        needed = 24 * values * (values + _SAMPLED_PATCHES)
        within("values in a patch", values, needed, "Use fewer bands, or a smaller patch_size.")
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

    def _prepare(self, images: Images) -> Prepared:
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
        images = images._seen_as(order, float(np.abs(self.band_means_).max()))
        # Pixels are centred first: in float32, large raw values would cancel to a few digits.
        biases = self.biases_ + self.filters_.sum(axis=(2, 3)) @ self.band_means_
        weights = np.column_stack([self.filters_.reshape(count, -1), biases]).astype(np.float32)
        gpu = _gpu(self.device)
        summed = responses.OnProcessor(weights) if gpu is None else responses.OnDevice(weights, gpu)
        embed = partial(responses.mean_responses, summed, self.band_means_, size, stride)
        # A stride of 1 stays out of the key, as it is in the caches that users already have.
        strided = [] if stride == 1 else [f"stride {stride}"]
        settings = partial(digest, "mosaiks", self.filters_, self.biases_, *strided)
        return Prepared(images, embed, settings, gpu is not None)

    def _check_size(self, size: float) -> None:
        fitted = float(np.quantile(np.abs(self.band_means_), 0.9, method="inverted_cdf"))
        # Means can be near zero, and then only responses far beyond the usual 1 tell.
        if size < fitted / 50 or (size > 50 * fitted and size * self.filters_.std() > 100):
            warn(
                "other-scale",
                f"These images have values of about {size:.3g}, and Mosaiks was fitted on values "
                f"of about {fitted:.3g}. If they are on another scale, their features mean "
                "little: convert them, or fit it again.",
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
    from surrokit.core.learning.network import choose_device

    device = choose_device(name)
    return None if device.type == "cpu" else device


def _sample_patches(images: Images, size: int, rng: np.random.Generator) -> Floats:
    """Patches without missing data, of shape (patches, bands, size, size)."""
    quota = -(-_SAMPLED_PATCHES // min(len(images), _SAMPLED_IMAGES))
    drawn = []
    for image in images[rng.permutation(len(images))]:
        if min(image.shape[:2]) < size:
            continue
        usable: Any = np.ones(np.array(image.shape[:2]) - size + 1, dtype=bool)
        if np.isnan(image).any():
            usable = ~sliding_window_view(responses.unusable(image), (size, size)).any(axis=(2, 3))
        if usable.any():
            rows, columns = np.unravel_index(
                rng.choice(np.flatnonzero(usable), quota), usable.shape
            )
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
