"""Slopes of the first metric on the others, as one family: (T - kN)_SS beta = (T - kN)_SY.

k = 0 is the naive regression or 2SLS, k = 1 the jackknife, and the smallest root of (T, N) LIML.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from surrokit.core.errors import DataError, listing
from surrokit.core.regression import collinear
from surrokit.core.types import Floats
from surrokit.experiments.roots import smallest_root, steady_k
from surrokit.experiments.system import System

NAIVE, CORRECTED, LIML = ("naive", "2sls"), ("jackknife", "jive", "total"), ("limlk", "liml")


@dataclass(frozen=True, eq=False)
class Slopes:
    beta: Floats
    vcov: Floats
    k: float


def choose_k(total: Floats, noise: Floats, method: str, stabilize: bool, freedom: Any) -> Any:
    if method in LIML:
        return smallest_root(total, noise)[0]
    if method in NAIVE or not stabilize:
        return np.full(total.shape[:-2], float(method not in NAIVE))
    return steady_k(total, noise, freedom)


def solve(matrix: Floats) -> Floats:
    return np.linalg.solve(matrix[..., 1:, 1:], matrix[..., 1:, :1])[..., 0]


def for_method(system: System, method: str) -> System:
    return system.pooled() if method in ("total", *LIML) else system


def slopes(system: System, method: str, stabilize: bool, metric: Floats | None = None) -> Slopes:
    """`metric` is the matrix in which "tls" measures distances."""
    if method == "ols":
        return _unit_regression(system)
    system = for_method(system, method)
    total, noise = system.total, system.noise
    if method in LIML and collinear(noise, system.names):
        raise DataError(
            f"Within arms, {system.names[0]!r} is constant or an exact function of the surrogates, "
            f"so the noise matrix is not positive definite, as {method} needs it to be."
        )
    k = 1.0 if method == "tls" else float(choose_k(total, noise, method, stabilize, system.freedom))
    matrix = total - k * noise
    extra = (
        smallest_root(matrix, metric)[0] * metric if metric is not None else np.zeros_like(matrix)
    )
    beta = solve(matrix - extra)
    g, left = np.array([1, *-beta]), np.eye(len(matrix))[:, 1:]
    metric = noise if method in LIML else metric
    if metric is not None:  # the eigenvalue is estimated too
        left = left - np.outer(g, (metric @ g)[1:]) / (g @ metric @ g)
    left = left @ np.linalg.inv((matrix - extra)[1:, 1:])
    return Slopes(beta, system.score_covariance(left, g, k, left.T @ extra @ g), k)


def _unit_regression(system: System) -> Slopes:
    """Least squares on the units, within experiments: T plus the spread within cells."""
    units = system.arms.count.sum()
    system = replace(system, loads=(system.arms.count - 1) / units)
    matrix = system.total + system.noise
    beta, inverse = solve(matrix), np.linalg.inv(matrix[1:, 1:])
    g = np.array([1, *-beta])
    if system.by_cell:
        return Slopes(beta, inverse * (g @ matrix @ g) / (units - len(g)), np.nan)
    rows = system.rows(g, -1)[:, 1:] @ inverse
    return Slopes(beta, rows.T @ rows * len(rows) / (len(rows) - 1), np.nan)


def check_identified(system: System, what: str) -> None:
    surrogates = system.names[1:]
    # Clusters' rows have to leave something over to measure the error by.
    needed = len(surrogates) + (not system.by_cell)
    if system.freedom < needed or not (system.by_cell or system.clusters > needed):
        raise DataError(
            f"There are fewer experiments than surrogates allow: {what} cannot fit the weights of "
            f"{len(surrogates)} surrogates and measure their error. Add experiments, or use fewer "
            "surrogates."
        )
    for matrix in (system.noise, system.total):
        tied = collinear(matrix[1:, 1:], surrogates)
        if len(tied) == 1:
            raise DataError(f"The surrogate {tied[0]!r} does not vary. Leave it out.")
        if tied:
            raise DataError(
                f"The surrogates {listing(tied, 12)} are collinear: one is a linear combination of "
                "the others. Leave one of them out."
            )
