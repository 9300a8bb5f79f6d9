"""Past experiments as a scatter of noisy points, and checks of what a fit takes for noise."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from surrokit.core.checks import FEW_CLUSTERS, FEW_IN_A_GROUP, check_count
from surrokit.core.inference.dependence import Clustered, satterthwaite
from surrokit.core.matrices import cluster_sums, collinear, effective_count
from surrokit.core.runtime.cautions import Caution, caution, threshold
from surrokit.core.runtime.errors import DataError, listing, one_of
from surrokit.core.runtime.limits import check_limit
from surrokit.core.types import Ints
from surrokit.experiments.arms import Arms
from surrokit.experiments.kclass_equations import FirstStage, f_with_concentration, first_stage
from surrokit.experiments.noise import smallest_correlation_root
from surrokit.experiments.reml_equations import WeightedScatter
from surrokit.experiments.scatter_equations import Scatter
from surrokit.experiments.summaries import Experiments

# The name and the reason of the robust sets that REML needs at its boundary.
BOUNDARY = "at-boundary", "an estimate on the boundary of the possible covariances"
Weights: TypeAlias = Literal["equal", "size"]

# A covariance needs this many experiments that measured both metrics.
_FEWEST = 3
# If some mix of the metrics usually has under this share of their noise, rounding stalls the fit.
_TIED = 1e-3


@dataclass(frozen=True, eq=False)
class NamedScatter(Scatter):
    arms: Arms

    @property
    def names(self) -> list[str]:
        return [self.arms.metrics[j] for j in self.columns]

    @cached_property
    def first_stage(self) -> FirstStage:
        return first_stage(self)

    @cached_property
    def degrees(self) -> float:
        """The degrees of freedom of `score_covariance`."""
        if not self.by_cell:
            return float(Clustered(self.cluster, most=self.most_degrees).degrees(self.points))
        # Only the part of the variance beyond the noise is estimated from the few cells.
        cells = max(self.residual_freedom * effective_count(self.weights) / len(self.weights), 1)
        parts = [(np.array(self.dispersion - 1), cells), (np.array(1.0), np.inf)]
        return float(min(satterthwaite(parts), self.arms.freedom.sum()))

    @property
    def is_singular(self) -> bool:
        """Whether some mix of the surrogates never varies, which only a penalised bridge allows."""
        return bool(collinear(self.noise[1:, 1:], self.names[1:]))

    @property
    def critical_f(self) -> float:
        """The first-stage F from which these experiments count as strong."""
        bar = threshold("weak-experiments")
        f = f_with_concentration(self, self.first_stage, bar["concentration"])
        return min(f, bar["f"]) if self.freedom >= bar["freedom"] else f

    @property
    def is_strong(self) -> bool:
        """Whether the experiments move the surrogates enough for t intervals."""
        return not self.is_singular and self.first_stage.f >= self.critical_f


@dataclass(frozen=True, eq=False)
class NamedWeightedScatter(WeightedScatter, NamedScatter):
    arms: Arms


def comparisons(
    experiments: Experiments, columns: Ints, weights: Weights = "equal", by_reml: bool = False
) -> NamedScatter:
    """The scatter of the treated arms' effects on these metrics."""
    arms, width = experiments._arms, len(columns)
    by_size = one_of("weights", weights, get_args(Weights)) == "size"
    if not by_reml:
        return NamedScatter.of_comparisons(arms, columns, *experiments._pairs, by_size)
    if by_size:
        raise DataError(
            "method='reml' already weights tests by their precision. Leave weights out."
        )
    check_limit("metrics", width, 8 * (6 * width**4 + 16 * len(arms) * width**2), "Choose fewer.")
    diagonal = not experiments._knows_noise(columns)
    _require_likelihood(experiments, columns, diagonal)
    return NamedWeightedScatter.of_likelihood(arms, columns, *experiments._pairs, diagonal)


def _require_likelihood(experiments: Experiments, columns: Ints, diagonal: bool) -> None:
    arms, (treated, control) = experiments._arms, experiments._pairs
    names, identity = [arms.metrics[j] for j in columns], np.eye(len(columns), dtype=bool)
    present, experiment = ~np.isnan(arms.means[treated][:, columns]), arms.experiment[treated]
    both, fitted = present[:, :, None] & present[:, None, :], identity | (not diagonal)
    tests = (cluster_sums(1.0 * both.reshape(len(both), -1), experiment) > 0).sum(axis=0)
    if len(few := np.argwhere(np.triu(tests.reshape(identity.shape) < _FEWEST) & fitted)):
        lone = [names[i] for i, j in few if i == j]
        which = listing(lone or [(names[i], names[j]) for i, j in few])
        raise DataError(
            f"Fewer than {_FEWEST} experiments measured {'' if lone else 'both of '}{which}, so "
            "their effects' covariance cannot be estimated. Leave such metrics out."
        )
    noise = arms.covariances[:, columns[:, None], columns] / arms.count[:, None, None]
    alone = (np.bincount(experiment) == 1)[experiment, None, None]
    own = np.where(both & fitted, noise[treated] + alone * noise[control], identity)
    roots = smallest_correlation_root(own)
    if (flat := roots < (_TIED if np.median(roots) < _TIED else 1e-9)).any():
        example = own[flat.argmax()]
        spread = np.sqrt(example.diagonal()).clip(1e-150)
        mix = np.linalg.eigh(example / spread / spread[:, None])[1][:, 0]
        tied = [names[j] for j in np.flatnonzero(np.abs(mix) > 0.05)]
        relation = "are tied by an exact relation, as a ratio is to its parts"
        fault = "does not vary" if len(tied) == 1 else relation
        raise DataError(
            f"method='reml' needs every metric to have noise of its own, but {listing(tied)} "
            f"{fault}, in (experiment, arm) {arms.names(treated[flat])}. Leave out one such "
            "metric or those experiments, or use the default method."
        )


def is_pooling_biased(scatter: NamedScatter) -> bool:
    """Whether one pooled matrix would misstate some metric's noise."""
    by_arm, common = scatter.noise.diagonal(), scatter.pool_noise().noise.diagonal()
    scale = np.maximum(by_arm, scatter.total.diagonal() - by_arm)  # the noise, or the signal
    return bool((np.abs(common - by_arm) > threshold("pooled-noise") * scale).any())


def check_noise(scatter: NamedScatter, pooled: bool) -> Iterator[Caution]:
    """Look for signs that the noise is not as a fit takes it."""
    yield from _check_shared_arms(scatter)
    if isinstance(scatter, WeightedScatter):
        yield from _check_likelihood(scatter)
    elif pooled and is_pooling_biased(scatter):
        yield caution("pooled-noise")
    if scatter.of_means:
        freedom = scatter.residual_freedom
        if chdtrc(max(freedom, 1), freedom * scatter.dispersion) < threshold("extra-scatter"):
            yield caution("extra-scatter", dispersion=scatter.dispersion)


def _check_likelihood(scatter: WeightedScatter) -> Iterator[Caution]:
    if not scatter.converged:
        yield caution("not-converged")
    if scatter.at_boundary:
        yield caution("at-boundary")
    fewest = scatter.pair_counts[scatter.normal_variances > 0].min()
    if fewest < FEW_IN_A_GROUP and scatter.clusters >= FEW_CLUSTERS:
        what = (
            "experiments in effect, because a few precise ones outweigh the rest or few of them "
            "measured some metric"
        )
        yield from check_count(int(fewest), what, FEW_IN_A_GROUP)


def _check_shared_arms(scatter: NamedScatter) -> Iterator[Caution]:
    arms, bar = scatter.arms, threshold("shared-control")
    # Small arms of counts can agree by chance, and controls made from effects are all zero.
    sums = arms.means * arms.count[:, None]
    telling = (arms.count >= bar["units"]) | (np.abs(sums - sums.round()) > 1e-6).any(axis=1)
    telling &= np.isfinite(arms.freedom)
    if len(np.unique(arms.means[telling, 0])) == telling.sum():
        return
    rows = pd.DataFrame(np.column_stack([arms.count, arms.means, arms.variances]))
    repeats = int(rows[telling].duplicated().sum())
    if repeats <= max(bar["repeats"] * len(arms.experiments), 1) or len(arms.experiments) == 1:
        return
    each = np.bincount(arms.experiment, rows.duplicated(keep=False))
    if (each > 1).sum() <= bar["both_arms"] * (each > 0).sum():
        points = "cells" if scatter.of_means else "comparisons"
        yield caution("shared-control", points, repeats=repeats)
