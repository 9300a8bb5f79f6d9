"""Pieces that several views are built from."""

from collections.abc import Mapping
from html import escape

import ipywidgets as widgets
import numpy as np
import pandas as pd

from surrokit.charts import style
from surrokit_widgets.chart import Chart
from surrokit_widgets.source import round_significant

# With a view's heading and controls, this much still fits a screen of 768 pixels.
_TALLEST = "410px"


class LiveChart(Chart):
    """A chart that follows a control. While only its rows change, only they are sent."""

    _layout_of: object = None

    def draw(self, sketch: style.Sketch | None) -> None:
        layout = None if sketch is None else (sketch.draw, sketch.settings, list(sketch.frames))
        with self.hold_sync():
            if layout != self._layout_of:
                self.show(
                    None if sketch is None else style.figure(lambda: sketch.chart(named=True))
                )
                self._layout_of = layout
            if sketch is not None:
                self.set_data(**sketch.frames)


class Amount(widgets.HBox):
    """A `box` for any number, and a slider that sets it to round ones within the `limits`. These
    are evenly spaced, or with `ratio` evenly in their logarithms. A whole `value` stays whole."""

    def __init__(self, value: float, low: float, high: float, ratio: bool = True) -> None:
        spaced = np.geomspace(low, high, 81) if ratio else np.linspace(low, high, 19)
        self._steps = sorted({type(value)(round_significant(step, 2)) for step in spaced} | {value})
        self.limits = self._steps[0], self._steps[-1]
        self._slider = widgets.IntSlider(
            self._steps.index(value),
            max=len(self._steps) - 1,
            readout=False,
            layout={"width": "180px"},
        )
        kind = widgets.IntText if isinstance(value, int) else widgets.FloatText
        self.box = kind(value, layout={"width": "100px"})
        super().__init__([self._slider, self.box])
        self._slider.observe(self._slid, "value")
        self.box.observe(self._on_typing, "value")

    def _nearest(self) -> int:
        return int(np.abs(np.array(self._steps, dtype=float) - self.box.value).argmin())

    def _slid(self, _: object) -> None:
        if self._slider.value != self._nearest():  # else it only follows what was typed
            self.box.value = self._steps[self._slider.value]

    def _on_typing(self, _: object) -> None:
        self._slider.value = self._nearest()


def scroll_box(*children: widgets.Widget, height: str = _TALLEST) -> widgets.VBox:
    """One under another. What is too tall or too wide scrolls, and so leaves the rest in sight."""
    for child in children:
        child.layout.flex = "0 0 auto"
    return widgets.VBox(children, layout={"max_height": height, "overflow": "auto"})


def tabs(pages: Mapping[str, widgets.Widget], **layout: str) -> widgets.Tab:
    return widgets.Tab(list(pages.values()), titles=list(pages), layout=layout)


def open_tab(pages: widgets.Tab) -> str:
    return str(pages.titles[pages.selected_index or 0])


def tick_box() -> widgets.Checkbox:
    return widgets.Checkbox(indent=False, layout={"width": "20px"})


def table(cells: pd.DataFrame, marked: object = None) -> str:
    """A frame of texts as HTML, with the row of this label in bold."""
    head = "".join(f"<th>{escape(str(name))}</th>" for name in cells)
    lines = [f"<tr><th>{escape(str(cells.index.name or ''))}</th>{head}</tr>"]
    for name, texts in cells.iterrows():
        body = "".join(f"<td>{escape(str(text))}</td>" for text in (name, *texts))
        lines.append(f'<tr class="{"marked" if name == marked else ""}">{body}</tr>')
    return f'<table class="numbers tex2jax_ignore mathjax_ignore">{"".join(lines)}</table>'
