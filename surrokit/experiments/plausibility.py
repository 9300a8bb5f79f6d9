"""Whether these could be the results of all the tests, with these errors.

A z statistic is a true effect plus standard normal noise. So z statistics vary at least as much as
that noise, and their histogram is at least as smooth.
"""

from itertools import compress

import numpy as np
from scipy.special import chdtr, ndtr, xlogy

from surrokit.core.runtime.cautions import threshold
from surrokit.core.runtime.errors import DataError, listing
from surrokit.core.types import Floats, Ints, Mask
from surrokit.experiments.arms import Arms

IF_RIGHT = "If the results are right as they stand, pass verified=True when you read them."
# Where tests are often cut off, in standard errors; and the widths of the bins beside such a cut.
_CUTS, _WIDTHS = (0, 1.645, 1.96, 2.576), (0.5, 1.0)
_SIDES = "upwards", "downwards", "on either side"


def refuse_wrong_scale(arms: Arms, treated: Ints, z: Floats, per_unit: bool) -> None:
    """Refuse errors that do not fit the effects. `z` has the `treated` arms' z statistics, and the
    user gave variances `per_unit`, or else standard errors."""
    bar, seen = threshold("errors-off-scale"), ~np.isnan(z)
    # Arms that share a control count as one.
    tests = np.array([len(np.unique(arms.joined[treated[rows]])) for rows in seen.T])
    square = np.nansum(z**2, axis=0) / seen.sum(axis=0).clip(1)
    narrow = (square < bar["mean_square"]) & (
        chdtr(tests, tests * square) < bar["chance"] / len(tests)
    )
    huge = 2 * (np.abs(z) > bar["z"]).sum(axis=0) > seen.sum(axis=0)
    if per_unit:
        huge = _are_variances_of_means(arms, treated, z, huge)
        fault = (
            "are huge beside the variances, so those seem to be squared standard errors. Give the "
            "variance across units: multiply each squared standard error by the arm's count."
        )
    else:
        huge &= tests >= bar["tests"]
        fault = (
            f"are mostly over {bar['z']} standard errors. If they are in percent and the errors "
            "are not, put both on one scale. If they are arms' means, pass control. If the errors "
            "are variances, take their square roots."
        )
    if narrow.any():
        fault = (
            "vary less than their noise alone would make them. This happens with sequential or "
            "multiplicity-adjusted intervals, with Bayesian estimates, and when only the errors "
            "are in percent. Export fixed-sample results, or leave those metrics out."
        )
    if which := listing(compress(arms.metrics, narrow if narrow.any() else huge)):
        raise DataError(f"The effects on {which} {fault} {IF_RIGHT}")


def _are_variances_of_means(arms: Arms, treated: Ints, z: Floats, huge: Mask) -> Mask:
    """Effects as large as the units' own spread, with one more sign of that mistake."""
    bar, count = threshold("errors-off-scale"), arms.count[treated, None]
    effects = np.sqrt(np.median(np.nan_to_num(z) ** 2 * 2 / count, axis=0))
    large = (effects > bar["effect"]) & (np.median(count) >= bar["units"])
    huge = huge & large & (effects > 2 * bar["effect"])
    if len(arms) < bar["tests"]:
        return huge & huge.all()
    if np.isinf(arms.freedom).all() or not large.any():
        return huge
    with np.errstate(divide="ignore", invalid="ignore"):
        falling = np.corrcoef(np.log(arms.count), np.log(arms.variances.T))[0, 1:] < bar["falling"]
    return large & (huge | falling | large.all())


def check_selection(z: Floats, errors: Floats, metrics: list[str], tests: int) -> str | None:
    """Refuse comparisons that were picked by their z statistics. Gives the metric on which tests
    were stopped early, if any: the z statistics then pile up too, but in the smaller tests."""
    bar, stopped = threshold("errors-off-scale"), None
    many = 2 * np.log(len(metrics))
    for name, column, error in zip(metrics, z.T, errors.T, strict=True):
        values, at = np.unique(column[~np.isnan(column)], return_index=True)  # rounding makes ties
        logs = np.log(error[~np.isnan(column)][at])
        sides = (values, -values, np.abs(values)) if len(values) >= bar["tests"] else ()
        for side, x in enumerate(sides):
            cuts, widths = (grid.ravel() for grid in np.meshgrid([x.min(), *_CUTS], _WIDTHS))
            evidence = _cliffs(np.sort(x), cuts, widths) * tests / len(z)
            # A chance bump among tests that mostly fall short of the cut is no selection.
            usual = (x >= cuts[:, None]).mean(axis=1) < np.maximum(
                0.15, 1.4 * ndtr(-cuts).clip(max=0.5)
            )
            evidence[usual | ((cuts < widths) & (side == 2))] = 0
            likely = ((cuts == x.min()) & (cuts > 1.64)) | ((cuts == 1.96) & (widths < 1))
            evidence -= many + np.where(likely, bar["usual_cut"], bar["cliff"])
            if evidence.max() <= 0:
                continue
            cut = cuts[evidence.argmax()]
            above, below = (
                logs[abs(x - mid) < 0.5] for mid in (cut + 0.5, min(cut, _CUTS[1]) - 0.5)
            )
            unsure = logs.std() * np.sqrt(1 / len(above) + 1 / max(len(below), 1))
            if len(below) < 3 or above.mean() - below.mean() <= 2 * unsure + 1e-9:
                raise DataError(
                    f"The z statistics of {name!r} pile up just beyond {cut:z.2f} {_SIDES[side]}, "
                    "with too few short of it, so these seem to be mostly the tests that won. "
                    "Their luck would be taken for true effects. Export every test, whatever its "
                    f"result. {IF_RIGHT}"
                )
            stopped = name
    return stopped


def _cliffs(x: Floats, cuts: Floats, widths: Floats) -> Floats:
    """The likelihood ratio statistic for a steeper fall below each cut than noise allows.

    Whatever the true effects, z's density times exp(z^2 / 2) is log-convex. So the expected counts
    in three adjacent bins of width w have b c >= exp(-w^2) a^2. The best fit on that boundary moves
    t from the middle bin to either side. `x` is sorted.
    """
    edges = np.searchsorted(x, cuts + np.outer([-1, 0, 1, 2], widths), "right")
    b, a, c = counts = np.diff(edges, axis=0) - np.outer([1, 0, 0], cuts == x[0])
    k = np.exp(-(widths**2))
    slope, excess = b + c + 4 * k * a, (k * a**2 - b * c).clip(0)
    t = 2 * excess / (slope + np.sqrt(slope**2 + 4 * (1 - 4 * k) * excess)).clip(1e-300)
    fitted = (counts + np.outer([1, -2, 1], t)).clip(1e-300)
    harmful = (2 * b < a) & (15 * a > len(x))  # the fall is steep, and many tests are near it
    return 2 * xlogy(counts, counts / fitted).sum(axis=0) * harmful
