"""`sw.Planner`: the size and budget of a future trial, from a pilot."""

from collections.abc import Mapping
from typing import Any

import altair as alt
import ipywidgets as widgets
import numpy as np
import pandas as pd
import traitlets

import surrokit as sk
from surrokit.charts import style
from surrokit.charts.words import format_column, term_words
from surrokit_widgets.pieces import Amount, LiveChart, table
from surrokit_widgets.source import arguments, name_of, round_significant
from surrokit_widgets.view import View, label, paragraph, row

_SIZES, _BUDGET = "I choose the sizes", "I have a budget"
_DESIGNS = {
    "pooled": ("Images and a survey", style.OURS),
    "remote": ("Images and outside labels", style.PURPLE),
    "survey alone": ("A survey alone", style.BENCHMARK),
}
_WORDS = {
    "effect": "Effect to detect",
    "treated": "Share treated",
    "units": "Units",
    "clusters": "Clusters",
    "labels": "Labelled units",
    "budget": "Budget",
}
# Only a start for the user's own.
_PRICES = {"label": 40.0, "unit": 5.0, "image": 0.0, "cluster": 500.0}
_POWER, _STEPS = 0.8, 25


class Planner(View):
    """How precise a future trial would be, with images and without, and how to split a budget.

    Parameters
    ----------
    pilot_result : RemoteEffect
        A fit of `remote_effect` with the signal and the outcome that the trial will have.

    Attributes
    ----------
    result : Plan
        What `sk.plan` gives for the settings in view.
    selection : dict
        Those settings, as arguments of `sk.plan`. They are `effect` and `treated`, and then either
        `units`, `labels` and `clusters` (if the pilot has any), or `budget` and `costs`. If you set
        only some of them, the rest stay as they are.
    code : str
        The call of `sk.plan` that gives `result`.
    error : str
        The message of the last change, if it failed. Otherwise it is empty.

    References
    ----------
    docs/planning.md describes the designs.

    Examples
    --------
    >>> import surrokit as sk
    >>> import surrokit_widgets as sw
    >>> trial = sk.datasets.remote_trial()
    >>> roles = {"treatment": "treatment", "outcome": "outcome"}
    >>> pilot = sk.remote_effect(trial.data, **roles, rsv=trial.rsv)
    >>> planner = sw.Planner(pilot)
    >>> planner.selection = {"units": 10_000, "labels": 1000, "effect": 0.05, "treated": 0.5}
    >>> planner.result.tidy()["power"].round(2).tolist()
    [0.98, 0.97, 0.37]
    >>> planner.close()
    """

    selection: Any = traitlets.Dict()

    def __init__(self, pilot_result: sk.RemoteEffect) -> None:
        with sk.monitor(warning=lambda _: None):  # it refuses what cannot be planned from
            start = sk.plan(pilot_result, treated=0.5).tidy().set_index("design").loc["remote"]
        super().__init__(pilot_result)
        self._sizes = [name for name in ("units", "clusters", "labels") if name in start]
        self._amounts = _amounts(start, abs(pilot_result.tidy()["estimate"].iloc[0]), self._sizes)
        self._prices = {
            name: widgets.BoundedFloatText(price, max=1e15, step=None, layout={"width": "80px"})
            for name, price in _PRICES.items()
            if name != "cluster" or "clusters" in start
        }
        mode = widgets.ToggleButtons(options=[_SIZES, _BUDGET], style={"button_width": "160px"})
        self.controls: dict[str, Any] = {"mode": mode} | self._prices
        self.controls |= {name: amount.box for name, amount in self._amounts.items()}
        self.charts = {"power": LiveChart()}
        self._curve: tuple[object, pd.DataFrame, bool] = None, pd.DataFrame(), False
        self._table, self._conclusion = widgets.HTML(), widgets.HTML()
        self._arrange()
        for control in self.controls.values():
            self._on(control, "value", self._plan)
        self._on(self, "selection", self._select)
        self._good: dict[str, Any] = {}
        with self._reacting():
            self._plan()

    def _arrange(self) -> None:
        def grid(cells: list[widgets.Widget], columns: str) -> widgets.GridBox:
            layout = {"grid_template_columns": columns, "align_items": "center"}
            return widgets.GridBox(cells, layout=layout)

        def amounts(*names: str) -> widgets.GridBox:
            cells = [part for n in names for part in (label(_WORDS[n]), self._amounts[n])]
            return grid(cells, "120px auto")

        prices = [
            x for name, box in self._prices.items() for x in (label(f"Price per {name}"), box)
        ]
        hint = widgets.HTML(paragraph("These prices are examples. Type your own."))
        self._panels = {
            _SIZES: amounts(*self._sizes),
            _BUDGET: widgets.VBox([amounts("budget"), grid(prices, "120px 90px 120px 90px"), hint]),
        }
        parts = [self.controls["mode"], amounts("effect", "treated"), *self._panels.values()]
        controls = widgets.VBox(parts, layout={"width": "425px"})
        self._lay_out([row(controls, self.charts["power"])], self._table, self._conclusion)

    def _select(self) -> None:
        given, self.selection = dict(self.selection), self._good
        costs = given.pop("costs", {})
        for names, known in ((given, self._amounts), (costs, self._prices)):
            if unknown := [name for name in names if name not in known]:
                raise sk.DataError(f"The planner has no {unknown[0]!r}. It has {list(known)}.")
        mode = self.controls["mode"].value
        if {*given} & {*self._sizes}:
            if "budget" in given or costs:
                raise sk.DataError("The planner takes sizes or a budget. sk.plan takes both.")
            mode = _SIZES
        elif "budget" in given or costs:
            mode = _BUDGET
        if odd := [
            v for v in (given | costs).values() if not isinstance(v, int | float | np.number)
        ]:
            raise sk.DataError(f"The planner takes one number for each; got {odd[0]!r}.")
        # A control would round or clip what sk.plan refuses.
        asked = self._read(mode) | given
        sk.plan(self._first, **asked | ({"costs": asked["costs"] | costs} if costs else {}))
        for name, value in (given | costs | {"mode": mode}).items():
            self.controls[name].value = value
        self._plan()

    def _read(self, mode: str) -> dict[str, Any]:
        names = ["effect", "treated", *(self._sizes if mode == _SIZES else ["budget"])]
        costs = {"costs": {name: box.value for name, box in self._prices.items()}}
        return {name: self.controls[name].value for name in names} | (
            costs if mode == _BUDGET else {}
        )

    def _plan(self) -> None:
        mode = self.controls["mode"].value
        for name, panel in self._panels.items():
            panel.layout.display = None if name == mode else "none"
        asked = self._read(mode)
        plan = sk.plan(self._first, **asked)
        self.selection = self._good = asked
        self.result, designs = plan, plan.tidy()
        effect = term_words(self._first)[self._first.terms[0]]
        notes = "".join(paragraph(note, "caution") for note in plan.notes)
        self._describe(f"Plan a trial. {effect}", f"The pilot: {self._first.sample}", notes)
        self._table.value = _designs(designs)
        self._conclusion.value = paragraph(plan.conclusion, "answer roomy")
        self.charts["power"].draw(self._power(asked, designs))

    def _power(self, asked: dict[str, Any], designs: pd.DataFrame) -> style.Sketch:
        """Curves against the labels. A budget gives each design its own sizes, so it has none."""
        if "budget" in asked:
            rows = _in_words(designs)
            return style.Sketch(
                _bars, (), {"chosen": rows.assign(text=rows["power"].map(_percent))}
            )
        others = {name: value for name, value in asked.items() if name != "labels"}
        limits = self._amounts["labels"].limits
        if self._curve[0] != others:
            labels = sorted({*np.geomspace(*limits, _STEPS).astype(int).tolist(), asked["units"]})
            plan = sk.plan(self._first, **others, labels=labels)
            optimistic = any("too optimistic" in note for note in plan.notes)
            self._curve = others, _in_words(plan.tidy()), optimistic
        limits = min(limits[0], asked["labels"]), max(limits[1], asked["labels"])
        frames = {"curves": self._curve[1], "chosen": _in_words(designs)}
        return style.Sketch(_curves, (limits, self._curve[2]), frames)

    def _code(self) -> list[str]:
        return [f"plan = sk.plan({name_of(self._first)}, {arguments(self.selection)})"]


def _amounts(start: pd.Series, estimate: float, sizes: list[str]) -> dict[str, Amount]:
    """Around the pilot's own. The effect starts as the smallest that the pilot could detect, since
    its estimate is noisy."""
    effect = round_significant(
        start.smallest_effect if np.isfinite(start.smallest_effect) else estimate, 2
    )
    cost = sum(_PRICES[name[:-1]] * start[name] for name in sizes)
    return {
        "effect": Amount(effect, effect / 10, effect * 5),
        "treated": Amount(0.5, 0.05, 0.95, ratio=False),
        **{n: Amount(int(start[n]), max(start[n] / 20, 10), start[n] * 20) for n in sizes},
        "budget": Amount(round_significant(cost, 2), cost / 10, cost * 20),
    }


def _percent(share: float) -> str:
    return ">99%" if share > 0.99 else f"{share:.0%}"


def _designs(designs: pd.DataFrame) -> str:
    """The plan's table, with the most precise design in bold, and why any is missing."""
    counts = designs.filter(["units", "clusters", "labels", "cost"])
    cells = counts.map("{:,.0f}".format).rename(columns=str.capitalize)
    cells["Standard error"] = format_column(designs["std_error"], designs["std_error"])
    cells["Power"] = designs["power"].map(_percent)
    smallest = format_column(designs["smallest_effect"], designs["std_error"])
    cells[f"Effect with {_POWER:.0%} power"] = smallest
    cells.index = pd.Index(_in_words(designs)["design"], name="Design (most precise in bold)")
    errors = designs["std_error"].to_numpy()
    markup = table(cells, cells.index[errors.argmin()] if np.isfinite(errors).any() else None)
    if len(designs) == len(_DESIGNS):
        return markup
    if "cost" in designs:
        return markup + paragraph("The budget is too small for the other designs.")
    return markup + paragraph("A survey of the trial cannot have more labels than there are units.")


def _in_words(designs: pd.DataFrame) -> pd.DataFrame:
    return designs[["labels", "power"]].assign(design=[_DESIGNS[d][0] for d in designs["design"]])


def _power_axis() -> dict[str, Any]:
    axis = alt.Axis(format="%", tickCount=5)
    return {
        "shorthand": "power:Q",
        "title": "Power",
        "scale": style.fixed_scale((0, 1)),
        "axis": axis,
    }


def _target() -> alt.Chart:
    return alt.Chart({"values": [{"power": _POWER}]}).mark_rule(strokeDash=[5, 4])


def _curves(data: Mapping[str, style.Data], limits: style.Range, hopeful: bool) -> Any:
    scale = alt.Scale(type="log", domain=limits, nice=False)
    ticks = [step * 10**power for power in range(1, 9) for step in (1, 3)]
    axis = alt.Axis(values=[tick for tick in ticks if limits[0] <= tick <= limits[1]], format=",")
    x = alt.X("labels:Q", title="Labels (units whose outcome is measured)", scale=scale, axis=axis)
    y, colour = alt.Y(**_power_axis()), style.colours("design", dict(_DESIGNS.values()))
    colour = colour.legend(title=None, symbolType="circle")
    lines = alt.Chart(data["curves"]).mark_line(clip=True).encode(x, y, colour)
    dots = alt.Chart(data["chosen"]).mark_circle(size=90, opacity=1).encode(x, y, colour)
    reading = f"Dots are your plan. The dashed line is {_POWER:.0%}."
    reading += " With fewer labels than the pilot had, images do worse than is drawn." * hopeful
    title = style.title("The chance of detecting the effect", reading, 420)
    return alt.layer(_target().encode(y), lines, dots, width=380, height=170, title=title)


def _bars(data: Mapping[str, style.Data]) -> Any:
    palette, x = dict(_DESIGNS.values()), alt.X(**_power_axis())
    y = alt.Y("design:N", title=None, scale=alt.Scale(domain=list(palette), padding=0.35))
    base = alt.Chart(data["chosen"]).encode(x, y.axis(labelLimit=200))
    bars = base.mark_bar().encode(color=style.colours("design", palette, legend=False))
    numbers = base.mark_text(align="right", dx=40).encode(x=alt.XValue("width"), text="text:N")
    reading = f"Each design spends the budget as well as it can. The dashed line is {_POWER:.0%}."
    title = style.title("The chance of detecting the effect", reading)
    return alt.layer(bars, _target().encode(x), numbers, width=250, height=150, title=title)
