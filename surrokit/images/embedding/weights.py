"""A torchvision classifier without its last layer, with published weights or a local file's."""

import os
import pickle
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torchvision import models

from surrokit.core.learning.device import seeded_weights
from surrokit.core.runtime.errors import DataError, listing, one_of


def load(name: str, weights: object, preprocessing: str | None) -> tuple[nn.Module, Any]:
    """The network, in evaluation mode, and the published weights whose preprocessing it takes."""
    if name not in models.list_models(module=models):
        raise DataError(
            f"torchvision has no classifier {name!r}. Try 'resnet18', or see "
            "torchvision.models.list_models(module=torchvision.models)."
        )
    published = models.get_model_weights(name)
    names = list(dict.fromkeys(["DEFAULT", *published.__members__]))
    weights = weights.name if isinstance(weights, published) else weights
    if isinstance(weights, str) and weights in names:
        source, model = published[weights], _download(name, published[weights])
    elif isinstance(weights, str | os.PathLike) and Path(weights).expanduser().is_file():
        path = Path(weights).expanduser()
        same_name = [known for known in published if known.url.endswith("/" + path.name)]
        source = same_name[0] if same_name else published["DEFAULT"]
        model = _from_state(name, _read(path), repr(str(path)))
    elif isinstance(weights, Mapping):
        state = {key: torch.as_tensor(value) for key, value in weights.items()}
        source, model = published["DEFAULT"], _from_state(name, state, "weights")
    else:
        raise DataError(
            f"weights must be one of {listing(names)} or the path of a file that exists; "
            f"got {weights!r}. Random weights are never used."
        )
    if preprocessing is not None:
        source = published[one_of("preprocessing", preprocessing, names)]
    return model.eval(), source


def _download(name: str, weights: models.WeightsEnum) -> nn.Module:
    try:
        with seeded_weights(0):
            model = models.get_model(name, weights=weights)
    except (OSError, RuntimeError) as error:
        raise DataError(
            f"Could not get the published weights of {name} ({error}). Download {weights.url} "
            "where there is a network, and pass its path as weights."
        ) from error
    _remove_head(model)
    return model


def _read(path: Path) -> dict[str, torch.Tensor]:
    try:
        state = torch.load(path, map_location="cpu", weights_only=True)
        for wrapper in ("state_dict", "model"):
            state = state.get(wrapper, state) if isinstance(state, Mapping) else state
        return {_current_key(key): value for key, value in state.items()}
    except (pickle.UnpicklingError, RuntimeError, EOFError, AttributeError, LookupError) as error:
        raise DataError(
            f"{str(path)!r} is not a file of weights. Save one with "
            "torch.save(model.state_dict(), path); whole pickled models are not loaded."
        ) from error


def _from_state(name: str, state: dict[str, torch.Tensor], origin: str) -> nn.Module:
    options: dict[str, Any] = {}
    if name in ("googlenet", "inception_v3"):  # as torchvision sets them for published weights
        options = {"aux_logits": False, "init_weights": False, "transform_input": True}
    with seeded_weights(0):
        model = models.get_model(name, weights=None, **options)
    head = _remove_head(model)
    state = {k: v for k, v in state.items() if not k.startswith((head + ".", "aux", "AuxLogits"))}
    try:
        model.load_state_dict(state)
    except RuntimeError as error:
        detail = " ".join(str(error).split()[6:])[:160]
        raise DataError(f"{origin} does not hold weights of {name}: {detail}...") from error
    return model


def _current_key(key: str) -> str:
    """Without DataParallel's prefix, and without the dots in the published DenseNets' names."""
    return re.sub(r"(denselayer\d+\.(?:norm|conv))\.", r"\1", key.removeprefix("module."))


def _remove_head(model: nn.Module) -> str:
    linear = [name for name, layer in model.named_modules() if isinstance(layer, nn.Linear)]
    # SqueezeNet alone classifies with a convolution, which its pooling follows.
    head = linear[-1] if linear else "classifier"
    parent, _, child = head.rpartition(".")
    setattr(
        model.get_submodule(parent), child, nn.Identity() if linear else nn.AdaptiveAvgPool2d(1)
    )
    return head
