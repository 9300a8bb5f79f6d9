"""Where torch runs, and how it is seeded."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from surrokit.core.runtime.errors import DataError

_GENERATOR_LOCK = threading.Lock()


def choose_device(name: str | None) -> torch.device:
    """The named device, or else a GPU where there is one."""
    if name is None:
        gpu = "cuda" if torch.cuda.is_available() else None
        return torch.device(gpu or ("mps" if torch.backends.mps.is_available() else "cpu"))
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, TypeError) as error:
        raise DataError(
            f"device={name!r} cannot be used ({str(error).splitlines()[0]}). "
            "Leave device out to use the best one here."
        ) from error


@contextmanager
def seeded_weights(seed: int) -> Iterator[None]:
    """Build layers reproducibly, and leave the user's torch generator as it was."""
    with _GENERATOR_LOCK, torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield
