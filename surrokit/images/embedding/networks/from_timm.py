"""A timm model without its classifier, built from its published files."""

import inspect
import json
from collections.abc import Callable

import timm
import torch
from torch import nn
from torch.overrides import TorchFunctionMode

from surrokit.core.learning.device import seeded_weights
from surrokit.core.runtime.errors import DataError
from surrokit.images.embedding.networks.checkpoint import Checkpoint
from surrokit.images.embedding.networks.preparation import (
    Preparation,
    check_patches,
    normalisation,
)

# All that building needs. Other settings could have timm read weights from somewhere else.
_KEPT = ("fixed_input_size", "num_classes", "first_conv", "classifier")
_DRAWS = ("uniform_", "normal_", "kaiming_uniform_")


class _WithoutDraws(TorchFunctionMode):
    """Skips drawing random values for parameters, which the published ones are about to replace.
    It would take half of the time of loading."""

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: object,
        args: tuple = (),
        kwargs: dict | None = None,
    ) -> object:
        kwargs = kwargs or {}
        target = args[0] if args else kwargs.get("tensor")
        if isinstance(target, nn.Parameter) and getattr(func, "__name__", "") in _DRAWS:
            return target
        return func(*args, **kwargs)


def build(
    name: str, checkpoint: Checkpoint, size: int | None, preprocessing: object
) -> tuple[nn.Module, Preparation]:
    config = json.loads(checkpoint.config)
    architecture = config.get("architecture")
    if not isinstance(architecture, str) or not timm.is_model(architecture):
        raise DataError(
            f"timm {timm.__version__} does not know the architecture of {name}, "
            f"{architecture!r}. Upgrade timm, or check that these are a timm model's files."
        )
    published = config.get("pretrained_cfg", config)
    settings = {key: published[key] for key in _KEPT if key in published}
    settings["num_classes"] = config.get("num_classes", settings.get("num_classes", 1000))
    of_loading = inspect.signature(timm.create_model).parameters
    options = {k: v for k, v in (config.get("model_args") or {}).items() if k not in of_loading}
    bands, height, width = published.get("input_size", (3, 224, 224))
    settings["input_size"] = options.setdefault("in_chans", bands), height, width
    if published.get("fixed_input_size") and size is not None:
        options["img_size"] = size
    try:
        # With its classifier, because timm then insists on every weight.
        with seeded_weights(0), _WithoutDraws():
            settings["state_dict"] = {k: torch.as_tensor(v) for k, v in checkpoint.state.items()}
            network = timm.create_model(architecture, True, settings, **options)
    except (RuntimeError, TypeError, ValueError, AssertionError) as error:
        raise DataError(
            f"The weights do not fit {name}"
            + ("" if size is None else f" at size={size}")
            + f": {' '.join(str(error).split())[:160]}..."
        ) from error
    network.reset_classifier(0)
    network.pretrained_cfg.pop("state_dict", None)
    patch = getattr(getattr(network, "patch_embed", None), "patch_size", None)
    check_patches(name, patch[0] if isinstance(patch, tuple) else patch, size)

    if preprocessing is None:
        preprocessing = {key: published.get(key) for key in ("mean", "std")}
    mean, std = normalisation(preprocessing, options["in_chans"])
    if size is None:
        crop, share = (height, width), published.get("crop_pct") or 0.875
        resize = tuple(int(side / share) for side in crop)
        if height == width and published.get("crop_mode") != "squash":
            resize = resize[:1]
    else:
        resize, crop = (size,), (size, size)
    interpolation = "bilinear" if published.get("interpolation") == "bilinear" else "bicubic"
    return network.eval(), Preparation(mean, std, resize, crop, interpolation)
