"""A model's files: from Hugging Face, from a folder or from a saved backbone."""

import json
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from surrokit.core.runtime.errors import DataError
from surrokit.core.runtime.extras import require
from surrokit.core.runtime.files import blame_cache, make_writable

# How a file of weights is named. Large models have theirs in numbered shards, with an index.
_FORMATS = [("model", "safetensors"), ("pytorch_model", "bin")]


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """A model as a saved file holds it: config.json, the image processor's settings (timm has
    none), and the weights under their published names, which outlast a library's renamings."""

    config: str = field(repr=False)
    preprocessor: str | None = field(repr=False)
    state: dict[str, np.ndarray] = field(repr=False)


@contextmanager
def model_folder(name: str, weights: object) -> Iterator[Path]:
    """A folder from which the model's library can load it, with no network."""
    if isinstance(weights, Checkpoint):
        save_file = require("safetensors.numpy", "images").save_file
        # Windows cannot remove the weights while a network still maps them.
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            Path(folder, "config.json").write_text(weights.config, "utf-8")
            state = {key: np.asarray(values, order="C") for key, values in weights.state.items()}
            save_file(state, Path(folder, "model.safetensors"))
            yield Path(folder)
    elif isinstance(weights, str) and weights == "DEFAULT":
        yield _download(name)
    elif isinstance(weights, str | os.PathLike) and (path := Path(weights).expanduser()).is_dir():
        if file := _missing_file(path):
            raise DataError(
                f"The folder {str(path)!r} has no {file}. Copy it from the model's page."
            )
        yield path
    else:
        got = repr(weights) if isinstance(weights, str | os.PathLike) else type(weights).__name__
        raise DataError(
            f"For {name}, leave weights out, or give the folder that holds its config.json and "
            f"weights; got {got}. Random weights are never used."
        )


def is_timm(folder: Path) -> bool:
    """Whether these are a timm model's files, whoever published them."""
    with suppress(ValueError):
        if isinstance(config := json.loads((folder / "config.json").read_text("utf-8")), dict):
            return "architecture" in config and "timm" in str(config.get("model_type", "timm"))
    raise DataError(
        f"{str(folder / 'config.json')!r} does not hold a model's settings. Remove it, and "
        "download it again."
    )


def weight_files(folder: Path) -> list[Path]:
    """The file of weights or all its shards; or none, if a download was cut short."""
    for stem, suffix in _FORMATS:
        if (whole := folder / f"{stem}.{suffix}").is_file():
            return [whole]
        shards = sorted(folder.glob(f"{stem}-*-of-*.{suffix}"))
        if shards and shards[0].stem.endswith(f"-{len(shards):05}"):
            return shards
    return []


def _missing_file(folder: Path) -> str | None:
    if not (folder / "config.json").is_file():
        return "config.json"
    if not is_timm(folder) and not any(folder.glob("*processor_config.json")):
        return "preprocessor_config.json"
    return None if weight_files(folder) else "model.safetensors"


def _download(name: str) -> Path:
    """The model's folder in the hub's cache. A copy there is used without asking for a newer one,
    so that it needs no network and its features do not change."""
    require("huggingface_hub", "images")
    from huggingface_hub import constants, errors, try_to_load_from_cache, utils

    try:
        utils.validate_repo_id(name)
    except errors.HFValidationError as error:
        raise DataError(
            f"{name!r} is not a Hugging Face name, such as 'timm/resnet18.a1_in1k'. To use a "
            "folder, give the model's name, and the folder as weights."
        ) from error
    kept = try_to_load_from_cache(name, "config.json")
    if isinstance(kept, str) and not _missing_file(Path(kept).parent):
        return Path(kept).parent
    with blame_cache(cache := Path(constants.HF_HUB_CACHE), "HF_HOME"):
        make_writable(cache)
    # Only settings and weights, and the settings first: they may show that it is no image model.
    files = ["config.json", "*processor_config.json", "*model.*.index.json"]
    for more in [[], *([f"{a}.{b}", f"{a}-*-of-*.{b}"] for a, b in _FORMATS)]:
        folder = _fetch(name, files + more)
        if (lacking := _missing_file(folder)) is None:
            return folder
        if lacking != "model.safetensors":
            break
    raise DataError(
        f"{name} has no {lacking} on Hugging Face or in its cache, so it cannot be loaded by name. "
        "If it is a model of images, build it with its own library and pass the torch module."
    )


def _fetch(name: str, patterns: list[str]) -> Path:
    from huggingface_hub import snapshot_download

    try:
        return Path(snapshot_download(name, allow_patterns=patterns))
    except Exception as error:  # those of the hub's HTTP library have no standard base class
        raise DataError(
            f"Could not get {name} from Hugging Face: {_explain(error)}. You can also download "
            "its files elsewhere, and pass their folder as weights."
        ) from error


def _explain(error: BaseException) -> str:
    from huggingface_hub import errors

    if isinstance(error, errors.LocalEntryNotFoundError):
        error = error.__cause__ or error
    if isinstance(error, errors.OfflineModeIsEnabled):
        return "HF_HUB_OFFLINE is set, and the model is not in the cache"
    if isinstance(error, errors.GatedRepoError):
        return "you must accept its terms on its page, and sign in with `hf auth login`"
    if isinstance(error, errors.RepositoryNotFoundError):
        return "there is no public model of that name, so check its spelling"
    if isinstance(error, errors.HfHubHTTPError):
        return f"the server answered with HTTP {error.response.status_code}"
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    # The library's own words are left out, as they may quote a proxy's password.
    return f"it cannot be reached ({type(error).__name__}), so check the network connection"
