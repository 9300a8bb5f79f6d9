"""What a user may ask of a fit: the stability test, the specification test, and sensitivity."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from surrokit.core.inference import assumptions
from surrokit.core.inference.assumptions import SIZE, Departure, Diagnostic, Sensitivity
from surrokit.core.inference.dependence import Clustered
from surrokit.core.inference.display import p_text, to_precision
from surrokit.core.inference.estimate import Estimate, inference_of, make_estimate
from surrokit.core.inference.influence import FoldRegression, Statistic, stack
from surrokit.core.inference.record import Inference
from surrokit.core.matrices import count_clusters, independent_columns, standardize
from surrokit.core.runtime.errors import DataError
from surrokit.core.types import Floats, Ints, Mask
from surrokit.remote.designs import DESIGNS, NamedTerms, Term, join_terms
from surrokit.remote.estimation import Fit, summarise, weak_allowance
from surrokit.remote.outcome import Outcome
from surrokit.remote.representation import Repeat
from surrokit.remote.study import Study

# On each side of a comparison. With fewer, its t statistic has no usable distribution.
_LEAST_CLUSTERS = 5
# Units for each control, so that at least half of the degrees of freedom are left.
_PER_CONTROL = 2
# How far a default alternative moves H, in its standard deviations.
_TILT = 0.5
_RESPONSES = np.array([0.5, 0.6, 0.7, 0.8, 0.9, 1, 1.1, 1.25, 1.5])
# The weaker response that the conclusion gives as an example.
_EXAMPLE = 0.8
_SAMPLES = "outside the experiment", "in the experiment"
_UNTESTED = "The {} cannot be compared: too few labelled units are in one of them."
_VERDICTS = {
    "sample": (
        "Given the outcome, the signal looks alike inside and outside the experiment ({}), as "
        "stability requires.",
        "Given the outcome, the signal differs inside and outside the experiment ({}). Stability "
        "fails, and the estimate may be biased. Use labelled units that are more like the "
        "experiment's, or add strata or covariates that explain the difference.",
    ),
    "arm": (
        "Given the outcome, the signal looks alike in both arms ({}), so there is no sign of a "
        "direct effect.",
        "Given the outcome, the signal differs between the arms ({}). The treatment seems to "
        "change the signal directly, which biases the estimate: use direct_effects=True.",
    ),
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Stability(Diagnostic):
    """A test that the same outcome looks the same in both samples, and in both arms.

    It is a `Diagnostic`. Each term is a difference between two groups of units with the same
    outcome, in the mean (location) or the spread of the signal's ranks.
    """

    _p_values: dict[str, float]
    _densities: pd.DataFrame

    @property
    def p_values(self) -> dict[str, float]:
        """The p-values for "sample" (stability) and "arm" (no direct effect), where tested."""
        return dict(self._p_values)

    @property
    def densities(self) -> pd.DataFrame:
        """The signal's density in each group, for plotting.

        The columns are comparison, outcome, group, component (the signal's value) and density.
        """
        return self._densities.copy()


def stability(fit: Fit, components: list[Floats | None]) -> Stability:
    """Test whether, given the outcome, the signal looks alike in both samples and in both arms."""
    terms, statistics, freedom, kinds, curves = [], [], [], [], []
    study, sampling = fit.study, fit.study.sampling()
    for period, (outcome, axes) in enumerate(zip(study.outcomes, components, strict=True)):
        h = fit.repeats[0].representations[period].values
        signal = (h if axes is None or not axes.shape[1] else axes)[:, 0]
        when = (label := study.roles.period_label(period)) and f", {label}"
        for kind, given, rows, side, controls in _comparisons(study, outcome):
            rank = np.zeros(len(signal))
            rank[rows] = (rankdata(signal[rows]) - 0.5) / rows.sum()
            measures = {"location": rank}
            if len(np.unique(rank[rows])) > 2:
                measures["spread"] = np.abs(2 * rank - 1)
            design = np.column_stack([np.ones(len(rank)), controls, side])
            targets = np.column_stack(list(measures.values()))
            gap = FoldRegression(design, targets, rows, sampling, side * 1).coefficient(-1)
            sides = [rows & ~side, rows & side]
            most = count_clusters(study.cluster[rows]) - 2
            dependence = Clustered(study.cluster, most, True, sides, weights=study.weights)
            freedom.append(dependence.degrees(gap.rows))
            statistics.append(gap)
            terms += [f"{kind}[{given}{when}, {name}]" for name in measures]
            kinds += [kind] * len(measures)
            groups = _SAMPLES if kind == "sample" else DESIGNS[study.roles.estimand].arm_names
            for name, members in zip(groups, sides, strict=True):
                labels = {"comparison": kind, "outcome": given, "group": name}
                curves.append(pd.DataFrame(labels | _density(signal, members)))
    if not terms:
        raise DataError(
            "Stability cannot be checked on these data. The check compares labelled units that "
            "have the same outcome, either inside and outside the experiment or across the two "
            f"arms, and each side needs {_LEAST_CLUSTERS} units or clusters. Measure the outcome "
            "for some units in the experiment. Until then, use specification_test()."
        )
    joint = stack(statistics)
    record = Inference.of(joint.point, dependence.covariance(joint.rows), np.hstack(freedom))
    title = "Stability: the signal's first principal component, compared given the outcome"
    differences = make_estimate(terms, record, title, f"{study.is_labelled.sum():,} labelled units")
    p_values = {
        kind: assumptions.any_nonzero(record.p_values[np.array(kinds) == kind].tolist())
        for kind in sorted({*kinds}, reverse=True)
    }
    verdicts = [_VERDICTS[kind][p < SIZE].format(p_text(p)) for kind, p in p_values.items()]
    if study.roles.design.instrumented and p_values.get("arm", 1) < SIZE:
        either = verdicts[-1].replace("The treatment", "The instrument or the treatment")
        verdicts[-1] = either.replace(": use direct_effects=True", "")
    if "sample" not in p_values:
        verdicts.append(_UNTESTED.format("samples"))
    if "arm" not in p_values and not study.roles.direct_effects:
        verdicts.append(_UNTESTED.format("arms"))
    p_value = assumptions.any_nonzero(list(p_values.values()))
    verdict = assumptions.diagnostic(differences, p_value, " ".join(verdicts))
    densities = pd.concat(curves, ignore_index=True)
    return Stability(**vars(verdict), _p_values=p_values, _densities=densities)


def _comparisons(study: Study, outcome: Outcome) -> Iterator[tuple[str, str, Mask, Mask, Floats]]:
    """The pairs of groups that have one outcome and differ in their sample or their arm. Each is
    its kind, that outcome, its rows, the side that each row is on, and its controls."""
    arm, controls = np.nan_to_num(study.arm).astype(int), study.levels[:, 1 : study.link_terms]
    group, names = outcome.group, outcome.group_names
    if outcome.kind == "sieve":  # compare within quarters, allowing for the outcome inside each
        y = outcome.observed[:, 0]
        group = np.searchsorted(np.quantile(y[outcome.labelled], [0.25, 0.5, 0.75]), y)
        names = [f"{names[0]} in quarter {q}" for q in (1, 2, 3, 4)]
        controls = np.column_stack([controls, outcome.basis])
    elif outcome.kind == "bins":  # or a shift inside a bin would pass for a direct effect
        controls = np.column_stack([controls, outcome.observed, outcome.observed**2])
    for code, given in enumerate(names):
        members = outcome.labelled & (group == code)
        known = members & ~np.isnan(study.arm)
        # Samples are compared within an arm where possible, so that a direct effect is not
        # mistaken for instability; and arms within a sample.
        options = {"sample": [(known if study.roles.direct_effects else members, arm)]}
        if not study.roles.direct_effects:
            options["sample"].append((members, 0 * arm))
            options["arm"] = [(known, study.experimental * 1)]
        for kind, attempts in options.items():
            side = study.experimental if kind == "sample" else arm > 0
            for rows, held in attempts:
                cell = len(study.arms) * study.stratum + held
                rows = rows & np.isin(cell, np.intersect1d(cell[rows & side], cell[rows & ~side]))
                sizes = [count_clusters(study.cluster[rows & half]) for half in (side, ~side)]
                if min(sizes) < _LEAST_CLUSTERS:
                    continue
                columns = np.column_stack([controls, cell[:, None] == np.unique(cell[rows])[1:]])
                *kept, comparable = independent_columns(np.column_stack([columns, side])[rows])
                if comparable and rows.sum() > _PER_CONTROL * (sum(kept) + 1):
                    yield kind, given, rows, side, columns[:, kept]
                    break


def _density(signal: Floats, rows: Mask) -> dict[str, Any]:
    """A Gaussian kernel estimate, with Silverman's bandwidth."""
    low, high = np.quantile(signal, [0.002, 0.998])
    span = (high - low) or 1.0
    grid, values = np.linspace(low - 0.1 * span, high + 0.1 * span, 120), signal[rows]
    width = max(0.9 * values.std() * len(values) ** -0.2, span / 80)
    density = [np.exp(-0.5 * ((x - values) / width) ** 2).mean() for x in grid]
    return {"component": grid, "density": np.array(density) / (width * np.sqrt(2 * np.pi))}


def compare_fits(fit: Fit, other: Fit) -> Diagnostic:
    """The specification test against another fit to the same study."""
    first, second = ([f.terms[i] for i in f.effects] for f in (fit, other))
    pairs = zip(_design_arrays(fit.study), _design_arrays(other.study), strict=False)
    if first != second or not all(np.array_equal(*pair, equal_nan=True) for pair in pairs):
        raise DataError(
            "other must come from the same rows, in the same order, with the same treatment, "
            "outcome, clusters and design. Only the signal or the learner may differ."
        )
    effect = fit.mean.statistic[fit.effects]
    gap = other.mean.statistic[other.effects] - effect
    if np.abs(gap.rows).max() < 1e-9 * np.abs(effect.rows).max():
        raise DataError("other has the same representation as this fit, so it cannot disagree.")
    terms = [replace(term, kind="difference") for term in first]
    weak = fit.is_unidentified(first[0]) or other.is_unidentified(first[0])
    return _specification_verdict(fit, NamedTerms(terms, gap), weak)


def _design_arrays(study: Study) -> Iterator[Any]:
    """All that two fits must share for their influence rows to be compared."""
    yield from (study.used, study.experimental, study.arm, study.cluster, study.stratum)
    yield from (study.levels, study.sampling().of(study.experimental), study.roles.direct_effects)
    yield [] if study.take_up is None else study.take_up
    yield from (outcome.observed for outcome in study.outcomes)


def compare_tilts(fit: Fit, components: list[Floats | None]) -> Diagnostic:
    """The specification test against H tilted towards what a violation would show up in.

    A tilted H keeps its relevance, so the test keeps its power even where the direction alone
    would be a useless representation.
    """

    def tilt(name: str, repeat: Repeat, period: int) -> Floats:
        h, axes = repeat.representations[period], components[period]
        directions = {f"component {j}": x for j, x in enumerate([] if axes is None else axes.T, 1)}
        if "treatment" in h.others:
            directions["predicted treatment"] = h.others["treatment"]
        if name == "extremes":
            directions[name] = _distance_from_median(h.values[:, 0])
        return _tilt(h.values, directions[name], repeat.fold) if name in directions else h.values

    at, parts = [i for i in fit.effects if fit.terms[i].labels[0] == fit.terms[0].labels[0]], []
    effect = Fit.run(fit.study, fit.repeats).mean.statistic[at]  # an old file's may differ a little
    for name in ("predicted treatment", "extremes", "component 1", "component 2", "component 3"):
        values = [[tilt(name, one, i) for i in range(len(components))] for one in fit.repeats]
        gap = fit.rerun(values).mean.statistic[at] - effect
        if np.isnan(gap.point).any() or np.abs(gap.rows).max() > 1e-9 * np.abs(effect.rows).max():
            # Learned from the very contrast that it is tested on, so the folds covary.
            widen = np.sqrt(2) if name == "predicted treatment" and fit.folds > 1 else 1
            gap = Statistic(gap.values, gap.rows * widen)
            terms = [Term("difference", (fit.terms[i].labels[1], name)) for i in at]
            parts.append(NamedTerms(terms, gap))
    if not parts:
        raise DataError(
            "The signal allows only one representation, so there is nothing to compare. Pass a "
            "fit with another signal as other."
        )
    return _specification_verdict(fit, join_terms(parts), fit.is_unidentified(fit.terms[0]))


def _tilt(h: Floats, direction: Floats, fold: Ints) -> Floats:
    """H with the part of `direction` that it does not already hold added to its first column."""
    tilted = h.copy()
    for v in range(fold.max() + 1):
        both = standardize(np.column_stack([h[fold == v], direction[fold == v]]))
        if independent_columns(both)[-1]:
            new = both[:, -1] - both[:, :-1] @ np.linalg.lstsq(both[:, :-1], both[:, -1])[0]
            tilted[fold == v, 0] += _TILT * h[fold == v, 0].std() * new / new.std()
    return tilted


def _distance_from_median(values: Floats) -> Floats:
    """The squared distance of each rank from the middle. Values that differ only by rounding, as
    clipped predictions do, share a rank."""
    scaled = np.round(values / max(np.abs(values).max(), 1e-300), 11)
    return (rankdata(scaled) / len(values) - 0.5) ** 2


def _specification_verdict(fit: Fit, gaps: NamedTerms, weak: bool) -> Diagnostic:
    title = "Specification test: how far the effect moves with another representation"
    unbounded = weak_allowance([weak] * len(gaps.terms))
    estimate = summarise(fit.study, gaps, title, unbounded)
    p_value = np.nan if weak else assumptions.any_nonzero(estimate.tidy()["p_value"].tolist())
    if weak:
        conclusion = "One representation is too weak to give an estimate, so the test says nothing."
    elif p_value < SIZE:
        conclusion = (
            f"The representations disagree about the effect ({p_text(p_value)}), which suggests "
            "that an assumption fails. Either the treatment changes the signal directly, or the "
            "same outcome looks different in the experiment and among the labelled units. Do not "
            "trust the estimate as it stands."
        )
        if fit.study.outcomes[0].kind != "classes":
            conclusion += " Too few bins, or too low a degree, can also cause this."
    else:
        conclusion = (
            f"The representations agree about the effect ({p_text(p_value)}), as the assumptions "
            "imply. This test cannot reveal a bias that all of them share."
        )
    return assumptions.diagnostic(estimate, p_value, conclusion)


def compare_subgroups(fit: Fit, estimate: Estimate) -> Diagnostic:
    """Test whether each effect is the same in every pair of subgroups."""
    kind, unit, names, weights = fit.study.roles.estimand, np.eye(len(fit.terms)), [], []
    own = [
        (t, row)
        for t, row in zip(fit.terms, unit, strict=True)
        if t.kind == kind and t.labels[-1] in fit.study.subgroups
    ]
    for (first, less), (second, more) in combinations(own, 2):
        if first.labels[:-1] == second.labels[:-1]:
            pair = f"{second.labels[-1]} less {first.labels[-1]}"
            names.append(Term("difference", (*first.labels[:-1], pair)).name)
            weights.append(more - less)
    record = inference_of(estimate).combine(np.array(weights))
    gaps = make_estimate(names, record, "Subgroup test: differences in the effect", estimate.sample)
    if np.isnan(record.p_values).all():
        return assumptions.diagnostic(
            gaps, np.nan, "The subgroups' effects are unbounded, so the test says nothing."
        )
    p_value = assumptions.any_nonzero(np.nan_to_num(record.p_values, nan=1).tolist())
    verdict = "differs" if p_value < SIZE else "does not measurably differ"
    return assumptions.diagnostic(
        gaps, p_value, f"The effect {verdict} between the subgroups ({p_text(p_value)})."
    )


def sensitivity(
    estimate: Estimate, term: str, survey_weight: float, direct_effects: bool, level: float
) -> Sensitivity:
    """How far the effect moves if stability fails, or the treatment shows in the signal directly.

    In the experiment, let the signal respond to the outcome rho times as strongly as among the
    labelled units, and let the treatment move it as much as a change of delta in the outcome would.
    The remote estimate then tends to rho theta + delta. A pooled one has that error only in its
    remote share.
    """
    share, row = 1 - survey_weight, estimate.tidy(level).loc[term]
    end, significant = assumptions.nearest_end(estimate, term, level)
    tipping = end / share if share else np.inf
    sizes = assumptions.round_steps(1.2 * max(abs(row.estimate), abs(end)) / (share or 1))
    response = (
        "The ratio of the signal's response to the outcome in the experiment to that among "
        "labelled units"
    )
    direct = "The treatment's direct effect on the signal, in units of the outcome"
    factors = survey_weight + share * _RESPONSES
    departures = [
        Departure("response", response, _RESPONSES, 0 * _RESPONSES, factors),
        Departure("direct", direct, sizes, share * sizes, np.ones(len(sizes))),
    ]
    if np.isnan(end):
        text = "The interval is unbounded already, so there is no conclusion to overturn."
    elif not share:
        text = (
            "The estimate is the prediction-powered one, which relies on the survey. Neither a "
            "direct effect on the signal nor a failure of stability would bias it."
        )
    else:
        verdict = "would reach zero" if significant else "includes zero, and would exclude it"
        beyond = ", beyond what the labelled units show," * direct_effects
        weaker = row.estimate / (survey_weight + share * _EXAMPLE)
        error = inference_of(estimate).total_errors[estimate.terms.index(term)]
        shift, now, then = (to_precision(x, error) for x in (tipping, row.estimate, weaker))
        text = (
            f"The {100 * level:g}% interval {verdict} if the treatment{beyond} had a direct "
            f"effect on the signal that looks like a change of {'+' * bool(tipping > 0)}{shift} "
            f"in the outcome. If instead the signal responded {1 - _EXAMPLE:.0%} less to the "
            f"outcome in the experiment than among the labelled units, the effect would be {then} "
            f"rather than {now}. A weaker response cannot change its sign."
        )
    return assumptions.under_departures(estimate, term, departures, text, float(tipping))
