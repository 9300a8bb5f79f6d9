"""The result of `remote_effect`, `remote_late` and `remote_did`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from surrokit.core.inference.assumptions import Diagnostic, Sensitivity
from surrokit.core.inference.dependence import Linked
from surrokit.core.inference.estimate import (
    Estimate,
    in_brief,
    make_estimate,
    term_parts,
    with_findings,
)
from surrokit.core.inference.robust import ConfidenceSet
from surrokit.core.runtime.cautions import caution, from_reading, issue
from surrokit.core.runtime.errors import DataError, one_of, whole_number
from surrokit.core.runtime.remembered import Remembered, recall, remember, rows_of
from surrokit.core.types import Floats
from surrokit.remote import diagnostics
from surrokit.remote.designs import MEANINGS, NamedTerms
from surrokit.remote.diagnostics import Stability
from surrokit.remote.estimation import Fit, by_degree, common_practice
from surrokit.remote.pilot import pilot_moments
from surrokit.remote.signals import Ground
from surrokit.remote.study import Roles
from surrokit.remote.survey import Pool, benchmark, pooling_hint, prediction_powered, survey_test

if TYPE_CHECKING:
    from surrokit.images import Images


# What a result still answers once it is saved without its units. The keys are part of the format.
_QUESTIONS: dict[str, Callable[["RemoteEffect"], Any]] = {
    "common_practice": lambda result: common_practice(result._fit),
    "benchmark": lambda result: benchmark(result._fit.study),
    "prediction_powered": lambda result: prediction_powered(result._pool),
    "survey_test": lambda result: survey_test(result._pool),
    "pilot": lambda result: pilot_moments(result._fit),
    "specification": lambda result: diagnostics.compare_tilts(result._fit, result._components),
    "stability": lambda result: diagnostics.stability(result._fit, result._components),
    "subgroups": lambda r: diagnostics.compare_subgroups(r._fit, r) if r._roles.by else None,
    "degrees": lambda result: by_degree(result._fit),
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RemoteEffect(Estimate):
    """An effect on a remotely sensed outcome, with its comparisons and checks.

    It is an `Estimate`, which `remote_effect`, `remote_late` and `remote_did` return.

    Attributes
    ----------
    effects : tuple of str
        The terms that are overall effects, as opposed to means, or effects in strata or subgroups.
    relevance : Diagnostic
        The first stage: a test that the signal responds to the outcome.
    images : Images or None
        The images, if the signal was given as images. Of two periods, they are the later ones.
    """

    effects: tuple[str, ...]
    relevance: Diagnostic
    images: "Images | None"
    _roles: Roles
    _rows: Fit | None
    _remembered: Remembered = field(default_factory=dict)
    _components: list[Floats | None]
    _places: dict[str, Floats]
    _refit: Callable[[Mapping[str, object]], "RemoteEffect"] | None = None
    _ground: Ground = field(default_factory=Ground)
    _learned: bool = False
    _survey_weight: float = 0.0  # that of the prediction-powered estimate

    @property
    def _fit(self) -> Fit:
        return rows_of(self._rows)

    @cached_property
    def _pool(self) -> Pool:
        return Pool(self._fit)

    @property
    def _uses_survey(self) -> bool:
        return bool(self._roles.surveyed or self._survey_weight)

    def _ask(self, question: str) -> Any:
        ask = partial(_QUESTIONS[question], self)
        return self._add_reading(recall(self._remembered, question, ask))

    def _add_reading(self, answer: Any) -> Any:
        """Give a comparison or a test the cautions from reading the data that it rests on too."""
        read = from_reading(self._inference.cautions)
        return with_findings(answer, read) if read and isinstance(answer, Estimate) else answer

    @cached_property
    def common_practice(self) -> Estimate:
        """The estimate that treats predictions as measured outcomes. It is biased."""
        return self._ask("common_practice")

    @cached_property
    def benchmark(self) -> Estimate | None:
        """The estimate from the experiment's measured outcomes alone, or None if too few."""
        return self._ask("benchmark")

    @cached_property
    def prediction_powered(self) -> Estimate | None:
        """The survey's estimate, made more precise with the predictions.

        It needs the experiment's labelled units to be a random sample. It stays valid if stability
        fails or the treatment changes the signal directly. It is None if too few units of the
        experiment have an outcome.
        """
        return self._ask("prediction_powered")

    def survey_test(self) -> Diagnostic:
        """Test whether the remote estimate agrees with the prediction-powered one.

        If the survey was random, this tests stability and the absence of direct effects together.

        Returns
        -------
        Diagnostic
            Its terms are the differences between the two estimates.
        """
        return self._ask("survey_test")

    def subgroup_test(self) -> Diagnostic:
        """For a fit with `by`, test whether the effect differs between the subgroups.

        Returns
        -------
        Diagnostic
            Its terms are the differences between each pair of subgroups.
        """
        if not self._roles.by:
            raise DataError("This fit has no subgroups to compare. Fit with by= first.")
        return self._ask("subgroups")

    def sensitivity(self, level: float = 0.95, *, term: str | None = None) -> Sensitivity:
        """How the effect would move if stability failed, or the treatment changed the signal.

        Parameters
        ----------
        level : float
            The confidence level, such as 0.95.
        term : str, optional
            One of `effects`. The default is the first.

        Returns
        -------
        Sensitivity
            The effect under each failure, and how large a direct effect on the signal would change
            whether the interval includes zero.
        """
        term = self.terms[0] if term is None else one_of("term", term, self.effects)
        weight, direct = self._survey_weight, self._roles.direct_effects
        return diagnostics.sensitivity(self, term, weight, direct, level)

    @property
    def outcome(self) -> str:
        """The outcome's column, or their list in words. Of two periods it is the later."""
        return ", ".join(map(str, self._roles.outcomes[-1]))

    @property
    def learned(self) -> bool:
        """Whether surrokit fitted the predictions itself, so that `refit` can fit them again."""
        return self._learned

    @property
    def units(self) -> pd.DataFrame:
        """A table of what the fit did with each row of the data.

        It has the unit's sample, arm (0 is the control), fold, predictions and representation, and
        its influence on the first term. It has longitude and latitude too if the data had
        coordinates or shapes, or the images were chips. With repeats, the numbers are means over
        them, and the folds are the first repeat's.
        """
        return _unit_table(self._fit, self._terms().statistic.rows[:, 0]).assign(**self._centres())

    def _centres(self) -> dict[str, Floats]:
        return self._places or self._ground.centres()

    def _terms(self, draws: Floats | None = None) -> NamedTerms:
        if self._uses_survey:
            return self._pool.mix(self._survey_weight, draws)
        fit = self._fit
        return (fit if draws is None else Fit.run(fit.study, fit.repeats, draws)).mean

    def robust_interval(self, level: float = 0.95, *, term: str | None = None) -> ConfidenceSet:
        """A confidence set that stays valid when the signal or the instrument is weak.

        Parameters
        ----------
        level : float
            The confidence level, such as 0.95.
        term : str, optional
            The term that the set is for. The default is the first.

        Returns
        -------
        ConfidenceSet
            It may be unbounded. For a pooled estimate it is the usual interval, since a weak signal
            gets no weight there.
        """
        term = self.terms[0] if term is None else term
        i = int(self._positions([term])[0])
        if self._uses_survey:  # a weak signal has no part in a pooled estimate
            return self._inference.confidence_set(i, level, term)
        ratio = recall(self._remembered, f"ratio {i}", lambda: self._fit.ratio(i))
        return ratio.confidence_set(level, term, self._inference.select(np.array([i])).allowances)

    def bootstrap(self, draws: int = 1000, *, seed: int = 0) -> Estimate:
        """The same estimates, with standard errors from resampling clusters.

        As in the paper, the predictions are not fitted again in each draw.

        Parameters
        ----------
        draws : int
            The number of bootstrap samples.
        seed : int
            The seed of the random numbers. The same seed gives the same result.

        Returns
        -------
        Estimate
            The same terms, with the bootstrap's intervals.
        """
        draws, seed = whole_number("draws", draws, 20), whole_number("seed", seed, 0)
        study, record = self._fit.study, self._inference
        if self._remembered:  # it had spatial errors or two-way clusters, which are not saved
            Linked(study.cluster).bootstrap()
        if study.blocks is not None:
            raise DataError(
                "The bootstrap resamples clusters regardless of their blocks. Use the interval "
                "from tidy(), which allows for them."
            )
        finite = np.isfinite(record.values)
        if not finite.any():
            return make_estimate(self.terms, record, self.title, self.sample)

        def values(times: Floats) -> Floats:
            return self._terms(times).statistic.values[:, finite]

        points = len(study.arm) if study.slopes.shape[1] > 1 else 1
        size = points * study.outcomes[0].basis.shape[1] ** 2
        vcov, dependence = np.full((len(finite), len(finite)), np.nan), study.dependence()
        vcov[np.ix_(finite, finite)], lost = dependence.bootstrap(values, size, draws, seed)
        # This is zero, but for files before format 6, whose covariance holds their allowances.
        vcov += record.covariance() - dependence.covariance(self._terms().statistic.rows)
        found = issue([caution("lost-draws", count=lost)] if lost else [])
        sample = f"{self.sample}; {draws:,} bootstrap draws"
        return make_estimate(self.terms, replace(record, vcov=vcov).add(found), self.title, sample)

    def specification_test(self, other: "RemoteEffect | None" = None) -> Diagnostic:
        """Test whether another summary of the signal gives the same effect, as it should.

        Parameters
        ----------
        other : RemoteEffect, optional
            A fit to the same rows with another signal or learner. By default, this fit's
            representation is changed in a few ways that a failed assumption would show up in.

        Returns
        -------
        Diagnostic
            Its terms are the differences from this fit's effect.
        """
        if other is None:
            return self._ask("specification")
        if not isinstance(other, RemoteEffect):
            raise DataError(
                "other must be a second result for the same data, such as sk.remote_effect(..., "
                f"representation=...); got a {type(other).__name__}."
            )
        return self._add_reading(diagnostics.compare_fits(self._fit, other._fit))

    def stability(self) -> Stability:
        """Test whether the same outcome looks the same in both samples, and in both arms.

        It compares the first principal component of `rsv`, or the representation if there is no
        `rsv`. It needs some measured outcomes inside the experiment.

        Returns
        -------
        Stability
            The tests, with the densities that `sk.plot` draws.
        """
        return self._ask("stability")

    def refit(self, **changes: object) -> "RemoteEffect":
        """Run the same analysis with other settings. Images are embedded again only if need be.

        Parameters
        ----------
        **changes
            New values of `embedder`, `learner`, `folds`, `repeats` or `seed`.

        Returns
        -------
        RemoteEffect
            The new fit. This one is unchanged.
        """
        if self._refit is None:
            raise DataError(
                "A saved result keeps no images or features, so it cannot be refitted. Fit it "
                "again from the data."
            )
        return self._refit(changes)

    def by_degree(self) -> Estimate:
        """For a fit with `degree`, the effect at each degree from 1 up to that one.

        Returns
        -------
        Estimate
            A term for each degree. Trust the effect once a higher degree no longer moves it.
        """
        return self._ask("degrees")

    def _to_store(self, units: bool) -> "RemoteEffect":
        """The result as a file keeps it. The signal and the images are never stored."""
        bare = replace(self, images=None, _refit=None, _ground=Ground())
        if self._rows is None or (units and self._rows.study.linked is None):
            return replace(bare, _places=self._centres())
        questions = {name: partial(ask, self) for name, ask in _QUESTIONS.items()}
        questions |= {f"ratio {i}": partial(self._fit.ratio, i) for i in range(len(self.terms))}
        bare = replace(bare, _remembered=self._remembered or remember(questions))
        if units:
            return replace(bare, _places=self._centres())
        return replace(bare, _rows=None, _components=[], _places={})

    def _meanings(self) -> dict[str, str]:
        outcome, *others = (name for period in self._roles.outcomes for name in period)
        names, words = vars(self._roles) | {"outcome": "outcome" if others else outcome}, {}
        for term in self.terms:
            kind, labels = term_parts(term)
            text = MEANINGS.get(kind, kind).format(**names)
            words[term] = f"{text} ({labels})" if labels else text
        return words

    def _answer(self) -> str:
        term = self.terms[0]
        if term_parts(term)[1]:  # each class or outcome has an effect of its own
            return ""
        if self._inference.unbounded[0]:
            return "These data cannot say how large the effect is."
        return f"The effect is {in_brief(self, term)}."

    def _remarks(self) -> list[str]:
        term = self.terms[0]
        usual = in_brief(self.common_practice, term, self)
        practice = "Common practice, which treats predictions as measured outcomes"
        remarks = [f"{practice}, would report {term} = {usual}."]
        if self.benchmark is not None:
            measured = in_brief(self.benchmark, term, self)
            remarks.append(f"The measured outcomes alone give {measured}.")
        if self._roles.by:
            remarks.append(self.subgroup_test().conclusion)
        if {"weak-signal", "no-signal", "signal-misleads", "survey-disagrees"}.isdisjoint(
            self.codes
        ):
            remarks.append(self.relevance.conclusion)
        settled = self._rows is None or self._uses_survey
        return remarks + ([] if settled else pooling_hint(self._pool, self))


def _unit_table(fit: Fit, influence: Floats) -> pd.DataFrame:
    study = fit.study
    both = study.experimental & study.is_labelled
    columns: dict[str, Any] = {
        "sample": np.select([both, study.experimental], ["both", "experimental"], "labelled"),
        study.roles.arm[1]: study.arm,
        "fold": fit.repeats[0].fold,
    }
    for period, outcome in enumerate(study.outcomes):
        when = (name := study.roles.design.periods[period]) and f"_{name}"
        repeats = [repeat.representations[period] for repeat in fit.repeats]
        predicted = np.mean([h.predicted for h in repeats], axis=0)
        for j, quantity in enumerate(outcome.quantities):
            label = f"{when}[{quantity}]" if quantity else when
            columns[f"outcome{label}"] = np.where(outcome.labelled, outcome.observed[:, j], np.nan)
            columns[f"predicted_outcome{label}"] = predicted[:, j]
        for name in repeats[0].others:
            columns[f"predicted_{name}{when}"] = np.mean([h.others[name] for h in repeats], axis=0)
        values = np.mean([h.values for h in repeats], axis=0)
        for j in range(values.shape[1]):
            label = f"{when}[{j + 1}]" if values.shape[1] > 1 else when
            columns[f"representation{label}"] = values[:, j]
    columns["influence"] = influence
    frame = pd.DataFrame(columns, index=np.flatnonzero(study.used)).reindex(range(len(study.used)))
    frame = frame.fillna({"sample": "left out"}).astype({"fold": "Int64"})
    return frame.set_axis(study.index)


def measured_outcomes(result: RemoteEffect) -> pd.Series:
    """Each labelled unit's class or value as the data spell it, by its row's position. Of two
    periods it is the later."""
    study, outcome = result._fit.study, result._fit.study.outcomes[-1]
    rows = np.flatnonzero(study.used)[outcome.labelled]
    if outcome.kind != "classes":
        name = study.roles.outcomes[-1][0]
        return pd.Series(outcome.observed[outcome.labelled, 0], rows, name=name)
    classes = pd.Categorical.from_codes(outcome.group[outcome.labelled], outcome.group_names)
    return pd.Series(classes, rows)


def roles_of(result: RemoteEffect) -> Roles:
    return result._roles


def ground_of(result: RemoteEffect) -> Ground:
    return result._ground


def has_units(result: RemoteEffect) -> bool:
    """Whether it holds its units' rows, which a saved result may lack."""
    return result._rows is not None
