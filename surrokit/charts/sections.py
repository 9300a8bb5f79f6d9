"""What the report says about each kind of result."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import singledispatch

from surrokit.charts.remote import unit_points
from surrokit.core.inference.assumptions import Diagnostic
from surrokit.core.inference.estimate import Estimate, remarks
from surrokit.core.inference.robust import values_in
from surrokit.core.runtime.errors import DataError
from surrokit.dynamic.result import DynamicEffects
from surrokit.dynamic.series import SeriesEffects
from surrokit.experiments.backtest import Decisions
from surrokit.experiments.bridge import Bridge
from surrokit.experiments.covariance import EffectCovariance
from surrokit.experiments.proxy import ProxyMetric, assumes_noise
from surrokit.remote.any_design import RemoteEstimate
from surrokit.remote.result import RemoteEffect, has_units, roles_of
from surrokit.surrogate.effect import LongTermEffect
from surrokit.surrogate.index import SurrogateIndex


@dataclass(frozen=True)
class Section:
    heading: str
    text: str
    chart: str | None = None  # a kind for `plot`
    table: Estimate | None = None
    images: tuple[tuple[bytes, str], ...] = ()  # PNGs with captions


@singledispatch
def sections(result: Estimate, level: float) -> Iterator[Section]:
    yield Section("Estimates", " ".join(remarks(result)), "", result)


def _ask(heading: str, text: str, chart: str | None, check: Callable[[], Estimate]) -> Section:
    """The section for what `check` answers, or the reason why these data do not allow it."""
    try:
        test = check()
    except DataError as error:
        return Section(heading, f"{text} {error._without_units}")  # noqa: SLF001
    said = [text, *remarks(test)]
    if chart is not None and isinstance(test, Diagnostic):  # the chart's caption has it
        said.remove(test.conclusion)
    return Section(heading, " ".join(said).strip(), chart, test)


@sections.register
def _remote(result: RemoteEffect, level: float) -> Iterator[Section]:
    roles = roles_of(result)
    assumed = roles.design.assumption
    assumed += " (given the strata and covariates)" if roles.strata or roles.covariates else ""
    assumed += " within blocks" * bool(roles.blocks)
    surveyed = bool(roles.surveyed) or result.title.endswith("from the survey")
    assumed += ", that the survey was random" * surveyed
    indirect = ", and that the treatment changes the signal only through the outcome"
    direct = "" if roles.direct_effects else indirect
    yield Section(
        "The effect",
        "The signal is the remotely sensed variable, such as a satellite image, and labelled "
        f"units are those whose outcome was measured. The estimate assumes that {assumed}, that "
        "the same outcome looks the same in the signal in the experiment and among the labelled "
        f"units{direct}. The robust interval for the table's first row, which stays valid with a "
        f"weak signal, is {values_in(result.robust_interval(level))}.",
        "effect",
        result,
    )
    if roles.by:
        yield Section("Subgroups", result.subgroup_test().conclusion, "strata")
    elif roles.strata:
        text = "The overall effect averages the strata's effects by their shares of the experiment."
        yield Section("Strata", text, "strata")
    if roles.degree is not None:
        text = (
            "The signal is modelled as a polynomial in the outcome. Trust the estimate once a "
            "higher degree no longer moves it."
        )
        yield Section("Degrees", text, "degrees")
    heading = "Check 1: does the signal respond to the outcome?"
    text = "The interval below must stay well clear of zero."
    yield _ask(heading, text, "relevance", lambda: result.relevance)
    heading = "Check 2: do other representations agree?"
    text = "If the assumptions hold, every way of summarising the signal gives the same effect."
    yield _ask(heading, text, "specification", result.specification_test)
    text = "Units with the same outcome should look alike, whichever sample and arm they are in."
    yield _ask("Check 3: is the signal stable?", text, "stability", result.stability)
    if surveyed:
        text = (
            "A random survey gives a second estimate, which stays valid if stability fails or the "
            "treatment changes the signal directly."
        )
        yield _ask("Check 4: does the survey agree?", text, "survey", result.survey_test)
    text = (
        "No test can detect every failure of the assumptions. The charts show what the effect "
        "would be under two kinds of failure."
    )
    yield Section("How large would a failure have to be?", text, "sensitivity")
    if has_units(result):
        text = (
            "These are the predictions from the signal. If surrokit learned them, each comes from "
            "a model that was fitted without that unit."
        )
        yield Section("The predictions", text, "predictions")


@sections.register
def _any_design(result: RemoteEstimate, level: float) -> Iterator[Section]:
    robust = result.robust_interval(level)
    text = f"The robust interval for {robust.term} is {values_in(robust)}."
    yield Section("The estimates", f"{' '.join(remarks(result))} {text}", "effect", result)
    yield _ask("Does the signal respond to the outcome?", "", "relevance", lambda: result.relevance)
    yield _ask("Do the study's own labels agree?", "", "survey", result.survey_test)
    if result.terms[0].startswith("att") and "event_time" in result.tidy():
        yield _ask("Were the trends parallel?", "", None, result.pretrend_test)
    text = "No test can detect every failure of stability. The charts show what two kinds would do."
    yield Section("How large would a failure have to be?", text, "sensitivity")


def unit_sections(result: Estimate) -> Iterator[Section]:
    """What a report shows of single units, if it is asked to."""
    if not isinstance(result, RemoteEffect) or result.images is None:
        return
    predicted = unit_points(result)["outcome"].sort_values()
    chosen = predicted.iloc[[round((len(predicted) - 1) * (i + 0.5) / 8) for i in range(8)]]
    with suppress(DataError):  # the files have moved since the fit; the report stands without them
        images = [(result.images.thumbnail(row), f"predicted {p:.2f}") for row, p in chosen.items()]
        text = "These are eight units' images, from a low predicted outcome to a high one."
        yield Section("Examples", text, images=tuple(images))


@sections.register
def _covariance(result: EffectCovariance, level: float) -> Iterator[Section]:
    text = f"Estimated effects vary more than true ones, because of noise. {remarks(result)[0]}"
    yield Section("The covariance", text, "matrix" if result.complete else "estimates", result)
    yield from _scatters(result)


def _scatters(covariance: EffectCovariance) -> Iterator[Section]:
    if len(covariance.noise_share) < 2:
        return
    text = "Each point is a treated arm or cell, placed by its estimates for the first two metrics."
    yield Section("The experiments", text, "scatter")
    if covariance.complete:
        heading = "The experiments, with the noise made equal in all directions"
        text = (
            "The axes are transformed so that noise alone would give a round cloud. Any stretch "
            "that remains comes from true effects."
        )
        yield Section(heading, text, "whitened")


@sections.register
def _index(result: ProxyMetric | Bridge, level: float) -> Iterator[Section]:
    text = "A weight is the effect on the outcome that goes with one unit of effect on a surrogate."
    complete = result.covariance.complete
    yield Section("The weights", text, "weights" if complete else "estimates", result)
    yield _ask("Do the experiments move the surrogates?", "", None, lambda: result.strength)
    if complete:
        yield Section("The covariance of effects", remarks(result.covariance)[0], "matrix")
    yield from _scatters(result.covariance)
    if isinstance(result, ProxyMetric) and complete:
        yield _ask("Are there direct effects?", "", None, result.direct_effects_test)
        text = "Each experiment is predicted from the others."
        yield _ask("Backtest", text, "backtest", result.backtest)
        yield _ask("What would it have earned?", "", "decisions", result.decisions)
        if assumes_noise(result):
            text = (
                "The correlation of the metrics' noise was not measured in these experiments. The "
                "chart shows the weights under other values of it."
            )
            yield Section("The assumed noise correlation", text, "sensitivity")


@sections.register
def _decisions(result: Decisions, level: float) -> Iterator[Section]:
    yield Section("What each rule earns", " ".join(remarks(result)), "", result)
    text = (
        "All the rules are judged on the same tests, so their errors are correlated. Compare them "
        "by these differences, and not by whether their intervals overlap."
    )
    yield Section("The proxy against each other rule", text, None, result.differences)


@sections.register
def _dynamic(result: DynamicEffects, level: float) -> Iterator[Section]:
    text = "The estimates assume that each treatment was as good as random, given the known past."
    yield Section("Each period's effect", text, "effects", result)
    text = "Each row is the effect of one more unit of treatment in that period and all later ones."
    yield _ask("Treating from a period on", text, "cumulative", result.cumulative)
    text = "Each row is the effect of one period's treatment on that period's or a later outcome."
    yield _ask("The effect on each later outcome", text, "table", result.by_outcome)
    if result.heterogeneity:
        text = "These are the average effects within groups of the first heterogeneity variable."
        yield _ask("Subgroups", text, "subgroups", result.by_subgroup)
    text = (
        "Static regressions ignore that treatments react to earlier results, and each is biased "
        "in its own way. The table shows the regression on each period's own controls."
    )
    yield _ask("What static regressions would say", text, "static", result.static)


@sections.register
def _series(result: SeriesEffects, level: float) -> Iterator[Section]:
    text = (
        "Each row is the effect of one period's treatment on the outcome that many periods later, "
        "with later treatments held fixed."
    )
    yield Section("The effect by lag", text, "effects", result)
    text = "This is the sum of the effects over these lags, with no discounting."
    yield Section("The total", text, None, result.discounted())


@sections.register
def _surrogate_index(result: SurrogateIndex, level: float) -> Iterator[Section]:
    text = "r_squared is the share of the long-term outcome's variance that the index predicts."
    yield Section("The fit", text, "", result)
    if result.later_effects is not None:
        text = (
            "These are the effects of the history's later treatments. They were subtracted from "
            "the outcome before the index was fitted."
        )
        yield Section("Later treatments", text, None, result.later_effects)


@sections.register
def _long_term(result: LongTermEffect, level: float) -> Iterator[Section]:
    text = (
        "The estimate assumes that the treatment moves the outcome only through the surrogates, "
        "and that they predict it as they did in the history."
    )
    yield Section("The long-term effect", text, "effect", result)
    if result.by_horizon().tidy()["horizon"].nunique() > 1:
        text = "The effect at a horizon is the effect on the outcome summed over that many periods."
        yield Section("By horizon", text, "horizon")
    if result.variance_parts.notna().all(axis=None):
        text = (
            "Both the experiment and the history add to the variance. More data of the kind that "
            "adds most would narrow the interval most."
        )
        yield Section("Where the uncertainty comes from", text, "variance")
    with suppress(DataError):  # as for a result of an earlier release
        result.sensitivity(level)
        text = "The data cannot show whether some of the effect bypasses the surrogates."
        yield Section("How large would a bypass have to be?", text, "sensitivity")
