"""Setting each period's treatment, to see what that schedule is worth."""

from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any

import ipywidgets as widgets
import numpy as np

import surrokit as sk
from surrokit.charts import dynamic, style
from surrokit.charts.intervals import Options, interval_sketch
from surrokit.charts.words import in_brief
from surrokit_widgets.pieces import LiveChart, scroll_box
from surrokit_widgets.source import round_significant
from surrokit_widgets.view import commentary, label, paragraph, row


class ScheduleEditor(widgets.VBox):
    """`controls` has one for each (treatment, position of the period)."""

    def __init__(self, result: sk.DynamicEffects) -> None:
        self._result, self._choices = result, dynamic.treatment_choices(result)
        self._periods = range(len(result.periods))
        self.controls: dict[Any, Any] = {
            (name, t): _control(allowed, "210px" if len(self._choices) == 1 else "155px")
            for name, allowed in self._choices.items()
            for t in self._periods
        }
        self.chart, self._summary = LiveChart(), widgets.HTML(layout={"max_width": "460px"})
        cells = [label(str(text)) for text in ("Period", *self._choices)]
        for t, period in enumerate(result.periods):
            cells.append(label(dynamic.period_name(period)))
            cells += [self.controls[name, t] for name in self._choices]
        grid = {
            "grid_template_columns": f"auto repeat({len(self._choices)}, auto)",
            "grid_gap": "0 10px",
            "align_items": "center",
        }
        editor = scroll_box(widgets.GridBox(cells, layout=grid), height="340px")
        editor.layout.max_width = "410px"
        reading = (
            "Set each period's treatment. The value is the mean outcome had every unit followed it."
        )
        answer = scroll_box(self.chart, self._summary, height="340px")
        super().__init__([widgets.HTML(paragraph(reading)), row(editor, answer)])

    def read(self) -> dict[str, list[Any]]:
        return {
            name: [_value_of(self.controls[name, t]) for t in self._periods]
            for name in self._choices
        }

    def show(self, schedule: Mapping[str, Any], policy: sk.Estimate) -> None:
        for name, values in schedule.items():
            for t in self._periods:
                self.controls[name, t].value = list(values)[t] if np.ndim(values) else values
        table = policy.tidy()
        methods = {
            "This schedule": (table.loc[["value"]], style.OURS),
            "Never treating": (table.loc[["baseline"]].set_axis(["value"]), style.GREY),
            "As observed": (self._observed, style.BENCHMARK),
        }
        options = Options(width=300, limits=self._limits)
        texts = "The schedule's value", options.reading, f"Mean {self._result.outcome}"
        self.chart.draw(interval_sketch(methods, ["value"], *texts, options))
        text = "Set a treatment in some period to see what it gains."
        if table.at["difference", "estimate"]:
            text = f"Gain over never treating: {in_brief(policy, 'difference')}."
        self._summary.value = paragraph(text, "answer") + commentary(policy, self._result.codes)

    @cached_property
    def _observed(self) -> Any:
        return self._result.policy_value("observed").tidy()

    @cached_property
    def _limits(self) -> style.Range:
        """From the worst schedule to the best. Sliders that go both ways are seldom all at their
        ends, so they count half way, and leave the intervals large enough to see."""
        effects, never = self._result.tidy(), self._result.policy_value(0).tidy()
        reach = np.zeros(2)
        for name, effect in effects[["treatment", "estimate"]].dropna().to_numpy():
            slider, doses = self.controls.get((name, 0)), np.array([0, 1])
            if isinstance(slider, widgets.FloatSlider):
                doses = np.array([slider.min, slider.max]) / (1 + (slider.min < 0 < slider.max))
            reach += np.sort(effect * doses)
        shown = ["estimate", "conf_low", "conf_high"]
        ends = np.add.outer(reach, never[shown].to_numpy(float))
        return style.reach(ends, self._observed[shown], margin=0.03, zero=False)


def _control(allowed: list[Hashable] | tuple[float, float], width: str) -> widgets.Widget:
    if isinstance(allowed, list):
        return widgets.Dropdown(
            options=[(str(level), level) for level in allowed], layout={"width": "130px"}
        )
    low, high = min(allowed[0], 0), max(allowed[1], 0)
    step = 10 ** np.floor(np.log10((high - low or 1) / 20))
    ends = {"min": np.floor(low / step) * step, "max": np.ceil(high / step) * step or step}
    shown = f".{max(-round(np.log10(step)), 0)}f"
    return widgets.FloatSlider(0, **ends, step=step, readout_format=shown, layout={"width": width})


def _value_of(control: Any) -> Any:
    """A slider's steps add up to such as 1.2999999999999994, or to 2e-16 for zero."""
    if not isinstance(control, widgets.FloatSlider):
        return control.value
    return round_significant(round(control.value / control.step, 6) * control.step, 12)
