"""Whether these could be the results of all the tests, with these errors.

A z statistic is a true effect plus standard normal noise. So z statistics vary at least as much as
that noise, and their histogram is at least as smooth.
"""

from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.special import chdtr, ndtri

from surrokit.core.runtime.cautions import caution, threshold
from surrokit.core.runtime.errors import DataError, listing
from surrokit.core.types import Floats, Ints, Mask
from surrokit.experiments.arms import Arms

IF_RIGHT = "If the results are right as they stand, pass verified=True when you read them."
VERIFIED = caution("errors-off-scale", "verified")
# Where tests are often cut off, in standard errors; and the edges of the bins around such a cut.
_CUTS, _EDGES = (1.96, 0, 1.645, 2.576), np.linspace(-1.96, 1.96, 17)
_SIDES = "upwards", "downwards", "on either side"


def mean_squares(z: Floats, tests: Ints | int) -> tuple[Floats, Floats]:
    """Each column's mean square, and the chance that noise alone would give so many tests less."""
    square = np.nansum(z**2, axis=0) / (~np.isnan(z)).sum(axis=0).clip(1)
    return square, chdtr(tests, tests * square)


def are_moved(z: Floats, tests: Ints | int, chance: float = 0) -> Mask:
    """The columns of z statistics that vary clearly more than noise."""
    bar, (square, less) = threshold("covariate-moved"), mean_squares(z, tests)
    return (square > bar["mean_square"]) & (1 - less < (chance or bar["chance"] / len(square)))


def refuse_wrong_scale(arms: Arms, treated: Ints, control: Ints, per_unit: bool) -> None:
    """Refuse errors that do not fit the effects. The user gave variances `per_unit`, or else
    standard errors."""
    bar, z = threshold("errors-off-scale"), arms.z(treated, control)
    seen = ~np.isnan(z)
    # Arms that share a control count as one.
    tests = np.array([len(np.unique(arms.joined[treated[rows]])) for rows in seen.T])

    def is_narrow(z: Floats) -> Mask:
        square, chance = mean_squares(z, tests)
        return (square < bar["mean_square"]) & (chance < bar["chance"] / len(tests))

    huge = 2 * (np.abs(z) > bar["z"]).sum(axis=0) > seen.sum(axis=0)
    if (wrong := is_narrow(z)).any():
        fault = (
            "vary less than their noise alone would make them. This happens with sequential or "
            "multiplicity-adjusted intervals, with Bayesian estimates, and when only the errors "
            "are in percent. Export fixed-sample results, or leave those metrics out."
        )
    elif per_unit:
        # If the variances are those of means, these are the true z statistics.
        mended = np.nan_to_num(z) / np.sqrt(arms.count[treated, None])
        moved = np.median(np.abs(mended), axis=0) > bar["effect"]
        fits, units = moved & ~is_narrow(mended), np.median(arms.count)
        with np.errstate(divide="ignore", invalid="ignore"):
            falling = np.corrcoef(np.log(arms.count), np.log(arms.variances.T))[0, 1:]
        falls = (falling < bar["falling"]) & (np.ptp(arms.count) > 0)
        # Real effects on every metric are not so large, and in large arms not even near it.
        large = (fits.all() and units >= bar["units"]) or (moved.all() and units >= bar["many"])
        wrong = large | (fits & (huge | falls)) if len(z) >= bar["tests"] else fits & huge.all()
        fault = (
            "are huge beside the variances, so those seem to be squared standard errors. Give the "
            "variance across units: multiply each squared standard error by the arm's count."
        )
    else:
        wrong = huge & (tests >= bar["tests"])
        fault = (
            f"are mostly over {bar['z']} standard errors. If they are in percent and the errors "
            "are not, put both on one scale. If they are arms' means, pass control. If the errors "
            "are variances, take their square roots."
        )
    if which := listing(compress(arms.metrics, wrong)):
        raise DataError(f"The effects on {which} {fault} {IF_RIGHT}")


class Selection(NamedTuple):
    """A jump in the histogram of a metric's z statistics."""

    words: str
    weights: Floats  # how many tests each one stands for, if some that lost were left out
    total: bool  # too few losers are left to stand for the rest
    stopped: bool  # the jump is in the smaller tests, so they were stopped early instead


def find_selection(arms: Arms, treated: Ints, control: Ints) -> Selection | None:
    """The clearest jump, if chance cannot explain it: at a usual cut, or at the least z of all."""
    bar, z, places, counts = threshold("errors-off-scale"), arms.z(treated, control), [], []
    sides = np.stack([z, -z, np.abs(z)])
    for side, j in np.ndindex(len(sides), len(arms.metrics)):
        x = np.unique(sides[side, ~np.isnan(z[:, j]), j])  # rounding makes ties
        if len(x) >= bar["tests"]:
            edges = np.add.outer(cuts := [*_CUTS, x[0]], _EDGES)
            folded = (side == 2) & (edges[:, :-1] < 0)
            counts.append(np.where(folded, np.nan, np.diff(np.searchsorted(x, edges))))
            places += [(side, j, cut) for cut in cuts]
    if not places:
        return None
    evidence, jumps = _fit_jumps(np.vstack(counts))
    at = np.array(places)[:, 2]
    # A cut below zero is rare, and skewed errors look like one.
    chance = np.where(at == _CUTS[0], bar["usual_cut"], bar["other_cut"] ** (1 + (at < 0)))
    if (excess := evidence + ndtri(chance / len(arms.metrics))).max() <= 0:
        return None
    (side, j, cut), jump = places[excess.argmax()], min(jumps[excess.argmax()], bar["jump"])
    x, logs = sides[side, :, j], np.log(arms.errors(treated, control)[:, j].clip(1e-300))
    above, below = (logs[abs(x - mid) < 0.5] for mid in (cut + 0.5, min(cut, _CUTS[2]) - 0.5))
    unsure = logs[~np.isnan(x)].std() * np.sqrt(1 / max(len(above), 1) + 1 / max(len(below), 1))
    stopped = min(len(above), len(below)) >= 3 and above.mean() - below.mean() > 3 * unsure + 0.03
    total = not (x < cut).any() or (jump == bar["jump"] and 10 * (x < cut).sum() < (x >= cut).sum())
    words = f"The z statistics of {arms.metrics[j]!r} pile up just beyond {cut:z.2f} {_SIDES[side]}"
    return Selection(words, np.where(x < cut, jump, 1), total and not stopped, stopped)


def _fit_jumps(counts: Floats) -> tuple[Floats, Floats]:
    """For each histogram, the signed root of the likelihood ratio for a jump in its middle, and the
    factor of that jump. A count of NaN is left out.

    These are Poisson regressions on a quadratic. Whatever the true effects, the log density's
    curvature is at least -1, and it is rarely above 0. A prior says so, which helps small samples.
    """
    t, used, counts = (_EDGES[1:] + _EDGES[:-1]) / 2, ~np.isnan(counts), np.nan_to_num(counts)
    design, offset, logs = np.c_[t**0, t, t**2 / 2, t > 0], -(t**2) / 4, np.log(counts + 0.5)
    priors = np.array([np.diag([1e-6, 1e-3, 6, on_jump]) for on_jump in (1e6, 0.02)])[:, None]
    for _ in range(7):
        means = np.exp(logs) * used
        score = design.T @ (means * (logs - offset - 1) + counts)[..., None]
        fitted = np.linalg.solve(design.T @ (means[..., None] * design) + priors, score)
        logs = ((design @ fitted)[..., 0] + offset).clip(-30, 15)
    likelihoods = 2 * (counts * logs - np.exp(logs) * used).sum(axis=2)
    (smooth, cut), jump = likelihoods - (priors @ fitted**2).sum(axis=(2, 3)), fitted[1, :, 3, 0]
    return np.sqrt((cut - smooth).clip(0)) * np.sign(jump), np.exp(jump)
