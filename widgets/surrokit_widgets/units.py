"""The units of a remote fit: their map, linked histograms, and a gallery of their images."""

import base64
from html import escape
from typing import Any

import altair as alt
import numpy as np
import pandas as pd
from altair.utils.schemapi import debug_mode

import surrokit as sk
from surrokit.charts import remote, style
from surrokit.images.places.shapes import match_places
from surrokit_widgets.chart import Chart
from surrokit_widgets.map.colours import key, legend, texts_of
from surrokit_widgets.map.widget import Map
from surrokit_widgets.view import paragraph

_SAMPLES = {
    "experimental": "in the experiment",
    "both": "in it, and measured",
    "labelled": "outside the experiment",
    "left out": "left out",
}
# The names of a view's histograms, and the column of the points that each shows.
HISTOGRAMS = {name: name for name in ("outcome", "influence", "treatment", "experimental")} | {
    "representation": "h"
}
_IMAGES = 5


class Units:
    """`table` is the result's `units`. `points` are those in use, with columns named by `words`."""

    def __init__(self, result: sk.RemoteEffect) -> None:
        self.table, self.images, self.ground = result.units, result.images, remote.ground_of(result)
        self.points, self.words = (
            remote.points_of(self.table),
            remote.unit_words(result, self.table),
        )
        self.columns = remote.unit_columns(self.table)
        self._measured = remote.measured_outcomes(result)
        present = set(self.points["group"].unique())
        self._groups = {name: c for name, c in style.GROUPS.items() if name in present}

    def colours(self) -> dict[str, pd.Series]:
        """What the map can be coloured by, with a value for each row of the data."""
        points, words = self.points.reindex(range(len(self.table))), self.words
        measured = self._measured.reindex(points.index)
        order = pd.CategoricalDtype([*self._groups, "left out"])
        return {
            words["group"]: points["group"].fillna("left out").astype(order),
            "Sample": self.table["sample"].map(_SAMPLES),
            words["outcome"]: points["outcome"],
            words["measured"] if measured.dtype.kind == "f" else "Measured outcome": measured,
            words["influence"]: points["influence"],
        }

    def summary(self, chosen: pd.DataFrame | None) -> str:
        """How many are picked, with the key to the groups' colours."""
        everyone = f"{len(self.points):,} units"
        text = f"All {everyone}. Drag over a histogram to pick some."
        if chosen is not None:
            text = f"{len(chosen):,} of {everyone} picked. Click an empty spot to clear."
        counts = (self.points if chosen is None else chosen)["group"].value_counts().to_dict()
        return paragraph(text) + legend(
            key(c, name, counts.get(name, 0)) for name, c in self._groups.items()
        )

    def gallery(self, chosen: pd.DataFrame | None) -> str:
        """A few of these units' images, from the lowest predicted outcome to the highest."""
        points = self.points if chosen is None else chosen
        if self.images is None or points.empty:
            return ""
        spread = np.unique(np.linspace(0, len(points) - 1, _IMAGES).round().astype(int))
        figures = []
        for position, unit in points.iloc[points["outcome"].argsort().iloc[spread]].iterrows():
            png = base64.b64encode(self.images.thumbnail(position)).decode()
            name = escape(f"Row {self.table.index[position]}: {unit['group']}")
            figures.append(
                f'<figure><img alt="{name}" title="{name}" src="data:image/png;base64,{png}" '
                f'style="border-color:{style.GROUPS[unit["group"]]}">'
                f"{self._number(position, 'outcome')}<br>{escape(self._outcome(position))}</figure>"
            )
        return f'<div class="strip tex2jax_ignore mathjax_ignore">{"".join(figures)}</div>'

    def facts(self, position: int) -> str:
        name = f"Row {self.table.index[position]}"
        if position not in self.points.index:
            return f"{name} was left out of the fit."
        numbers = (self._number(position, column) for column in ("outcome", "influence"))
        group = self.points.at[position, "group"]
        return f"{name}, {group}: {self._outcome(position)}, {', '.join(numbers)}."

    def _outcome(self, position: int) -> str:
        measured = self._measured.get(position, "not measured")
        if isinstance(measured, str):
            return measured
        return f"{self._measured.name}={texts_of([measured], self._measured)[0]}"

    def _number(self, position: int, column: str) -> str:
        (text,) = texts_of([self.points.at[position, column]], self.points[column])
        return f"{'predicted' if column == 'outcome' else column} {text}"


class UnitMap(Map):
    """A map that is coloured by a fit, and tells what the fit made of a clicked unit."""

    def __init__(self, units: Units, places: object, imagery: object, **options: Any) -> None:
        self._units = units
        super().__init__(places, imagery, colours=units.colours(), images=units.images, **options)

    def show(self, units: Units) -> None:
        self._units = units
        self.set_colours(units.colours())

    def _facts(self, place: int) -> str:
        return self._units.facts(place)

    def _steps(self, place: int) -> pd.DataFrame:
        return self._units.ground.series(place)


class Histogram:
    """One column of the points, stacked by group, with the chosen ones over the faded rest."""

    def __init__(self, units: Units, column: str, large: bool = False) -> None:
        points, label = units.points, units.words[column]
        self._column, self._edges = column, remote.bin_edges(points[column])
        self._nobody = points.iloc[:0]
        with debug_mode(False):
            colour = remote.group_colours(points, legend=False)
            faded = alt.expr("length(data('chosen')) ? 0.2 : 1")
            chosen = remote.bars(alt.NamedData("chosen"), label, self._edges, colour)
            rest = chosen.mark_rect(opacity=faded)
            rest.data = alt.NamedData("everyone")
            brush = alt.selection_interval("brush", encodings=["x"], mark=style.BRUSH)
            size = {"width": 380, "height": 115} if large else {"width": 160, "height": 70}
            chart = alt.layer(rest.add_params(brush), chosen, config=style.CONFIG).properties(
                **size
            )
        self.chart = Chart(chart, {"everyone": self._bars(points), "chosen": self._bars(None)})

    def brush_ranges(self) -> dict[str, list[float]]:
        """The range of each column that the brush limits."""
        ranges = self.chart.selection.get("brush")
        if ranges and self._column == "h" and "y" in ranges:  # as on a scatter of the two
            return {"outcome": sorted(ranges["x"]), "h": sorted(ranges["y"])}
        return {self._column: sorted(ranges["low"])} if ranges else {}

    def highlight(self, chosen: pd.DataFrame | None) -> None:
        self.chart.set_data(chosen=self._bars(chosen))

    def _bars(self, chosen: pd.DataFrame | None) -> pd.DataFrame:
        points = self._nobody if chosen is None else chosen
        return remote.histogram(points, self._column, self._edges)


def unit_map(
    units: Units,
    places: object,
    imagery: object,
    located_by: dict[str, Any],
    **options: Any,
) -> tuple[UnitMap | None, list[str]]:
    """The map, if the units can be placed, and notes. What the caller gave is refused if it is
    wrong. What the result knows was never asked for, so a fault in it only costs a note."""
    ground, notes = units.ground, []
    if places is not None:
        places = match_places(places, units.table.index, **located_by)
    elif located_by:
        raise sk.DataError(f"{next(iter(located_by))}= describes places=, so pass those too.")
    else:
        try:
            places = ground.places
        except (sk.DataError, ImportError) as reason:
            notes.append(f"The data's shapes are not on the map. {reason}")
        if places is None and "longitude" in units.table and units.table["longitude"].notna().any():
            places = units.table[["longitude", "latitude"]]
    if places is None:
        if (imagery is not None and imagery is not False) or options["basemap"]:
            raise sk.DataError(
                "A map needs the units' places, and this result has none. Pass places=, with a "
                "point or polygon for each row of the data."
            )
        return None, notes
    if imagery is None and ground.imagery is not None:
        try:
            return UnitMap(units, places, ground.imagery, **options), notes
        except (sk.DataError, OSError) as reason:
            notes.append(f"The imagery that the chips were cut from is not on the map. {reason}")
    return UnitMap(units, places, None if imagery is False else imagery, **options), notes
