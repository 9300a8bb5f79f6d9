"""A user's own torch module, from images to vectors."""

import copy
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np
import torch
from torch import nn

from surrokit.core.runtime.errors import DataError
from surrokit.core.runtime.progress import GPU_LOCK
from surrokit.images.embedding.networks.preparation import Preparation, normalisation, try_out
from surrokit.images.embedding.networks.states import as_arrays, as_tensors, read_state


def with_weights(module: nn.Module, weights: object) -> nn.Module:
    """A copy on the processor, in evaluation mode. The user's module is left as it was."""
    with GPU_LOCK:
        module = copy.deepcopy(module).cpu().float().eval()
    if isinstance(weights, str) and weights == "DEFAULT":
        return module
    if isinstance(weights, str | os.PathLike) and Path(weights).expanduser().is_file():
        weights = read_state(Path(weights).expanduser())
    if not isinstance(weights, Mapping):
        raise DataError(
            "For a torch module, leave weights out to use its own, or give a state_dict or the "
            f"path of a file that exists; got {weights!r}."
        )
    try:
        module.load_state_dict(as_tensors(weights))
    except RuntimeError as error:
        detail = " ".join(str(error).split()[6:])[:160]
        raise DataError(f"The weights do not fit the module: {detail}...") from error
    return module


def published_colours(module: nn.Module) -> dict[str, object] | None:
    """The normalisation that a timm model carries. It stays that of red, green and blue when the
    model is rebuilt for other bands, and then means nothing."""
    published = getattr(module, "pretrained_cfg", None)
    first = next((layer for layer in module.modules() if isinstance(layer, nn.Conv2d)), None)
    if not isinstance(published, Mapping) or first is None or first.in_channels != 3:
        return None
    return {key: published.get(key) for key in ("mean", "std")}


def build(
    module: nn.Module, shape: tuple[int, ...], size: int | None, preprocessing: object
) -> tuple[nn.Module, Preparation]:
    """`shape` is the bands, height and width of the images."""
    if preprocessing is None:
        preprocessing = published_colours(module) or {"mean": 0, "std": 1}
    mean, std = normalisation(preprocessing, shape[0])
    resize, crop = (None, shape[1:]) if size is None else ((size,), (size, size))
    preparation = Preparation(mean, std, resize, crop, "bilinear")
    network = _Vectors(module).eval()
    try_out("The module", network, preparation)
    return network, preparation


def identity(network: nn.Module, preparation: Preparation) -> list[object]:
    """What tells this module from another in the cache. Its layers and weights say nothing of its
    `forward`, so a few sums of its response to a fixed image are added, rounded so as to repeat."""
    response = try_out("The module", network, preparation).numpy()[0]
    sums = np.random.default_rng(0).standard_normal((4, len(response))) @ response
    layers = re.sub(r" at 0x\w+", "", repr(network))
    return [layers, [f"{value:.3g}" for value in sums], *as_arrays(network.state_dict()).values()]


class _Vectors(nn.Module):
    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        # In torch's usual order, which `view` needs.
        output = self.module(images.contiguous())
        if isinstance(output, torch.Tensor):
            vectors = output.flatten(1) if output.shape[2:] == (1, 1) else output
            if vectors.ndim == 2 and len(vectors) == len(images) and vectors.shape[1]:
                return vectors.float()
        got = f"a {type(output).__name__}"
        with suppress(AttributeError):
            got = f"the shape {tuple(output.shape)}"
        raise DataError(
            f"The module must give a vector for each image; for a batch of {len(images)} it gave "
            f"{got}. End it with a step that pools, such as torch.nn.AdaptiveAvgPool2d(1)."
        )
