"""All that is learned about a remotely sensed outcome before any design is named."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy.special import ndtr

from surrokit.core.inference.dependence import Clustered
from surrokit.core.inference.display import p_text
from surrokit.core.inference.record import Inference
from surrokit.core.inference.spatial import Nearby
from surrokit.core.inputs.table import Table, find_coordinates
from surrokit.core.learning.learners import is_linear
from surrokit.core.matrices import cluster_sums, nests, standardize
from surrokit.core.places import Clusters
from surrokit.core.runtime.cautions import caution, collect, issue, threshold
from surrokit.core.runtime.errors import DataError
from surrokit.core.types import Floats, Ints, Mask
from surrokit.remote import designs, labelling, neighbours, representation as learning
from surrokit.remote.agreement import Measure
from surrokit.remote.estimation import Fit
from surrokit.remote.gaps import find_unseen
from surrokit.remote.outcome import MOST_NUMERIC_CLASSES, count_values, read_outcomes
from surrokit.remote.regions import find_regions, group_for_folds
from surrokit.remote.representation import Repeat, Settings
from surrokit.remote.signals import Signal
from surrokit.remote.stand_in import StandIn, spread_rows
from surrokit.remote.study import Roles, Study, read_chances, read_labelled, read_strata

# A period has an intercept of its own from this many labels on.
PER_PERIOD = 20
_FEW_FEATURES, _GLIMPSE = 4, 17


@dataclass(frozen=True)
class OutcomeRoles(Roles):
    """`clusters` is as the user gave it, and `chances` is their `surveyed`."""

    clusters: Clusters = None
    chances: str | None = None
    unit: str | None = None
    time: str | None = None

    @property
    def design(self) -> designs.Design:
        return replace(designs.DESIGNS["ate"], arm_names=("study's",))


class Measurement:
    """The table's rows in use, with their predictions and each repeat's stand-in."""

    def __init__(
        self,
        table: Table,
        roles: OutcomeRoles,
        settings: Settings,
        kept: list[Signal],
        outside: Any = False,
    ) -> None:
        self.table, self.roles, self.settings, self._outside = table, roles, settings, outside
        (source,), (self.name,) = settings.sources, roles.outcomes[0]
        named = [[x] if isinstance(x, str) else x for x in (source.rsv, source.representation)]
        named += [[self.name, roles.chances, roles.time, roles.experimental, settings.folds]]
        lists = [x for x in named if isinstance(x, list | tuple)]
        self.skip: set[Any] = {n for x in lists for n in x if np.isscalar(n)}
        self._read(True)
        self.signals = learning.read_signals(table, self.study, settings, kept, False)
        if (empty := find_unseen(self.signals[0], self.study, self.outcome)).any():
            issue(caution("units-without-pixels", rows=table.where(empty)))
            self._read(~empty)
        self.signal = learning.select_units(self.signals[0], self.study, self.outcome, settings)
        if roles.clusters is not False:
            self._join_neighbours()
        self.regions = find_regions(table, self.study, self.skip)
        self.repeats = self._learn()
        self._weigh_labels()

    def _read(self, seen: Mask | bool) -> None:
        table, roles, inside = self.table, self.roles, np.ones(len(self.table), dtype=bool)
        if roles.experimental is not None:
            inside = table.binary(roles.experimental, "experimental") == 1
        inside &= np.logical_not(self._outside)
        (labelled,) = read_labelled(table, roles, inside)
        if (column := None if roles.chances == "random" else roles.chances) is not None:
            chance = read_chances(table, column, inside, labelled)
            inside = inside & ~(labelled & np.isnan(chance))
            if (rest := inside & ~labelled).any() and not (chance[rest] > 0).any():
                raise DataError(
                    f"Column {column!r} (surveyed) gives no unlabelled row a chance. Give each its "
                    "own, as by its map class. If all had the same, pass surveyed='random'."
                )
        if not inside.any():
            raise DataError(f"No row is in the study, by column {roles.experimental or column!r}.")
        if (neither := ~(inside | labelled)).any():
            issue(caution("in-neither-sample", rows=table.where(neither)))
        used, degree = ~neither & seen, roles.degree
        (outcome,) = read_outcomes(table, roles.outcomes, [labelled], used, roles.bins, degree)
        self.unit, self.period = (self.codes(role, used) for role in ("unit", "time"))
        name, inside, ones = roles.cluster, inside[used], np.ones((used.sum(), 1))
        cluster = np.arange(len(ones)) if self.unit is None else self.unit
        if name:
            codes = table.labels(name, "cluster", used if roles.clusters else False)[0][used]
            own, cluster = cluster, np.where(codes < 0, len(table) + cluster, codes)
            cluster = np.unique(cluster, return_inverse=True)[1]
            if self.unit is not None and not nests(own, cluster):
                raise DataError(
                    f"Column {name!r} (cluster) changes within the units of {roles.unit!r}. For "
                    f"two-way clusters, pass cluster={[roles.unit, name]}."
                )
        covariates = table.matrix(roles.covariates, "covariates", used)[used]
        levels = np.hstack([ones, standardize(covariates)])
        units = table.index, used, inside, 0 * ones[:, 0], None, [outcome], cluster
        self.study = Study(roles, *units, *read_strata(table, roles.strata, used), levels, ones)
        self.outcome, self.is_surveyed = outcome, self.study.is_surveyed
        period = 0 * cluster if self.period is None else self.period
        shares = np.bincount(period, self.is_surveyed) / np.bincount(period, inside).clip(1)
        self.chance = inside * (shares[period] if column is None else np.nan_to_num(chance[used]))
        if absent := [name for name, rows in self.study.groups.items() if not rows.any()]:
            raise DataError(f"There are no {absent[0]}. Label some, or merge the strata.")

    def _join_neighbours(self) -> None:
        """Cluster the rows that share a signal, and outside labels that lie in clumps. With no
        arms to tell by, a signal of a few features may repeat by chance."""
        x = self.signal.features
        places = {} if self.is_surveyed.any() else find_coordinates(self.table)
        if x is not None and (places or x.shape[1] >= _FEW_FEATURES):
            study = replace(self.study, arm=np.arange(len(x)) % 2.0)
            glimpse = x[:, :: x.shape[1] // _GLIMPSE + 1].astype(float)
            if (groups := neighbours.find_groups(study, glimpse, places)) is not None:
                self.study = replace(self.study, cluster=groups)

    def codes(self, role: str, used: Mask) -> Ints | None:
        """The units or the periods, numbered."""
        if (name := getattr(self.roles, role)) is None:
            return None
        return np.unique(self.table.labels(name, role, used)[0][used], return_inverse=True)[1]

    def in_table(self, values: np.ndarray) -> Floats:
        """These values of the rows in use, with one for each row of the table."""
        return spread_rows(values[:, None], np.flatnonzero(self.study.used), len(self.table))[:, 0]

    def _learn(self) -> list[Repeat]:
        """Each repeat's H, which is the out-of-fold prediction of the outcome's basis."""
        table, study, outcome, settings = self.table, self.study, self.outcome, self.settings
        x, given = cast(Floats, self.signal.features), settings.sources[0].representation
        if given is not None:
            issue(caution("nothing-learned", "folds" if self._has_folds else "one_fold"))
        elif (h := self._without_learning(x)) is not None:
            given = np.zeros((len(table), h.shape[1]))
            given[study.used] = h
        self.learned = given is None
        if given is not None:
            fold = 0 * study.cluster
            if self._has_folds:
                fold = learning._read_folds(table, study, settings, [])[0].fold
            return [Repeat(fold, [learning._read_representation(table, study, outcome, given)])]
        is_spatial = isinstance(self.roles.clusters, Nearby)
        groups = group_for_folds(table, study, settings.folds, is_spatial, self.regions)
        every = replace(study, cluster=groups, experimental=groups >= 0)  # no fold needs the study
        return learning.represent(table, every, [self.signal], settings)

    @property
    def _has_folds(self) -> bool:
        return isinstance(self.settings.folds, str)

    def _without_learning(self, x: Floats) -> Floats | None:
        """H, where a linear learner has nothing to learn: there is one feature, or the features
        give the labels exactly."""
        rows, b = self.outcome.labelled, self.outcome.basis
        if not is_linear(self.settings.learners["outcome"]) or x.shape[1] > min(rows.sum() / 4, 40):
            return None
        if x.shape[1] == b.shape[1] == 1:
            return x
        known, centred = b[rows] - b[rows].mean(axis=0), x[rows] - x[rows].mean(axis=0, dtype=float)
        slopes = np.linalg.lstsq(centred, known)[0]
        return x @ slopes if np.abs(centred @ slopes - known).max() < 1e-9 else None

    @cached_property
    def predicted(self) -> Floats:
        return np.mean([one.representations[0].predicted for one in self.repeats], axis=0)

    @cached_property
    def implied(self) -> Floats:
        return np.mean([one.values for one in self.stand_ins], axis=0)

    @property
    def chance_if_random(self) -> float:
        """The p-value for "the labels were drawn with these chances", from their number and from
        how their predictions lie and spread."""
        rows = self.chance > 0
        if not rows.any():
            return 0.0
        z, chance = standardize(self.predicted[rows]).clip(-2.5, 2.5), self.chance[rows]
        z = np.asfortranarray(np.column_stack([np.ones(len(z)), z, standardize(z**2)]))
        gaps = z * (self.is_surveyed[rows] / chance - 1)[:, None]
        centred = cluster_sums(gaps - gaps.mean(axis=0), self.study.cluster[rows])
        variance = np.maximum((centred**2).sum(axis=0), (1 / chance - 1) @ z**2).clip(1e-12)
        return float(min(2 * z.shape[1] * ndtr(-abs(gaps.sum(axis=0)) / variance**0.5).min(), 1))

    def stand_in(self, h: Floats, fold: Ints, weights: Floats | None) -> StandIn:
        """The stand-in from this H, with these weights for the labels."""
        study, labelled = self.study, self.outcome.labelled
        controls = study.levels[:, 1:]
        if self.period is not None:  # a sensor may drift, and the labels show that where they can
            counts = np.bincount(self.period, labelled)
            own = self.period[:, None] == np.flatnonzero(counts >= PER_PERIOD)
            shares = own[labelled].sum(axis=0) / max(own[labelled].sum(), 1)
            controls = np.hstack([controls, (own - own.any(axis=1)[:, None] * shares)[:, 1:]])
        sampling = replace(study.sampling(fold), weights=weights)
        return StandIn(h, self.outcome, sampling, study.stratum, controls, self.unit)

    def measure(self, weights: Floats | None, study: Study | None = None) -> Measure:
        """The tests of whether other summaries of the signal agree with the score."""
        (h,), outcome = self.repeats[0].representations, replace(self.outcome, weights=weights)
        return Measure(study or self.study, outcome, h, self.probes, self.repeats[0].fold)

    @cached_property
    def probes(self) -> Floats:
        """The share of the signal that is missing; and if H was learned, some directions of it."""
        x, given = self.signal.features, self.signals[0].features
        gaps = 0 * self.chance if given is None else np.isnan(given).mean(axis=1)[self.study.used]
        if x is None or not self.learned:
            return gaps[:, None]
        axes = cast(Floats, self.signal.principal_components())
        return np.column_stack([axes, x[:, :: x.shape[1] // _GLIMPSE + 1], gaps])

    def _weigh_labels(self) -> None:
        """Weigh the labels in the link by their chances: the user's, or estimated ones if they seem
        to be `chosen` by their signal. Unless they are the study's random sample, `samples` tests
        its signal against theirs."""
        declared, reached, self.chosen = self.roles.chances, self.chance > 0, False
        p_value, bars = self.chance_if_random, threshold("survey-disagrees")
        self.looks_random = bool(declared) or p_value > bars["looks_random"]
        if declared and p_value < bars["not_random"]:
            raise DataError(
                f"The labelled rows do not look as surveyed={declared!r} says they were drawn, "
                f"in their number or their predictions ({p_text(p_value)}). Give as surveyed the "
                "column of each row's chance of being labelled. If whole groups were drawn, name "
                "them as cluster. If some labels are from elsewhere, mark the study as "
                "experimental. If the signal was trained on these labels, make it out of fold."
            )
        if reached.any() and not self.looks_random:
            fit = Fit(replace(self.study, experimental=reached), self.repeats, [], [])
            guess = labelling._chance(fit, 0)
            if guess is not None and self.measure(self._inverse(guess)).is_mixture:
                self.chosen, self.chance = True, guess * reached
        self.weights = self._inverse(self.chance) if declared or self.chosen else None
        self.samples = None if self.looks_random and reached.all() else self.measure(self.weights)

    def _inverse(self, chance: Floats) -> Floats:
        """Weights of 1 / `chance`, with a mean of one, which is that of labels from elsewhere."""
        drawn, inverse = self.outcome.labelled & (chance > 0), 1 / chance.clip(1e-300)
        return np.where(drawn, inverse / inverse[drawn].mean(), 1) if drawn.any() else 1.0 + drawn

    @cached_property
    def stand_ins(self) -> list[StandIn]:
        """Each repeat's. If the samples differ, H is the linear score, in which a shift cancels."""
        differ = self.chosen or (self.learned and self.samples and not self.samples.is_mixture)
        pairs: Any = [(one.representations[0], one.fold) for one in self.repeats]
        return [self.stand_in(h.score if differ else h.values, v, self.weights) for h, v in pairs]


def measure_outcome(table: Table, roles: OutcomeRoles, settings: Settings) -> Measurement:
    """A number with a few values is taken as classes, if the signal can tell them all apart."""
    values = count_values(table, roles.outcomes) if roles.bins is roles.degree is None else 0
    kept: list[Signal] = []
    if 2 < values <= MOST_NUMERIC_CLASSES:
        with suppress(DataError), collect(quiet=True) as cautions:
            kept = (found := Measurement(table, roles, settings, [])).signals
        if kept:
            m = Inference.from_rows(found.stand_ins[0].strengths(), Clustered(found.study.cluster))
            if (m.values**2 > 2 * threshold("weak-signal") * m.std_errors**2).all():
                issue(cautions)
                return found
    return Measurement(table, replace(roles, degree=1) if values > 2 else roles, settings, kept)
