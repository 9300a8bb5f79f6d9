"""What the arms are adjusted for: continuous covariates, with the confounding that their series
leave; and a baseline, for precision."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.special import expit
from scipy.stats import rankdata

from surrokit.core import matrices
from surrokit.core.checks import holds_codes
from surrokit.core.inference.assumptions import any_nonzero
from surrokit.core.inference.display import p_text
from surrokit.core.inference.estimate import Estimate, inference_of
from surrokit.core.inference.influence import stack
from surrokit.core.inference.record import HARMFUL_BIAS, Allowance, Findings
from surrokit.core.inputs.table import Table
from surrokit.core.learning.crossfit import cross_fit
from surrokit.core.learning.folds import Splitter
from surrokit.core.learning.learners import Target
from surrokit.core.runtime.cautions import caution, issue, threshold
from surrokit.core.runtime.errors import DataError, listing
from surrokit.core.types import Floats, Ints, Mask
from surrokit.remote.estimation import Comparison, Fit
from surrokit.remote.representation import Settings
from surrokit.remote.study import Study

_KNOTS = (0.05, 0.35, 0.65, 0.95)
_FINE_KNOTS = (0.025, 0.18, 0.34, 0.5, 0.66, 0.82, 0.975)
_MOST_INTERACTED, _MOST_IN_A_LINK, _MOST_CHECKED_TERMS = 6, 3, 120
# Independent values that an arm or class needs for each term of a series.
_PER_TERM = threshold("many-covariates")
# A unit has no overlap if its chance of the other arm is under this part of that arm's share.
_NO_OVERLAP, _MOST_WITHOUT_OVERLAP = 0.02, 0.25
# A baseline is refused if randomised arms would differ so much in it with a chance under this.
_UNBALANCED = 1e-4


def add_covariates(table: Table, study: Study) -> Study:
    """The study with its two series in the covariates, each with a constant first.

    The arms' means are fitted on `levels`: lines, then natural cubic splines, then products of
    pairs, as far as the data allow. Confounding enters through the arms, so few labelled units
    must not hold theirs back, and the link's intercept c(x) takes only the first `link_terms`.

    The link's slope M(x) is fitted on `slopes`. It is inverted at every unit, so it gets quadratics
    in the ranks, which cannot run off in the tails; or lines, where data are short.
    """
    names, covariates = study.roles.covariates, _read(table, study)
    redundant = np.array(names, dtype=object)[~matrices.independent_columns(covariates)]
    if len(redundant):
        raise DataError(
            f"The covariate {listing(redundant)} is constant, or a linear combination of those "
            "before it. Leave it out."
        )
    if coded := [name for name in names if holds_codes(table, name, "covariates")]:
        raise DataError(
            f"The covariate {listing(coded)} seems to hold codes for groups. Pass codes as strata. "
            "If they are quantities, store them as numbers, under a name unlike an identifier's."
        )
    x, arms = matrices.standardize(_winsorise(covariates)), dict(study.arm_groups())
    parts = [x, _spline_terms(x, _KNOTS)]
    if len(names) <= _MOST_INTERACTED:
        parts.append(_products(x))
    nested = [_add_constant(np.hstack(parts[: i + 1])) for i in range(len(parts))]
    widths = [series.shape[1] for series in nested]
    rarest, size = _rarest_group(x, study.cluster, study.groups)
    in_arm = _rarest_group(x, study.cluster, arms)[1]

    few = len(names) <= _MOST_IN_A_LINK
    richest = widths[-1 if few else 1]
    curved = size >= 2 * _PER_TERM * richest
    link = richest if curved else widths[0]
    # Splines need a little to spare, and the many products of many covariates more.
    needs = [0, 1.25, 2 if few else 5]
    terms = max(w for w, n in zip(widths, needs, strict=False) if in_arm >= n * _PER_TERM * w)
    levels = _drop_sparse_terms(nested[-1][:, :terms], link, arms)
    ranks = rankdata(covariates, axis=0) / (len(covariates) + 1) - 0.5
    slopes = _add_constant(np.hstack([ranks, ranks**2]) if curved else ranks)

    for treated in range(1, len(study.arms)):
        _refuse_separate_arms(study.pair(treated), levels)
    thin = size < _PER_TERM * link
    if terms == widths[0] and not curved:
        variant = "imprecise_lines" if thin else "lines"
        issue(caution("many-covariates", variant, warn=thin, count=size, rarest=rarest))
    elif thin:
        issue(caution("many-covariates", "imprecise", warn=True, count=size, rarest=rarest))
    return replace(study, levels=levels, slopes=slopes, link_terms=link)


def check_confounding(table: Table, fit: Fit, estimate: Estimate) -> Findings:
    """Check whether a richer series moves the effect on the predicted outcome, by more than chance
    and by enough to matter. If so, allow for a bias of as many of the estimate's errors."""
    study, effects = fit.study, fit.effects
    richer = _richer_series(_read(table, study), study)
    if richer.shape[1] <= study.levels.shape[1]:
        return
    predicted = [h.predicted for h in fit.repeats[0].representations]
    try:
        used, other = (
            Comparison(one).terms(predicted).statistic
            for one in (study, replace(study, levels=richer))
        )
    except DataError:  # some stratum or arm does not span the richer series
        return
    move = other - used
    errors, chance = (study.dependence().std_errors(one.rows) for one in (used, move))
    bar = np.maximum(threshold("confounding-left") * chance, HARMFUL_BIAS * errors)
    if (np.abs(move.point) > bar)[effects].any():
        sizes = move.point / np.where(errors > 0, errors, np.nan)
        biases = np.nan_to_num(sizes * inference_of(estimate).total_errors, posinf=0, neginf=0)
        reason = "the confounding that the adjustment for the covariates leaves"
        yield caution("confounding-left", size=np.nanmax(np.abs(sizes[effects])))
        yield Allowance.of("confounding-left", reason, biases)


def add_baseline(fit: Fit, features: Floats, groups: Ints, settings: Settings) -> Study:
    """The study with out-of-fold predictions of its stand-in from these `features` of its
    experiment. They enter the comparison of the arms, and never H. Folds keep `groups` whole."""
    study, inside = fit.study, fit.study.experimental
    baseline, arm = np.zeros(fit.stand_ins[0].implied.shape), study.arm[inside].astype(int)
    if features.shape[1] == 1:
        baseline, predicted = baseline[:, :1], features
    else:
        within = matrices.demean(fit.stand_ins[0].implied[inside], arm)
        arms = {name: rows[inside] for name, rows in study.arm_groups()}
        splitter = Splitter(np.unique(groups[inside], return_inverse=True)[1], arms, features.T)
        (folds,) = splitter.draw(fit.folds if settings.learns else 5, 1, settings.seed)
        learners = {"baseline": "ridge" if settings.trunks else settings.learners["outcome"]}
        targets = [Target("baseline", within, np.ones(len(arm), dtype=bool))]
        predicted = cross_fit(features, targets, folds, learners, settings.seed)["baseline"]
        predicted = matrices.demean(predicted.astype(float), folds.fold)
    baseline[inside] = matrices.standardize(predicted)
    means = fit.comparison.means([baseline])[0][0]
    gaps = [mean - means[0] for mean in means[1:]]
    test = fit.record(stack(gaps))
    p_value = any_nonzero([1.0, *test.p_values[np.abs(test.values) > 1e-9]])
    if p_value < _UNBALANCED:
        raise DataError(
            f"The arms differ in the baseline ({p_text(p_value)}), as randomised arms would not. "
            "If some of it is from after the treatment, leave that out, since it would absorb the "
            "effect. If the treatment is random only given these columns, pass them as covariates."
        )
    return replace(study, baseline=baseline)


def _refuse_separate_arms(study: Study, levels: Floats) -> None:
    """Refuse covariates that all but decide the arm, by a logistic regression on their series."""
    inside = study.experimental
    x, d, slopes = levels[inside], study.arm[inside], np.zeros(levels.shape[1])
    if np.var(x @ np.linalg.lstsq(x, d)[0]) < 0.25 * np.var(d):
        return
    for _ in range(12):  # Newton's method
        p = expit(x @ slopes)
        slopes += np.linalg.solve(
            (x.T * (p - p * p)) @ x + 1e-3 * np.eye(len(slopes)), x.T @ (d - p)
        )
    # Each unit's chance of the other arm, beside that arm's share.
    other = np.where(d == 1, (1 - p) / (1 - d.mean()), p / d.mean())[study.population[inside]]
    if (share := np.mean(other < _NO_OVERLAP)) > _MOST_WITHOUT_OVERLAP:
        raise DataError(
            f"The arms do not overlap in the covariates {listing(study.roles.covariates)}: for "
            f"{share:.0%} of the units, hardly any unit of the other arm has such values, so the "
            "effect could only be extrapolated. Keep the rows whose values occur in both arms, or "
            "leave out of covariates what decides the treatment, such as the distance to a border."
        )


def _read(table: Table, study: Study) -> Floats:
    return table.matrix(study.roles.covariates, "covariates", study.used)[study.used]


def _richer_series(covariates: Floats, study: Study) -> Floats:
    """The richest series that the arms can bear, to check the fit's own against."""
    x = matrices.standardize(_winsorise(covariates))
    in_arm = _rarest_group(x, study.cluster, dict(study.arm_groups()))[1]
    most = min(in_arm // 5, _MOST_CHECKED_TERMS)
    count, bends = x.shape[1], _spline_terms(x, _KNOTS)
    if 1 + count + bends.shape[1] > most:
        return _add_constant(x)
    parts = [x, bends]
    splines = [matrices.natural_spline(column, _KNOTS) for column in x.T]
    pairs = count * (count - 1) // 2
    further = [
        (pairs, lambda: _products(x)),
        (5 * count, lambda: _spline_terms(x, _FINE_KNOTS)),
        (9 * pairs, lambda: _tensor_products(splines)),
    ]
    for width, make in further:
        if width and 1 + sum(part.shape[1] for part in parts) + width <= most:
            parts.append(make())
    return _add_constant(np.hstack(parts))


def _drop_sparse_terms(levels: Floats, first: int, arms: Mapping[str, Mask]) -> Floats:
    """Drop the columns after the `first` that rest on a few units of some arm, such as the product
    of two rare dummies. A bootstrap draw would lose them."""
    kept = np.ones(levels.shape[1], dtype=bool)
    for rows in arms.values():
        base, rest = levels[rows, :first], levels[rows, first:]
        squares = (rest - base @ np.linalg.lstsq(base, rest)[0]) ** 2
        total = squares.sum(axis=0)
        kept[first:] &= (total > 1e-9) & (total**2 > 5 * _PER_TERM * (squares**2).sum(axis=0))
    return levels[:, kept]


def _rarest_group(x: Floats, cluster: Ints, groups: Mapping[str, Mask]) -> tuple[str, int]:
    """The group with the fewest independent values of the covariates, and their number."""
    # A covariate that hardly varies within clusters has only as many values as there are clusters.
    between = matrices.cluster_sums(x, cluster) ** 2 / np.bincount(cluster)[:, None]
    shared = (between.sum(axis=0) / len(cluster) > 0.5).any()
    independent = cluster if shared else np.arange(len(cluster))
    sizes = {name: matrices.count_clusters(independent[rows]) for name, rows in groups.items()}
    return min(sizes.items(), key=lambda item: item[1])


def _spline_terms(x: Floats, knots: tuple[float, ...]) -> Floats:
    return np.hstack([matrices.natural_spline(column, knots)[:, 1:] for column in x.T])


def _products(x: Floats) -> Floats:
    return _tensor_products([column[:, None] for column in x.T])


def _tensor_products(blocks: list[Floats]) -> Floats:
    """Each column of a block times each column of every other."""
    pairs = [matrices.row_products(a, b) for a, b in combinations(blocks, 2)]
    return np.hstack([blocks[0][:, :0], *pairs])


def _add_constant(columns: Floats) -> Floats:
    independent = matrices.standardize(columns[:, matrices.independent_columns(columns)])
    return np.column_stack([np.ones(len(columns)), independent])


def _winsorise(covariates: Floats) -> Floats:
    """Pull in far outliers, or one unit would decide a regression."""
    low, high = np.quantile(covariates, [0.05, 0.95], axis=0)
    reach = np.where(high > low, high - low, np.inf)
    return covariates.clip(low - reach, high + reach)
