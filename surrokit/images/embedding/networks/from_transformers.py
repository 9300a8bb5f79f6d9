"""An image model of the transformers library, built from its published files. Only the library's
own code runs, never any that a model's files name."""

import inspect
import json
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
import transformers
from huggingface_hub.errors import StrictDataclassError
from torch import nn
from transformers.utils import logging

from surrokit.core.learning.device import seeded_weights
from surrokit.core.runtime.errors import DataError, listing
from surrokit.images.embedding.networks.checkpoint import Checkpoint
from surrokit.images.embedding.networks.preparation import (
    Preparation,
    check_patches,
    normalisation,
)
from surrokit.images.embedding.networks.states import as_tensors

# Settings that can have transformers download code, and those that have it fetch another model.
_OF_CODE = ("auto_map", "implementation", "kernel", "quantization", "custom_")
_OF_OTHER_MODELS = ("backbone", "backbone_config", "use_timm_backbone")
_UNUSUAL_STEPS = ("do_flip_channel_order", "rescale_offset", "include_top")
_PILLOW_BILINEAR = 2
_OWN_MODULE = "Build it yourself, and pass a torch module from images to vectors."


def build(
    name: str, checkpoint: Checkpoint, size: int | None, preprocessing: object
) -> tuple[nn.Module, Preparation]:
    config = _config(name, checkpoint.config)
    check_patches(name, getattr(config, "patch_size", None), size)
    bands = getattr(config, "num_channels", 3)
    preparation = _preparation(name, checkpoint.preprocessor or "{}", bands, size, preprocessing)
    with seeded_weights(0), _quietly():
        model, report = transformers.MODEL_MAPPING[type(config)].from_pretrained(
            None,
            config=config,
            state_dict=as_tensors(checkpoint.state),
            dtype=torch.float32,
            use_kernels=False,  # they are code from the hub
            ignore_mismatched_sizes=True,
            output_loading_info=True,
        )
    # Classifiers are published without the pooler, which the features do not pass through.
    lacking = [key for key in report["missing_keys"] if "pooler" not in key]
    if lacking := sorted(lacking + [key for key, *_ in report["mismatched_keys"]]):
        raise DataError(
            f"The weights do not fit {name}: they lack {listing(lacking, 3)}. Random weights are "
            "never used."
        )
    return _Pooled(model).eval(), preparation


def _config(name: str, text: str) -> transformers.PreTrainedConfig:
    def plain(settings: dict[str, object]) -> dict[str, object]:
        kind = str(settings.get("model_type"))
        if kind.startswith("timm") or any(settings.get(key) for key in _OF_OTHER_MODELS):
            raise DataError(f"{name} is built on another model. Name that model instead.")
        return {
            key: value
            for key, value in settings.items()
            if not key.startswith("_") and not any(word in key for word in _OF_CODE)
        }

    settings = json.loads(text, object_hook=plain)
    kind = settings.pop("model_type", None)
    if not isinstance(kind, str) or kind not in transformers.CONFIG_MAPPING:
        raise DataError(
            f"transformers {transformers.__version__} has no code for {name} (model_type "
            f"{kind!r}), and code from the hub is never run. {_OWN_MODULE}"
        )
    try:
        with _quietly():
            config = transformers.CONFIG_MAPPING[kind].from_dict(settings)
    except (StrictDataclassError, TypeError, ValueError) as error:
        reason = " ".join(str(error).split())[:160]
        raise DataError(f"The config.json of {name} cannot be used: {reason}") from error
    config = getattr(config, "vision_config", config)  # the half of CLIP that sees
    known = transformers.MODEL_MAPPING.get(type(config), None)
    if getattr(known, "main_input_name", None) != "pixel_values":
        raise DataError(f"{name} is not a model of images alone. {_OWN_MODULE}")
    if hasattr(config, "mask_ratio"):  # a masked autoencoder would hide patches at random
        config.mask_ratio = 0.0
    return config


def _preparation(
    name: str, text: str, bands: int, size: int | None, preprocessing: object
) -> Preparation:
    published = json.loads(text)
    if preprocessing is None:
        moments = [published.get("image_mean"), published.get("image_std")]
        moments = moments if published.get("do_normalize", True) else [0, 1]
        if None in moments or any(published.get(step) for step in _UNUSUAL_STEPS):
            raise DataError(
                f"{name} does not publish its normalisation as a mean and a standard deviation. "
                'Give them as preprocessing={"mean": ..., "std": ...}, for values from 0 to 1.'
            )
        factor = published.get("rescale_factor", 1 / 255)
        white = 255 * (factor if published.get("do_rescale", True) else 1)
        preprocessing = dict(
            zip(("mean", "std"), (np.divide(m, white) for m in moments), strict=True)
        )
    mean, std = normalisation(preprocessing, bands)
    resize, crop = _sizes(name, published) if size is None else ((size,), (size, size))
    interpolation = "bilinear" if published.get("resample") == _PILLOW_BILINEAR else "bicubic"
    return Preparation(mean, std, resize, crop, interpolation)


def _sizes(name: str, published: dict) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """What the image is resized to, and then cropped to."""

    def sides(given: object) -> tuple[int, ...]:
        if isinstance(given, dict):
            given = given.get("shortest_edge") or [given.get("height"), given.get("width")]
        found: list = given if isinstance(given, list) else [given]
        if not all(isinstance(side, int) for side in found):
            raise DataError(f"{name} does not publish the size of its images. Give it as size=.")
        return tuple(found)

    def square(given: tuple[int, ...]) -> tuple[int, ...]:
        return given[0], given[-1]

    resize = sides(published.get("size"))
    if published.get("crop_size") and published.get("do_center_crop", True):
        return resize, square(sides(published["crop_size"]))
    if published.get("crop_pct") and resize[0] < 384:  # ConvNeXt's rule, which ResNet shares
        return (int(resize[0] / published["crop_pct"]),), square(resize)
    return square(resize), square(resize)


@contextmanager
def _quietly() -> Iterator[None]:
    """Without the report of unused weights, which a classifier always has, or a progress bar."""
    verbosity, bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    if bars:
        logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(verbosity)
        if bars:
            logging.enable_progress_bar()


class _Pooled(nn.Module):
    """The last layer's mean over positions, after the class token where there is one."""

    def __init__(self, model: transformers.PreTrainedModel) -> None:
        super().__init__()
        self.model = model
        takes = inspect.signature(model.forward).parameters
        any_size = "interpolate_pos_encoding" in takes
        self.options = {"interpolate_pos_encoding": True} if any_size else {}
        names = [name for name, _ in model.named_parameters()]
        self.has_class = any(name.endswith(("cls_token", "class_embedding")) for name in names)
        self.first_patch = 1 + getattr(model.config, "num_register_tokens", 0)

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        states = self.model(pixel_values=images, return_dict=True, **self.options).last_hidden_state
        if states.ndim == 4:
            return states.mean(dim=(2, 3))
        if not self.has_class:
            return states.mean(dim=1)
        return torch.cat([states[:, 0], states[:, self.first_patch :].mean(dim=1)], dim=1)
