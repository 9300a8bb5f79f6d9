"""How the metrics' noise is correlated: as users give it, or learned from A/A tests or units."""

import numbers
from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations, compress
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from surrokit.core.inputs.table import Table, as_pandas
from surrokit.core.matrices import cluster_sums
from surrokit.core.runtime.errors import DataError, listing, number_within, tally
from surrokit.core.types import Floats, Frame, Ints, Mask, TableLike
from surrokit.experiments.arms import Arms, pair_positions
from surrokit.experiments.plausibility import are_moved
from surrokit.experiments.scatter_equations import correlations_of

# A frame that names its rows, or numbers in the metrics' order.
Matrix: TypeAlias = ArrayLike | Frame
Correlation: TypeAlias = float | Matrix | Mapping[tuple[str, str], float]
# With fewer, a correlation's standard error is itself too unsure to build an interval on.
_FEWEST = 20
_BY_CHANCE = 1e-6  # of refusing sound A/A tests
_NUMBERS_AT_ONCE = 5_000_000


def name_rows(given: object) -> Any:
    """Name a frame's rows: by its index, by a first column of names, or like its columns. Anything
    else is left as it is."""
    given = as_pandas(given)
    if not isinstance(given, pd.DataFrame) or not isinstance(given.index, pd.RangeIndex):
        return given
    if given.shape[1] == len(given) + 1:
        return given.set_index(given.columns[0])
    return given.set_axis(given.columns) if given.shape[1] == len(given) else given


def square_matrix(given: Matrix, metrics: list[str], role: str) -> Floats:
    """A symmetric positive definite matrix over `metrics`: a labelled frame, or in their order."""
    given = name_rows(given)
    if isinstance(given, pd.DataFrame) and not isinstance(given.columns, pd.RangeIndex):
        absent = [name for name in metrics if name not in given.index or name not in given.columns]
        if absent:
            raise DataError(f"{role} has no row and column for {listing(absent)}.")
        given = given.loc[metrics, metrics]
    try:
        matrix = np.atleast_2d(np.array(given, dtype=float))
    except (TypeError, ValueError) as error:
        raise DataError(f"{role} must be a matrix of numbers; got {given!r}.") from error
    if matrix.shape != (len(metrics),) * 2 or not np.isfinite(matrix).all():
        raise DataError(
            f"{role} must be a finite matrix with a row and a column for each of "
            f"{listing(metrics, 12)}; got one of shape {matrix.shape}."
        )
    scale = np.sqrt(np.abs(np.outer(matrix.diagonal(), matrix.diagonal())))
    if (np.abs(matrix - matrix.T) > 1e-6 * scale).any():
        raise DataError(f"{role} is not symmetric, so it cannot be a covariance matrix.")
    if matrix.diagonal().min() <= 0 or smallest_correlation_root(matrix) < 1e-12:
        raise DataError(
            f"{role} is not positive definite: some combination of the metrics would have a "
            "variance of zero or less. Check its entries, or leave a redundant metric out."
        )
    return (matrix + matrix.T) / 2


def smallest_correlation_root(matrices: Floats) -> Any:
    """The least eigenvalue of each covariance matrix, once scaled to unit variances."""
    return np.linalg.eigvalsh(correlations_of(matrices))[..., 0]


def correlations(given: Correlation, metrics: list[str], open_pairs: Mask) -> Floats:
    """The correlations that `given` sets, and NaN elsewhere.

    One number sets the `open_pairs`, a mapping the pairs that it names, and a matrix all pairs.
    """
    matrix = np.full(open_pairs.shape, np.nan)
    if isinstance(given, numbers.Real):
        matrix[open_pairs] = number_within("noise_correlation", given, -1, 1)
    elif isinstance(given, Mapping):
        for pair, value in given.items():
            i, j = pair_positions(pair, metrics, "noise_correlation")
            matrix[i, j] = matrix[j, i] = number_within("noise_correlation", value, -1, 1)
    else:
        matrix = square_matrix(given, metrics, "noise_correlation")
        if not np.allclose(matrix.diagonal(), 1):
            raise DataError("A noise_correlation matrix must have ones on its diagonal.")
    np.fill_diagonal(matrix, np.nan)
    return matrix


def from_aa_tests(z: Floats, experiment: Ints, metrics: list[str]) -> tuple[Floats, Floats]:
    """Learn the correlation and its errors from `z`, which has each A/A comparison's effects over
    their standard errors, and NaN for a missing one."""
    if not len(z):
        raise DataError("aa_tests names no experiment.")
    seen = (cluster_sums(1.0 * ~np.isnan(z), experiment) > 0).astype(int)
    tests = seen.T @ seen
    pairs = combinations(enumerate(metrics), 2)
    if few := [(a, b) for (i, a), (j, b) in pairs if tests[i, j] < _FEWEST]:
        raise DataError(
            f"A noise correlation needs {_FEWEST} A/A tests with both metrics, but there are fewer "
            f"for {listing(few, 3)}. Add tests, or give unit_rows or noise_correlation instead."
        )
    if (moved := are_moved(z, tests.diagonal(), _BY_CHANCE)).any():
        spread = np.nanmean(z**2, axis=0)
        raise DataError(
            f"In aa_tests, {listing(compress(metrics, moved))} varies "
            f"{spread[moved].min():.1f} times as much as its standard errors allow. Either some "
            "of those tests had a treatment, or the standard errors are too small."
        )
    return _correlation(z, experiment, tests, "aa_tests")


def from_unit_rows(rows: TableLike, metrics: list[str]) -> tuple[Floats, Floats]:
    values = Table(rows, "unit_rows").matrix(metrics, "a metric of unit_rows")
    if len(values) < _FEWEST:
        raise DataError(f"unit_rows needs {_FEWEST} rows or more; got {len(values)}.")
    if (flat := np.ptp(values, axis=0) == 0).any():
        raise DataError(
            f"{listing(compress(metrics, flat))} does not vary in unit_rows, so it shows "
            "no correlation. Give a larger sample."
        )
    count = np.full((len(metrics),) * 2, len(values))
    return _correlation(values - values.mean(axis=0), None, count, "unit_rows")


def _correlation(z: Floats, cluster: Ints | None, count: Ints, role: str) -> tuple[Floats, Floats]:
    """Correlations about zero, each from the rows that have both metrics, `count` clusters in all;
    and their errors, as `Arms.correlation_errors` holds them."""
    present, z = 1.0 * ~np.isnan(z), np.nan_to_num(z)
    squares = (z**2).T @ present
    scale = np.sqrt(squares * squares.T)
    matrix = z.T @ z / scale
    if smallest_correlation_root(matrix) < 1e-9:
        raise DataError(
            f"The correlations in {role} are not positive definite: there are too few rows for "
            "so many metrics, or one metric is made of others. Choose fewer metrics."
        )
    i, j = np.triu_indices(len(matrix), 1)
    gram = np.zeros((len(i), len(i)))
    step = max(_NUMBERS_AT_ONCE // len(i), 1) if cluster is None else len(z)
    for start in range(0, len(z), step):
        part, both = z[start : start + step], present[start : start + step]
        a, b = part[:, i] * both[:, j], part[:, j] * both[:, i]
        own = a**2 / squares[i, j] + b**2 / squares[j, i]
        rows = a * b / scale[i, j] - matrix[i, j] * own / 2
        sums = rows if cluster is None else cluster_sums(rows, cluster)
        gram += sums.T @ sums
    # A small sample's rows understate the error. This factor is right for normal ones.
    factor = np.sqrt((count[i, j] + 2) / (count[i, j] - 3))
    spectrum, axes = np.linalg.eigh(gram)
    errors = np.zeros((len(i), *matrix.shape))
    errors[:, i, j] = errors[:, j, i] = (axes * np.sqrt(spectrum.clip(0))).T * factor
    return matrix, errors


def with_correlations(arms: Arms, matrix: Floats, errors: Floats | None) -> Arms:
    """The arms with the correlations of `matrix` where it is not NaN, and their `errors`."""
    given, spread = ~np.isnan(matrix), np.sqrt(arms.variances)
    implied = spread[:, :, None] * spread[:, None, :] * matrix
    if errors is not None:
        errors = errors * given
    elif arms.correlation_errors is not None:
        errors = arms.correlation_errors * ~given
    covariances = np.where(given, implied, arms.covariances)
    return replace(arms, covariances=covariances, correlation_errors=errors)


def refuse_impossible_noise(arms: Arms, known: Mask) -> None:
    # Covariances that were rounded for storage can fall a little short.
    if known.all():
        bad = smallest_correlation_root(arms.covariances) < -1e-4
    else:
        most = 1.001 * arms.variances[:, None] * arms.variances[..., None]
        bad = (arms.covariances**2 > most).any(axis=(1, 2))
    if bad.any():
        raise DataError(
            f"The noise matrix is not positive definite in {tally(bad.sum(), 'arm')}: "
            f"{arms.names(bad)}. No data have such correlations; check covariances and "
            "noise_correlation."
        )
