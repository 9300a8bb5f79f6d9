"""What a click on a plot shows: its image, its values and its series in time."""

import base64
import threading
from collections.abc import Callable

import altair as alt
import ipywidgets as widgets
import numpy as np
import pandas as pd
from altair.utils.schemapi import debug_mode

import surrokit as sk
from surrokit.charts import style
from surrokit.images.display import Frame, Outlines
from surrokit_widgets.background import Runner
from surrokit_widgets.chart import Chart
from surrokit_widgets.map.ground import Ground
from surrokit_widgets.view import paragraph

_SIDE = 208  # twice that on the page
_PIXELS_AROUND = 15  # the least that an image shows of the imagery, across
_LINES = [style.BLUE, style.ORANGE, style.GREEN, style.PURPLE, style.SKY, style.VERMILION]
_OF_COLOUR = {"red": style.VERMILION, "green": style.GREEN, "blue": style.BLUE}


class Card(widgets.HBox):
    """`series` is the clicked plot's: a row for each date, and a column for each band."""

    def __init__(
        self,
        outlines: Outlines,
        ground: Ground | None,
        images: "sk.images.Images | None",
        series: Callable[[int], pd.DataFrame],
        lock: "threading.RLock",
    ) -> None:
        self._outlines, self._ground, self._images, self._series = outlines, ground, images, series
        self.runner, self.series = Runner(lock), pd.DataFrame()
        self.image = widgets.HTML(layout={"flex": "none"})
        self.facts, self.remark, self.chart = widgets.HTML(), widgets.HTML(), Chart()
        beside = widgets.VBox([self.facts, self.chart, self.remark], layout={"min_width": "0"})
        super().__init__([self.image, beside], layout={"display": "none", "flex": "none"})

    def show(self, place: int | None, facts: str = "") -> None:
        self.runner.cancel()
        self.layout.display = "none" if place is None else None
        self.series, self.image.value = pd.DataFrame(), ""
        self.chart.show(None)
        if place is not None:
            self.facts.value, self.remark.value = paragraph(facts, ""), paragraph("Reading…")
            self.runner.start(
                lambda: (self._image(place), self._over_time(place)), self._fill, self._fail
            )

    def _fill(self, read: tuple[str, pd.DataFrame]) -> None:
        self.image.value, self.series = read
        seen, remark = self.series.notna().any(axis=None), ""
        if seen:
            self.chart.show(_lines(self.series))
        elif len(self.series):
            remark = "No date has a clear pixel here."
        else:
            remark = "A series in time needs imagery of this place on several dates."
        self.remark.value = remark and paragraph(remark)

    def _fail(self, error: Exception) -> None:
        self.remark.value = paragraph(f"The plot's imagery could not be read: {error}", "failure")

    def _over_time(self, place: int) -> pd.DataFrame:
        ground = self._ground
        if ground and len(ground.backdrop.dates) > 1 and ground.backdrop.covered[place]:
            return ground.backdrop.series(place, ground.look.value)
        return self._series(place)

    def _image(self, place: int) -> str:
        """The plot's own image if it has one, or else the imagery around it, with its outline."""
        if self._images is not None:
            png = base64.b64encode(self._images.thumbnail(place, _SIDE)).decode()
            return f'<img class="chip" alt="The plot\'s image" src="data:image/png;base64,{png}">'
        if self._ground is None or not self._ground.backdrop.covered[place]:
            return ""
        backdrop, rings = self._ground.backdrop, self._outlines.rings(place)
        x, y = np.vstack(rings).T
        frame = Frame.around(x, y, _SIDE, _SIDE, least=1e-6)
        across = max(1.5 * _SIDE, _PIXELS_AROUND * backdrop.pixel(frame)) * frame.pixel
        frame = Frame.around(x, y, _SIDE, _SIDE, least=across)
        picture = backdrop.picture(frame, self._ground.look.value, self._ground.date.value)
        path = "".join(_path((ring - frame[:2]) / frame.pixel) for ring in rings)
        return (
            f'<svg class="chip" role="img" aria-label="The plot\'s image" viewBox="0 0 {_SIDE} '
            f'{_SIDE}"><image href="{picture.address()}"/><g fill="none"><path d="{path}" '
            f'stroke="black" stroke-width="6"/><path d="{path}" stroke="white" stroke-width="3"/>'
            "</g></svg>"
        )


def _path(corners: np.ndarray) -> str:
    if len(corners) == 1:
        return f"M{corners[0, 0] - 9:.1f},{corners[0, 1]:.1f}a9,9 0 0 0 18,0a9,9 0 0 0 -18,0Z"
    return "M" + "L".join(f"{x:.1f},{y:.1f}" for x, y in corners) + "Z"


def _lines(series: pd.DataFrame) -> alt.Chart:
    """Dots are the clear dates."""
    series, dated = series.iloc[:, : len(_LINES)], isinstance(series.index, pd.DatetimeIndex)
    when = series.index.strftime("%Y-%m-%dT%H:%M:%S") if dated else series.index
    rows = series.set_axis(when).rename_axis(index="when", columns="band").stack().dropna()
    bands, several = [*series], series.shape[1] > 1
    palette = _OF_COLOUR if {*bands} == {*_OF_COLOUR} else dict(zip(bands, _LINES, strict=False))
    with debug_mode(False):
        ticks = {"tickCount": 4} if dated else {"tickCount": 5, "tickMinStep": 1, "format": "d"}
        x = alt.X(
            "when:T" if dated else "when:Q", title=None if dated else "Step in time", axis=ticks
        )
        scale = alt.Scale(zero=False)
        y = alt.Y(
            "value:Q", title=None if several else bands[0], scale=scale, axis={"tickCount": 3}
        )
        colour = style.colours("band", palette, several)
        colour = colour.legend(orient="right", title=None, labelLimit=70) if several else colour
        chart = alt.Chart(
            style.rows(rows.reset_index(name="value")),
            width=215 if several else 280,
            height=52 if dated else 40,
            config=style.CONFIG,
        )
        tips = [x.shorthand, "band:N", alt.Tooltip("value:Q", format=".3~r")]
        lines = chart.mark_line(strokeWidth=1, point={"size": 10})
        return lines.encode(x=x, y=y, color=colour, tooltip=tips)
