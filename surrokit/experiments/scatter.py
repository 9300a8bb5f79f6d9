"""Past experiments as a scatter of noisy points, and checks of what a fit takes for noise."""

from collections.abc import Callable, Collection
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
from surrokit.core.matrices import collinear, effective_count
from surrokit.core.runtime.cautions import Caution, caution, collect, threshold
from surrokit.core.runtime.errors import DataError, listing, one_of
from surrokit.core.runtime.limits import check_limit
from surrokit.core.types import Floats, Ints
from surrokit.experiments.arms import Arms
from surrokit.experiments.kclass_equations import Instruments, regress
from surrokit.experiments.noise import smallest_correlation_root
from surrokit.experiments.plausibility import IF_RIGHT, VERIFIED, Selection, find_selection
from surrokit.experiments.reml_equations import WeightedScatter
from surrokit.experiments.scatter_equations import correlations_of, sums_by
from surrokit.experiments.summaries import Experiments

# The name and the reason of the robust sets that REML needs at its boundary.
BOUNDARY = "at-boundary", "an estimate on the boundary of the possible covariances"
WEAK = "weak-experiments", "experiments that move the surrogates only weakly"
LEFT_OUT = "errors-off-scale", "tests that seem to have been left out"
Weights: TypeAlias = Literal["equal", "size"]
Fit: TypeAlias = Callable[[Floats], Floats]  # an estimate, from the covariance of true effects

# A covariance needs this many experiments that measured both metrics.
_FEWEST = 3
# If some mix of the metrics usually has under this share of their noise, rounding stalls the fit.
_TIED = 1e-3
_UNEQUAL = "differ in size"
_IN_EFFECT = (
    "experiments in effect, because a few precise ones outweigh the rest or few of them measured "
    "some metric"
)


@dataclass(frozen=True, eq=False)
class NamedScatter(Instruments):
    arms: Arms

    @property
    def names(self) -> list[str]:
        return [self.arms.metrics[j] for j in self.columns]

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
        f = self.f_with_concentration(bar["concentration"])
        return min(f, bar["f"]) if self.freedom >= bar["freedom"] else f

    @property
    def is_strong(self) -> bool:
        """Whether the experiments move the surrogates enough for t intervals."""
        return not self.is_singular and self.first_stage.f >= self.critical_f

    @cached_property
    def selection(self) -> Selection | None:
        """The sign, on any metric, that the comparisons were picked or stopped by their results."""
        return find_selection(self.arms, *self.point_arms.T)

    def refuse_picked(self, notes: Collection[Caution], purpose: str | None) -> None:
        """Refuse winners alone; and tests that were stopped early, if they bias some `purpose`."""
        if VERIFIED in notes or (found := self.selection) is None:
            return
        if found.total:
            raise DataError(
                f"{found.words}, with too few short of it, so these seem to be mostly the tests "
                "that won. Their luck would be taken for true effects. Export every test, whatever "
                f"its result. {IF_RIGHT}"
            )
        if found.stopped and purpose:
            raise DataError(
                f"{found.words} in the smaller tests, so those seem to have been stopped early, "
                f"which would bias {purpose}. The weights of sk.proxy_metric with method='reml' "
                f"still hold. {IF_RIGHT}"
            )

    @cached_property
    def mean_direct_effect(self) -> Inference:
        """The intercept of the comparisons' true effects, with a robust set if they are weak."""
        y, x = self.centre[0], -self.centre[1:]
        g = np.r_[1, -regress(self.total - self.noise)]
        centre, variance, *rest = self.anderson_rubin_set(x, np.diag(0 * x)) if x.any() else [0, 0]
        record = Inference.of(y + centre, variance + self.mean_variance(g), self.degrees)
        sets = RobustSet.of(*WEAK, record.values, record.std_errors**2, *rest)
        if self.is_strong:
            return record
        return record.add([sets.whole_line(bool(x.any()) and self.others_p_value(x) >= SIZE)])

    @property
    def shares_direct_effect(self) -> bool:
        return bool(self.mean_direct_effect.p_values[0] < threshold("shared-direct-effect"))


@dataclass(frozen=True, eq=False)
class NamedWeightedScatter(WeightedScatter, NamedScatter):
    arms: Arms


def choose_comparisons(
    tests: Experiments, names: list[str], method: str, weights: Weights | None
) -> tuple[str, Experiments, NamedScatter]:
    """The method, with "auto" resolved; the comparisons that it can use; and their scatter."""
    columns, scatter = tests._arms.columns(names, "metrics"), None
    if method == "auto" and weights is None and (why := _why_reml(tests, columns)):
        bar, freedom = threshold("unequal-sizes"), tests._arms.freedom
        measured = np.mean(freedom < bar["units"]) < 0.25 or why != _UNEQUAL
        if measured and len(names) <= bar["metrics"]:
            with suppress(DataError), collect(quiet=True):
                used = tests._usable_comparisons(names, True)
                scatter, method, tests = comparisons(used, columns, by_reml=True), "reml", used
        if scatter is not None and scatter.selection and scatter.selection.stopped:
            why = "seem to have been stopped early"
        tests = tests._check(caution("unequal-sizes", "reml" if scatter else "jackknife", why=why))
    if scatter is None:
        method = "jackknife" if method == "auto" else method
        tests = tests._usable_comparisons(names, method == "reml", "try-reml")
        scatter = comparisons(tests, columns, weights, method == "reml")
    if method != "naive":
        scatter.refuse_picked(tests._notes, None if method == "reml" else f"method={method!r}")
    return method, tests, scatter


def _why_reml(tests: Experiments, columns: Ints) -> str | None:
    arms, bar = tests._arms, threshold("unequal-sizes")
    lacking, noise = np.isnan(tests._effects[:, columns]), (1 / arms.count[[*tests._pairs]]).sum(0)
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
    by_size = weights is not None and one_of("weights", weights, get_args(Weights)) == "size"
    if not by_reml:
        return NamedScatter.of_comparisons(arms, columns, *experiments._pairs, by_size)
    if by_size:
        raise DataError(
            "method='reml' already weights tests by their precision. Leave weights out."
        )
    check_limit("metrics", width, 8 * (6 * width**4 + 16 * len(arms) * width**2), "Choose fewer.")
    diagonal = not experiments._knows_noise(columns)
    _require_likelihood(experiments, columns, diagonal)
    fitted = NamedWeightedScatter.of_likelihood(arms, columns, *experiments._pairs, diagonal)
    if not fitted.converged:
        raise DataError(
            "The likelihood was still rising when the fit stopped. Use fewer metrics, or "
            "method='jackknife'."
        )
    return fitted


def _require_likelihood(experiments: Experiments, columns: Ints, diagonal: bool) -> None:
    arms, (treated, control) = experiments._arms, experiments._pairs
    names, identity = [arms.metrics[j] for j in columns], np.eye(len(columns), dtype=bool)
    present, experiment = ~np.isnan(arms.means[treated][:, columns]), arms.experiment[treated]
    both, fitted = present[:, :, None] & present[:, None, :], identity | (not diagonal)
    tests = (sums_by(1.0 * both, experiment) > 0).sum(axis=0)
    if len(few := np.argwhere(np.triu(tests < _FEWEST) & fitted)):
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
        mix = np.linalg.eigh(correlations_of(own[flat.argmax()]))[1][:, 0]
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


def check_scatter(
    scatter: NamedScatter, pooled: bool, doubted: bool, fit: Fit, record: Inference
) -> Findings:
    """Check what a fit rests on. Its noise may be `pooled`, and that noise's size `doubted`."""
    yield from _allow_for_noise(scatter, pooled, doubted, fit, record)
    if scatter.of_means:
        freedom = scatter.residual_freedom
        if chdtrc(max(freedom, 1), freedom * scatter.dispersion) < threshold("extra-scatter"):
            yield caution("extra-scatter", dispersion=scatter.dispersion)
    else:
        yield from allow_for_losers(scatter, fit, record)
    if isinstance(scatter, WeightedScatter):
        if scatter.at_boundary:
            yield caution("at-boundary")
        fewest = scatter.pair_counts[scatter.normal_variances > 0].min()
        if scatter.clusters >= FEW_CLUSTERS:
            yield from check_count(int(fewest), _IN_EFFECT, FEW_IN_A_GROUP)


def _allow_for_noise(
    scatter: NamedScatter, pooled: bool, doubted: bool, fit: Fit, record: Inference
) -> Findings:
    """Make room for the move to another noise matrix, if the data contradict the one in use."""
    used, bar = scatter.pool_noise() if pooled else scatter, threshold("errors-off-scale", "short")
    if pooled and is_pooling_biased(scatter):
        found, other = caution("pooled-noise"), scatter.noise
    elif doubted and (share := used.possible_noise(bar)) < 1:
        found = caution("errors-off-scale", "short", warn=True, share=share)
        other = share * used.noise
    else:
        return
    move = fit(scatter.total - other) - fit(scatter.total - used.noise)
    if other is scatter.noise or (np.abs(move) > HARMFUL_BIAS * record.std_errors).any():
        yield found
        yield Allowance.of(str(found.code), "noise that seems to be misstated", move)


def allow_for_losers(scatter: NamedScatter, fit: Fit, record: Inference) -> Findings:
    """Make room for the move to a fit in which the tests that lost stand for those left out."""
    if VERIFIED in record.cautions or (found := scatter.selection) is None or found.stopped:
        return
    z, noise = np.nan_to_num(scatter.points), scatter.point_noise()
    plain = scatter.weights * ~np.isnan(scatter.points).any(axis=1) + 1e-12
    before, after = (
        np.cov(z.T, aweights=w, ddof=0) - np.average(noise, 0, w)
        for w in (plain, plain * found.weights)
    )
    true = scatter.total - scatter.noise
    move = fit(true + after - before) - fit(true)
    if found.total or (np.abs(move) > HARMFUL_BIAS * record.std_errors).any():
        yield caution("errors-off-scale", "losers", warn=True, words=found.words)
        yield Allowance(*LEFT_OUT, move[None], np.full(len(move), found.total))
