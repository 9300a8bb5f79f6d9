"""A bridge as a small network, trained on the cross-fold risk."""

import numpy as np
import torch

from surrokit.core.learning.learners import Neural
from surrokit.core.learning.network import choose_device
from surrokit.core.matrices import combinations_of
from surrokit.core.runtime.progress import run_all
from surrokit.core.types import Floats, Ints
from surrokit.experiments.bridge_equations import eigenvalue_error
from surrokit.experiments.cells import Rows
from surrokit.experiments.scatter_equations import Scatter

_HIDDEN = 16
_LEARNING_RATE = 0.02


def fit_networks(
    rows: Rows, scatter: Scatter, group: Ints, start: Floats, settings: Neural, seed: int
) -> tuple[Floats, ...]:
    """Train a network without each `group` of cells, and stop on it. Gives `Networks`' fields.

    The sample risk has no lower bound, so the curved part's variance within cells is penalised.
    Training starts from the linear weights `start`.
    """
    cluster, penalty = scatter.arm_cluster, eigenvalue_error(scatter)
    centre, spread = rows.values.mean(axis=0), rows.values.std(axis=0)
    spread = np.where(spread > 0, spread, 1)
    scaled = ((rows.values - centre) / spread).astype(np.float32)
    linear, device = start * spread[1:] / spread[0], choose_device(settings.device)

    def fit(v: int) -> list[Floats]:
        rng = np.random.default_rng([seed, v])
        clusters = rng.permutation(np.unique(cluster[group != v]))
        parts = np.array_split(clusters, max(len(clusters) // settings.batch_size, 1))
        batches = [_Batch(rows, scaled, np.isin(cluster, part), device) for part in parts]
        held = _Batch(rows, scaled, group == v, device)
        inner = rng.normal(0, len(linear) ** -0.5, (len(linear), _HIDDEN))
        initial = linear, inner, rng.normal(0, 1, _HIDDEN), np.zeros(_HIDDEN)
        start = [torch.tensor(w, dtype=torch.float32, device=device) for w in initial]
        weights = [w.requires_grad_() for w in start]
        optimizer = torch.optim.Adam(weights, settings.learning_rate or _LEARNING_RATE)
        least, best, stale = np.inf, list(initial), 0
        for _ in range(settings.epochs + 1):
            with torch.no_grad():
                risk = float(held.risk(weights, 0))
            stale += 1
            if risk < least:
                least, stale = risk, 0
                best = [w.detach().cpu().numpy().astype(float) for w in weights]
            if stale >= settings.patience:
                break
            for i in rng.permutation(len(batches)):
                optimizer.zero_grad()
                batches[i].risk(weights, penalty).backward()
                optimizer.step()
        return best

    groups = range(group.max() + 1)
    fitted = list(run_all(fit, groups, "Training networks", on_gpu=device.type != "cpu"))
    linears, inner, bias, outer = (np.array(part) for part in zip(*fitted, strict=True))
    return centre[1:], spread[1:], spread[0] * linears, inner, bias, spread[0] * outer


class _Batch:
    """Whole cells, and the sums that turn their units' residuals into the cross-fold risk."""

    def __init__(self, rows: Rows, scaled: Floats, cells: np.ndarray, device: torch.device) -> None:
        units = np.flatnonzero(cells[rows.cell])
        piece = units if rows.fold is None else combinations_of([rows.cell, rows.fold])[1][units]
        _, first, piece = np.unique(piece, return_index=True, return_inverse=True)
        kept, cell = np.unique(rows.cell[units][first], return_inverse=True)
        experiment = np.unique(rows.experiment[kept], return_inverse=True)[1]
        self.y = torch.tensor(scaled[units, 0], device=device)
        self.x = torch.tensor(scaled[units, 1:], device=device)
        indices = [torch.tensor(i, device=device) for i in (piece, cell, experiment)]
        self.piece, self.cell, self.experiment = indices
        self.piece_size = torch.bincount(self.piece).float()
        self.cell_size = _sum(self.piece_size, self.cell)
        self.size = _sum(self.cell_size, self.experiment)
        rest = 1 - self.cell_size / self.size[self.experiment]
        self.loads = rest / (torch.bincount(self.cell) - 1)

    def risk(self, weights: list[torch.Tensor], penalty: float) -> torch.Tensor:
        """Up to a constant, half of g'(T - N) g for the residual g, per cell."""
        linear, inner, bias, outer = weights
        curved = torch.nn.functional.silu(torch.addmm(bias, self.x, inner)) @ outer
        total, noise = self._moments(self.y - self.x @ linear - curved)
        return (total - noise + penalty * self._moments(curved)[1]) / (2 * len(self.cell_size))

    def _moments(self, values: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        pieces = _sum(values, self.piece)
        cells = _sum(pieces, self.cell)
        means = cells / self.cell_size
        centred = means - (_sum(cells, self.experiment) / self.size)[self.experiment]
        within = self.piece_size * (pieces / self.piece_size - means[self.cell]) ** 2
        return self.cell_size @ centred**2, self.loads @ _sum(within, self.cell)


def _sum(values: torch.Tensor, index: torch.Tensor) -> torch.Tensor:
    return values.new_zeros(int(index.max()) + 1).index_add(0, index, values)
