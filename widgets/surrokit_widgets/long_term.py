"""The view of a long-term effect from a surrogate index."""

from typing import Any

import ipywidgets as widgets
import pandas as pd
import traitlets

import surrokit as sk
from surrokit.charts import dynamic, style
from surrokit.charts.intervals import Options, interval_sketch
from surrokit_widgets.pieces import LiveChart, scroll_box
from surrokit_widgets.source import name_of
from surrokit_widgets.view import View, commentary, labelled, row


class LongTermView(View):
    """A long-term effect at each horizon, with and without the adjustment for later treatments.

    Parameters
    ----------
    result : LongTermEffect
        What a surrogate index's `effect` returned.

    Attributes
    ----------
    selection : int
        The horizon whose estimates and variance are shown beside the curves. It can be set.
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
    >>> firm = sk.datasets.surrogate_history(horizon=4, surrogates=4)
    >>> roles = {"outcome": "outcome", "surrogates": firm.surrogates, "treatments": firm.treatments}
    >>> index = sk.surrogate_index(firm.history, unit="unit", time="period", **roles)
    >>> view = sw.LongTermView(index.effect(firm.experiment, treatments="new_1"))
    >>> view.selection
    4
    >>> view.close()
    """

    selection = traitlets.CInt()

    def __init__(self, result: sk.LongTermEffect) -> None:
        super().__init__(result, sk.LongTermEffect)
        self._table = result.by_horizon().tidy()
        self._limits = style.reach(self._table[["estimate", "conf_low", "conf_high"]])
        self._horizons = horizons = sorted(self._table["horizon"].unique().tolist())
        self.selection = horizons[-1]
        self.controls: dict[str, Any] = {
            "horizon": widgets.SelectionSlider(options=horizons, value=horizons[-1])
        }
        self.charts = {name: LiveChart() for name in ("horizon", "effect", "variance")}
        self._describe(result.title, result.sample, commentary(result))
        beside = self.charts["effect"], self.charts["variance"]
        if len(horizons) > 1:
            slider = labelled("Periods summed", self.controls["horizon"])
            self._lay_out([slider], row(scroll_box(self.charts["horizon"]), scroll_box(*beside)))
        else:
            self._lay_out([], scroll_box(row(*beside)))
        self._on(self, "selection", self._draw)
        self._on(self.controls["horizon"], "value", self._slide)
        with self._reacting():
            self._draw()

    def _slide(self) -> None:
        self.selection = self.controls["horizon"].value
        self._draw()

    def _draw(self) -> None:
        if self.selection not in self._horizons:
            self.selection = self.controls["horizon"].value
            raise sk.DataError(f"selection must be one of the horizons {self._horizons}.")
        self.controls["horizon"].value = self.selection
        rows = self._table[self._table["horizon"] == self.selection].set_index("treatment")
        methods = {"surrogate index": (rows, style.OURS)}
        if self.result.unadjusted is not None:
            methods = {
                "adjusted": (rows[rows["adjusted"]], style.OURS),
                "unadjusted": (rows[~rows["adjusted"]], style.USUAL),
            }
        options = Options(width=260, limits=self._limits)
        texts = "The effect at this horizon", options.reading, "Cumulative effect"
        if len(self._horizons) == 1:
            texts = "The estimate", options.reading, "Long-term effect"
        self.charts["effect"].draw(interval_sketch(methods, self.result.terms, *texts, options))
        share = next(iter(methods.values()))[0]["history_share"]
        parts = pd.DataFrame({"experiment": 1 - share, "history": share})
        bars = None if share.isna().any() else dynamic.variance_bars(parts, Options(width=300))
        self.charts["variance"].draw(bars)
        if len(self._horizons) > 1:
            curves = dynamic.horizon(self.result, Options(width=380, height=220), self.selection)
            self.charts["horizon"].draw(curves)

    def _code(self) -> list[str]:
        return [
            f"table = {name_of(self._first)}.by_horizon().tidy()",
            f"shown = table[table.horizon == {self.selection}]",
        ]
