"""The view of an effect under departures from an assumption."""

from typing import Any

import ipywidgets as widgets
import numpy as np
import traitlets

import surrokit as sk
from surrokit.charts import sensitivity
from surrokit.charts.intervals import Options
from surrokit.charts.words import with_interval
from surrokit_widgets.pieces import LiveChart
from surrokit_widgets.source import literal, name_of
from surrokit_widgets.view import View, commentary, paragraph, row


class SensitivityView(View):
    """How an effect moves as an assumption fails, with a slider for each way in which it can fail.

    Each chart departs from one assumption and keeps the others.

    Parameters
    ----------
    result : Sensitivity
        What the `sensitivity()` of a remote or a long-term effect returned.

    Attributes
    ----------
    selection : dict
        For each kind of departure, the size in view. It can be set.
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
    >>> trial = sk.datasets.remote_trial()
    >>> roles = {"treatment": "treatment", "outcome": "outcome"}
    >>> result = sk.remote_effect(trial.data, **roles, rsv=trial.rsv)
    >>> view = sw.explore(result.sensitivity())
    >>> view.selection
    {'response': 1.0, 'direct': 0.0}
    >>> view.close()
    """

    selection: Any = traitlets.Dict()

    def __init__(self, result: sensitivity.Sensitivity) -> None:
        super().__init__(result, sensitivity.Sensitivity)
        self._table = result.tidy()
        self._options = Options(width=380 if len(result.axes) > 1 else 560, height=210)
        self.controls: dict[str, Any] = {}
        self.charts = {name: LiveChart() for name in result.axes}
        self._answers = {name: widgets.HTML() for name in result.axes}
        columns, width = [], f"{self._options.width + 60}px"
        for name in result.axes:
            sizes = self._table.loc[self._table["departure"] == name, "size"].tolist()
            self.controls[name] = slider = widgets.SelectionSlider(
                options=[(f"{size:z.3g}", size) for size in sizes],
                # A departure is either added or a factor.
                value=0.0 if 0 in sizes else 1.0,
                layout={"width": width},
            )
            self._on(slider, "value", self._slide)
            parts = self.charts[name], slider, self._answers[name]
            columns.append(widgets.VBox(parts, layout={"width": width}))
        self._describe(result.title, result.sample, commentary(result))
        reading = paragraph(result.conclusion, "answer") + paragraph(
            f"{sensitivity.key(result, self._options)} Move a slider to read off the effect."
        )
        self._lay_out([widgets.HTML(reading)], row(*columns))
        self._on(self, "selection", self._select)
        with self._reacting():
            self._slide()

    def _select(self) -> None:
        try:
            for name, size in self.selection.items():
                self._move(name, size)
        finally:
            self._slide()

    def _move(self, name: str, size: float) -> None:
        if name not in self.controls:
            raise sk.DataError(f"selection takes {list(self.controls)}; got {name!r}.")
        sizes = dict(self.controls[name].options)
        if f"{size:z.3g}" not in sizes:
            raise sk.DataError(f"The size of {name!r} must be one of {', '.join(sizes)}.")
        self.controls[name].value = sizes[f"{size:z.3g}"]

    def _slide(self) -> None:
        self.selection = {name: slider.value for name, slider in self.controls.items()}
        for (name, size), term in zip(self.selection.items(), self._terms(), strict=True):
            self.charts[name].draw(sensitivity.panel(self.result, name, self._options, size))
            found = self._table.loc[term]
            text = f"At {size:z.3g}, the effect is {with_interval(found)}"
            if np.isfinite(found.conf_low):
                significant = found.conf_low > 0 or found.conf_high < 0
                text += ", which is significant" if significant else ", which could be zero"
            self._answers[name].value = paragraph(f"{text}.", "")

    def _terms(self) -> list[str]:
        table = self._table
        return [
            table.index[(table["departure"] == name) & (table["size"] == size)][0]
            for name, size in self.selection.items()
        ]

    def _code(self) -> list[str]:
        return [f"shown = {name_of(self._first)}.tidy().loc[{literal(self._terms())}]"]
