"""The view of what launch rules would have earned."""

from dataclasses import replace
from typing import Any

import ipywidgets as widgets
import pandas as pd
import traitlets

import surrokit as sk
from surrokit.charts import style
from surrokit.charts.intervals import Options, interval_sketch
from surrokit_widgets.pieces import LiveChart, scroll_box
from surrokit_widgets.source import name_of
from surrokit_widgets.view import View, commentary, labelled, paragraph, row

_THRESHOLDS = (0.0, 0.5, 1.0, 1.28, 1.64, 1.96, 2.33, 2.58, 3.0)
_EXPLORATORY = "Exploratory: the intervals are not valid for a threshold chosen by its result."
_NUMBERS = ["estimate", "conf_low", "conf_high"]


class DecisionsView(View):
    """What each launch rule would truly have gained, and how much more the proxy gains.

    Parameters
    ----------
    result : Decisions
        What a proxy metric's `decisions()` returned.

    Attributes
    ----------
    selection : float
        The threshold, which is the number of standard errors by which an arm must win to be
        shipped. Setting it values the rules again.
    result : Decisions
        The rules' gains at that threshold.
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
    >>> tests = sk.datasets.ab_tests().experiments
    >>> view = sw.explore(sk.proxy_metric(tests, outcome="outcome", surrogates="s1").decisions())
    >>> view.selection
    1.96
    >>> view.close()
    """

    selection = traitlets.CFloat()

    def __init__(self, result: sk.Decisions) -> None:
        super().__init__(result, sk.Decisions)
        self.selection = result.threshold
        self.charts = {name: LiveChart() for name in ("gains", "differences")}
        slider = widgets.SelectionSlider(options=[result.threshold])
        self.controls: dict[str, Any] = {"threshold": slider}
        self._conclusion, self._rates = widgets.HTML(), widgets.HTML()
        with sk.monitor(warning=lambda _: None):
            ends = [result, *(result.refit(threshold=_THRESHOLDS[i]) for i in (0, -1))]
        controls = [labelled("Standard errors that an arm must win by", slider)]
        self._on(slider, "value", self._slide)
        self._limits = (
            style.reach(*(end.tidy()[[*_NUMBERS, "face_value"]] for end in ends)),
            style.reach(*(end.differences.tidy()[_NUMBERS] for end in ends)),
        )
        charts = scroll_box(row(*self.charts.values()), height="350px")
        self._lay_out(controls, charts, self._conclusion, self._rates)
        self._on(self, "selection", self._decide)
        with self._reacting():
            self._decide()

    def _slide(self) -> None:
        self.selection = self.controls["threshold"].value
        self._decide()

    def _decide(self) -> None:
        first, asked = self._first, self.selection
        try:
            self.result = first if asked == first.threshold else first.refit(threshold=asked)
        finally:
            self.selection = self.result.threshold
        slider, steps = self.controls["threshold"], {*_THRESHOLDS, first.threshold, self.selection}
        options = tuple((f"{step:.2f}", step) for step in sorted(steps))
        if options != slider.options:  # new options would move the handle under the pointer
            slider.options = options
        slider.value = self.selection
        self._draw(self.result)

    def _draw(self, result: sk.Decisions) -> None:
        table = result.tidy()
        face = pd.DataFrame({"estimate": table["face_value"]}).reindex(columns=table.columns)
        methods = {"True gain": (table, style.OURS), "Face value": (face, style.USUAL)}
        reading = (
            "Face value is what the shipped arms' own estimates claim. Luck tends to inflate it."
        )
        axis, options = f"Gain in {result.outcome} per tested arm", Options(width=260)
        self.charts["gains"].draw(
            interval_sketch(
                methods,
                result.terms,
                "Each rule's gain",
                reading,
                axis,
                replace(options, limits=self._limits[0]),
            )
        )
        others = result.terms[1:]
        leads = {"lead": (result.differences.tidy().set_axis(others), style.OURS)}
        reading = f"{options.reading} Right of zero, the proxy earns more."
        self.charts["differences"].draw(
            interval_sketch(
                leads,
                others,
                "The proxy's lead over each rule",
                reading,
                axis,
                replace(options, limits=self._limits[1]),
            )
        )
        tried = "" if result is self._first else paragraph(_EXPLORATORY, "caution")
        self._describe(result.title, result.sample, tried + commentary(result))
        self._conclusion.value = paragraph(result.conclusion, "answer")
        rates = ", ".join(f"{rule} {rate:.0%}" for rule, rate in table["ship_rate"].items())
        self._rates.value = paragraph(
            f"Arms shipped at a threshold of {result.threshold:g}: {rates}."
        )

    def _code(self) -> list[str]:
        refit = "" if self.result is self._first else f".refit(threshold={self.selection})"
        return [f"shown = {name_of(self._first)}{refit}", "leads = shown.differences"]
