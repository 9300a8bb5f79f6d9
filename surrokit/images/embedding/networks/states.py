"""Reading a file of weights without running it, and turning weights into plain arrays."""

import pickle
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import torch

from surrokit.core.runtime.errors import DataError
from surrokit.core.runtime.extras import require


def read_state(path: Path) -> dict[str, torch.Tensor]:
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
    """Fractions become float32, in which every backbone computes."""
    return {
        key: (tensor.float() if tensor.is_floating_point() else tensor).cpu().numpy()
        for key, tensor in state.items()
        if isinstance(tensor, torch.Tensor)
    }


def as_tensors(state: Mapping[str, np.ndarray]) -> dict[str, torch.Tensor]:
    """Copies, so that a network never shares its weights with their source."""
    return {key: torch.as_tensor(values).clone() for key, values in state.items()}
