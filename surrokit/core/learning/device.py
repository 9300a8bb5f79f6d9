"""Where torch runs, and how it is seeded."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from surrokit.core.runtime.errors import DataError
from surrokit.core.runtime.notes import warn
from surrokit.core.runtime.progress import GPU_LOCK

_GENERATOR_LOCK = threading.Lock()


def choose_device(name: str | None) -> torch.device:
    """The named device, or else a GPU where there is one that works."""
    if name is not None:
        if fault := _fault(name):
            raise DataError(
                f"device={name!r} cannot be used ({fault}). "
                "Leave device out to use the best one here."
            )
        return torch.device(name)
    gpu = "cuda" if torch.cuda.is_available() else None
    gpu = gpu or ("mps" if torch.backends.mps.is_available() else None)
    if gpu and (fault := _fault(gpu)):
        warn(
            "gpu-unusable",
            f"torch {torch.__version__} cannot compute on this GPU ({fault}), so the CPU is used. "
            "If the GPU is too old for it, install a build of torch that supports the GPU.",
        )
        return torch.device("cpu")
    return torch.device(gpu or "cpu")


def _fault(name: str) -> str | None:
    """Why the device cannot compute. A GPU that torch has no code for still counts as available,
    and can still allocate."""
    try:
        with GPU_LOCK:
            ones = torch.ones(2, 2, device=name)
            (ones @ ones).cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        return str(error).strip().partition("\n")[0] or type(error).__name__
    return None


@contextmanager
def seeded_weights(seed: int) -> Iterator[None]:
    """Build layers reproducibly, and leave the user's torch generator as it was."""
    with _GENERATOR_LOCK, torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield
