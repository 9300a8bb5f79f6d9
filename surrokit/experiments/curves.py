"""A bridge function as weights on features of the surrogates: linear, ridge, mapped or neural."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np
from scipy.special import expit

from surrokit.core.inference.record import Allowance, Inference
from surrokit.core.learning.folds import Splitter
from surrokit.core.learning.learners import Neural
from surrokit.core.runtime.errors import DataError
from surrokit.core.runtime.extras import require
from surrokit.core.types import Floats, Ints, Mask, Transformer
from surrokit.experiments.bridge_equations import (
    choose_penalty,
    level_variance,
    ridge_slopes,
    whitener,
)
from surrokit.experiments.cells import Rows
from surrokit.experiments.kclass_equations import K_CLASS, Slopes, k_class_slopes
from surrokit.experiments.scatter import NamedScatter
from surrokit.experiments.scatter_equations import Scatter

if TYPE_CHECKING:
    from sklearn.base import BaseEstimator

_HELD_OUT_GROUPS = 5
Model: TypeAlias = Literal["linear", "ridge", "neural"] | Neural | Transformer


def read_model(model: Model) -> Model:
    if model == "curved":
        raise DataError(
            "A curved bridge keeps no unit rows. Refit it with model='linear' or 'ridge'."
        )
    if model == "neural":
        model = Neural()
    if isinstance(model, Neural) and not model.on_pixels:
        require("torch", "images")
        return model
    is_map = all(hasattr(model, name) for name in ("fit", "transform", "get_params"))
    if model in ("linear", "ridge") or (is_map and not isinstance(model, type)):
        return model
    raise DataError(
        "model must be 'linear', 'ridge', 'neural', an sk.Neural, or a scikit-learn transformer "
        f"such as SplineTransformer(); got {model!r}."
    )


@dataclass(frozen=True, eq=False)
class Networks:
    """Fitted networks, each a feature. Running them needs no torch.

    Each is a linear part and one layer of smooth units; arrays have one entry for each network.
    """

    centre: Floats
    spread: Floats
    linear: Floats
    inner: Floats
    bias: Floats
    outer: Floats

    def transform(self, surrogates: Floats) -> Floats:
        x, outputs = (surrogates - self.centre) / self.spread, []
        networks = zip(self.linear, self.inner, self.bias, self.outer, strict=True)
        for linear, inner, bias, outer in networks:
            hidden = x @ inner + bias
            outputs.append(x @ linear + (hidden * expit(hidden)) @ outer)
        return np.column_stack(outputs)


@dataclass(frozen=True, eq=False)
class Powers:
    """A fitted PolynomialFeatures, as plain data."""

    powers: Floats

    def transform(self, surrogates: Floats) -> Floats:
        return np.column_stack([(surrogates**row).prod(axis=1) for row in self.powers])


@dataclass(frozen=True, eq=False)
class Splines:
    """A fitted SplineTransformer that is constant beyond its range, as plain data."""

    knots: list[Floats]
    degree: int
    kept: int  # of each surrogate's splines

    def transform(self, surrogates: Floats) -> Floats:
        from scipy.interpolate import BSpline

        k, columns = self.degree, []
        for knots, x in zip(self.knots, surrogates.T, strict=True):
            basis = BSpline(knots, np.eye(len(knots) - k - 1)[:, : self.kept], k)
            columns.append(basis(x.clip(knots[k], knots[-k - 1])))
        return np.hstack(columns)


def as_storable(feature_map: "BaseEstimator") -> Transformer:
    """The same map in a form that can be stored, where there is one."""
    if not hasattr(feature_map, "get_params"):
        return feature_map
    from sklearn.preprocessing import PolynomialFeatures, SplineTransformer

    if type(feature_map) is PolynomialFeatures:
        return Powers(feature_map.powers_)
    if type(feature_map) is SplineTransformer and feature_map.extrapolation == "constant":
        knots = [spline.t for spline in feature_map.bsplines_]
        return Splines(knots, feature_map.degree, feature_map.n_features_out_ // len(knots))
    return feature_map


@dataclass(frozen=True, eq=False)
class Curve:
    """h(S) = level + (features(S) - centre) weights. Without a map, the features are S itself.

    `biases` has a row for each way in which a penalty may bias the weights. `level_variance` is the
    level's error for a new cell, and `direct_variance` the mean square of what h leaves unexplained
    in a contrast.
    """

    feature_map: Transformer | None
    weights: Floats
    vcov: Floats
    biases: Floats | None
    centre: Floats
    level: float
    level_variance: float
    direct_variance: float

    def inference(self, degrees: float) -> Inference:
        """The record of the weights, which allows for any penalty."""
        record = Inference.of(self.weights, self.vcov, degrees)
        if self.biases is None:
            return record
        reason = "the penalty's shrinkage towards zero"
        return record.add([Allowance.of("penalised", reason, self.biases)])


def features_of(feature_map: Transformer | None, surrogates: Floats) -> Floats:
    if feature_map is None:
        return surrogates
    try:
        raw = feature_map.transform(surrogates)
    except ValueError as error:
        raise DataError(f"The feature map refused the surrogates: {error}") from error
    features = np.asarray(raw.toarray() if hasattr(raw, "toarray") else raw, dtype=float)
    if not np.isfinite(features).all():
        raise DataError("The feature map gave missing or infinite values for some surrogates.")
    return features.reshape(len(surrogates), -1)


def mean_slopes(feature_map: Transformer, surrogates: Floats) -> Floats:
    """Each feature's mean slope in each surrogate, of shape (surrogates, features)."""
    order = np.argsort(surrogates[:, 0], kind="stable")
    sample = surrogates[order[:: max(len(order) // 20_000, 1)]]
    slopes = []
    for j, step in enumerate(0.1 * surrogates.std(axis=0)):
        up, down = sample.copy(), sample.copy()
        # Stay inside the range that the map was fitted on.
        x = sample[:, j]
        up[:, j], down[:, j] = (x + step).clip(max=x.max()), (x - step).clip(x.min())
        rise = (features_of(feature_map, up) - features_of(feature_map, down)).sum(axis=0)
        slopes.append(rise / ((up - down)[:, j].sum() or np.inf))
    return np.array(slopes)


def fit_curve(
    scatter: NamedScatter, rows: Rows | None, method: str, model: Model, stabilize: bool, seed: int
) -> tuple[Curve, Floats, float]:
    """The curve, each feature's mean slope in each surrogate, and the share of noise subtracted."""
    feature_map = None
    if model == "linear":
        slopes = k_class_slopes(scatter, K_CLASS[method], stabilize)
    elif model == "ridge":
        slopes = _fit_ridge(scatter, seed)
    elif rows is None:
        raise DataError(
            "A curved bridge needs unit rows. From summaries, use model='linear' or 'ridge'."
        )
    else:
        feature_map, scatter, slopes = _fit_features(rows, scatter, model, seed)
    g, (level, *centre) = np.array([1, *-slopes.beta]), scatter.centre
    direct = 2 * float(scatter.direct_variance(g) / scatter.error_load)  # a contrast has two cells
    rest = np.array(centre), float(level), level_variance(scatter, g), direct
    curve = Curve(feature_map, slopes.beta, slopes.vcov, slopes.biases, *rest)
    if feature_map is None or rows is None:
        return curve, np.eye(len(centre)), slopes.k
    return curve, mean_slopes(feature_map, rows.values[:, 1:]), slopes.k


def _fit_ridge(scatter: NamedScatter, seed: int, least: float = 0.2) -> Slopes:
    whiten = whitener(scatter.noise[1:, 1:])
    if not whiten.size:
        raise DataError(
            "No surrogate or feature varies within cells. Check that the rows are units, and not "
            "copies of their cell's mean."
        )

    def part(cells: Mask) -> Scatter:
        return Scatter.of_cells(scatter.arms.take(cells), scatter.columns)

    group = held_out_groups(scatter, seed)
    splits = ((part(group != v), part(group == v)) for v in range(group.max() + 1))
    return ridge_slopes(scatter, whiten, choose_penalty(scatter, splits, whiten, least))


def _fit_features(
    rows: Rows, scatter: NamedScatter, model: Model, seed: int
) -> tuple[Transformer, NamedScatter, Slopes]:
    """Fit a feature map. Gives it, the features' scatter, and their weights."""
    surrogates = rows.values[:, 1:]
    if isinstance(model, Neural):
        from surrokit.experiments.networks import fit_networks

        group, start = held_out_groups(scatter, seed), _fit_ridge(scatter, seed).beta
        feature_map: Transformer = Networks(*fit_networks(rows, scatter, group, start, model, seed))
    else:
        from surrokit.core.learning.scikit import clone_with_seed

        feature_map = as_storable(clone_with_seed(model, seed).fit(surrogates))
    values = np.column_stack([rows.values[:, 0], features_of(feature_map, surrogates)])
    count, columns = values.shape[1] - 1, np.arange(values.shape[1])
    mapped = NamedScatter.of_cells(rows.arms([*map(str, columns)], values), columns)
    if isinstance(model, Neural):
        # Each network left out one group of cells, so their spread is a jackknife.
        vcov = (count - 1) / count * (np.eye(count) - 1 / count)
        return feature_map, mapped, Slopes(np.full(count, 1 / count), vcov, 1.0)
    # Most directions of a feature map are never moved, and held-out risk hardly sees their noise.
    return feature_map, mapped, _fit_ridge(mapped, seed, least=2)


def held_out_groups(scatter: Scatter, seed: int) -> Ints:
    """A group for each cell: whole experiments are held out, or cells if there is just one."""
    groups = min(_HELD_OUT_GROUPS, scatter.clusters // 2)
    if groups < 2:
        raise DataError(
            "Choosing a penalty takes at least 4 experiments (or cells, without experiment) to "
            f"hold out in turn; there are {scatter.clusters}."
        )
    everyone = {"cells": np.ones(len(scatter.arms), dtype=bool)}
    splitter = Splitter(scatter.arm_cluster, everyone, scatter.arms.means.T)
    return splitter.draw(groups, 1, seed)[0].fold
