"""Resizing and normalising an image as a network expects, and trying the network on the result."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import nn
from torchvision.transforms import InterpolationMode, functional

from surrokit.core.runtime.errors import DataError


@dataclass(frozen=True)
class Preparation:
    """`resize` is the shorter side, or the height and width; `crop` is then cut from the centre.
    Without `resize`, images must already have the shape `crop`. The repr is part of the cache's
    key, so a change to the fields discards what users have cached."""

    mean: tuple[float, ...]
    std: tuple[float, ...]
    resize: tuple[int, ...] | None
    crop: tuple[int, ...]
    interpolation: str

    def __call__(self, image: torch.Tensor) -> torch.Tensor:
        mean, std = self._moments
        image = (image - mean) / std  # before resizing, as chips are mostly made larger
        if self.resize is not None:
            if image.shape[1:] == self.crop == (*self.resize, *self.resize):
                return image
            mode = InterpolationMode(self.interpolation)
            image = functional.resize(image, list(self.resize), mode, antialias=True)
            return functional.center_crop(image, list(self.crop))
        if image.shape[1:] != self.crop:
            raise DataError(
                f"The images differ in size: {self.crop} and {tuple(image.shape[1:])}. Give the "
                "backbone a size to bring them to."
            )
        return image

    @cached_property
    def _moments(self) -> torch.Tensor:
        return torch.tensor([self.mean, self.std], dtype=torch.float32)[:, :, None, None]


def normalisation(given: object, bands: int) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Each band's mean and standard deviation, from {"mean": ..., "std": ...}."""
    refusal = DataError(
        'preprocessing must be {"mean": ..., "std": ...}, each with one number or one for each of '
        f"the {bands} bands, and std above 0; got {given!r}."
    )
    if not isinstance(given, Mapping) or {*given} != {"mean", "std"}:
        raise refusal
    try:
        mean, std = (np.broadcast_to(np.asarray(given[k], float), bands) for k in ("mean", "std"))
    except (TypeError, ValueError) as error:
        raise refusal from error
    if not (np.isfinite([mean, std]).all() and (std > 0).all()):
        raise refusal
    return tuple(mean.tolist()), tuple(std.tolist())


def try_out(name: str, network: nn.Module, preparation: Preparation) -> torch.Tensor:
    """The features of a fixed image, so that a network that cannot work is refused at once."""
    shape = (1, len(preparation.mean), *preparation.crop)
    image = torch.from_numpy(np.random.default_rng(0).random(shape, np.float32))
    try:
        with torch.no_grad():
            return network(image)
    except DataError:
        raise
    except (RuntimeError, ValueError, TypeError, AssertionError, IndexError) as error:
        reason = str(error).strip().partition("\n")[0] or type(error).__name__
        raise DataError(
            f"{name} cannot take images of shape {shape[1:]}, as bands, height and width "
            f"({reason}). Choose its bands with bands=, or another size with size=."
        ) from error


def check_patches(name: str, patch: object, size: int | None) -> None:
    """A vision transformer would drop the edge that fills no patch."""
    if size is not None and isinstance(patch, int) and size % patch:
        raise DataError(
            f"{name} reads patches of {patch} pixels, so size must be a multiple of that, such as "
            f"{size + -size % patch}; got size={size}."
        )
