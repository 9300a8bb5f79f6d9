"""Past experiments as a scatter of noisy points, and checks of what a fit takes for noise."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, TypeAlias, get_args

import numpy as np
from scipy.special import chdtrc

from surrokit.core.checks import FEW_CLUSTERS, FEW_IN_A_GROUP, check_count
from surrokit.core.inference.assumptions import SIZE
from surrokit.core.inference.dependence import Clustered, satterthwaite
from surrokit.core.inference.record import HARMFUL_BIAS, Allowance, Findings, Inference
from surrokit.core.inference.robust import RobustSet
from surrokit.core.matrices import cluster_sums, collinear, effective_count
from surrokit.core.runtime.cautions import Caution, caution, collect, threshold
from surrokit.core.runtime.errors import DataError, listing, one_of
from surrokit.core.runtime.limits import check_limit
from surrokit.core.types import Floats, Ints
from surrokit.experiments.arms import Arms
from surrokit.experiments.kclass_equations import (
    FirstStage,
    anderson_rubin_set,
    f_with_concentration,
    first_stage,
    others_p_value,
    possible_noise,
    regress,
)
from surrokit.experiments.noise import smallest_correlation_root
from surrokit.experiments.reml_equations import WeightedScatter
from surrokit.experiments.scatter_equations import Scatter
from surrokit.experiments.summaries import Experiments

# The name and the reason of the robust sets that REML needs at its boundary.
BOUNDARY = "at-boundary", "an estimate on the boundary of the possible covariances"
WEAK = "weak-experiments", "experiments that move the surrogates only weakly"
Weights: TypeAlias = Literal["equal", "size"]

# A covariance needs this many experiments that measured both metrics.
_FEWEST = 3
# If some mix of the metrics usually has under this share of their noise, rounding stalls the fit.
_TIED = 1e-3
_UNEQUAL = "differ in size"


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

    @cached_property
    def mean_direct_effect(self) -> Inference:
        """The intercept of the comparisons' true effects, with a robust set if they are weak."""
        y, x = self.centre[0], -self.centre[1:]
        g = np.r_[1, -regress(self.total - self.noise)]
        centre, variance, *rest = anderson_rubin_set(self, x, np.diag(0 * x)) if x.any() else [0, 0]
        record = Inference.of(y + centre, variance + self.mean_variance(g), self.degrees)
        sets = RobustSet.of(*WEAK, record.values, record.std_errors**2, *rest)
        if self.is_strong:
            return record
        return record.add([sets.whole_line(bool(x.any()) and others_p_value(self, x) >= SIZE)])


@dataclass(frozen=True, eq=False)
class NamedWeightedScatter(WeightedScatter, NamedScatter):
    arms: Arms


def choose_comparisons(
    tests: Experiments, names: list[str], method: str, weights: Weights | None
) -> tuple[str, Experiments, NamedScatter]:
    """The method, with "auto" resolved; the comparisons that it can use; and their scatter."""
    columns = tests._arms.columns(names, "metrics")
    if method == "auto" and weights is None and (why := _why_reml(tests, columns)):
        bar, freedom = threshold("unequal-sizes"), tests._arms.freedom
        measured = np.mean(freedom < bar["units"]) < 0.25 or why != _UNEQUAL
        if measured and len(names) <= bar["metrics"]:
            with suppress(DataError), collect(quiet=True):
                used = tests._usable_comparisons(names, True)._check(
                    caution("unequal-sizes", "reml", why=why)
                )
                return "reml", used, comparisons(used, columns, by_reml=True)
        tests = tests._check(caution("unequal-sizes", "jackknife", why=why))
    method = "jackknife" if method == "auto" else method
    if method not in ("reml", "naive"):
        tests._refuse_stopped(f"method={method!r}")
    used = tests._usable_comparisons(names, method == "reml", "try-reml")
    return method, used, comparisons(used, columns, weights, method == "reml")


def _why_reml(tests: Experiments, columns: Ints) -> str | None:
    arms, bar = tests._arms, threshold("unequal-sizes")
    lacking, noise = np.isnan(tests._effects[:, columns]), (1 / arms.count[[*tests._pairs]]).sum(0)
    if tests._stopped_on is not None:
        return "seem to have been stopped early"
    if (lacking.any(axis=1) & ~lacking.all(axis=1)).any():
        return "do not all have every metric"
    if arms.source is not None:
        return "share controls"
    return _UNEQUAL if noise.mean() * (1 / noise).mean() > bar["inequality"] else None


def comparisons(
    experiments: Experiments, columns: Ints, weights: Weights | None = None, by_reml: bool = False
) -> NamedScatter:
    """The scatter of the treated arms' effects on these metrics."""
    arms, width = experiments._arms, len(columns)
    by_size = (
        one_of("weights", "equal" if weights is None else weights, get_args(Weights)) == "size"
    )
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
            "metric or those experiments, or use method='jackknife'."
        )


def is_pooling_biased(scatter: NamedScatter) -> bool:
    """Whether one pooled matrix would misstate some metric's noise."""
    by_arm, common = scatter.noise.diagonal(), scatter.pool_noise().noise.diagonal()
    scale = np.maximum(by_arm, scatter.total.diagonal() - by_arm)  # the noise, or the signal
    return bool((np.abs(common - by_arm) > threshold("pooled-noise") * scale).any())


def allow_for_noise(
    scatter: NamedScatter, pooled: bool, fit: Callable[[Floats], Floats], record: Inference
) -> Findings:
    """Make room for the move to another noise matrix, if the data contradict the one in use. `fit`
    gives the `record`'s terms, from the covariance of true effects."""
    used, bar = scatter.pool_noise() if pooled else scatter, threshold("errors-off-scale")
    if pooled and is_pooling_biased(scatter):
        found, other = caution("pooled-noise"), scatter.noise
    elif (
        not collinear(used.noise, used.names) and (share := possible_noise(used, bar["short"])) < 1
    ):
        found, other = (
            caution("errors-off-scale", "short", warn=True, share=share),
            share * used.noise,
        )
    else:
        return
    move = fit(scatter.total - other) - fit(scatter.total - used.noise)
    if other is scatter.noise or (np.abs(move) > HARMFUL_BIAS * record.std_errors).any():
        yield found
        yield Allowance.of(str(found.code), "noise that seems to be misstated", move)


def check_noise(scatter: NamedScatter) -> Iterator[Caution]:
    """Check the likelihood's fit, and whether cells scatter more than their noise explains."""
    if isinstance(scatter, WeightedScatter):
        yield from _check_likelihood(scatter)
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
