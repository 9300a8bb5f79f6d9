"""Random convolutional features (MOSAIKS; Rolf et al. 2021)."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from surrokit.core.errors import DataError, require, whole_number
from surrokit.core.limits import within
from surrokit.core.types import Floats
from surrokit.images.embedding.cache import digest
from surrokit.images.embedding.embedder import Embed, Embedder
from surrokit.images.sources.collection import Images, as_images

_SAMPLED_IMAGES = 400
_SAMPLED_PATCHES = 20_000
# Added to the variances of standardised patches, so that whitening does not blow up pure noise.
_WHITENING_FLOOR = 1e-3
# Responses in one tile: few enough to stay in the processor's cache, or to fit any GPU.
_TILE = {"cpu": 2**19, "gpu": 2**26}
_LEAST_POSITIONS = 1000  # narrower products run slower than the cache saves


class Mosaiks(Embedder):
    """Embeds images by their mean response to random patches. It needs no labels and no weights.

    `fit` draws `features / 2` patches of `patch_size` pixels from the images and whitens them into
    `filters_` (filters, bands, size, size) and `biases_`, which act on raw pixel values. With z a
    filter's response, `transform` gives the means over positions of ReLU(z), then of ReLU(-z),
    leaving out positions that touch missing data. Images may differ in size.

    `cache` is a folder that keeps embeddings between runs. `device` is a torch device; by default
    a GPU where there is one.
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
        require("torch", "images")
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
            8 * count * (len(source) + _LEAST_POSITIONS),
            "Ask for fewer features.",
        )
        values = source._format[0] * size**2
        within(
            "values in a patch",
            values,
            24 * values * (values + _SAMPLED_PATCHES),
            "Use fewer bands, or a smaller patch_size.",
        )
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
        return self

    def _prepare(self, images: Images) -> tuple[Embed, Callable[[], str]]:
        torch = require("torch", "images")
        from surrokit.core.device import choose_device

        if not hasattr(self, "filters_"):
            raise DataError("This Mosaiks has no filters yet. Call fit or fit_transform first.")
        count, bands, size, _ = self.filters_.shape
        if images._format[0] != bands:
            raise DataError(
                f"The images have different bands from those that Mosaiks was fitted on: "
                f"{images._format[0]}, not {bands}. Fit it on images like these."
            )
        # Pixels are centred first: in float32, large raw values would cancel to a few digits.
        biases = self.biases_ + self.filters_.sum(axis=(2, 3)) @ self.band_means_
        weights = np.column_stack([self.filters_.reshape(count, -1), biases])
        on_device = torch.tensor(weights, dtype=torch.float32, device=choose_device(self.device))
        embed = partial(_embed, on_device, self.band_means_, size)
        return embed, partial(digest, "mosaiks", self.filters_, self.biases_)


def _sample_patches(images: Images, size: int, rng: np.random.Generator) -> Floats:
    """Patches without missing data, of shape (patches, bands, size, size)."""
    each = -(-_SAMPLED_PATCHES // min(len(images), _SAMPLED_IMAGES))
    found = []
    for image in images[rng.permutation(len(images))]:
        if min(image.shape[:2]) < size:
            continue
        missing = np.isnan(image).any(axis=2)
        usable: Any = np.ones(np.array(missing.shape) - size + 1, dtype=bool)
        if missing.any():
            usable = ~sliding_window_view(missing, (size, size)).any(axis=(2, 3))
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
    return np.concatenate(found).astype(float)


def _embed(weights: Any, centre: Floats, size: int, images: Sequence[Floats]) -> Floats:
    """One matrix product per tile. Since ReLU(-z) = ReLU(z) - z, the second half of the features
    needs only the mean patch."""
    import torch

    count, width = weights.shape
    responses_per_tile = _TILE["cpu" if weights.device.type == "cpu" else "gpu"]
    tile = max(responses_per_tile // max(count, width), _LEAST_POSITIONS)
    out = weights.new_full((len(images), 2 * count), torch.nan)
    buffer = weights.new_empty(0)
    for i, image in enumerate(images):
        rows, columns = image.shape[0] - size + 1, image.shape[1] - size + 1
        if min(rows, columns) < 1:
            continue
        bands_first = np.ascontiguousarray((image - centre).transpose(2, 0, 1))
        has_gaps = np.isnan(bands_first).any()
        pixels = torch.from_numpy(bands_first).to(weights.device)
        windows = pixels.unfold(1, size, 1).unfold(2, size, 1).permute(0, 3, 4, 1, 2)
        positive, patch_sum = weights.new_zeros(count), weights.new_zeros(width)
        for block in windows.chunk(-(-rows * columns // tile), dim=3):
            # The last row of ones carries the bias, and counts the positions.
            patches = weights.new_empty(width, block.shape[3] * columns)
            patches[:-1].view(block.shape).copy_(block)
            patches[-1] = 1
            if has_gaps:
                patches = patches[:, ~patches.isnan().any(dim=0)]
            if len(buffer) < count * patches.shape[1]:
                buffer = weights.new_empty(count * patches.shape[1])
            responses = buffer[: count * patches.shape[1]].view(count, patches.shape[1])
            positive += torch.mm(weights, patches, out=responses).relu_().sum(dim=1)
            patch_sum += patches.sum(dim=1)
        out[i, :count] = positive / patch_sum[-1]
        out[i, count:] = ((positive - weights @ patch_sum) / patch_sum[-1]).clamp(min=0)
    return out.cpu().numpy()
