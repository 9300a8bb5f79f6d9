"""From a backbone's settings to its network, by whichever library the model belongs to."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import nn

from surrokit.core.runtime.errors import DataError
from surrokit.core.runtime.extras import require
from surrokit.core.runtime.limits import within
from surrokit.images.embedding.networks import from_module, from_torchvision
from surrokit.images.embedding.networks.checkpoint import Checkpoint
from surrokit.images.embedding.networks.preparation import try_out
from surrokit.images.embedding.networks.states import as_arrays


class Network(NamedTuple):
    """`transform` prepares one image, and `mean` is what it takes to zero in each band. `bands`
    are the images' bands that it takes, and `in_colour` says that they are red, green and blue.
    `identity` gives the name and the parts that tell it from others in the cache."""

    module: nn.Module
    transform: Callable[[torch.Tensor], torch.Tensor]
    mean: Sequence[float]
    bands: list[int]
    in_colour: bool
    identity: Callable[[], tuple[object, list[object]]]


def load(
    model: object,
    weights: object,
    preprocessing: object,
    size: int | None,
    shape: tuple[int, ...],
    choose_bands: Callable[[int | None], list[int]],
) -> Network:
    """`shape` is the first image's height and width. `choose_bands` is told how many bands the
    network takes, if that is known."""
    model = _checked(model)
    if size is not None:
        within("values in an image", 3 * size**2, 400 * size**2, "Give a smaller size.")
    if isinstance(model, nn.Module):
        own = from_module.with_weights(model, weights)
        in_colour = from_module.published_colours(own) is not None
        bands = choose_bands(3 if in_colour else None)
        module, preparation = from_module.build(own, (len(bands), *shape), size, preprocessing)

        def identity() -> tuple[object, list[object]]:
            return ("module", in_colour), from_module.identity(module, preparation)

        return Network(module, preparation, preparation.mean, bands, in_colour, identity)
    if "/" in model:
        return _from_hub(model, weights, preprocessing, size, choose_bands)
    bands = choose_bands(3)
    module, published = from_torchvision.load(model, weights, preprocessing)
    preset = from_torchvision.preparation(model, module, published, size)

    def weights_by_name() -> tuple[object, list[object]]:
        return model, [tensor.numpy() for tensor in module.state_dict().values()]

    return Network(module, preset, preset.mean, bands, True, weights_by_name)


def stored(model: object, weights: object, preprocessing: object) -> dict[str, object]:
    """The settings as plain data, with the weights themselves. A module is code, and stays out."""
    if model is None:  # as it was loaded
        return {}
    model = _checked(model)
    if isinstance(preprocessing, dict):
        preprocessing = {key: np.asarray(part).tolist() for key, part in preprocessing.items()}
    if isinstance(model, nn.Module):
        state = as_arrays(from_module.with_weights(model, weights).state_dict())
        return {"model": None, "weights": state, "preprocessing": preprocessing}
    if "/" in model:
        return {"weights": _checkpoint(model, weights), "preprocessing": preprocessing}
    module, published = from_torchvision.load(model, weights, preprocessing)
    return {"weights": as_arrays(module.state_dict()), "preprocessing": published.name}


def _checked(model: object) -> str | nn.Module:
    if model is None:
        raise DataError(
            "This Backbone has no model. If it was saved with a torch module, the file holds the "
            "weights but no code: build the module, and give it with set_params(model=module)."
        )
    if not isinstance(model, str | nn.Module):
        raise DataError(
            "model must be a name, such as 'resnet18' or 'timm/resnet18.a1_in1k', or a torch "
            f"module; got {model!r}."
        )
    return model


def _checkpoint(name: str, weights: object) -> Checkpoint:
    require("huggingface_hub", "images")
    from surrokit.images.embedding.networks import hub

    return hub.checkpoint(name, weights)


def _from_hub(
    name: str,
    weights: object,
    preprocessing: object,
    size: int | None,
    choose_bands: Callable[[int | None], list[int]],
) -> Network:
    if name.startswith("timm/"):
        require("timm", "images")
        from surrokit.images.embedding.networks.from_timm import build
    else:
        require("transformers", "transformers")
        from surrokit.images.embedding.networks.from_transformers import build
    files = _checkpoint(name, weights)
    module, preparation = build(name, files, size, preprocessing)
    count = len(preparation.mean)
    bands = choose_bands(count)
    try_out(name, module, preparation)

    def identity() -> tuple[object, list[object]]:
        return name, [files.config, *(files.state[key] for key in sorted(files.state))]

    return Network(module, preparation, preparation.mean, bands, count == 3, identity)
