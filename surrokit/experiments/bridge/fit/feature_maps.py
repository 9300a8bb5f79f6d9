"""A bridge function as weights on features of the surrogates."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import expit

from surrokit.core.runtime.errors import DataError
from surrokit.core.types import Floats, Transformer

if TYPE_CHECKING:
    from sklearn.base import BaseEstimator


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
        for linear, inner, bias, outer in zip(
            self.linear, self.inner, self.bias, self.outer, strict=True
        ):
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


def as_data(feature_map: "BaseEstimator") -> Transformer:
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

    `level_variance` is the level's error for a new cell, and `direct_variance` the mean square of
    what h leaves unexplained in a contrast.
    """

    feature_map: Transformer | None
    weights: Floats
    vcov: Floats
    centre: Floats
    level: float
    level_variance: float
    direct_variance: float

    def features(self, surrogates: Floats) -> Floats:
        return features_of(self.feature_map, surrogates)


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


def mean_slopes(feature_map: Transformer | None, surrogates: Floats) -> Floats:
    """Each feature's mean slope in each surrogate, of shape (surrogates, features)."""
    order = np.argsort(surrogates[:, 0], kind="stable")
    sample = surrogates[order[:: max(len(order) // 20_000, 1)]]
    slopes = []
    for j, step in enumerate(0.1 * surrogates.std(axis=0)):
        up, down = sample.copy(), sample.copy()
        # Stay inside the range that the map was fitted on.
        up[:, j], down[:, j] = (
            (sample[:, j] + s).clip(sample[:, j].min(), sample[:, j].max()) for s in (step, -step)
        )
        rise = (features_of(feature_map, up) - features_of(feature_map, down)).sum(axis=0)
        slopes.append(rise / ((up - down)[:, j].sum() or np.inf))
    return np.array(slopes)
