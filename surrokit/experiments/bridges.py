"""A bridge function: surrogates to outcome, with past experiments as instruments."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from surrokit.core.errors import (
    DataError,
    Notes,
    changed,
    flag,
    listing,
    one_of,
    warn,
    whole_number,
)
from surrokit.core.estimate import Estimate, Factored, estimate_fields, in_brief, new_estimate
from surrokit.core.table import Table
from surrokit.core.types import Columns, Floats
from surrokit.experiments import fitting, index, predictions
from surrokit.experiments.arms import Arms
from surrokit.experiments.cells import Rows, read_rows
from surrokit.experiments.covariance import EffectCovariance, covariance_of
from surrokit.experiments.curves import Curve, mean_slopes
from surrokit.experiments.experiments import Experiments, exploratory
from surrokit.experiments.shocks import without_shared_shocks
from surrokit.experiments.summaries import find_controls
from surrokit.experiments.system import System, of_cells

METHODS = ("ols", "2sls", "liml", "jive")
_NO_LEVELS = "The bridge was fitted on effects alone, so it does not know the outcome's level."


@dataclass(frozen=True, eq=False)
class Cells:
    """`folded` measures noise as the user asked. `plain` has the units' own covariances, which
    fold means do not reveal."""

    folded: Arms
    plain: Arms | None
    cell: str | None
    experiment: str | None
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Bridge(index.Index):
    """The weight of each surrogate; for a curved bridge, its mean slope."""

    _cells: Cells
    _curve: Curve
    _settings: dict[str, Any]

    @cached_property
    def covariance(self) -> EffectCovariance:
        return covariance_of(self._system, "jackknife", None, Notes(quiet=True))

    @property
    def curved(self) -> bool:
        return self._curve.feature_map is not None

    def predict(self, data: Any) -> Floats:
        """h(S) for each row: a stand-in outcome whose cell means are the outcome's."""
        curve = self._curve
        if self._system.arms.only_effects:
            warn(f"{_NO_LEVELS} Only differences between these predictions mean anything.")
        features = curve.features(Table(data).matrix(self._system.names[1:], "surrogates"))
        return curve.level + (features - curve.centre) @ curve.weights

    def effect(
        self,
        new: Any,
        *,
        cell: str | None = None,
        control: Any = None,
        experiment: str | None = None,
        count: str | None = None,
        units_per_arm: float | None = None,
    ) -> Estimate:
        """The outcome in new cells, from their surrogates: each cell's mean, or with `control`
        (a cell's label) the others' contrasts with it.

        `new` has one row per unit, or per fold with `count`. `cell` and `experiment` default to
        the columns that the bridge was fitted with, where `new` has them. A linear bridge also
        takes what `ProxyMetric.effect` does.
        """
        curve, names = self._curve, self._system.names[1:]
        if curve.feature_map is not None and (
            count or isinstance(new, Experiments | Mapping | pd.Series)
        ):
            raise DataError("A curved bridge needs the new cells' unit rows, not their means.")
        if isinstance(new, Mapping | pd.Series):
            variance = curve.weights @ self._system.unit_noise()[1:, 1:] @ curve.weights
            contrasts = predictions.typed_contrast(new, names, variance, units_per_arm)
        elif isinstance(new, Experiments):
            contrasts = predictions.contrasts_of(new, names, curve.weights)
        else:
            table = Table(new, "new")
            if control is not None and cell is None and self._cells.cell not in table.names:
                raise DataError(
                    "To compare with a control, pass cell: the column of new that holds the arms."
                )
            arms = self._new_cells(table, cell, experiment, count)
            if control is None:
                return self._means(arms)
            new = Experiments._complete(arms, find_controls(arms, control))
            if arms.experiments == [None]:
                new = replace(new, notes=_pooled(table, self._cells.experiment))
            contrasts = predictions.contrasts_of(new, arms.metrics, curve.weights)
        return predictions.predicted_effect(
            contrasts, self, curve.weights, curve.vcov, self.outcome, curve.direct_variance
        )

    def _new_cells(
        self, table: Table, cell: str | None, experiment: str | None, count: str | None
    ) -> Arms:
        # A fit on summaries has no defaults, and knows their column only to warn of pooling.
        tests = self._cells.experiment if self._cells.cell is not None else None
        cell, experiment = (
            given if given is not None else fitted if fitted in table.names else None
            for given, fitted in ((cell, self._cells.cell), (experiment, tests))
        )
        features = self._curve.features(table.matrix(self._system.names[1:], "surrogates"))
        rows = read_rows(table, cell, experiment, features, count)
        return rows.arms([str(j) for j in range(features.shape[1])])

    def _means(self, arms: Arms) -> Estimate:
        curve, shift = self._curve, arms.means - self._curve.centre
        own = arms.covariances @ curve.weights @ curve.weights / arms.count
        vcov = Factored(
            shift, curve.vcov, own, np.zeros(len(arms), int), np.array([curve.level_variance])
        )
        notes, past = Notes(self.notes), self._system.arms
        if past.only_effects:
            notes.warn(f"{_NO_LEVELS} Only the cells' differences mean anything: pass control.")
        baselines = len(past.experiments) - 1 or self._degrees[0]
        return new_estimate(
            predictions.arm_names(arms, np.arange(len(arms))),
            curve.level + shift @ curve.weights,
            vcov,
            predictions.degrees_of(vcov, self._degrees[0], arms.freedom, baselines),
            f"Predicted mean of {self.outcome!r}"
            + ", less an unknown constant" * past.only_effects,
            f"{fitting.describe(arms)}; bridge from {self.sample}",
            notes,
        )

    def refit(self, *, leave_out: Any = (), **changes: Any) -> "Bridge":
        """Without an experiment column, `leave_out` names cells. A curved bridge keeps no unit
        rows, so it can only be refitted as model="linear" or "ridge"."""
        cells = self._cells
        arms = cells.folded
        if arms.experiments == [None]:
            arms = replace(arms, experiments=arms.labels, experiment=np.arange(len(arms)))
        kept = ~arms.in_experiments(leave_out, "leave_out")
        if not kept.any():
            raise DataError("That leaves no experiment.")
        plain = None if cells.plain is None else cells.plain.take(kept)
        notes = (*cells.notes, *exploratory(leave_out))
        cells = Cells(cells.folded.take(kept), plain, cells.cell, cells.experiment, notes)
        return _fit(cells, None, changed(self._settings, changes), Notes())

    def _by_method(self) -> dict[str, "Bridge"]:
        fits = {}
        for method in METHODS:
            with suppress(DataError):  # fold means allow no ols, and many surrogates only ridge
                settings = self._settings | {"method": method, "model": "linear"}
                fits[method] = _fit(self._cells, None, settings, Notes(quiet=True))
        model = self._settings["model"]
        return fits | {self.method if model == "linear" else model: self}

    def _linear_system(self) -> System:
        if self._curve.feature_map is not None:
            raise DataError("This is defined for linear bridges. Call refit(model='linear') first.")
        return self._system

    def _remarks(self) -> list[str]:
        if self._settings["model"] != "linear" or self.method in ("ols", "2sls"):
            return []
        fits, term = self._by_method(), self.terms[0]
        usual = [
            f"{method} {in_brief(fits[method], term)}"
            for method in ("ols", "2sls")
            if method in fits
        ]
        return [
            f"The biased methods would give {term} these weights: {'; '.join(usual)}.",
            self.strength.conclusion,
        ]


def _pooled(table: Table, column: str | None) -> tuple[str, ...]:
    notes = Notes()
    if (
        column is not None
        and column in table.names
        and table.raw(column, "experiment").nunique() > 1
    ):
        notes.warn(
            f"The new rows have several values of {column!r}, but are pooled as one test. If those "
            f"are tests with their own controls, this is biased: pass experiment={column!r}."
        )
    return tuple(notes)


def bridge(
    data: Any,
    *,
    outcome: str,
    surrogates: Columns,
    cell: str | None = None,
    experiment: str | None = None,
    method: str = "jive",
    folds: int | str | None = None,
    model: Any = "linear",
    stabilize: bool = True,
    count: str | None = None,
    seed: int = 0,
) -> Bridge:
    """A function of the surrogates whose mean in any cell is the outcome's, even where the two are
    confounded, or an effect leaks past the surrogates but has a proxy among them.

    After Bibaut, Kallus, Ejdemyr and Zhao.

    Parameters
    ----------
    data : table or sk.Experiments
        One row per unit; or with `count`, per fold of a cell, holding that fold's means.
    cell : str
        The randomised cell (arm).
    experiment : str
        Cells are compared only within an experiment. Without it, all share one baseline.
    method : str
        "jive" subtracts the noise within cells. "liml" does so for pooled noise. "2sls" and "ols"
        (the plain surrogate index) are biased, and are there to compare with.
    folds : int or str
        The number of folds in each cell, or their column. By default one unit is left out at a
        time. If rows with `count` are days or the like, name that column, so that a shock which
        the cells share is not taken for noise.
    model : str or transformer
        "linear"; "ridge", for many surrogates; a scikit-learn feature map; "neural" or an
        `sk.Neural`. All but the first are tuned by the cross-fold risk on held-out experiments.
    stabilize : bool
        Where experiments are weak, subtract less than all of the noise, and say so.
    count : str
        The number of units behind each row, for fold-level aggregates.
    """
    names, seed = index.roles(outcome, surrogates), whole_number("seed", seed, 0)
    settings = {
        "outcome": outcome,
        "surrogates": names[1:],
        "method": method,
        "model": model,
        "stabilize": stabilize,
        "seed": seed,
    }
    if isinstance(data, Experiments):
        extra = {"cell": cell, "experiment": experiment, "folds": folds, "count": count}
        if given := [name for name, value in extra.items() if value is not None]:
            raise DataError(f"With sk.Experiments as data, leave out {listing(given)}.")
        data._require_known(data._arms.columns(names, "outcome or surrogates"), "A bridge")
        arms = data.select(metrics=names)._arms
        return _fit(Cells(arms, arms, None, data._column, data.notes), None, settings, Notes())
    table = Table(data)
    if cell is None:
        raise DataError("cell must name the column that says which cell a unit was randomised to.")
    values = np.column_stack(
        [table.numbers(outcome, "outcome"), table.matrix(names[1:], "surrogates")]
    )
    rows = read_rows(table, cell, experiment, values, count, folds, seed)
    folded, notes = rows.arms(names), Notes()
    if isinstance(folds, str):
        folded = without_shared_shocks(rows, folded, notes)
    plain = (
        None if count is not None else folded if folds is None else rows.arms(names, folded=False)
    )
    cells = Cells(folded, plain, cell, experiment, tuple(notes))
    return _fit(cells, rows if count is None else None, settings, Notes())


def _fit(cells: Cells, rows: Rows | None, settings: dict[str, Any], notes: Notes) -> Bridge:
    names = index.roles(settings["outcome"], settings["surrogates"])
    if settings["model"] == "curved":
        raise DataError(
            "A curved bridge keeps no unit rows. Refit it with model='linear' or 'ridge'."
        )
    method, model = (
        one_of("method", settings["method"], METHODS),
        fitting.check_model(settings["model"]),
    )
    stabilize, seed = flag("stabilize", settings["stabilize"]), settings["seed"]
    if model != "linear" and method != "jive":
        raise DataError(
            f"Only a linear model has method={method!r}; the others use the cross-fold risk."
        )
    arms = cells.folded if method == "jive" or cells.plain is None else cells.plain
    if method == "ols" and cells.plain is None:
        raise DataError("method='ols' needs unit rows: fold means hide how units vary.")
    system = of_cells(arms, arms.columns(names, "outcome or surrogates"))
    notes.extend(cells.notes)
    if not system.freedom:
        raise DataError(
            "There is nothing to compare: every experiment has a single cell. cell must tell the "
            "arms of an experiment apart."
        )
    if isinstance(model, str):
        curve, k = fitting.linear_curve(system, model, method, stabilize, seed, notes)
        slopes: Floats = np.eye(len(names) - 1)
    elif rows is None:
        raise DataError(
            "A curved bridge needs unit rows. From summaries, use model='linear' or 'ridge'."
        )
    else:
        curve, k = fitting.curved(rows, system, model, seed, notes), 1.0
        slopes, model = mean_slopes(curve.feature_map, rows.values[:, 1:]), "curved"
    how = method if model == "linear" else model
    title = f"Bridge to {names[0]!r}: the weight of each surrogate ({how})"
    values, vcov = slopes @ curve.weights, slopes @ curve.vcov @ slopes.T
    estimate = new_estimate(
        map(str, names[1:]), values, vcov, system.degrees, title, fitting.describe(arms), notes
    )
    return Bridge(
        **estimate_fields(estimate),
        outcome=names[0],
        method=method,
        k=k,
        _system=system,
        _cells=cells,
        _curve=curve,
        _settings=settings | {"surrogates": names[1:], "model": model},
    )
