"""The result of `dynamic_effects`, and the static regressions that it is compared with."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Literal, TypeAlias, cast, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from surrokit.core.inference.display import range_labels
from surrokit.core.inference.estimate import Estimate, combine_terms, make_estimate, with_findings
from surrokit.core.inference.influence import Statistic, stack
from surrokit.core.inference.record import Factored, Inference
from surrokit.core.inputs.encoding import Encoding
from surrokit.core.inputs.table import Table
from surrokit.core.inputs.times import period_name
from surrokit.core.runtime.cautions import Caution, caution, collect
from surrokit.core.runtime.errors import DataError, flag, listing, one_of
from surrokit.core.runtime.limits import check_limit
from surrokit.core.runtime.remembered import Remembered, recall, remember, rows_of
from surrokit.core.types import Floats, TableLike
from surrokit.dynamic import policies
from surrokit.dynamic.learned import EffectModels
from surrokit.dynamic.policies import Policy
from surrokit.panels.equations import Stage, Within, solve
from surrokit.panels.features import Treatments
from surrokit.panels.model import PanelModel
from surrokit.panels.nuisance import residuals_within
from surrokit.panels.outcomes import choose_sum
from surrokit.panels.panel import period_terms

StaticKind: TypeAlias = Literal[
    "no controls", "controls at the time", "final controls", "all treatments"
]
STATIC_KINDS: tuple[StaticKind, ...] = get_args(StaticKind)
# These cautions say how the effects were fitted, which is untrue of what they are compared with.
_OF_THE_FIT = {"fixed-effects", "many-controls", "few-treated", "unit-dummies"}
_OF_THE_FIT |= {"tangled-features", "learned-effects", "lasting-trait", "unseen-past"}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DynamicEffects(Estimate):
    """Each period's own effect: that of its treatment, with no treatment afterwards.

    It is an `Estimate` with the terms "treatment[period]", which `sk.dynamic_effects` returns. Its
    `tidy` adds the columns treatment, period and lag. With heterogeneity, the terms are averages
    over the units.

    Attributes
    ----------
    outcome : str
        The name of the outcome.
    treatments : tuple of str
        The names of the treatments, or of their levels or the blip's features.
    periods : tuple
        The periods that have an effect. With a window, they are numbered from 1.
    uncorrected : Estimate or None
        With fixed effects, the same terms before the jackknife corrects their bias, as a two-way
        fixed-effects fit gives them. Otherwise it is None.
    """

    outcome: str
    treatments: tuple[str, ...]
    periods: tuple[Any, ...]
    uncorrected: Estimate | None = None
    _rows: PanelModel | None
    _remembered: Remembered = field(default_factory=dict)
    _encodings: dict[str, Encoding]
    # The observed mean, the value of never treating, and then the terms.
    _joint: Estimate
    # The coefficients on the centred heterogeneity variables; or else the learned models.
    _psi: Estimate | None
    _centre: Floats
    _choices: dict[str, Any]
    _models: list[EffectModels] | None = None
    _each_outcome: Estimate | None = None
    _own_blip: bool = False

    @property
    def _model(self) -> PanelModel:
        return rows_of(self._rows)

    @property
    def heterogeneity(self) -> tuple[str, ...]:
        """The names of the variables that the effects may depend on."""
        return tuple(self._encodings["baseline"].names)

    @property
    def _as_of(self) -> str:
        """The end of a title, if a heterogeneity variable changes over time."""
        changes = any("(heterogeneity) changes" in note for note in self.notes)
        return f" ({listing(self.heterogeneity)} as of the first period)" * changes

    def by_outcome(self, *, cumulative: bool = False) -> Estimate:
        """Each period's effect on the outcome of that period and of each later one.

        Parameters
        ----------
        cumulative : bool
            Give the effect on the sum of the outcomes so far, instead of on each one.

        Returns
        -------
        Estimate
            Its terms are "treatment[period -> outcome's period]".
        """
        table = recall(self._remembered, "table", lambda: self._outcome_table)
        if not flag("cumulative", cumulative):
            return table
        assert table._labels is not None
        key = table._labels.groupby(["treatment", "period"], sort=False).ngroup().to_numpy()
        lag = table._labels["lag"].to_numpy()
        sums = (key[:, None] == key) & (lag[:, None] >= lag)
        title = f"Cumulative effects on {self.outcome!r}"
        summed = combine_terms(table, sums, table.terms, title, table._labels)
        return choose_sum(summed, table) if f"final {self.outcome!r}" in self.title else summed

    @cached_property
    def _outcome_table(self) -> Estimate:
        if self._each_outcome is not None:
            return with_findings(self._each_outcome, self._inference.cautions)
        model = self._linear_model("by_outcome")
        if np.isnan(model.each_outcome(0)).any():
            raise DataError(
                f"by_outcome needs {self.outcome!r} in every period, not only the last."
            )
        cells = len(self.terms) * (len(self.periods) + 1) // 2
        needed = 8 * cells * (cells + 4 * len(model.panel) * (1 + len(self._centre)))
        mend = "Use a window of fewer periods."
        check_limit("cells in the table of effects", cells, needed, mend)
        with collect(self._inference.cautions) as cautions:
            each = model.fit(*model.blips(), model.each_outcome).psi
        table = outcome_table(model, each, self.treatments, self._inference.degrees[0])
        return with_findings(table, cautions)

    def cumulative(self) -> Estimate:
        """The effect of one more unit of a treatment in every period from a given one on.

        Returns
        -------
        Estimate
            Its terms are "treatment[from period]".
        """
        assert self._labels is not None
        dose, lag = self._labels["treatment"].to_numpy(), self._labels["lag"].to_numpy()
        names = [f"{d}[from {period_name(p)}]" for p in self.periods for d in self.treatments]
        sums = (dose[:, None] == dose) & (lag[:, None] >= lag)
        title = f"Effect on {self.outcome!r} of treating from a period on"
        return combine_terms(self, sums, names, title, self._labels)

    def policy_value(
        self, policy: Policy, baseline: Policy | None = None, *, flexible: bool = True
    ) -> Estimate:
        """The mean outcome if every unit had followed a policy.

        Parameters
        ----------
        policy : str, number, list, dict or function
            "observed" is the treatments in the data. A fixed schedule is one value, a list with one
            for each period, or a dict of those by treatment, where any left out are zero. A rule is
            a function from a period's frame (the time, covariates, and earlier rows as x_lag1 and
            so on) to its treatments. A rule takes a new fit.
        baseline : same as policy, optional
            A second policy to compare with.
        flexible : bool
            For a rule, let the effects depend flexibly on the columns that it reads. Turn this off
            only if both the rule and the dynamics are linear.

        Returns
        -------
        Estimate
            It has the term "value". With a baseline it also has "baseline" and "difference".
        """
        rules = [policy] if baseline is None else [policy, baseline]
        names = ["value"] if baseline is None else ["value", "baseline", "difference"]
        combine = np.array([[1]]) if baseline is None else np.array([[1, 0], [0, 1], [1, -1]])
        title = f"Mean of {self.outcome!r} under the policy"
        if all(
            policies.is_observed(rule) or not (callable(rule) or self._own_blip) for rule in rules
        ):
            weights = np.array([self._schedule_weights(cast(Treatments, r)) for r in rules])
            value = combine_terms(self._joint, combine @ weights, names, title)
            if self._own_blip:
                return value
            with collect() as cautions:
                beyond = policies.beyond_data(
                    weights[:, 2:], self._encodings["treatments"], self._choices
                )
            bias = combine @ beyond @ self._inference.values
            return with_findings(value, [*cautions, policies.extrapolation_allowance(bias)])
        what = "A policy that reacts to the state, or any policy with your own blip,"
        model = self._linear_model(what)
        if model.panel.units is not None and any(map(callable, rules)):
            raise DataError(
                "With fixed_effects, only a fixed schedule can be valued. What a rule would do "
                "later depends on each unit's own level, which is taken out and not estimated."
            )
        with collect(self._inference.cautions) as cautions:
            fits = [policies.refit_value(model, rule, flag("flexible", flexible)) for rule in rules]
        values, beyond = stack([fit[0] for fit in fits]), np.array([fit[1] for fit in fits])
        record = model.inference(values @ combine.T, self._inference.degrees[0])
        record = record.add([policies.extrapolation_allowance(combine @ beyond)])
        return make_estimate(names, record.add(cautions), title, self.sample)

    def _schedule_weights(self, rule: Treatments) -> Floats:
        """The weights on the terms of `_joint` that give a fixed schedule's value."""
        if policies.is_observed(rule):
            return np.eye(len(self._joint.terms))[0]
        schedule = policies.read_schedule(rule, self._encodings["treatments"], list(self.periods))
        return np.r_[0, 1, schedule.ravel()]

    @property
    def coefficients(self) -> Estimate:
        """The effects as linear functions of the heterogeneity variables.

        Each effect has an intercept and a slope on each variable, which the column `feature` of
        `tidy` names.
        """
        if self._psi is None:
            raise DataError("This effect_learner has no coefficients; use effects_at.")
        basis = np.eye(len(self._centre) + 1)
        basis[0, 1:] = -self._centre
        features = pd.Series(["intercept", *self._encodings["baseline"].labels], name="feature")
        return self._linear_effects(basis, features, "The effects' coefficients")

    def effects_at(self, units: TableLike | Mapping[str, ArrayLike]) -> Estimate:
        """The effects for units with given values of the heterogeneity variables.

        Parameters
        ----------
        units : table or dict
            A table of those variables, or a dict with one value or several for each.

        Returns
        -------
        Estimate
            Each effect at each row, which the column `at` of `tidy` names.
        """
        encoding = self._heterogeneity()
        if isinstance(units, Mapping):
            if len({np.size(values) for values in units.values()} - {1}) > 1:
                raise DataError("effects_at needs one value of each variable, or equally many.")
            columns = np.broadcast_arrays(*(np.atleast_1d(values) for values in units.values()))
            units = pd.DataFrame(dict(zip(units, columns, strict=True)))
        with collect() as cautions:
            table = Table(cast(TableLike, units), "units")
            x = encoding.read(table, complete=True)
        at = pd.Series(list(table.index if table.index.is_unique else range(len(x))), name="at")
        effects = self._mean_effects(x, lambda each: each, at, "Effects at the given values")
        return with_findings(effects, cautions)

    def by_subgroup(self, variable: str | None = None) -> Estimate:
        """The average effects within groups of one heterogeneity variable.

        Parameters
        ----------
        variable : str, optional
            The variable whose levels make the groups. A continuous one is cut into thirds. The
            default is the first.

        Returns
        -------
        Estimate
            Each effect in each group, which the column `group` of `tidy` names.
        """
        encoding = self._heterogeneity()
        name = encoding.names[0] if variable is None else variable
        if name not in encoding.names:
            raise DataError(f"variable must be one of {listing(encoding.names, 12)}; got {name!r}.")
        return recall(self._remembered, f"subgroups {name}", partial(self._subgroups, name))

    def _subgroups(self, name: str) -> Estimate:
        x, w = self._model.panel.baseline, self._model.panel.weights
        values = pd.Series(self._heterogeneity().columns(x)[name])
        many = values.dtype.kind == "f" and values.nunique() > 5
        levels = pd.qcut(values, 3, duplicates="drop") if many else values
        groups = values.groupby(levels, observed=True)
        exact = "g" * (values.dtype.kind == "f")
        labels = [f"{name} {text}" for text in range_labels(groups.min().iloc[1:])] if many else []
        labels = labels or [f"{name}={level:{exact}}" for level, _ in groups]
        members = [group.index for _, group in groups]

        def means(each: Floats) -> Floats:
            return np.array([np.average(each[i], 0, None if w is None else w[i]) for i in members])

        return self._mean_effects(x, means, pd.Series(labels, name="group"), f"Effects by {name!r}")

    def _heterogeneity(self) -> Encoding:
        if not self._encodings["baseline"].names:
            raise DataError("This fit has no heterogeneity variables. Pass heterogeneity= first.")
        return self._encodings["baseline"]

    def _mean_effects(
        self, x: Floats, means: Callable[[Floats], Floats], labels: pd.Series, title: str
    ) -> Estimate:
        """The effects at rows x of the heterogeneity variables, as `means` for each label."""
        if self._models is None:
            basis = np.insert(means(x) - self._centre, 0, 1, axis=1)
            return self._linear_effects(basis, labels, title)
        values = means(np.hstack([models.predict(x) for models in self._models])).T.ravel()
        names, columns = _cross_terms(self, labels)
        unknown = Factored.of(values[:, None], np.full((1, 1), np.nan))
        record = Inference.of(values, unknown, np.inf).add(self._inference.cautions)
        return make_estimate(names, record, title + self._as_of, self.sample, columns)

    def _linear_effects(self, basis: Floats, labels: pd.Series, title: str) -> Estimate:
        """Each effect's coefficients times each row of `basis`."""
        assert self._psi is not None
        names, columns = _cross_terms(self, labels)
        weights = np.kron(np.eye(len(self.terms)), basis)
        return combine_terms(self._psi, weights, names, title + self._as_of, columns)

    def static(self, kind: StaticKind = "controls at the time") -> Estimate:
        """What a static regression would report. These are biased, and are for comparison.

        Parameters
        ----------
        kind : str
            "no controls" regresses the outcome on each period's treatment alone. "controls at the
            time" adds that period's controls, and "final controls" adds the last period's. "all
            treatments" has every period's treatment at once, with the first period's controls.

        Returns
        -------
        Estimate
            A term for each treatment and period.
        """
        one_of("kind", kind, STATIC_KINDS)
        return recall(self._remembered, kind, partial(self._static, kind))

    def _static(self, kind: StaticKind) -> Estimate:
        names, labels = period_terms(self._encodings["treatments"].labels, self.periods)
        bias, title = caution("static-regression", kind), f"Static regression: {kind}"
        with collect([bias, *cautions_of_data(self._inference.cautions)]) as cautions:
            model = self._model  # a static regression knows nothing of the units' levels
            model = replace(model, panel=model.rival) if model.rival and model.doubt < 1 else model
            record = model.inference(_static_effects(model, kind))
        return make_estimate(names, record.add(cautions), title, self.sample, labels)

    def compare(self, level: float = 0.95) -> pd.DataFrame:
        """These effects beside those of every static regression.

        Parameters
        ----------
        level : float
            The confidence level, such as 0.95.

        Returns
        -------
        pandas.DataFrame
            Each method's `tidy` table, indexed by method and term.
        """
        fits = {"dynamic": self} | {kind: self.static(kind) for kind in STATIC_KINDS}
        return pd.concat({name: fit.tidy(level) for name, fit in fits.items()}, names=["method"])

    def _to_store(self, units: bool) -> "DynamicEffects":
        if units:
            return self
        # The levels of a covariate may be the units' names, and only a new fit needs them.
        bare = replace(self, _encodings={k: self._encodings[k] for k in ("treatments", "baseline")})
        if self._rows is None:
            return bare
        answers: dict[str, Any] = {kind: partial(self.static, kind) for kind in STATIC_KINDS}
        for name in self.heterogeneity[:20]:
            answers[f"subgroups {name}"] = partial(self.by_subgroup, name)
        return replace(bare, _rows=None, _remembered=remember(answers | {"table": self.by_outcome}))

    def _remarks(self) -> list[str]:
        return [
            "Each row is the effect of one more unit of that period's treatment, with later "
            "treatments held at zero. The lag is the number of periods from then to the last one. "
            "compare() shows what static regressions would say."
        ]

    def _linear_model(self, what: str) -> PanelModel:
        if np.isnan(self._inference.std_errors).any():
            raise DataError(f"{what} needs effect_learner='linear'.")
        return self._model


def cautions_of_data(cautions: Iterable[Caution]) -> list[Caution]:
    """Those of a fit's cautions that hold for any estimate from its data."""
    return [one for one in cautions if one.code not in _OF_THE_FIT]


def outcome_table(
    model: PanelModel, each: list[Statistic], doses: Sequence[str], degrees: float
) -> Estimate:
    """The effects in `each` outcome's psi that can be non-zero, by period and then by outcome."""
    periods, count = model.panel.periods, model.count
    cells = [(t, s, d) for t in range(count) for s in range(t, count) for d in range(len(doses))]
    rows = [(doses[d], periods[t], s - t, periods[s]) for t, s, d in cells]
    labels = pd.DataFrame(rows, columns=["treatment", "period", "lag", "outcome_period"])
    shown = [period_name(period) for period in periods]
    names = [f"{doses[d]}[{shown[t]} -> {shown[s]}]" for t, s, d in cells]
    positions = [(s * count + t) * len(doses) + d for t, s, d in cells]
    effects = stack([model.average(psi) for psi in each])[positions]
    title = f"Each period's effect on each later {model.panel.outcome_name!r}"
    return make_estimate(names, model.inference(effects, degrees), title, model.describe(), labels)


def treatment_choices(result: DynamicEffects) -> dict[str, Any]:
    """For each treatment, its levels as a list, or the (low, high) that holds 98% of its values."""
    return dict(result._choices)


def static_kinds(result: DynamicEffects) -> list[StaticKind]:
    """The static regressions that have the result's own terms."""
    return [] if result._own_blip else list(STATIC_KINDS)


def _cross_terms(effects: Estimate, values: pd.Series) -> tuple[list[str], pd.DataFrame]:
    """Names and labels for each of the terms at each of `values`."""
    assert effects._labels is not None
    labels = effects._labels.merge(values, how="cross")
    return [f"{name}: {value}" for name in effects.terms for value in values], labels


def _static_effects(model: PanelModel, kind: StaticKind) -> Statistic:
    """Fit a kind of static regression, with two-way fixed effects if the model has them."""
    panel, periods = model.panel, range(model.count)
    within = Within(weights=panel.weights) if panel.units is None else panel.within

    def regression(features: Floats, treatments: list[int]) -> Statistic:
        doses = np.hstack([panel.treatment(t) for t in treatments])
        y = model.target(treatments[0])
        left = residuals_within(model.residualise, within, features, y, doses)
        outcome, doses = map(within.whiten, left)
        return solve([Stage(outcome, [doses], doses)])[0]

    if kind == "all treatments":
        return regression(panel.history(0), list(periods))
    if kind == "controls at the time":
        return stack([regression(panel.history(t), [t]) for t in periods])
    final = panel.at(panel.covariates, model.count - 1)
    final = final if kind == "final controls" else final[:, :0]
    return stack([regression(final, [t]) for t in periods])
