"""A torchvision classifier without its last layer, with published weights or a local file's."""

import math
import os
import pickle
import re
import socket
import warnings
from collections import OrderedDict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torchvision import models

from surrokit.core.learning.device import seeded_weights
from surrokit.core.runtime import downloads
from surrokit.core.runtime.cache import blaming_cache, make_writable
from surrokit.core.runtime.errors import DataError, listing, one_of
from surrokit.images.embedding.networks.states import read_state


def load(name: str, weights: object, preprocessing: object) -> tuple[nn.Module, Any]:
    """The network, in evaluation mode, and the published weights whose preprocessing it takes."""
    if name not in models.list_models(module=models):
        raise DataError(
            f"torchvision has no classifier {name!r}. Try 'resnet18', or see "
            "torchvision.models.list_models(module=torchvision.models). A name from Hugging Face "
            "begins with its owner, as in 'timm/resnet18.a1_in1k'."
        )
    published = models.get_model_weights(name)
    names = list(dict.fromkeys(["DEFAULT", *published.__members__]))
    chosen = None if preprocessing is None else one_of("preprocessing", preprocessing, names)
    weights = weights.name if isinstance(weights, published) else weights
    if isinstance(weights, str) and weights in names:
        source, model = published[weights], _download(name, published[weights])
    elif isinstance(weights, str | os.PathLike) and Path(weights).expanduser().is_file():
        path = Path(weights).expanduser()
        same_name = [known for known in published if known.url.endswith("/" + path.name)]
        state = {_current_key(key): value for key, value in read_state(path).items()}
        model = _from_state(name, state, repr(str(path)))
        source = same_name[0] if same_name else _usual(model, published.__members__)
    elif isinstance(weights, Mapping):
        state = {_current_key(key): torch.as_tensor(value) for key, value in weights.items()}
        model = _from_state(name, state, "weights")
        source = _usual(model, published.__members__)
    else:
        raise DataError(
            f"weights must be one of {listing(names)} or the path of a file that exists; "
            f"got {weights!r}. Random weights are never used."
        )
    return model.eval(), source if chosen is None else published[chosen]


def preparation(
    name: str, network: nn.Module, published: models.WeightsEnum, size: int | None
) -> Any:
    """The published preprocessing, for a size that the network can take."""
    transform, fixed = published.transforms(), _fixed_size(network)
    if size is not None:
        _check_size(name, network, size, published.meta["min_size"][0])
    elif fixed is not None and transform.crop_size != [fixed]:
        size = fixed
    if size is not None:
        transform.resize_size = transform.crop_size = [size]
    return transform


def _fixed_size(network: nn.Module) -> int | None:
    return 224 if isinstance(network, models.MaxVit) else getattr(network, "image_size", None)


def _check_size(name: str, network: nn.Module, size: int, least: int) -> None:
    if (fixed := _fixed_size(network)) not in (None, size):
        raise DataError(
            f"These weights of {name} take only images of {fixed} pixels; got size={size}. Leave "
            "size out, or use a convolutional model such as 'resnet18'."
        )
    if size < least:  # some published minima are too cautious
        try:
            with torch.no_grad():
                network(torch.zeros(1, 3, size, size))
        except RuntimeError as error:
            raise DataError(
                f"size={size} is too small for {name}. Give {least} or more."
            ) from error


def _usual(network: nn.Module, published: Mapping[str, models.WeightsEnum]) -> models.WeightsEnum:
    """The default weights, unless only others were trained on this network's size of image."""
    candidates, fixed = [published["DEFAULT"], *published.values()], _fixed_size(network)
    return next((w for w in candidates if w.transforms().crop_size == [fixed]), candidates[0])


def _download(name: str, weights: models.WeightsEnum) -> nn.Module:
    path = Path(torch.hub.get_dir(), "checkpoints", weights.url.rpartition("/")[2])
    try:
        if not os.path.exists(path):
            with blaming_cache(path.parent, "TORCH_HOME"):
                make_writable(path.parent)
            downloads.with_retries(weights.url, lambda: _into_cache(weights.url, path))
    except (downloads.DownloadError, RuntimeError) as error:
        raise DataError(
            f"Could not get the published weights of {name} ({error}). Download {weights.url} "
            "where there is a network, and pass its path as weights."
        ) from error
    try:
        with seeded_weights(0):
            model = models.get_model(name, weights=weights)  # it finds them in the cache
    except (OSError, RuntimeError, EOFError, LookupError, pickle.UnpicklingError) as error:
        raise DataError(
            f"The published weights in {str(path)!r} cannot be read. Remove the file to have it "
            "downloaded again."
        ) from error
    _remove_head(model)
    return model


def _into_cache(url: str, path: Path) -> None:
    checksum = torch.hub.HASH_REGEX.search(path.name)
    # torch takes no timeout but the sockets' default.
    before = socket.getdefaulttimeout()
    socket.setdefaulttimeout(before or downloads.TIMEOUT)
    try:
        torch.hub.download_url_to_file(url, str(path), checksum[1] if checksum else None)
    except RuntimeError as error:
        if "invalid hash" in str(error):
            raise downloads.ChecksumError from error
        raise
    finally:
        socket.setdefaulttimeout(before)


def _from_state(name: str, state: dict[str, torch.Tensor], origin: str) -> nn.Module:
    with seeded_weights(0):
        model = models.get_model(name, weights=None, **_options(name, state))
        head = _remove_head(model)
        unused = (head + ".", "aux", "AuxLogits")
        kept = OrderedDict((k, v) for k, v in state.items() if not k.startswith(unused))
        if isinstance(model, models.MNASNet):
            # It must be told its layout. In the first, the stem had 32 channels at any width.
            first = _shape(state, "layers.0.weight")[:1] == (32,)
            kept._metadata = {"": {"version": 1 if first else 2}}  # type: ignore[attr-defined]
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "A new version of MNASNet")
                model.load_state_dict(kept)
        except RuntimeError as error:
            detail = " ".join(str(error).split()[6:])[:160]
            raise DataError(f"{origin} does not hold weights of {name}: {detail}...") from error
    return model


def _options(name: str, state: dict[str, torch.Tensor]) -> dict[str, int]:
    """How the model must be built to take these weights."""
    if name in ("googlenet", "inception_v3"):  # as torchvision sets them for published weights
        return {"aux_logits": False, "init_weights": False, "transform_input": True}
    options = {}
    if name.startswith("vit_"):
        positions, patch = _shape(state, "encoder.pos_embedding"), int(name.rpartition("_")[2])
        if len(positions) == 3 and positions[1] > 1:  # one for each patch, and one for the class
            options["image_size"] = patch * math.isqrt(positions[1] - 1)
        if hidden := _shape(state, "heads.pre_logits.weight"):
            options["representation_size"] = hidden[0]
    return options


def _shape(state: dict[str, torch.Tensor], key: str) -> tuple[int, ...]:
    return tuple(getattr(state.get(key), "shape", ()))


def _current_key(key: str) -> str:
    """Without the prefixes of DataParallel and torch.compile, and without the dots in the
    published DenseNets' names."""
    key = re.sub(r"^(module\.|_orig_mod\.)+", "", key)
    return re.sub(r"(denselayer\d+\.(?:norm|conv))\.", r"\1", key)


def _remove_head(model: nn.Module) -> str:
    linear = [name for name, layer in model.named_modules() if isinstance(layer, nn.Linear)]
    # SqueezeNet alone classifies with a convolution, which its pooling follows.
    head = linear[-1] if linear else "classifier"
    parent, _, child = head.rpartition(".")
    setattr(
        model.get_submodule(parent), child, nn.Identity() if linear else nn.AdaptiveAvgPool2d(1)
    )
    return head
