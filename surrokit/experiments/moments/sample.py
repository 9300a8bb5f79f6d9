"""Past experiments as a scatter whose metrics have names, and new ones as contrasts."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from surrokit.core.matrices import collinear
from surrokit.core.runtime.errors import DataError, column_names, listing, number_within, one_of
from surrokit.core.types import Columns, Floats, Ints
from surrokit.experiments.moments.equations.kclass import K_CLASS
from surrokit.experiments.moments.equations.scatter import Scatter
from surrokit.experiments.summaries.arms import Arms
from surrokit.experiments.summaries.experiments import Experiments


@dataclass(frozen=True, eq=False)
class NamedScatter(Scatter):
    arms: Arms

    @property
    def names(self) -> list[str]:
        return [self.arms.metrics[j] for j in self.columns]


def comparisons_of(experiments: Experiments, columns: Ints, weights: str) -> NamedScatter:
    by_size = one_of("weights", weights, ["equal", "size"]) == "size"
    return NamedScatter.of_comparisons(experiments._arms, columns, *experiments._pairs, by_size)


def roles(outcome: str, surrogates: Columns) -> list[str]:
    names = column_names(surrogates, "surrogates")
    if not np.isscalar(outcome) or not names or outcome in names:
        raise DataError(
            "outcome must name one metric, and surrogates one or more others; "
            f"got {outcome!r} and {listing(names) or 'none'}."
        )
    return [outcome, *names]


def check_identified(scatter: NamedScatter, method: str, what: str) -> None:
    surrogates = scatter.names[1:]
    # Clusters' rows have to leave something over to measure the error by.
    needed = len(surrogates) + (not scatter.by_cell)
    if scatter.freedom < needed or not (scatter.by_cell or scatter.clusters > needed):
        raise DataError(
            f"There are fewer experiments than surrogates allow: {what} cannot fit the weights of "
            f"{len(surrogates)} surrogates and measure their error. Add experiments, or use fewer "
            "surrogates."
        )
    for matrix in (scatter.noise, scatter.total):
        tied = collinear(matrix[1:, 1:], surrogates)
        if len(tied) == 1:
            raise DataError(f"The surrogate {tied[0]!r} does not vary. Leave it out.")
        if tied:
            raise DataError(
                f"The surrogates {listing(tied, 12)} are collinear: one is a linear combination of "
                "the others. Leave one of them out."
            )
    if K_CLASS[method].k is None and collinear(scatter.pooled().noise, scatter.names):
        raise DataError(
            f"Within arms, {scatter.names[0]!r} is constant or an exact function of the "
            f"surrogates, so the noise matrix is not positive definite, as {method} needs it to "
            "be."
        )


@dataclass(frozen=True, eq=False)
class Contrasts:
    """New effects on the surrogates, with the variances that they give a weighted sum of them."""

    terms: list[str]
    values: Floats
    own: Floats
    group: Ints
    shared: Floats
    sample: str
    noise: Callable[[int], Floats]  # the covariance of a term's effects on the surrogates
    notes: tuple[str, ...] = ()
    # Behind each term's own and shared variance.
    freedom: tuple[Floats | float, Floats | float] = (np.inf, np.inf)
    exact: bool = False  # if their own noise is left out


def arm_names(arms: Arms, rows: Ints) -> list[str]:
    """As short as still tells them apart."""
    pairs = [(arms.experiments[arms.experiment[i]], arms.labels[i]) for i in rows]
    if len(arms.experiments) == 1 and (len(rows) > 1 or pairs[0][0] is None):
        return [str(arm) for _, arm in pairs]
    if len(rows) == len(arms.experiments):
        return [str(experiment) for experiment, _ in pairs]
    return [f"{experiment}: {arm}" for experiment, arm in pairs]


def contrasts_of(new: Experiments, surrogates: list[str], beta: Floats) -> Contrasts:
    columns = new._arms.columns(surrogates, "a surrogate of the new experiments")
    new._require_known(columns, "The effect's standard error")
    (treated, control), arms = new._pairs, new._arms
    variances = new._variances_of(beta, columns)
    values = (arms.means[treated] - arms.means[control])[:, columns]
    names = arm_names(arms, treated)
    freedom = arms.freedom[treated], arms.freedom[control]

    def noise(i: int) -> Floats:
        both = [treated[i], control[i]]
        return np.tensordot(
            1 / arms.count[both], arms.covariances[np.ix_(both, columns, columns)], 1
        )

    return Contrasts(
        names,
        values,
        variances[treated],
        control,
        variances,
        new._describe(),
        noise,
        new._notes,
        freedom,
    )


def typed_contrast(
    effects: Mapping[str, float],
    surrogates: list[str],
    beta: Floats,
    unit_noise: Floats,
    units_per_arm: float | None,
) -> Contrasts:
    """One test's effects, given as plain numbers."""
    absent = [name for name in surrogates if name not in effects]
    if absent:
        raise DataError(f"The new effects lack the surrogate {listing(absent)}.")
    values = np.array(
        [[number_within(f"The effect on {s!r}", effects[s], -1e300, 1e300) for s in surrogates]]
    )
    if units_per_arm is None:
        noise, sample = 0 * unit_noise, "Effects given as numbers"
    else:
        size = number_within("units_per_arm", units_per_arm, 1, 1e15)
        noise, sample = 2 * unit_noise / size, f"{size:,.0f} units per arm"
    parts = np.array([beta @ noise @ beta]), np.zeros(1, int), np.zeros(1)
    return Contrasts(
        ["effect"], values, *parts, sample, lambda _: noise, exact=units_per_arm is None
    )
