"""Images as the input of a network that is trained end to end."""

import copy
from collections.abc import Callable
from typing import Literal

import numpy as np
import torch
from torch import nn

from surrokit.core.types import Floats, Ints
from surrokit.images.embedding.backbone import Backbone
from surrokit.images.sources.collection import Images

_LARGEST_SIDE = 128
# Prepared images are kept in memory up to this size, and read again in each epoch beyond it.
_KEPT_BYTES = 2**30


class PixelInputs:
    """Batches of prepared images, and the trunk that learns from them."""

    def __init__(self, images: Images, trunk: Literal["convolutional"] | Backbone) -> None:
        self._images = images
        self._prepare: Callable[[Floats], torch.Tensor]
        if isinstance(trunk, str):
            self.learning_rate, self._network = 3e-3, None
            self._prepare = _fit_standardiser(images)
        else:
            self.learning_rate, self._network = 3e-4, trunk._load_network(images)
            self._prepare = self._network.prepare
        self._example = self._read(np.arange(1))
        fits = self._example.nbytes * len(images) <= _KEPT_BYTES
        self._kept = self._read(np.arange(len(images))) if fits else None

    def trunk(self) -> tuple[nn.Module, int]:
        if self._network is None:
            return _SmallNetwork(self._example.shape[1]), _SmallNetwork.width
        return _FineTuned(copy.deepcopy(self._network.module)), self._network.width

    def batch(self, rows: Ints, augment: np.random.Generator | None = None) -> torch.Tensor:
        batch = self._read(rows) if self._kept is None else self._kept[rows]
        if augment is not None:  # a scene seen from above is as likely mirrored
            batch = batch.flip([axis for axis in (2, 3) if augment.random() < 0.5])
        return batch.contiguous(memory_format=torch.channels_last)

    def _read(self, rows: Ints) -> torch.Tensor:
        out = torch.empty(0)
        for i, image in enumerate(self._images[rows]):
            prepared = self._prepare(image)
            out = out if i else torch.empty(len(rows), *prepared.shape)
            out[i] = prepared.nan_to_num()
        return out


def _fit_standardiser(images: Images) -> Callable[[Floats], torch.Tensor]:
    """A function that scales each band by a sample's spread, and resizes to its typical size."""
    shapes, pixels = [], []
    for image in images[np.unique(np.linspace(0, len(images) - 1, 200).astype(int))]:
        flat = image.reshape(-1, image.shape[2])
        shapes.append(image.shape[:2])
        pixels.append(flat[:: max(len(flat) // 1000, 1)].astype(float))
    sample = np.concatenate(pixels)
    size = np.median(shapes, axis=0).clip(32, _LARGEST_SIDE).astype(int).tolist()
    centre, spread = np.nanmean(sample, axis=0), np.nanstd(sample, axis=0)

    def standardise(image: Floats) -> torch.Tensor:
        scaled = np.nan_to_num((image - centre) / np.where(spread > 0, spread, 1))
        batch = torch.from_numpy(scaled.astype(np.float32)).permute(2, 0, 1)[None]
        if list(image.shape[:2]) != size:
            batch = nn.functional.interpolate(batch, size, mode="bilinear", antialias=True)
        return batch[0]

    return standardise


class _SmallNetwork(nn.Module):
    width = 128

    def __init__(self, bands: int) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        for inputs, outputs, kernel, stride in ((bands, 32, 4, 4), (32, 32, 3, 2), (32, 64, 3, 2)):
            convolution = nn.Conv2d(inputs, outputs, kernel, stride, padding=kernel % 2, bias=False)
            layers += [convolution, nn.BatchNorm2d(outputs), nn.ReLU(inplace=True)]
        self.layers = nn.Sequential(*layers)

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        # The mean sees what covers the scene, and the maximum what is small but telling.
        maps = self.layers(images)
        return torch.cat([maps.mean(dim=(2, 3)), maps.amax(dim=(2, 3))], dim=1)


class _FineTuned(nn.Sequential):
    """Learns its weights, but keeps its published batch statistics and uses no dropout."""

    def train(self, mode: bool = True) -> "_FineTuned":
        return super().train(False)
