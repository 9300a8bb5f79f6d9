"""A torch network at work: its weights, the preprocessing of an image, and a batch's features."""

import copy
import os
import pickle
import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np
import torch
from torch import nn
from torchvision.transforms import InterpolationMode, functional

from surrokit.core.learning.network import choose_device
from surrokit.core.runtime.cautions import caution, issue
from surrokit.core.runtime.errors import DataError
from surrokit.core.runtime.extras import require
from surrokit.core.runtime.progress import GPU_LOCK
from surrokit.core.types import Floats

Sides = tuple[int, ...]
Mode = Literal["bilinear", "bicubic"]


@dataclass(frozen=True)
class Preprocessing:
    """Normalises an image, resizes its shorter side or both to `resize`, and cuts `crop` from the
    centre. Without `resize`, images must already have the shape `crop`."""

    mean: tuple[float, ...]
    std: tuple[float, ...]
    resize: Sides | None
    crop: Sides
    interpolation: Mode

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


def make_preprocessing(
    given: object, bands: int, size: int | None, resize: Sides | None, crop: Sides, mode: Mode
) -> Preprocessing:
    """Check `given`, a mean and a std. The user's `size` takes the place of `resize` and `crop`."""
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
    resize, crop = (resize, crop) if size is None else ((size,), (size, size))
    return Preprocessing(tuple(mean.tolist()), tuple(std.tolist()), resize, crop, mode)


@dataclass(eq=False)
class Network:
    """A module, and the way from an image to its input. It is tried at once on a fixed image."""

    name: str
    module: nn.Module
    preprocessing: Preprocessing
    bands: list[int]
    in_colour: bool  # whether those are red, green and blue
    white: float | None  # None if the values are only assumed to run from 0 to 1

    def __post_init__(self) -> None:
        shape = (1, len(self.bands), *self.preprocessing.crop)
        self._probe = torch.from_numpy(np.random.default_rng(0).random(shape, np.float32))
        try:
            with torch.no_grad():
                self._response = self.module.eval()(self._probe)[0].numpy()
        except DataError:
            raise
        except (RuntimeError, ValueError, TypeError, AssertionError, IndexError) as error:
            raise DataError(
                f"{self.name} cannot take images of shape {shape[1:]}, as bands, height and width "
                f"({summarise(error)}). Choose its bands with bands=, or another size with size=."
            ) from error

    @property
    def width(self) -> int:
        return len(self._response)

    def fingerprint(self) -> list[object]:
        """What tells this network from others in the cache. Layers and weights say nothing of its
        `forward`, so a few sums of its response are added, rounded so as to repeat."""
        sums = np.random.default_rng(0).standard_normal((4, self.width)) @ self._response
        code = re.sub(r" at 0x\w+", "", repr(self)), [f"{value:.3g}" for value in sums]
        return [*code, *as_arrays(self.module.state_dict()).values()]

    def move_to(self, name: str | None) -> torch.device:
        """Move to a device. On the processor, convolutions are quickest with their channels last,
        unless the network then fails, as one that uses `view` may."""
        if (device := choose_device(name)).type != "cpu":
            with GPU_LOCK:
                self.module.to(device)
            return device
        filters = [layer.weight for layer in self.module.modules() if isinstance(layer, nn.Conv2d)]
        for weight in filters:
            weight.data = weight.data.contiguous(memory_format=torch.channels_last)
        try:
            with torch.no_grad():
                self.module(self._probe.repeat(2, 1, 1, 1))
        except RuntimeError:
            for weight in filters:
                weight.data = weight.data.clone(memory_format=torch.contiguous_format)
        return device

    def prepare(self, image: Floats) -> torch.Tensor:
        """An image's input, all NaN if it has no data. A colour needs all its three bands and is no
        brighter than white, whereas other bands each stand alone and have no bounds."""
        pixels = image[:, :, self.bands] / np.float32(self.white or 1)
        if (missing := np.isnan(pixels)).any():
            missing = missing.any(axis=2, keepdims=True) if self.in_colour else missing
            if not missing.all():
                issue(caution("missing-pixels"))
                pixels = np.where(missing, np.array(self.preprocessing.mean, "f4"), pixels)
        if self.white is None and (pixels > 1.5).any():
            raise DataError(
                f"The images hold values up to {np.nanmax(pixels):g} and are not 8-bit, so it is "
                "unclear which value is white. Give it as scale=, such as 3000 for Sentinel-2's "
                "counts."
            )
        pixels = pixels.clip(0, 1) if self.in_colour else pixels
        return self.preprocessing(torch.from_numpy(pixels).permute(2, 0, 1)).float()

    def embed(self, device: torch.device, threads: int, images: Sequence[Floats]) -> Floats:
        if torch.get_num_threads() != threads:  # each worker has its own setting
            torch.set_num_threads(threads)
        batch = torch.stack([self.prepare(image) for image in images])
        empty = batch.sum(dim=(1, 2, 3)).isnan().numpy()
        with torch.inference_mode():
            output = self.module((batch.nan_to_num() if empty.any() else batch).to(device))
        return np.where(empty[:, None], np.nan, output.cpu().numpy())


class Vectors(nn.Sequential):
    """A user's module, checked to give a vector for each image."""

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        output = self[0](images.contiguous())  # in torch's usual order, which `view` needs
        got = f"a {type(output).__name__}"
        if isinstance(output, torch.Tensor):
            vectors = output.flatten(1) if output.shape[2:] == (1, 1) else output
            if vectors.ndim == 2 and len(vectors) == len(images) and vectors.shape[1]:
                return vectors.float()
            got = f"the shape {tuple(output.shape)}"
        raise DataError(
            f"The module must give a vector for each image; for a batch of {len(images)} it gave "
            f"{got}. End it with a step that pools, such as torch.nn.AdaptiveAvgPool2d(1)."
        )


def copy_module(module: nn.Module, weights: object) -> nn.Module:
    """Copy a user's module to the processor, with these weights. Theirs is left as it was."""
    with GPU_LOCK:
        module = copy.deepcopy(module).cpu().float().eval()
    if isinstance(weights, str) and weights == "DEFAULT":
        return module
    if (state := find_state(weights)) is None:
        raise DataError(
            "For a torch module, leave weights out to use its own, or give a state_dict or the "
            f"path of a file that exists; got {weights!r}."
        )
    try:
        module.load_state_dict(state)
    except RuntimeError as error:
        raise DataError(f"The weights do not fit the module: {summarise(error)}") from error
    return module


def timm_colours(module: nn.Module) -> dict[str, object] | None:
    """The normalisation that a timm model carries. It stays that of red, green and blue when the
    model is rebuilt for other bands, and then means nothing."""
    published = getattr(module, "pretrained_cfg", None)
    first = next((layer for layer in module.modules() if isinstance(layer, nn.Conv2d)), None)
    if not isinstance(published, Mapping) or first is None or first.in_channels != 3:
        return None
    return {key: published.get(key) for key in ("mean", "std")}


def find_state(weights: object) -> dict[str, torch.Tensor] | None:
    """The tensors of a `state_dict` or of its file, or None if `weights` is neither."""
    if isinstance(weights, str | os.PathLike) and (path := Path(weights).expanduser()).is_file():
        return read_state(path)
    if isinstance(weights, Mapping):
        return {key: torch.as_tensor(values) for key, values in weights.items()}
    return None


def read_state(path: Path) -> dict[str, torch.Tensor]:
    """Read a file of weights, without running any code in it."""
    if path.suffix == ".safetensors":
        damaged = require("safetensors", "images").SafetensorError
        try:
            return require("safetensors.torch", "images").load_file(path)
        except damaged as error:
            raise DataError(
                f"{str(path)!r} is not a file of weights, or is cut short. Remove it, and "
                "download it again."
            ) from error
    try:
        state = torch.load(path, map_location="cpu", weights_only=True)
        for wrapper in ("state_dict", "model"):
            state = state.get(wrapper, state) if isinstance(state, Mapping) else state
        return dict(state.items())
    except (pickle.UnpicklingError, RuntimeError, EOFError, AttributeError, LookupError) as error:
        raise DataError(
            f"{str(path)!r} is not a file of weights. Save one with "
            "torch.save(model.state_dict(), path); whole pickled models are not loaded."
        ) from error


def as_arrays(state: Mapping[str, torch.Tensor]) -> dict[str, np.ndarray]:
    """Weights as plain arrays. Fractions become float32, in which every backbone computes."""
    return {
        key: (tensor.float() if tensor.is_floating_point() else tensor).cpu().numpy()
        for key, tensor in state.items()
        if isinstance(tensor, torch.Tensor)
    }


def summarise(error: Exception) -> str:
    """The start of a library's message, on one line."""
    text = re.sub(r"Error\(s\) in loading state_dict for \w+:", "", str(error))
    return textwrap.shorten(text, 200, placeholder="...") or type(error).__name__
