"""A fitted surrogate index, and the questions that it answers."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from surrokit.core.crossfit import learner_name
from surrokit.core.encoding import Encoding
from surrokit.core.errors import DataError, Notes, flag, one_of, whole_number
from surrokit.core.estimate import Estimate
from surrokit.core.folds import Folds
from surrokit.core.influence import count_clusters, note_cluster_sizes
from surrokit.core.table import Table, column_names
from surrokit.core.types import Columns, Floats
from surrokit.dynamic import solve
from surrokit.dynamic.reading import note_references, read_folds, refuse_overlap
from surrokit.surrogate.effect import dose_features, long_term_effect
from surrokit.surrogate.history import LearnedHistory, LinearHistory
from surrokit.surrogate.layout import Layout, Sample
from surrokit.surrogate.overlap import Support
from surrokit.surrogate.result import LongTermEffect


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SurrogateIndex(Estimate):
    """Its term "r_squared" is the share of the long-term outcome's variance that it predicts out
    of fold. `later_effects` holds the later treatments' effects that were taken out, if any."""

    outcome: str
    surrogates: tuple[str, ...]
    later_effects: Estimate | None
    _layout: Layout
    _centre: Floats
    _spread: Floats
    _support: Support
    _history: LinearHistory | LearnedHistory
    _horizons: list[int]
    _learners: dict[str, Any]
    _folds: int
    _seed: int

    def predict(self, data: Any) -> Floats:
        """The index for each unit of `data`, laid out as an experiment is; units in sorted
        order."""
        sample = self._layout.read(Table(data), 1, [], None, False, Notes(), "data", least=1)
        return self._history.predict(self._design(sample.features))[:, len(self._horizons) - 1]

    def effect(
        self,
        experiment: Any,
        *,
        treatments: Columns,
        method: str = "orthogonal",
        covariates: Columns = (),
        features: Any = None,
        control: Any = None,
        cluster: str | Literal[False] | None = None,
        drop_incomplete: bool = False,
        folds: int | str | None = None,
        seed: int | None = None,
    ) -> LongTermEffect:
        """The long-term effect of `treatments`, which the history need never have seen.

        `experiment` has the index's surrogates and covariates: for a panel, each unit's baseline
        rows and one more. The treatments must be as good as random given those, and given any
        further `covariates`.

        `method` is "orthogonal", "index" (the effect on the index itself) or "score" (reweights
        the history's outcomes). `features` maps the treatments to the features whose weights are
        estimated: a function of the units' frame (baseline surrogates are s_lag1, ...), or a
        scikit-learn transformer. Cluster, folds and seed are the index's unless given;
        cluster=False takes the units as independent.
        """
        table, notes, layout = Table(experiment, "experiment"), Notes(self.notes), self._layout
        method = one_of("method", method, ["orthogonal", "index", "score"])
        seed = self._seed if seed is None else whole_number("seed", seed, 0)
        names, extra = (
            column_names(treatments, "treatments"),
            column_names(covariates, "covariates"),
        )
        if not names:
            raise DataError("treatments must name at least one column.")
        refuse_overlap(
            {
                "treatments": names,
                "surrogates": layout.surrogates.names,
                "covariates": [*layout.covariates.names, *extra],
            }
        )
        doses, more = (
            Encoding.of(table, names, "treatments", notes, control),
            Encoding.of(table, extra, "covariates", notes),
        )
        note_references(doses, notes)
        drop = flag("drop_incomplete", drop_incomplete)
        named = None if cluster is False else cluster
        sample = layout.read(table, 1, [doses, more], named, drop, notes, "experiment")
        folds = self._folds if folds is None else folds

        def split(own: Sample, said: Notes) -> Folds:
            return read_folds(
                table, own.rows, own.cluster, own.features, folds, seed, said, self._learners
            )

        if cluster is None:
            sample = layout.inherited_cluster(sample, split, notes)
        note_few(sample, "experiment", notes)
        # Treatments that units already had in the baseline are controlled for, where recorded.
        earlier = doses.read(table)[sample.rows[:, :-1]].reshape(len(sample.rows), -1)
        now = sample.rows[:, -1]
        controls = np.hstack(
            [sample.controls, more.read(table)[now], earlier[:, np.ptp(earlier, axis=0) > 0]]
        )
        nuisance = solve.Nuisance(split(sample, notes), self._learners, seed)
        mapped = dose_features(sample, layout, doses, features, seed, notes)
        return long_term_effect(self, sample, controls, mapped, doses, method, nuisance, notes)

    def _design(self, features: Floats) -> Floats:
        return design_of(features, self._centre, self._spread)

    def _to_store(self, units: bool) -> "SurrogateIndex":
        if isinstance(self._history, LearnedHistory) and not units:
            raise DataError(
                f"An index with the learner {learner_name(self._learners)} needs the history's "
                "rows. Pass units=True to store them, or fit with 'ridge', 'lasso' or 'ols', which "
                "need none."
            )
        return self

    def _remarks(self) -> list[str]:
        return ["Call effect(experiment, treatments=...) for a treatment's long-term effect."]


def note_few(sample: Sample, what: str, notes: Notes) -> None:
    count = count_clusters(sample.cluster)
    noun = "clusters" if count < len(sample.cluster) else "units"
    note_cluster_sizes(sample.cluster, f"{noun} in the {what}", notes)


def design_of(features: Floats, centre: Floats, spread: Floats) -> Floats:
    return np.column_stack([np.ones(len(features)), (features - centre) / spread])
