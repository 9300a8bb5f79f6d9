"""Typing a new test's effects to get its long-term effect."""

import math
from typing import Any

import ipywidgets as widgets

import surrokit as sk
from surrokit.charts.words import to_precision, with_interval
from surrokit_widgets.source import arguments
from surrokit_widgets.view import labelled, paragraph, row


class NewTest(widgets.VBox):
    def __init__(self, candidates: list[str], sized: bool) -> None:
        """`sized` says whether the past tests' sizes are known, and so a new one's noise."""
        self.inputs = {
            name: widgets.FloatText(0, step=None, continuous_update=True, layout={"width": "90px"})
            for name in candidates
        }
        self.units = widgets.BoundedIntText(
            10_000, min=2, max=10**12, continuous_update=True, layout={"width": "110px"}
        )
        self._boxes = {name: labelled(str(name), control) for name, control in self.inputs.items()}
        self._answer, self._call = widgets.HTML(), ""
        self.effect: sk.Estimate | None = None
        self._sized = sized
        units = [labelled("Units per arm", self.units)] if sized else []
        reading = "Type a new test's estimated effects on the surrogates."
        reading += "" if sized else " They are taken as exact."
        self._form = widgets.VBox(
            [widgets.HTML(paragraph(reading)), row(*self._boxes.values(), *units)]
        )
        super().__init__([self._form, self._answer])

    def update(self, fit: Any, otherwise: str) -> None:
        """Without a fit, it says `otherwise`."""
        self.effect, self._call = None, ""
        self._form.layout.display = "none" if fit is None else None
        typed = {
            name: control.value
            for name, control in self.inputs.items()
            if fit is not None and str(name) in fit.terms
        }
        for name, box in self._boxes.items():
            box.layout.display = None if name in typed else "none"
        if not any(typed.values()):
            self._answer.value = paragraph(otherwise) if fit is None else ""
            return
        given = {"new": typed} | ({"units_per_arm": self.units.value} if self._sized else {})
        self.effect = effect = fit.effect(**given)
        self._call = arguments(given)
        via, whole = effect.tidy().iloc[0], effect.prediction_intervals().iloc[0]
        shared = ", with the direct effect that past tests share" * (
            isinstance(fit, sk.ProxyMetric) and "shared-direct-effect" in fit.codes
        )
        text = f"Effect on {fit.outcome} through the surrogates{shared}: {with_interval(via)}"
        if math.isinf(via.conf_high - via.conf_low):
            text += ". The past tests are too weak. More or larger ones would bound the interval."
        else:
            low, high = (to_precision(end, via.std_error) for end in (whole.low, whole.high))
            text += (
                ", with its 95% interval. If this test may also affect the outcome directly, as "
                f"much as past tests did, the range is {low} to {high}."
            )
        self._answer.value = paragraph(text, "answer roomy")

    def code(self, fit: str) -> list[str]:
        return [f"new_effect = {fit}.effect({self._call})"] if self._call else []
