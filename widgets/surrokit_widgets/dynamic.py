"""The view of dynamic effects."""

from typing import Any

import ipywidgets as widgets
import traitlets

import surrokit as sk
from surrokit.charts import dynamic, style
from surrokit.charts.intervals import Options
from surrokit_widgets.pieces import LiveChart, scroll_box, tabs
from surrokit_widgets.schedule import ScheduleEditor
from surrokit_widgets.source import literal, name_of
from surrokit_widgets.view import View, commentary, labelled, row


class DynamicView(View):
    """Each period's effect on later outcomes, and the value of a schedule of treatments.

    Parameters
    ----------
    result : DynamicEffects
        The fit to show.

    Attributes
    ----------
    selection : tuple
        The treatment and the period whose curves are drawn. It can be set.
    schedule : dict
        For each treatment, its value in each period. It can be set.
    policy : Estimate
        The mean outcome under that schedule, beside that of never treating.
    subgroup : str or None
        The heterogeneity variable by which the effects are split. It can be set.
    code : str
        Python that reproduces what is shown.
    error : str
        The message of the last change, if it failed. Otherwise it is empty.

    References
    ----------
    docs/views.md describes the view.

    Examples
    --------
    >>> import surrokit as sk
    >>> import surrokit_widgets as sw
    >>> panel = sk.datasets.dynamic_panel()
    >>> roles = {"unit": "unit", "time": "period", "treatments": "treatment", "outcome": "outcome"}
    >>> view = sw.DynamicView(sk.dynamic_effects(panel.data, **roles, covariates=panel.covariates))
    >>> view.schedule = {"treatment": [1, 1, 0, 0]}
    >>> view.policy.terms
    ('value', 'baseline', 'difference')
    >>> view.close()
    """

    selection: Any = traitlets.Tuple()
    schedule: Any = traitlets.Dict()
    subgroup: Any = traitlets.Any()
    policy: Any = traitlets.Any()

    def __init__(self, result: sk.DynamicEffects) -> None:
        super().__init__(result, sk.DynamicEffects)
        self._editor = editor = ScheduleEditor(result)
        names = "table", "response", "cumulative", "subgroups"
        self.charts = {name: LiveChart() for name in names} | {"policy": editor.chart}
        self.selection = result.treatments[0], result.periods[0]
        self.schedule = editor.read()
        self.subgroup = next(iter(result.heterogeneity), None)
        split = widgets.Dropdown(
            options=[(str(n), n) for n in result.heterogeneity], layout={"width": "160px"}
        )
        self.controls: dict[Any, Any] = editor.controls | {"subgroup": split}
        self._tables: list[Any] = []
        self._describe(result.title, result.sample, commentary(result))
        curves = widgets.VBox([self.charts["response"], self.charts["cumulative"]])
        pages = {"Effects": scroll_box(row(self.charts["table"], curves)), "Try a schedule": editor}
        if result.heterogeneity:
            choice = [labelled("Split by", split)] if len(result.heterogeneity) > 1 else []
            pages["Subgroups"] = scroll_box(*choice, self.charts["subgroups"])
        self._tabs = tabs(pages)
        self._lay_out([], self._tabs)

        self._on(self, "selection", self._draw_curves)
        self._on(self, "schedule", self._value)
        self._on(self, "subgroup", self._draw_subgroups)
        self._on(self.charts["table"], "selection", self._click)
        self._on(split, "value", self._split)
        for control in editor.controls.values():
            self._on(control, "value", self._edit)
        with self._reacting():
            self._draw()

    def _draw(self) -> None:
        try:
            self._cells = dynamic.table_cells(self.result)
        except sk.DataError:  # the outcome was measured once, at the end
            self.charts["table"].draw(dynamic.effects(self.result, Options(width=360)))
            self.charts["cumulative"].draw(dynamic.cumulative(self.result, Options(width=360)))
        else:
            self._tables = [self.result.by_outcome(cumulative=c).tidy() for c in (False, True)]
            self._draw_curves()
        self._draw_subgroups()
        self._value()

    def _click(self) -> None:
        if cell := self.charts["table"].selection.get("cell"):
            self.selection = cell["panel"][0], self.result.periods[cell["t"][0]]
            self._draw_curves()

    def _draw_curves(self) -> None:
        """Every row of a treatment is drawn on the same axes, so that rows can be compared."""
        (treatment, period), periods = self.selection, self.result.periods
        if treatment not in self.result.treatments or period not in periods:
            raise sk.DataError(
                f"selection must be a (treatment, period) of this fit; got {self.selection!r}."
            )
        if not self._tables:
            return
        chosen = (self._cells["panel"] == treatment) & (self._cells["t"] == periods.index(period))
        self.charts["table"].draw(dynamic.heat_map(self._cells.assign(chosen=chosen), 300))
        what = f"{treatment} in period {dynamic.period_name(period)}"
        panels = {
            "response": (f"Response to {what}", "The band is the 95% interval.", "Effect"),
            "cumulative": ("The same, added up", "", "Cumulative effect"),
        }
        names = [dynamic.period_name(each) for each in periods]
        for (name, (title, reading, up)), table in zip(panels.items(), self._tables, strict=True):
            own = table[table["treatment"] == treatment]
            limits = style.reach(own[["estimate", "conf_low", "conf_high"]], margin=0.04)
            points = dynamic.curve_rows(own[own["period"] == period], "outcome_period", "dynamic")
            texts = title, reading, f"Period of {self.result.outcome}", up
            options = Options(width=320, height=100, limits=limits)
            self.charts[name].draw(
                dynamic.curves(points, {"dynamic": style.OURS}, texts, options, names)
            )

    def _split(self) -> None:
        self.subgroup = self.controls["subgroup"].value
        self._draw_subgroups()

    def _draw_subgroups(self) -> None:
        if self.subgroup is not None:
            options = Options(width=620, height=220)
            self.charts["subgroups"].draw(dynamic.subgroups(self.result, options, self.subgroup))
            self.controls["subgroup"].value = self.subgroup

    def _edit(self) -> None:
        self.schedule = self._editor.read()
        self._value()

    def _value(self) -> None:
        self.policy = self.result.policy_value(self.schedule, baseline=0)
        self._editor.show(self.schedule, self.policy)

    def _code(self) -> list[str]:
        lines = [
            f"shown = {name_of(self._first)}",
            f"policy = shown.policy_value({literal(self.schedule)}, baseline=0)",
        ]
        if self._tables:
            treatment, period = map(literal, self.selection)
            lines += [
                "table = shown.by_outcome().tidy()",
                f"response = table[(table.treatment == {treatment}) & (table.period == {period})]",
            ]
        if self.subgroup is not None:
            lines.append(f"subgroups = shown.by_subgroup({literal(self.subgroup)})")
        return lines
