"""Bridge functions, with past experiments as instruments (Bibaut, Kallus, Ejdemyr and Zhao)."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from surrokit.core.checks import FEW_IN_A_GROUP
from surrokit.core.inference.estimate import Estimate, in_brief, make_estimate, with_findings
from surrokit.core.inference.record import Allowance, Findings, Inference
from surrokit.core.inputs.table import Table
from surrokit.core.runtime import errors
from surrokit.core.runtime.cautions import Caution, caution, collect, issue, threshold
from surrokit.core.runtime.errors import DataError, listing
from surrokit.core.types import Cluster, Columns, Floats, Label, Labels, Mask, TableLike
from surrokit.experiments.arms import Arms, find_controls
from surrokit.experiments.cells import Cells, Design, Rows, describe_cells, read_cells, read_rows
from surrokit.experiments.covariance import EffectCovariance, scatter_covariance
from surrokit.experiments.curves import Curve, Model, features_of, fit_curve, read_model
from surrokit.experiments.kclass_equations import K_CLASS, regress
from surrokit.experiments.prediction import predict_effects, prediction_record, refuse_stray_size
from surrokit.experiments.scatter import NamedScatter, allow_for_losers, comparisons
from surrokit.experiments.summaries import Experiments, check_left_out
from surrokit.experiments.weights import SurrogateWeights, check_weights, require_identified, roles

Method: TypeAlias = Literal["ols", "2sls", "liml", "jive"]

_IN_FULL = {"ols": "least squares (ols)", "2sls": "two-stage least squares (2sls)"}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Bridge(SurrogateWeights):
    """A fitted bridge function, as `sk.bridge` gives it.

    It is an `Estimate` whose terms are the surrogates' weights. For a curved bridge they are its
    mean slopes.

    Attributes
    ----------
    outcome : str
        The name of the outcome.
    method : str
        The method that it was fitted by.
    k : float
        The multiple of the sampling noise that was subtracted. 1 is all of it, and 0 is none.
    """

    _cells: Cells
    _curve: Curve
    _settings: dict[str, Any]

    @cached_property
    def covariance(self) -> EffectCovariance:
        """The covariance of the cells' true means of the outcome and these surrogates."""
        with collect(quiet=True):
            return scatter_covariance(self._scatter, "jackknife", None, self._data_cautions())

    @property
    def curved(self) -> bool:
        """Whether the bridge is a non-linear function of the surrogates."""
        return self._curve.feature_map is not None

    def predict(self, data: TableLike) -> Floats:
        """The bridge's value for each unit: a stand-in whose mean in a cell is the outcome's.

        Parameters
        ----------
        data : table or path
            One row for each unit, with the surrogates.

        Returns
        -------
        numpy.ndarray
            A number for each row. It is meant for averaging, and not as a forecast for one unit.
        """
        with collect():
            if self._scatter.arms.only_effects:
                issue(caution("no-level", "units"))
            x = self._features(Table(data))
        return self._curve.level + (x - self._curve.centre) @ self._curve.weights

    def effect(
        self,
        new: TableLike | Experiments | Mapping[str, float],
        *,
        cell: str | None = None,
        control: Label = None,
        experiment: str | None = None,
        count: str | None = None,
        units_per_arm: float | None = None,
        unit: Cluster = None,
    ) -> Estimate:
        """Predict the outcome in new cells from their surrogates.

        Parameters
        ----------
        new : table, Experiments or dict
            One row for each unit, or for each fold if you pass `count`. A linear bridge also takes
            an `Experiments`, or one test's effects as a dict from surrogate to number.
        cell : str, optional
            The column of the cell. The default is the one that the bridge was fitted with, if `new`
            has it.
        control : label, optional
            The label of the control cell. With it, the terms are the other cells' effects. Without
            it, a table gives each cell's mean.
        experiment : str, optional
            The column of the experiment, with the same default as `cell`. If there is no such
            column, one that tells several tests apart is used.
        count : str, optional
            The column of the number of units behind each row.
        units_per_arm : float, optional
            For effects given as a dict, the size of each arm. Without it they count as exact.
        unit : str or False, optional
            The column of what was randomised, as in `sk.bridge`.

        Returns
        -------
        Estimate
            A term for each new cell. Effects are a `PredictedEffect`.
        """
        refuse_stray_size(new, units_per_arm)
        if self.curved and (count or isinstance(new, Experiments | Mapping | pd.Series)):
            raise DataError("A curved bridge needs the new cells' unit rows, not their means.")
        if isinstance(new, Experiments | Mapping | pd.Series):
            return predict_effects(self, new, units_per_arm)
        with collect(self._inference.cautions) as cautions:
            table = Table(new, "new")
            design = self._cells.new_design(table, Design(cell, experiment, count, unit), control)
            x = np.c_[self._features(table), self._outside(table)]
            rows = read_rows(table, design, x, self._scatter.names)
        arms = rows.arms([str(j) for j in range(x.shape[1])])
        outside = arms.means[:, -1] > threshold("penalised", "share")
        arms = arms.with_metrics(np.arange(x.shape[1] - 1))
        if control is None:
            result = self._predict_means(arms, cautions)
        else:
            tests = Experiments._of_arms(arms, find_controls(arms, control), None, cautions)
            result = predict_effects(self, tests, None, arms.metrics)
            outside = outside[np.array(tests._pairs)].any(axis=0)
        if not outside.any():
            return result
        terms = listing(compress(result.terms, outside))
        found = caution("penalised", "range", warn=True, terms=terms)
        room = Allowance.without_bound("penalised", "a curve beyond its range", outside)
        return with_findings(result, issue([found, room]))

    def _outside(self, table: Table) -> Mask:
        """The rows that lie beyond the past cells' units, where a curve is not known."""
        past, columns = self._cells.plain or self._cells.folded, self._scatter.columns[1:]
        means, x = past.means[:, columns], table.matrix(self._scatter.names[1:], "surrogates")
        reach = threshold("penalised", "reach") * np.sqrt(past.variances[:, columns])
        return self.curved & ((x < (means - reach).min(0)) | (x > (means + reach).max(0))).any(1)

    def _features(self, table: Table) -> Floats:
        surrogates = table.matrix(self._scatter.names[1:], "surrogates")
        return features_of(self._curve.feature_map, surrogates)

    def _predict_means(self, arms: Arms, earlier: list[Caution]) -> Estimate:
        curve, past, x = self._curve, self._scatter.arms, arms.means - self._curve.centre
        noise = arms.covariances / arms.count[:, None, None]
        own = noise @ curve.weights @ curve.weights, arms.freedom
        baselines = len(past.experiments) - 1 or self._scatter.degrees
        shared = np.array([curve.level_variance]), baselines
        record = prediction_record(self, x, own, shared, np.zeros(len(arms), int), curve.level)
        unknown = ", up to an unknown constant" * past.only_effects
        title = f"Predicted mean of {self.outcome!r}{unknown}"
        sample = f"{describe_cells(arms)}; bridge from {self.sample}"
        means = make_estimate(arms.terms(np.arange(len(arms))), record, title, sample)
        with collect(earlier) as cautions:
            if past.only_effects:
                issue(caution("no-level", "cells"))
            level = curve.level, curve.level_variance
            found = issue(self._check_strength(means, x, lambda i: noise[i], level))
        return with_findings(means, [*cautions, *found])

    def _weights_record(self) -> Inference:
        degrees = self._scatter.degrees
        return self._curve.inference(degrees) if self.curved else super()._weights_record()

    @cached_property
    def _line(self) -> NamedScatter | None:
        """Each experiment's other cells beside its first, if there are enough to fit a line."""
        arms, columns = self._scatter.arms, self._scatter.columns
        few = len(arms.experiments) < FEW_IN_A_GROUP + len(columns)
        if few or self.curved or K_CLASS[self.method].is_biased:
            return None
        first = np.unique(arms.experiment, return_index=True)[1][arms.experiment]
        others = np.flatnonzero(first != np.arange(len(arms)))
        line = NamedScatter.of_comparisons(arms, columns, others, first[others], by_size=True)
        return line if line.is_strong else None

    def _origin(self) -> tuple[Floats, float] | None:
        """A bridge's line runs through the origin, so a shared direct effect is an error in it."""
        if self._line is None or not self._line.shares_direct_effect:
            return None
        return 0 * self._line.centre, self._line.mean_direct_effect.values[0] ** 2

    def _direct_variance(self) -> float:
        return self._curve.direct_variance

    def _data_cautions(self) -> tuple[Caution, ...]:
        return self._cells.notes

    def refit(self, *, leave_out: Labels = (), **changes: object) -> "Bridge":
        """Fit the bridge again with other settings, or without some experiments.

        Parameters
        ----------
        leave_out : label or list of labels
            The experiments to leave out. If the fit had no experiment column, they are cells.
        **changes
            New values of `outcome`, `surrogates`, `method`, `model`, `stabilize` or `seed`. A
            bridge keeps no unit rows, so the model must be "linear" or "ridge".

        Returns
        -------
        Bridge
            The new fit. This one is unchanged.
        """
        cells, arms = self._cells, self._cells.folded
        if arms.experiments == [None]:
            arms = replace(arms, experiments=arms.labels, experiment=np.arange(len(arms)))
        kept = ~arms.in_experiments(leave_out, "leave_out")
        if not kept.any():
            raise DataError("That leaves no experiment. Name fewer in leave_out.")
        plain = None if cells.plain is None else cells.plain.take(kept)
        notes = (*cells.notes, *check_left_out(leave_out))
        cells = replace(cells, folded=cells.folded.take(kept), plain=plain, notes=notes)
        return fit_bridge(cells, None, errors.apply_changes(self._settings, changes))

    def _by_method(self) -> dict[str, "Bridge"]:
        fits, model = {}, self._settings["model"]
        for method in get_args(Method):
            # Fold means allow no ols, and many surrogates only ridge.
            with suppress(DataError), collect(quiet=True):
                fits[method] = self.refit(method=method, model="linear")
        return fits | {self.method if model == "linear" else model: self}

    def _linear_scatter(self) -> NamedScatter:
        if self.curved:
            raise DataError(
                "This needs a linear bridge, but this one is curved. Call refit(model='linear') "
                "first."
            )
        return self._scatter

    def _remarks(self) -> list[str]:
        if self._settings["model"] != "linear" or K_CLASS[self.method].is_biased:
            return []
        fits, term = self._by_method(), self.terms[0]
        biased = [method for method in _IN_FULL if method in fits]
        usual = [f"{in_brief(fits[method], term, self)} by {_IN_FULL[method]}" for method in biased]
        remark = f"Biased methods would give {term} a weight of {', and '.join(usual)}."
        return [remark, self.strength.conclusion]


def bridge(
    data: TableLike | Experiments,
    *,
    outcome: str,
    surrogates: Columns,
    cell: str | None = None,
    experiment: str | None = None,
    method: Method = "jive",
    folds: int | str | None = None,
    model: Model = "linear",
    stabilize: bool = True,
    count: str | None = None,
    seed: int = 0,
    unit: Cluster = None,
) -> Bridge:
    """Learn from many past experiments how the surrogates predict an effect on the outcome.

    A bridge is a function of the short-term measures (surrogates) whose mean in any randomised cell
    equals the outcome's mean. The cells serve as instruments. So it stays valid if the surrogates
    and the outcome are confounded, or if part of an effect bypasses the main surrogates but has a
    proxy among the others.

    Parameters
    ----------
    data : table, path or Experiments
        One row for each unit. With `count`, one row for each fold of a cell, holding that fold's
        means.
    outcome : str
        The column of the long-term outcome.
    surrogates : str or list of str
        The columns of the short-term measures, including any proxies.
    cell : str
        The column of the cell (arm) that each unit was randomised to. Leave it out if `data` is an
        `Experiments`.
    experiment : str, optional
        The column of the experiment. Cells are compared only within an experiment. Without it, all
        cells share one baseline.
    method : str
        "jive" (jackknife instrumental variables) subtracts each cell's own sampling noise. "liml"
        (limited-information maximum likelihood) subtracts noise that is pooled over cells. "2sls"
        (two-stage least squares) and "ols" (the plain surrogate index) are biased, and are there to
        compare with.
    folds : int or str, optional
        The number of folds in each cell, or their column. By default one unit is left out at a
        time. If rows with `count` are days or the like, name that column, so that a shock which the
        cells share is not taken for noise.
    model : str or transformer
        The form of the bridge: "linear"; "ridge", for many surrogates; a scikit-learn transformer
        that makes features; or "neural" or an `sk.Neural`. All but the first have a penalty, which
        is chosen by the cross-fold risk on held-out experiments.
    stabilize : bool
        If the experiments are weak, subtract only part of the noise, which lowers the weights'
        variance. A note says when this happens.
    count : str, optional
        The column of the number of units behind each row, if the rows are means of folds.
    seed : int
        The seed of the random numbers. The same seed gives the same result.
    unit : str or False, optional
        The column of what was randomised, such as the user or the store. Its rows are averaged. By
        default it is found from the table. False says that each row is a unit.

    Returns
    -------
    Bridge
        Its terms are the surrogates' weights. Its `effect` method predicts the outcome in new
        cells.

    References
    ----------
    Bibaut, Kallus, Ejdemyr and Zhao (2023), "Long-Term Causal Inference with Imperfect Surrogates
    using Many Weak Experiments, Proxies, and Cross-Fold Moments", https://arxiv.org/abs/2311.04657,
    sections 3 and 4. See docs/bridge.md.

    Examples
    --------
    >>> import surrokit as sk
    >>> units = sk.datasets.weak_cells(500, surrogates=2, strength=1).data
    >>> result = sk.bridge(units, outcome="outcome", surrogates=["s1", "s2"], cell="cell")
    >>> result.tidy()[["estimate", "std_error"]].round(2)
          estimate  std_error
    term
    s1        0.10       0.02
    s2       -0.07       0.02
    """
    names, seed = roles(outcome, surrogates), errors.whole_number("seed", seed, 0)
    settings = {
        "outcome": outcome,
        "surrogates": names[1:],
        "method": method,
        "model": model,
        "stabilize": stabilize,
        "seed": seed,
    }
    design = Design(cell, experiment, count, unit, folds)
    if not isinstance(data, Experiments):
        return fit_bridge(*read_cells(data, design, names, seed), settings)
    if given := [name for name, value in vars(design).items() if value is not None]:
        raise DataError(f"With sk.Experiments as data, leave out {listing(given)}.")
    data._require_known(data._arms.columns(names, "outcome or surrogates"), "A bridge")
    used = data._usable_comparisons(names)
    comparisons(used, used._arms.columns(names, "metrics")).refuse_picked(used._notes, "a bridge")
    used = used.select(metrics=names)
    cells = Cells(used._arms, used._arms, None, used._column, used._notes)
    return fit_bridge(cells, None, settings)


def fit_bridge(cells: Cells, rows: Rows | None, settings: dict[str, Any]) -> Bridge:
    """Fit a bridge on these cells. `rows` are the units', if they are at hand."""
    names = roles(settings["outcome"], settings["surrogates"])
    method = errors.one_of("method", settings["method"], get_args(Method))
    model = read_model(settings["model"])
    stabilize = errors.flag("stabilize", settings["stabilize"])
    scatter = _cell_scatter(cells, names, method, model)
    with collect(cells.notes) as earlier:
        curve, slopes, k = fit_curve(scatter, rows, method, model, stabilize, settings["seed"])
    kind = model if isinstance(model, str) else "curved"
    how, record = method if kind == "linear" else kind, curve.inference(scatter.degrees)
    fit = Bridge(
        terms=tuple(map(str, names[1:])),
        title=f"Bridge to {names[0]!r}: the weight of each surrogate ({how})",
        sample=describe_cells(scatter.arms),
        _inference=replace(record.combine(slopes), degrees=np.full(len(slopes), scatter.degrees)),
        outcome=names[0],
        method=method,
        k=k,
        _scatter=scatter,
        _cells=cells,
        _curve=curve,
        _settings=settings | {"surrogates": names[1:], "model": kind},
    )
    with collect(earlier) as cautions:
        if kind != "linear":
            issue(caution("penalised", "curve" if fit.curved else "ridge"))
        if not fit.curved:
            record = fit._inference.add(cautions)
            room = check_weights(scatter, k, method, record, cells.cell is not None)
            fit = with_findings(fit, issue([*room, *_check_line(fit, record)]))
        found = issue(fit._check_strength(fit, slopes))
    return with_findings(fit, [*cautions, *found])


def _check_line(fit: Bridge, record: Inference) -> Findings:
    """Allow for missing losers, and for the move to a line that need not run through the origin."""
    if (line := fit._line) is None:
        return
    yield from allow_for_losers(line, regress, record)
    if line.shares_direct_effect:
        move = regress(line.total - line.noise) - record.values
        yield caution("shared-direct-effect", "bridge", size=abs(line.mean_direct_effect.values[0]))
        yield Allowance.of("shared-direct-effect", "a direct effect that all tests share", move)


def _cell_scatter(cells: Cells, names: list[str], method: str, model: Model) -> NamedScatter:
    if model != "linear" and method != "jive":
        raise DataError(
            f"Only a linear model can use method={method!r}. Other models are fitted by the "
            "cross-fold risk, so leave method out."
        )
    if K_CLASS[method].on_units and cells.plain is None:
        raise DataError(
            "method='ols' needs unit rows, because fold means do not show how the units vary."
        )
    if K_CLASS[method].on_units:
        cells.folded.require_counts("method='ols'")
    arms = cells.folded if method == "jive" or cells.plain is None else cells.plain
    if arms.source is not None and model not in ("linear", "ridge"):
        raise DataError(
            "Several experiments list the same control. For a curved bridge, list its rows once, "
            "with all the cells that it serves under one experiment label."
        )
    arms = arms.merge_controls()
    scatter = NamedScatter.of_cells(arms, arms.columns(names, "outcome or surrogates"))
    if not scatter.freedom:
        raise DataError(
            "There is nothing to compare: every experiment has a single cell. cell must be the "
            "column that tells the arms of an experiment apart."
        )
    if model == "linear":
        require_identified(scatter, method, describe_cells(arms), stabilize=True)
    return scatter
