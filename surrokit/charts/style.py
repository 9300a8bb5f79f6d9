"""The look that all charts share, and the chart class that displays without a network.

Users' names and labels only ever enter a chart as data values or as the text of a title. Field
names and expressions are ours, so a dot, bracket or quote in a label is just text.
"""

import base64
import os
import textwrap
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from html import escape
from pathlib import Path
from typing import IO, Any, Literal

import altair as alt
import numpy as np
import pandas as pd
from altair.utils.schemapi import debug_mode
from numpy.typing import ArrayLike

from surrokit.charts import rendering
from surrokit.charts.rendering import json_values
from surrokit.core.runtime.files import file_path, write_atomically
from surrokit.core.runtime.limits import address_space

Drawing = alt.Chart | alt.LayerChart | alt.FacetChart | alt.HConcatChart | alt.VConcatChart
Data = dict[str, Any] | alt.NamedData  # from `rows`, or a table that a widget fills
Frames = Mapping[str, Data]  # the data sets of a sketch, by name
Texts = tuple[str, ...]  # a title, how to read the chart, and the axes' titles
Range = tuple[float, float]

# Okabe and Ito's palette, which colour-blind readers can tell apart. A method keeps its colour.
BLUE, VERMILION, GREEN = "#0072B2", "#D55E00", "#009E73"
ORANGE, PURPLE, SKY, GREY = "#E69F00", "#CC79A7", "#56B4E9", "#8C8C8C"
OURS, USUAL, BENCHMARK = BLUE, VERMILION, GREEN
METHODS = {
    "ols": ORANGE,
    **dict.fromkeys(("naive", "2sls"), USUAL),
    "total": SKY,
    **dict.fromkeys(("jackknife", "jive"), OURS),
    **dict.fromkeys(("limlk", "liml"), PURPLE),
    **dict.fromkeys(("tls", "ridge", "curved", "reml"), GREEN),
}
_ACRONYMS = ("ols", "2sls", "jive", "liml", "limlk", "tls", "reml")
GROUPS = {
    "untreated": SKY,
    "treated": PURPLE,
    "unencouraged": SKY,
    "encouraged": PURPLE,
    "in the experiment": BLUE,
    "outside the experiment": ORANGE,
}

BRUSH: Any = {"fill": GREY, "fillOpacity": 0.15, "stroke": GREY}

CONFIG: dict[str, Any] = {
    "font": "Helvetica Neue, Helvetica, Arial, Liberation Sans, sans-serif",
    "aria": False,  # it would paste axis titles into an expression for every mark
    "view": {"stroke": None},
    "title": {
        "anchor": "start",
        "fontSize": 14,
        "subtitleFontSize": 11.5,
        "subtitlePadding": 5,
        "offset": 10,
    },
    "axis": {
        "labelFontSize": 11,
        "titleFontSize": 11.5,
        "titleFontWeight": "normal",
        "gridOpacity": 0.45,
    },
    "legend": {
        "orient": "bottom",
        "offset": 8,
        "labelFontSize": 11,
        "labelLimit": 320,
        "symbolOpacity": 1,
    },
    "header": {"labelFontSize": 12, "labelLimit": 260},
}


class Figure(alt.VConcatChart):
    """An Altair chart that a notebook shows as a picture. Altair's own display fetches scripts
    from the internet, and is blank without it."""

    def _repr_mimebundle_(self, *args: object, **kwargs: object) -> Any:
        spec = self.to_dict(validate=False)
        try:
            png = rendering.png(spec, scale=2)
        except rendering.EngineError as error:
            note = f"<p><small>Drawn by the browser. {escape(str(error))}</small></p>"
            instead = {"text/plain": f"<surrokit chart> {error}"}
            with suppress(rendering.EngineError):
                instead["text/html"] = rendering.place_for(spec) + note + rendering.drawing_script()
            return instead, {}
        size = {"width": int.from_bytes(png[16:20]) // 2, "height": int.from_bytes(png[20:24]) // 2}
        shown = {"image/png": base64.b64encode(png).decode(), "text/plain": "<surrokit chart>"}
        return shown, {"image/png": size}

    def save(
        self, fp: str | Path | IO, format: str | None = None, *args: object, **kwargs: object
    ) -> None:
        """Altair's `save`, which here replaces a file only once the new one is whole. Under a cap
        on address space, what needs vl-convert runs apart."""
        named = isinstance(fp, str | os.PathLike)
        kind = format or (Path(str(fp)).suffix[1:] if named else None)
        needs_engine = kind in ("png", "svg", "pdf") or (kind == "html" and kwargs.get("inline"))
        apart = bool(needs_engine) and address_space() < float("inf")
        try:
            content = rendering.save_to_bytes(partial(_save, self, kind, args, kwargs), apart)
        except rendering.EngineError as error:
            raise rendering.EngineError(
                f"{error} Use sk.report, or save('chart.html'), whose page needs a network."
            ) from error
        if isinstance(fp, str | os.PathLike):
            write_atomically(file_path(fp), content)
        else:
            fp.write(content if kind in ("png", "pdf") else content.decode())


def _save(chart: Figure, kind: str | None, args: tuple, kwargs: dict, fp: Path) -> None:
    alt.VConcatChart.save(chart, fp, kind, *args, **kwargs)  # type: ignore[arg-type]


@dataclass(frozen=True)
class Sketch:
    """A chart with its rows kept apart, so that a view can replace them without building it again.

    `draw` takes the data sets by name and then the `settings`, and may depend on nothing else.
    """

    draw: Callable[..., Drawing]
    settings: tuple[object, ...]
    frames: Mapping[str, pd.DataFrame]

    def chart(self, named: bool = False) -> Drawing:
        data = {n: alt.NamedData(n) if named else rows(frame) for n, frame in self.frames.items()}
        return self.draw(data, *self.settings)


def figure(draw: Callable[[], Drawing | Sketch]) -> Figure:
    # Altair would check every part against its schema as it is made, which is most of the time.
    with debug_mode(False):
        drawn = draw()
        chart = drawn.chart() if isinstance(drawn, Sketch) else drawn
        return Figure(vconcat=[chart], config=CONFIG)


def method_name(method: str) -> str:
    """A method's name as a paper would write it."""
    return method.upper() if method in _ACRONYMS else method


def reach(*values: ArrayLike, margin: float = 0.08, zero: bool = True) -> Range:
    """Limits for an axis that holds all of these values that are finite, and `zero`."""
    numbers = np.concatenate([np.ravel(np.asarray(v, dtype=float)) for v in values])
    if zero or not np.isfinite(numbers).any():
        numbers = np.append(numbers, 0)
    low, high = numbers[np.isfinite(numbers)].min(), numbers[np.isfinite(numbers)].max()
    room = margin * (high - low) or 1.0
    return float(low - room), float(high + room)


def fixed_scale(limits: Range | None) -> alt.Scale:
    """A scale that keeps to these limits, if there are any."""
    return alt.Scale(domain=limits, nice=False, zero=False) if limits else alt.Scale()


def round_up(value: float) -> float:
    """The next of 1, 2, 5, 10, 20 and so on."""
    power = 10 ** np.floor(np.log10(value))
    return float(next(step * power for step in (1, 2, 5, 10) if step * power >= value))


def title(text: str, reading: str = "", width: int = 520) -> alt.TitleParams:
    """A title, over a line on how to read the chart, both wrapped to `width` pixels."""
    lines = textwrap.wrap(text, int(width / 7.4))
    return alt.TitleParams(lines, subtitle=textwrap.wrap(reading, int(width / 5.5)))


def rows(frame: pd.DataFrame) -> dict[str, Any]:
    """A frame as inline data, with null for what JSON cannot hold."""
    columns = [json_values(column) for _, column in frame.items()]
    return {"values": [dict(zip(frame, row, strict=True)) for row in zip(*columns, strict=True)]}


def sample_points(points: pd.DataFrame, most: int) -> tuple[pd.DataFrame, str]:
    """At most `most` points in a random order, so that no group hides another; and a caption."""
    caption = f" A random {most:,} of the {len(points):,} are drawn." if len(points) > most else ""
    return points.sample(min(most, len(points)), random_state=0), caption


def colours(field: str, palette: Mapping[str, str], legend: bool = True) -> alt.Color:
    scale = alt.Scale(domain=list(palette), range=list(palette.values()))
    return alt.Color(f"{field}:N", scale=scale, legend=alt.Legend(title=None) if legend else None)


def ink(field: str) -> Any:
    """The colour of a heat map's labels: white where the tile is dark."""
    return alt.expr(f"abs(datum.{field}) > 0.6 ? 'white' : '#1d2329'")


def outline(tiles: alt.Chart) -> alt.Chart:
    """A frame around each tile of a heat map whose row is `chosen`."""
    # Hidden rather than filtered, or the axes would lose their order.
    shown = alt.expr("datum.chosen ? 1 : 0")
    return tiles.mark_rect(filled=False, stroke=GREEN, strokeWidth=3, strokeOpacity=shown)


def interval_tips() -> list[alt.Tooltip]:
    titles = {"estimate": "Estimate", "conf_low": "Interval from", "conf_high": "to"}
    return [alt.Tooltip(f"{c}:Q", format=".3~g", title=text) for c, text in titles.items()]


def zero_line(axis: Literal["x", "y"]) -> alt.Chart:
    """A grey rule where this axis is zero."""
    channel: dict[str, Any] = {axis: "zero:Q"}
    return alt.Chart({"values": [{"zero": 0}]}).mark_rule(color=GREY, clip=True).encode(**channel)
