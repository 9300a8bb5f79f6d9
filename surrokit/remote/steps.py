"""The steps from a table to a fit. Where one shows that the table was misread, it is read again."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, cast

import numpy as np

from surrokit.core.inference.dependence import Clustered
from surrokit.core.inference.record import Finding
from surrokit.core.inference.spatial import Spatial
from surrokit.core.inputs.table import Table, find_coordinates
from surrokit.core.learning.learners import Neural, is_linear
from surrokit.core.matrices import standardize
from surrokit.core.places import choose_dependence, first_cluster
from surrokit.core.runtime.cautions import Caution, caution, collect, issue
from surrokit.core.runtime.errors import DataError
from surrokit.core.types import Floats
from surrokit.remote import agreement, labelling, neighbours
from surrokit.remote.covariates import add_baseline, add_covariates
from surrokit.remote.estimation import Fit, check_direction, final_step
from surrokit.remote.gaps import find_unseen
from surrokit.remote.outcome import MOST_NUMERIC_CLASSES, count_values
from surrokit.remote.regions import find_regions, group_for_folds
from surrokit.remote.representation import Repeat, Settings, read_signals, represent, select_units
from surrokit.remote.signals import Ground, Rsv, Signal, columns_or_values, embed, read_signal
from surrokit.remote.study import Mends, Roles, Study, read_study

# The folds are drawn again if the first-stage F, or the labels for each feature, are under these.
_STEADY_F, _STEADY_LABELS = 100, 25
# The draws that are then averaged: the most where they are quick, with few values and a linear fit.
_MOST_DRAWS, _FEWEST_DRAWS, _FEW_VALUES = 10, 3, 100_000
# The checks read fewer than this many of the features.
_GLIMPSE = 17


class Run:
    """A table with its signals, and what has been learned about how to read it."""

    def __init__(self, table: Table, roles: Roles, settings: Settings, kept: list[Signal]) -> None:
        self.asked, roles = roles.cluster, replace(roles, cluster=first_cluster(roles.cluster))
        self.table, self.roles, self.settings, self.chosen = table, roles, settings, roles
        given = [[s.rsv] if isinstance(s.rsv, str) else s.rsv for s in settings.sources]
        names = [
            n for one in given if isinstance(one, list | tuple) for n in one if isinstance(n, str)
        ]
        self.mends, self.said = Mends(features=names), set[str | None]()
        self.values = (
            count_values(table, roles.outcomes) if roles.bins is roles.degree is None else 0
        )
        if self.values > MOST_NUMERIC_CLASSES:
            self.chosen = replace(roles, degree=1)
        try:
            self.study = self._read()
        except DataError:  # a score may have a value too rare for some stratum or arm
            if self.chosen.degree is not None or self.values <= 2:
                raise
            self.chosen = replace(roles, degree=1)
            self.study = self._read()
        self.signals = read_signals(table, self.study, settings, kept, self.values > 2)
        periods = zip(self.signals, self.study.outcomes, strict=True)
        if (empty := np.any([find_unseen(s, self.study, y) for s, y in periods], axis=0)).any():
            issue(caution("units-without-pixels", rows=table.where(empty)))
            self.study = self._read(seen=~empty)
        self.coordinates = find_coordinates(table)
        self.ground = Ground.of(table, settings.sources[-1].rsv, self.signals[-1])
        if self.asked is not False:
            centres = self.coordinates or self.ground.centres()
            if (groups := neighbours.find_groups(self.study, self._glimpse(), centres)) is not None:
                together = np.zeros(len(table), dtype=int)
                together[self.study.used] = groups
                self.study = self._read(together=together)

    def _read(self, **mends: Any) -> Study:
        """The study, with these further mends. Reading it again repeats no kind of caution."""
        self.mends, cautions = replace(self.mends, **mends), []
        try:
            with collect(quiet=True) as cautions:
                study = read_study(self.table, self.chosen, self.mends)
                return add_covariates(self.table, study) if self.roles.covariates else study
        finally:
            issue([one for one in cautions if one.code not in self.said])
            self.said |= {one.code for one in cautions}

    def _glimpse(self, period: int = -1) -> Floats:
        """A few columns of the signal, as the user gave it."""
        source, used = self.settings.sources[period], self.study.used
        if (x := self.signals[period].features) is None:
            own = source.predictions if isinstance(source.predictions, dict) else {}
            given = own.get("outcome", source.representation)
            role = "predictions['outcome']" if own else "representation"
            x = (
                np.zeros((len(used), 1))
                if given is None
                else columns_or_values(self.table, given, role, used)
            )
        return np.nan_to_num(x[used, :: x.shape[1] // _GLIMPSE + 1].astype(float))

    def _place_units(self) -> None:
        """Find how the clusters depend on each other, the labels' regions, and groups for folds."""
        study, table, roles = self.study, self.table, self.roles
        shares = (
            np.column_stack(study.arms) * study.sampling().of(np.arange(len(study.arm)))[:, None]
        )
        shares /= shares.sum(axis=0)
        plain, contrasts = Clustered(study.cluster), shares[:, 1:] - shares[:, :1]
        linked = choose_dependence(table, self.asked, plain, contrasts, study.used)
        self.study = study if linked is plain else replace(study, linked=linked)
        outcomes = [name for period in roles.outcomes for name in period]
        skip: set[Any] = {
            roles.treatment,
            roles.instrument,
            roles.experimental,
            self.settings.folds,
        }
        self.regions = find_regions(table, study, {*skip, *outcomes, *self.mends.features})
        how = self.settings.folds, isinstance(linked, Spatial), self.regions
        self.fold_groups = group_for_folds(table, study, *how)

    def _represent(self, settings: Settings) -> list[Repeat]:
        study = replace(self.study, cluster=self.fold_groups) if settings.learns else self.study
        return represent(self.table, study, self.in_use, settings)

    def _adjust(self, fit: Fit, given: Rsv) -> Fit:
        """The fit with its arms adjusted for a baseline. A gap in that takes its column's mean."""
        study, settings, rows = fit.study, self.settings, self.study.used.copy()
        rows[rows] = study.experimental
        try:
            signal = read_signal(self.table, given, rows, None)
        except DataError as error:
            raise DataError(f"baseline is read as rsv is. {error}") from error
        x = cast(Floats, embed(signal, rows, settings.embedder, True, settings.seed).features)[rows]
        self.baseline_gaps = int(np.isnan(x).any(axis=1).sum())
        now = [one.features[rows] for one in self.signals if one.features is not None]
        now += [one.values[study.experimental] for one in fit.repeats[0].representations]
        if np.isnan(x).all() or _share_a_column(x, np.hstack(now)):
            raise DataError(
                "baseline must have values of its own in the experiment, from before the "
                "treatment. It is empty, or holds a column of the signal."
            )
        x = np.where(np.isnan(x), np.nansum(x, axis=0) / np.isfinite(x).sum(axis=0).clip(1), x)
        adjusted = add_baseline(fit, x, self.fold_groups, settings)
        return Fit.run(adjusted, fit.repeats)

    def _measure(self) -> tuple[Fit, list[Caution]]:
        """A fit to the study as it is now read, with its cautions, which are not yet issued."""
        with collect(quiet=True) as cautions:
            periods = zip(self.signals, self.study.outcomes, strict=True)
            self.in_use = [select_units(one, self.study, y, self.settings) for one, y in periods]
            self._place_units()
            return final_step(self.study, self._represent(self.settings)), cautions

    def _measure_outcome(self) -> tuple[Fit, list[Caution]]:
        """A number with a few values is taken as classes, if the signal can tell them all apart."""
        if self.chosen.degree is None and self.values > 2:
            with suppress(DataError):
                fit, cautions = self._measure()
                if not fit.weak[[term.kind == "relevance" for term in fit.divisors[0].terms]].any():
                    return fit, cautions
            self.chosen = replace(self.roles, degree=1)
            self.study = self._read()
        return self._measure()

    def _repeat(self, fit: Fit) -> Fit:
        """Average over further draws of the folds, if labels are so few that the draw matters."""
        settings, features = self.settings, self.in_use[-1].features
        learners = settings.learners.values()
        if (
            settings.repeats
            or isinstance(settings.folds, str)
            or not settings.learns
            or features is None
        ):
            return fit
        labels = self.study.is_labelled.sum() / features.shape[1]
        of_signal = [term.kind == "relevance" for term in fit.divisors[0].terms]
        steady = labels > _STEADY_LABELS and fit.first_stage_f[of_signal].min() > _STEADY_F
        if (
            steady
            or fit.is_unidentified(fit.terms[0])
            or any(isinstance(learner, Neural) for learner in learners)
        ):
            return fit
        quick = features.size < _FEW_VALUES and all(map(is_linear, learners))
        more = replace(
            settings,
            repeats=(_MOST_DRAWS if quick else _FEWEST_DRAWS) - 1,
            seed=settings.seed + 10**6,
        )
        # A rare group may not fill the folds of another draw.
        with suppress(DataError), collect(quiet=True):
            drawn = self._represent(more)
            return Fit.run(
                fit.study, fit.repeats + [r for r in drawn if r.fold.max() + 1 == fit.folds]
            )
        return fit

    def _probes(self) -> list[Floats]:
        """Each period's principal components and a few features, if H was learned from them."""
        self.components = [signal.principal_components() for signal in self.in_use]
        return [
            np.hstack([axes, one.features[:, :: one.features.shape[1] // _GLIMPSE + 1]])
            if self.settings.learns and one.features is not None and axes is not None
            else np.zeros((len(self.study.arm), 1))
            for one, axes in zip(self.in_use, self.components, strict=True)
        ]

    def fit(self, baseline: Rsv | None) -> tuple[Fit, list[Finding]]:
        """The fit that holds up, and what its intervals must allow for."""
        (first, cautions), probes = self._measure_outcome(), self._probes()
        if (kind := labelling.find_outsiders(first, probes)) is None:
            fit, found = labelling.weigh_labels(first, probes)
        else:
            outside = np.zeros(len(self.table), dtype=bool)
            outside[self.study.used] = self.study.is_labelled
            self.study = self._read(outside=outside)
            (fit, cautions), probes = self._measure(), self._probes()
            found = [*labelling.check_outsiders(kind, fit, first)]
        issue(cautions)
        if self.chosen.degree is not None:
            variant = "default" if self.roles.degree is None else "given"
            issue(caution("polynomial", variant, degree=self.chosen.degree, count=self.values))
        weighted = not self.roles.surveyed and any(
            y.weights is not None for y in fit.study.outcomes
        )
        measures, learned = agreement.measures_of(fit, probes), self.settings.learns
        fit = self._repeat(fit)
        if weighted or (learned and not all(one.is_mixture for one in measures)):
            fit = agreement.with_scores(fit)
        fit = fit if baseline is None else self._adjust(fit, baseline)
        found += [*agreement.check_samples(fit, measures, learned)] or agreement.check_means(fit)
        found += [*agreement.check_arms(fit, measures), *agreement.check_changes(fit, measures)]
        found += agreement.check_subgroups(fit) if measures else []
        found += agreement.check_regions(fit, self.regions) if measures and self.regions else []
        found += neighbours.check_exposure(fit, self._glimpse(), self.signals[-1].images)
        source = self.settings.sources[0]
        given = self._glimpse(0) if learned else fit.repeats[0].representations[0].score
        assert given is not None
        return fit, [*found, *check_direction(fit, given, source.predictions is not None)]


def _share_a_column(x: Floats, other: Floats) -> bool:
    """Whether a column of x that varies is also one of `other`, to the precision of a float32."""
    mix = np.random.default_rng(0).standard_normal((2, len(x)))
    ours, theirs = (mix @ standardize(np.nan_to_num(one)) for one in (x, other))
    gaps = np.abs(ours[:, :, None] - theirs[:, None]).max(axis=0)
    return bool((gaps[ours.any(axis=0)] < 1e-6 * np.sqrt(len(x))).any())
