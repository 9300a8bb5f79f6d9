"""Published networks without their classifiers, as torchvision, timm and transformers build them.

Only a library's own code runs, never any that a model's files name.
"""

import inspect
import json
import math
import os
import re
import socket
import warnings
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn
from torchvision import models

from surrokit.core.learning.network import torch_seed
from surrokit.core.runtime.errors import DataError, listing, one_of
from surrokit.core.runtime.extras import require
from surrokit.core.runtime.files import blame_cache, make_writable
from surrokit.images.embedding import hub, network
from surrokit.images.embedding.network import Preprocessing, Sides, make_preprocessing, summarise

Loaded = tuple[nn.Module, Preprocessing]

_TIMEOUT = 30.0  # seconds of silence in a download
# Settings that can have transformers download code, and those that have it fetch another model.
_OF_CODE = "^_|auto_map|implementation|kernel(?!_size)|quantization|custom_"
_OF_OTHER_MODELS = ("backbone", "backbone_config", "use_timm_backbone")
_UNUSUAL_STEPS = ("do_flip_channel_order", "rescale_offset", "include_top")
_PILLOW_BILINEAR = 2
# Saved with a processor's settings. Files without it have a DeiT's distillation token in the mean.
_PATCHES = "mean_of_patches_only"
_OWN_MODULE = "Build it yourself, and pass a torch module from images to vectors."


def from_torchvision(name: str, weights: object, preprocessing: object, size: int | None) -> Loaded:
    module, published = load_classifier(name, weights, preprocessing)
    preset, fixed = published.transforms(), _fixed_size(module)
    if fixed and size not in (None, fixed):
        raise DataError(
            f"These weights of {name} take only images of {fixed} pixels; got size={size}. Leave "
            "size out, or use a convolutional model such as 'resnet18'."
        )
    if size is not None and size < (least := published.meta["min_size"][0]):
        try:  # some published minima are too cautious
            module(torch.zeros(1, 3, size, size))
        except RuntimeError as error:
            raise DataError(
                f"size={size} is too small for {name}. Give {least} or more."
            ) from error
    size = size or (None if preset.crop_size == [fixed] else fixed)
    moments, mode = {"mean": preset.mean, "std": preset.std}, preset.interpolation.value
    sides = tuple(preset.resize_size), tuple(preset.crop_size * 2)
    return module, make_preprocessing(moments, 3, size, *sides, mode)


def load_classifier(name: str, weights: object, preprocessing: object) -> tuple[nn.Module, Any]:
    """A torchvision network, and the published weights whose preprocessing it takes."""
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
    by_name = isinstance(weights, str) and weights in names
    state = _download(name, published[weights]) if by_name else network.find_state(weights)
    if state is None:
        raise DataError(
            f"weights must be one of {listing(names)} or the path of a file that exists; "
            f"got {weights!r}. Random weights are never used."
        )
    path = os.fspath(weights) if isinstance(weights, str | os.PathLike) else "weights"
    try:
        module = _build_classifier(name, state)
    except RuntimeError as error:
        raise DataError(f"{path!r} does not hold weights of {name}: {summarise(error)}") from error
    if chosen or by_name:
        return module, published[chosen or weights]
    # Those that the file is named after, or else the first for this network's size of image.
    usual = [published["DEFAULT"], *published]
    likely = [one for one in usual if one.url.endswith("/" + Path(path).name)]
    likely += [one for one in usual if one.transforms().crop_size == [_fixed_size(module)]]
    return module, [*likely, *usual][0]


def _fixed_size(module: nn.Module) -> int | None:
    return 224 if isinstance(module, models.MaxVit) else getattr(module, "image_size", None)


def _download(name: str, weights: models.WeightsEnum) -> dict[str, torch.Tensor]:
    """Get published weights through torch's cache."""
    path = Path(torch.hub.get_dir(), "checkpoints", weights.url.rpartition("/")[2])
    if not os.path.exists(path):
        with blame_cache(path.parent, "TORCH_HOME"):
            make_writable(path.parent)
    # torch takes no timeout but the sockets' default.
    socket.setdefaulttimeout((before := socket.getdefaulttimeout()) or _TIMEOUT)
    try:
        return weights.get_state_dict(check_hash=True, map_location="cpu")
    except Exception as error:  # from urllib, http.client, the checksum or the unpickler
        if path.exists():
            raise DataError(
                f"The published weights in {str(path)!r} cannot be read. Remove the file to have "
                "it downloaded again."
            ) from error
        # Other errors' words may quote a proxy's password.
        cause = error if isinstance(error, OSError | RuntimeError) else type(error).__name__
        raise DataError(
            f"Could not get the published weights of {name} ({cause}). Download {weights.url} "
            "where there is a network, and pass its path as weights."
        ) from error
    finally:
        socket.setdefaulttimeout(before)


def _build_classifier(name: str, given: dict[str, torch.Tensor]) -> nn.Module:
    """Build the model in the layout that these weights have, without its last layer."""
    # Drop the prefixes of DataParallel and torch.compile, and the dots in old DenseNets' names.
    stale = r"^(?:module\.|_orig_mod\.)+|(denselayer\d+\.(?:norm|conv))\."
    state = {re.sub(stale, r"\1", key): value for key, value in given.items()}
    shapes: dict[str, Any] = {key: getattr(value, "shape", ()) for key, value in state.items()}
    options: dict[str, int] = {}
    if name in ("googlenet", "inception_v3"):  # as torchvision sets them for published weights
        options = {"aux_logits": False, "init_weights": False, "transform_input": True}
    if name.startswith("vit_"):
        positions, patch = shapes.get("encoder.pos_embedding", ()), int(name.rpartition("_")[2])
        if len(positions) == 3 and positions[1] > 1:  # one for each patch, and one for the class
            options["image_size"] = patch * math.isqrt(positions[1] - 1)
        if hidden := shapes.get("heads.pre_logits.weight"):
            options["representation_size"] = hidden[0]
    with torch_seed(0), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "A new version of MNASNet")
        module = models.get_model(name, weights=None, **options)
        linear = [key for key, layer in module.named_modules() if isinstance(layer, nn.Linear)]
        # SqueezeNet alone classifies with a convolution, which its pooling follows.
        head = linear[-1] if linear else "classifier"
        last = nn.Identity() if linear else nn.AdaptiveAvgPool2d(1)
        parent, _, child = head.rpartition(".")
        setattr(module.get_submodule(parent), child, last)
        unused = (head + ".", "aux", "AuxLogits")
        kept: Any = OrderedDict((k, v) for k, v in state.items() if not k.startswith(unused))
        if isinstance(module, models.MNASNet):
            # It must be told its layout. In the first, the stem had 32 channels at any width.
            first = shapes.get("layers.0.weight", ())[:1] == (32,)
            kept._metadata = {"": {"version": 1 if first else 2}}
        module.load_state_dict(kept)
    return module.eval()


def from_hub(name: str, weights: object, preprocessing: object, size: int | None) -> Loaded:
    with hub.model_folder(name, weights) as folder, torch_seed(0):
        if hub.is_timm(folder):
            return _from_timm(name, folder, preprocessing, size)
        config = _read_config(name, folder)
        config = getattr(config, "vision_config", config)  # the half of CLIP that sees
        _check_patches(name, getattr(config, "patch_size", None), size)
        # A saved backbone keeps the very settings that it was saved with.
        saved = isinstance(weights, hub.Checkpoint) and weights.preprocessor
        settings = json.loads(saved or _processor_settings(name, folder))
        bands = getattr(config, "num_channels", 3)
        steps = _processor_steps(name, settings, bands, preprocessing, size)
        return _MeanPooling(_from_transformers(name, folder, config), _PATCHES in settings), steps


def make_checkpoint(name: str, weights: object) -> hub.Checkpoint:
    """Read a model's files into plain data, for saving."""
    if isinstance(weights, hub.Checkpoint):
        return weights
    with hub.model_folder(name, weights) as folder:
        processor = None if hub.is_timm(folder) else _processor_settings(name, folder)
        shards = map(network.read_state, hub.weight_files(folder))
        state = {key: tensor for shard in shards for key, tensor in shard.items()}
        config = (folder / "config.json").read_text("utf-8")
        return hub.Checkpoint(config, processor, network.as_arrays(state))


@contextmanager
def _explain_failure(name: str, folder: Path, size: int | None = None) -> Iterator[None]:
    """Turn a library's failure to load a model into a DataError."""
    try:
        yield
    except Exception as error:  # the libraries and their file formats share no base class
        for path in hub.weight_files(folder):
            network.read_state(path)  # it names a damaged file
        at = "" if size is None else f" at size={size}"
        raise DataError(f"The weights do not fit {name}{at}: {summarise(error)}") from error


def _check_patches(name: str, patch: object, size: int | None) -> None:
    """Refuse a size that patches do not fill, as a vision transformer would drop the edge."""
    if size is not None and isinstance(patch, int) and size % patch:
        raise DataError(
            f"{name} reads patches of {patch} pixels, so size must be a multiple of that, such as "
            f"{size + -size % patch}; got size={size}."
        )


def _from_timm(name: str, folder: Path, preprocessing: object, size: int | None) -> Loaded:
    timm = require("timm", "images")
    architecture = json.loads((folder / "config.json").read_text("utf-8"))["architecture"]
    if not timm.is_model(str(architecture)):
        raise DataError(
            f"timm {timm.__version__} does not know the architecture of {name}, "
            f"{architecture!r}. Upgrade timm, or check that these are a timm model's files."
        )
    with _explain_failure(name, folder, size):
        options = timm.models.resolve_model_input_args(f"local-dir:{folder}", {"img_size": size})
        options["in_chans"] = options["pretrained_cfg"]["input_size"][0]
        # With its classifier, because timm then insists on every weight.
        module = timm.create_model(pretrained=True, **options)
    module.reset_classifier(0)
    patch = getattr(getattr(module, "patch_embed", None), "patch_size", None)
    _check_patches(name, patch[0] if isinstance(patch, tuple) else patch, size)
    published = timm.data.resolve_data_config(pretrained_cfg=options["pretrained_cfg"])
    bands, *crop = published["input_size"]
    resize = tuple(int(side / published["crop_pct"]) for side in crop)
    if crop[0] == crop[1] and published["crop_mode"] != "squash":
        resize = resize[:1]
    if preprocessing is None:
        preprocessing = {key: published[key] for key in ("mean", "std")}
    mode: network.Mode = "bilinear" if published["interpolation"] == "bilinear" else "bicubic"
    return module, make_preprocessing(preprocessing, bands, size, resize, tuple(crop), mode)


def _from_transformers(name: str, folder: Path, config: Any) -> nn.Module:
    if hasattr(config, "mask_ratio"):  # a masked autoencoder would hide patches at random
        config.mask_ratio = 0.0
    with _quiet_transformers() as library, _explain_failure(name, folder):
        model, report = library.AutoModel.from_pretrained(
            folder,
            config=config,
            dtype=torch.float32,
            trust_remote_code=False,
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
    return model


def _read_config(name: str, folder: Path) -> Any:
    """The model's settings, without any that name code."""
    transformers = require("transformers", "transformers")
    from huggingface_hub.errors import StrictDataclassError

    def drop_code(settings: dict[str, object]) -> dict[str, object]:
        kind = str(settings.get("model_type"))
        if kind.startswith("timm") or any(settings.get(key) for key in _OF_OTHER_MODELS):
            raise DataError(f"{name} is built on another model. Name that model instead.")
        return {key: value for key, value in settings.items() if not re.search(_OF_CODE, key)}

    settings = json.loads((folder / "config.json").read_text("utf-8"), object_hook=drop_code)
    kind = settings.pop("model_type", None)
    if not isinstance(kind, str) or kind not in transformers.CONFIG_MAPPING:
        raise DataError(
            f"transformers {transformers.__version__} has no code for {name} (model_type "
            f"{kind!r}), and code from the hub is never run. {_OWN_MODULE}"
        )
    try:
        with _quiet_transformers():
            config = transformers.CONFIG_MAPPING[kind].from_dict(settings)
    except (StrictDataclassError, TypeError, ValueError) as error:
        raise DataError(f"The config.json of {name} cannot be used: {summarise(error)}") from error
    known = transformers.MODEL_MAPPING.get(type(getattr(config, "vision_config", config)), None)
    if getattr(known, "main_input_name", None) != "pixel_values":
        raise DataError(f"{name} is not a model of images alone. {_OWN_MODULE}")
    return config


def _processor_settings(name: str, folder: Path) -> str:
    """The image processor's settings as JSON, with the defaults that its files leave out."""
    config = _read_config(name, folder)
    try:
        with _quiet_transformers() as library:
            load = library.AutoImageProcessor.from_pretrained
            text = load(folder, config=config, trust_remote_code=False).to_json_string()
        return json.dumps(json.loads(text) | {_PATCHES: True})
    except (OSError, TypeError, ValueError) as error:
        raise DataError(
            f"The image processor of {name} cannot be used: {summarise(error)}"
        ) from error


def _processor_steps(
    name: str, published: dict, bands: int, preprocessing: object, size: int | None
) -> Preprocessing:
    """Follow an image processor's settings, on fractions and at any size."""
    if preprocessing is None:
        moments: list = [published.get("image_mean"), published.get("image_std")]
        moments = moments if published.get("do_normalize", True) else [0, 1]
        if None in moments or any(published.get(step) for step in _UNUSUAL_STEPS):
            raise DataError(
                f"{name} does not publish its normalisation as a mean and a standard deviation. "
                'Give them as preprocessing={"mean": ..., "std": ...}, for values from 0 to 1.'
            )
        factor = published.get("rescale_factor", 1 / 255)
        white = 255 * (factor if published.get("do_rescale", True) else 1)
        preprocessing = {"mean": np.divide(moments[0], white), "std": np.divide(moments[1], white)}

    def sides(given: object) -> Sides:
        if isinstance(given, dict):
            given = given.get("shortest_edge") or [given.get("height"), given.get("width")]
        found: list = given if isinstance(given, list) else [given]
        if not all(isinstance(side, int) for side in found):
            raise DataError(f"{name} does not publish the size of its images. Give it as size=.")
        return tuple(found)

    resize = crop = sides(size or published.get("size"))
    if not size and published.get("crop_size") and published.get("do_center_crop", True):
        crop = sides(published["crop_size"])
    elif published.get("crop_pct") and resize[0] < 384:  # ConvNeXt's rule, which ResNet shares
        resize = (int(resize[0] / published["crop_pct"]),)
    else:
        resize = resize[0], resize[-1]
    mode: network.Mode = "bilinear" if published.get("resample") == _PILLOW_BILINEAR else "bicubic"
    return make_preprocessing(preprocessing, bands, size, resize, (crop[0], crop[-1]), mode)


@contextmanager
def _quiet_transformers() -> Iterator[Any]:
    """The library, without progress bars or the report of a classifier's unused weights."""
    logging = (library := require("transformers", "transformers")).logging
    with ExitStack() as undo:
        undo.callback(logging.set_verbosity, logging.get_verbosity())
        logging.set_verbosity_error()
        if logging.is_progress_bar_enabled():
            undo.callback(logging.enable_progress_bar)
            logging.disable_progress_bar()
        yield library


class _MeanPooling(nn.Module):
    """The last layer's mean over positions, after the class token where there is one."""

    def __init__(self, model: Any, patches_only: bool) -> None:
        super().__init__()
        self.model = model
        any_size = "interpolate_pos_encoding" in inspect.signature(model.forward).parameters
        self.options = {"interpolate_pos_encoding": True} if any_size else {}
        names = [name for name, _ in model.named_parameters()]
        self.has_class = any(name.endswith(("cls_token", "class_embedding")) for name in names)
        distilled = patches_only and any(name.endswith("distillation_token") for name in names)
        self.first_patch = 1 + distilled + getattr(model.config, "num_register_tokens", 0)

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        states = self.model(pixel_values=images, return_dict=True, **self.options).last_hidden_state
        if states.ndim == 4:
            return states.mean(dim=(2, 3))
        if not self.has_class:
            return states.mean(dim=1)
        return torch.cat([states[:, 0], states[:, self.first_patch :].mean(dim=1)], dim=1)
