"""Neural networks: where torch runs, and cross-fitting a trunk with a head for each target."""

import copy
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Protocol

import numpy as np
import torch
from torch import nn

from surrokit.core.learning.folds import Folds
from surrokit.core.learning.learners import Neural, Scores, Target
from surrokit.core.matrices import standardize
from surrokit.core.runtime.cautions import caution, issue
from surrokit.core.runtime.errors import DataError
from surrokit.core.runtime.progress import GPU_LOCK, progress, run_all
from surrokit.core.types import Floats, Ints

# The first target leads. The others are often close to noise, and would blur the trunk.
_LATER_HEADS = 0.25
_GENERATOR_LOCK = threading.Lock()


def choose_device(name: str | None) -> torch.device:
    """The named device, or else a GPU where there is one that works."""
    if name is not None:
        if fault := _device_fault(name):
            raise DataError(
                f"device={name!r} cannot be used ({fault}). "
                "Leave device out to use the best one here."
            )
        return torch.device(name)
    gpu = "cuda" if torch.cuda.is_available() else None
    gpu = gpu or ("mps" if torch.backends.mps.is_available() else None)
    if gpu and (fault := _device_fault(gpu)):
        issue(caution("gpu-unusable", version=torch.__version__, fault=fault))
        return torch.device("cpu")
    return torch.device(gpu or "cpu")


def _device_fault(name: str) -> str | None:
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
def torch_seed(seed: int) -> Iterator[None]:
    """Build layers reproducibly, and leave the user's torch generator as it was."""
    with _GENERATOR_LOCK, torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


class Inputs(Protocol):
    """The units as a network sees them, and a trunk that suits them."""

    learning_rate: float

    def trunk(self) -> tuple[nn.Module, int]:
        """A new trunk, and the width of its output."""

    def batch(self, rows: Ints, augment: np.random.Generator | None = None) -> torch.Tensor: ...


class DenseInputs:
    learning_rate = 3e-3

    def __init__(self, features: Floats) -> None:
        self._features = torch.from_numpy(standardize(features, np.float32))

    def trunk(self) -> tuple[nn.Module, int]:
        first = nn.Linear(self._features.shape[1], 64)
        return nn.Sequential(first, nn.SiLU(), nn.Linear(64, 64), nn.SiLU()), 64

    def batch(self, rows: Ints, augment: np.random.Generator | None = None) -> torch.Tensor:
        return self._features[rows]


def network_scores(
    settings: Neural, inputs: Inputs, targets: Sequence[Target], folds: Folds, seed: int
) -> list[Scores]:
    """Train a network for each fold. One part is held out, to stop the training and calibrate."""
    scores = [Scores.empty(target, folds.count) for target in targets]
    device = choose_device(settings.device)
    checks = [folds.part == split[v % len(split)][1] for v, split in enumerate(folds.splits)]

    def fit(fold: int) -> list[tuple[Floats, Floats]]:
        test, check, rng = folds.fold == fold, checks[fold], np.random.default_rng([seed, fold])
        rows = map(np.flatnonzero, (~test & ~check, check, test))
        return _train(settings, inputs, targets, device, rng, *rows)

    fitted = run_all(fit, range(folds.count), "Training networks", on_gpu=device.type != "cpu")
    for fold, heads in enumerate(fitted):
        for target, score, (tuning, predicted) in zip(targets, scores, heads, strict=True):
            score.held_out[folds.fold == fold] = predicted
            if target.classes:
                score.tuning[fold, checks[fold] & target.rows] = tuning[target.rows[checks[fold]]]
    return scores


class _Head:
    """One target's columns of the output layer, and its loss on the units that have its label."""

    def __init__(self, target: Target, start: int, device: torch.device) -> None:
        known = target.values[target.rows]
        self.classes, self.columns = target.classes, slice(start, start + known.shape[1])
        self.centre = 0.0 if target.classes else known.mean(axis=0)
        self.spread = 1.0 if target.classes else known.std(axis=0)
        scaled = (target.values - self.centre) / np.where(self.spread > 0, self.spread, 1)
        scaled = np.where(target.rows[:, None], scaled, 0)
        self.values = torch.tensor(scaled, dtype=torch.float32, device=device)
        counts = target.rows if target.weights is None else target.rows * target.weights
        self.known = torch.tensor(counts, dtype=torch.float32, device=device)

    def loss(self, outputs: torch.Tensor, rows: Ints) -> torch.Tensor:
        fitted, values, known = outputs[:, self.columns], self.values[rows], self.known[rows]
        if self.classes:
            each = nn.functional.binary_cross_entropy_with_logits(fitted, values, reduction="none")
        else:
            each = (fitted - values) ** 2 / 2
        return each.sum(dim=1) @ known / known.sum().clamp(min=1)

    def scores(self, outputs: torch.Tensor) -> Floats:
        return self.centre + self.spread * outputs[:, self.columns].cpu().numpy().astype(float)


def _train(
    settings: Neural,
    inputs: Inputs,
    targets: Sequence[Target],
    device: torch.device,
    rng: np.random.Generator,
    *rows: Ints,
) -> list[tuple[Floats, Floats]]:
    """Train on the first of `rows`. Each head scores the other two as of its own best epoch."""
    training, check, test = rows
    starts = np.cumsum([0, *(target.values.shape[1] for target in targets)]).tolist()
    heads = [_Head(target, starts[i], device) for i, target in enumerate(targets)]
    with torch_seed(int(rng.integers(2**31))):
        trunk, width = inputs.trunk()
        model = nn.Sequential(trunk, nn.Linear(width, starts[-1])).to(device)

    @torch.no_grad()
    def predict(units: Ints) -> torch.Tensor:
        batches = _batches(units, 2 * settings.batch_size)
        return torch.cat([model.eval()(inputs.batch(batch).to(device)) for batch in batches])

    rate = settings.learning_rate or inputs.learning_rate
    optimizer = torch.optim.AdamW(model.parameters(), lr=rate, weight_decay=0.01)
    least, stale, best = [np.inf] * len(heads), 0, {}
    for epoch in progress(range(settings.epochs), "Epochs"):
        model.train()
        for batch in _batches(rng.permutation(training), settings.batch_size):
            outputs = model(inputs.batch(batch, rng).to(device))
            first, *later = (head.loss(outputs, batch) for head in heads)
            optimizer.zero_grad()
            (first + _LATER_HEADS * sum(later)).backward()
            optimizer.step()
        outputs, state, stale = predict(check), copy.deepcopy(model.state_dict()), stale + 1
        for h, head in enumerate(heads):
            if (loss := float(head.loss(outputs, check))) < least[h] or not epoch:
                # Only a clear gain buys more epochs: a head without signal drifts by chance.
                stale = 0 if loss < 0.998 * least[h] else stale
                least[h], best[h] = loss, (state, head.scores(outputs))
        if stale >= settings.patience:
            break
    scores = []
    for head, (state, on_check) in zip(heads, best.values(), strict=True):
        model.load_state_dict(state)
        scores.append((on_check, head.scores(predict(test))))
    return scores


def _batches(rows: Ints, size: int) -> list[Ints]:
    return np.array_split(rows, -(-len(rows) // size))
