"""Fitting a bridge function: linear, ridge, on a feature map, or as networks."""

from typing import Any

import numpy as np

from surrokit.core.errors import DataError, Notes, counted, require
from surrokit.core.influence import cluster_sums
from surrokit.core.neural import Neural
from surrokit.core.types import Floats
from surrokit.experiments import index, kclass
from surrokit.experiments.arms import Arms
from surrokit.experiments.cautions import note_noise
from surrokit.experiments.cells import Rows
from surrokit.experiments.curves import Curve, as_data, features_of
from surrokit.experiments.ridge import held_out_groups, ridge
from surrokit.experiments.system import System, of_cells

_PENALISED = (
    "The bridge is penalised, which pulls it towards zero where the experiments say little. "
    "The intervals allow for that only roughly."
)


def check_model(model: Any) -> Any:
    if isinstance(model, str) and model == "neural":
        model = Neural()
    if isinstance(model, Neural) and not model.on_pixels:
        require("torch", "images")
        return model
    is_map = all(hasattr(model, name) for name in ("fit", "transform", "get_params"))
    if (
        model in ("linear", "ridge")
        if isinstance(model, str)
        else is_map and not isinstance(model, type)
    ):
        return model
    raise DataError(
        "model must be 'linear', 'ridge', 'neural', an sk.Neural, or a scikit-learn transformer "
        f"such as SplineTransformer(); got {model!r}."
    )


def describe(arms: Arms) -> str:
    within = f" of {len(arms.experiments):,} experiments" if len(arms.experiments) > 1 else ""
    return f"{arms.count.sum():,.0f} units in {counted(len(arms), 'cell')}{within}"


def linear_curve(
    system: System, model: str, method: str, stabilize: bool, seed: int, notes: Notes
) -> tuple[Curve, float]:
    """The curve, and its k."""
    if model == "ridge":
        notes.add(_PENALISED)
        note_noise(system, False, notes)
        slopes = ridge(system, seed, notes=notes)
    else:
        kclass.check_identified(system, describe(system.arms))
        slopes = kclass.slopes(system, method, stabilize)
        index.note_fit(system, slopes, method, notes)
    return _curve(None, system, slopes.beta, slopes.vcov), slopes.k


def curved(rows: Rows, system: System, model: Any, seed: int, notes: Notes) -> Curve:
    """`system` is the linear one, on the surrogates themselves."""
    notes.add(_PENALISED)
    notes.add(
        "The weights are the curve's mean slopes. It is reliable only where past cells have been."
    )
    surrogates = rows.values[:, 1:]
    if isinstance(model, Neural):
        from surrokit.experiments.network import fit_networks

        group, start = held_out_groups(system, seed), ridge(system, seed).beta
        penalty = float(np.sqrt(2 / system.freedom))
        feature_map: Any = fit_networks(
            rows, system.arm_cluster, group, start, penalty, model, seed
        )
    else:
        from surrokit.core.estimators import seeded

        feature_map = as_data(seeded(model, seed).fit(surrogates))
    features = features_of(feature_map, surrogates)
    count = features.shape[1]
    arms = rows.arms(
        [str(j) for j in range(count + 1)], np.column_stack([rows.values[:, 0], features])
    )
    mapped = of_cells(arms, np.arange(count + 1))
    if isinstance(model, Neural):
        # Each network left out one group of cells, so their spread is a jackknife.
        vcov = (count - 1) / count * (np.eye(count) - 1 / count)
        return _curve(feature_map, mapped, np.full(count, 1 / count), vcov)
    # Most directions of a feature map are never moved, and held-out risk hardly sees their noise.
    slopes = ridge(mapped, seed, least=2)
    return _curve(feature_map, mapped, slopes.beta, slopes.vcov)


def _curve(feature_map: Any, system: System, weights: Floats, vcov: Floats) -> Curve:
    arms, g = system.arms, np.array([1, *-weights])
    level_variance = g @ system.unit_noise() @ g / arms.count.sum()
    if len(arms.experiments) > 1:  # a new experiment has a baseline of its own, which is unknown
        sizes = np.bincount(arms.experiment, arms.count)
        residuals = (arms.means[:, system.columns] - system.centre) @ g * arms.count
        baselines = cluster_sums(residuals[:, None], arms.experiment)[:, 0] / sizes
        between = baselines.var(ddof=1) - level_variance * np.mean(sizes.sum() / sizes)
        level_variance += max(between, 0) * (1 + sizes @ sizes / sizes.sum() ** 2)
    per_cell = system.direct_variance(g) / system.gain
    centre = system.centre
    return Curve(
        feature_map,
        weights,
        vcov,
        centre[1:],
        float(centre[0]),
        float(level_variance),
        2 * float(per_cell),
    )
