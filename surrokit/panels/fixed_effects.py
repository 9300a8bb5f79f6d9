"""Lasting traits: their trace, when a panel is long enough for fixed effects, and their bias."""

from collections.abc import Iterator, Sequence
from itertools import compress, permutations

import numpy as np

from surrokit.core.inference.dependence import Clustered
from surrokit.core.inference.influence import Statistic, mean_of_rows
from surrokit.core.inference.record import Allowance, Inference
from surrokit.core.matrices import count_clusters
from surrokit.core.runtime.cautions import Caution, caution, threshold
from surrokit.core.runtime.errors import DataError, listing, tally
from surrokit.core.types import Floats, Ints
from surrokit.panels.equations import Within, half_panel_jackknife
from surrokit.panels.panel import Panel

# With fewer windows for each unit, or than three for each period of one, the bias that the
# jackknife leaves can no longer be gauged from thirds.
_LEAST_WINDOWS = 9


def _usual_windows(units: Ints) -> int:
    return int(np.median(np.bincount(units)[units]))


def is_long_enough(units: Ints, window: int) -> bool:
    """Whether a typical unit has enough windows for the jackknife."""
    return _usual_windows(units) >= max(_LEAST_WINDOWS, 3 * window)


def fixed_effect_units(unit: Ints, window: int, static: bool = False) -> Ints:
    """Each window's unit, numbered from 0, if units have enough windows for a mean of their own.
    A `static` fit needs no jackknife."""
    units = np.unique(unit, return_inverse=True)[1]
    if not is_long_enough(units, window) and not (static and _usual_windows(units) > 1):
        raise DataError(
            f"The panel is too short for fixed_effects. A typical unit has "
            f"{tally(_usual_windows(units), 'window')} of {tally(window, 'period')}, and "
            f"correcting the bias of its mean takes {max(_LEAST_WINDOWS, 3 * window)}. Use a "
            "shorter window or horizon, or fewer lags; or leave out fixed_effects. If treatments "
            "do not react to earlier outcomes, dynamic_effects with window=1 and lags=0 needs no "
            "correction."
        )
    return units


def check_pieces(raw: Floats, left: Floats) -> None:
    """Refuse if nothing is `left` of some treatment's variation within the halves, or the thirds,
    of each unit's windows."""
    scaled = left / raw.std(axis=0).clip(1e-300)
    if np.linalg.eigvalsh(scaled.T @ scaled / len(scaled))[0] < 1e-9:
        raise DataError(
            "The bias of fixed_effects cannot be corrected. That takes an estimate from each half "
            "and each third of a unit's periods, and within those a treatment never changes. "
            "Leave out the first or last period, so that the cuts fall elsewhere."
        )


def correct_bias(fits: Sequence[Statistic], within: Within, cluster: Ints) -> Statistic:
    """Apply the jackknife to a fit for each of `PIECES`. The last row of the values it gives shows
    the bias that may be left."""
    assert within.units is not None
    return half_panel_jackknife(fits, within.units, Clustered(cluster, corrected=True).std_errors)


def jackknife_allowance(biases: Floats) -> Allowance:
    reason = "the bias of fixed effects that the jackknife may leave"
    return Allowance.of("fixed-effects", reason, biases)


def check_fixed_effects(
    psi: Statistic, cluster: Ints, nonlinear: bool, static: bool = False
) -> Iterator[Caution]:
    """Say how the bias of fixed effects was dealt with, and whether much may be left."""
    yield caution("fixed-effects", "static" if static else "nonlinear" if nonlinear else "linear")
    errors = Clustered(cluster, corrected=True).std_errors(psi.rows)
    if (np.abs(psi.values[-1] - psi.point) > threshold("fixed-effects") * errors).any():
        yield caution("fixed-effects", "reacts" if static else "short", warn=True)


def shared_cause(older: Floats, residuals: Floats, cluster: Ints) -> Inference:
    """How much of the covariance of the first of the `residuals` with each other one an `older`
    past explains. That takes a past which predicts both, so the less certain of the two decides."""
    fitted = older @ np.linalg.lstsq(older.T @ older, older.T @ residuals, rcond=1e-10)[0]
    sides = [mean_of_rows(a[:, :1] * b[:, 1:]) for a, b in permutations((residuals, fitted))]
    errors = np.max([Clustered(cluster).std_errors(side.rows) for side in sides], axis=0)
    return Inference.of(sides[0].point, np.diag(errors**2), count_clusters(cluster) - 1)


def check_dummies(panel: Panel) -> Iterator[Caution]:
    """Check that no covariate is a dummy for single units, as fixed effects made by hand are."""
    if panel.dummies.any() and panel.units is None:
        sources = compress(panel.encodings["covariates"].sources, panel.dummies)
        kind = "biased" if panel.fixed_groups is None else "widened"
        yield caution("unit-dummies", kind, names=listing(dict.fromkeys(sources)))
