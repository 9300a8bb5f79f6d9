"""`sw.Map`."""

import threading
from collections.abc import Hashable, Iterable, Mapping
from functools import cached_property
from typing import Any, TypeAlias

import altair as alt
import ipywidgets as widgets
import numpy as np
import pandas as pd
import traitlets
from numpy.typing import ArrayLike

import surrokit as sk
from surrokit.charts import style
from surrokit.images.display import Backdrop, Frame, Outlines, in_box
from surrokit_widgets import release
from surrokit_widgets.map import colours as colourings
from surrokit_widgets.map.card import Card
from surrokit_widgets.map.ground import Ground
from surrokit_widgets.map.layer import Leaflet, PlotLayer, tiles
from surrokit_widgets.outputs import Lasting
from surrokit_widgets.parts import close_all, parts
from surrokit_widgets.view import label, paragraph, row

Colours: TypeAlias = str | Iterable[str] | Mapping[str, ArrayLike] | pd.DataFrame | None
_USUAL_WIDTH = 600  # until the browser tells
_MOST_FACTS = 6
_MOST_STILL = 4000


class Map(Lasting, widgets.VBox):
    """Points or polygons in their true shapes, over your own imagery. It needs no network.

    Parameters
    ----------
    places : table or path
        Points or polygons in any coordinate system, as `sk.images.summaries` takes them.
    imagery : xarray.Dataset, path or list, optional
        A cube from `sk.images.cube`, or anything that it opens. It is read in the background.
    colours : str, list of str, dict or pandas.DataFrame, optional
        What the places can be coloured by: names of their columns, or `{name: values}` with a
        value for each place.
    images : sk.images.Images, array or list of paths, optional
        An image for each place, to show on a click. By default it is cut from `imagery`.
    basemap : bool, str or one of ipyleaflet.basemaps
        Tiles from the web, under the imagery: True for OpenStreetMap, or an address with {z},
        {x} and {y}. The tiles' server learns where the places are.
    longitude, latitude : str
        The columns of `places` that hold the coordinates, if it has no shapes.
    crs : str, optional
        The coordinate system of `places`, if they state none and are not in degrees.
    height : int
        The height of the map itself, in pixels.

    Attributes
    ----------
    colour_by : str or None
        Which of `colours` is shown. This and the next three can be set and observed.
    picked : list of int or None
        The row positions of the highlighted places.
    selection : dict
        The box that picked them, as `{"brush": {"x": [west, east], "y": [south, north]}}`.
    clicked : int or None
        The row position of the place whose image and `series` are shown.
    leaflet : ipyleaflet.Map
        The underlying map, to which you can add layers.

    References
    ----------
    docs/map.md.

    Examples
    --------
    >>> import surrokit as sk
    >>> import surrokit_widgets as sw
    >>> farms = sk.datasets.farmland(40, 20, size=16).data
    >>> shown = sw.Map(farms, colours=["paid", "burned"])
    >>> shown.selection = {"brush": {"x": [75.7, 77], "y": [29, 31]}}
    >>> len(shown.picked), shown.colour_by
    (20, 'paid')
    >>> shown.close()
    """

    colour_by = traitlets.Unicode(None, allow_none=True)
    selection = traitlets.Dict()
    picked: Any = traitlets.Any(None)
    clicked = traitlets.CInt(None, allow_none=True)

    def __init__(
        self,
        places: object,
        imagery: object = None,
        *,
        colours: Colours = None,
        images: object = None,
        basemap: object = False,
        longitude: str = "longitude",
        latitude: str = "latitude",
        crs: object = None,
        height: int = 380,
    ) -> None:
        # All that can be refused is, before any widget is made.
        cautions: list[str] = []
        with sk.monitor(warning=lambda note: cautions.append(str(note))):
            self._outlines = outlines = Outlines.read(places, longitude, latitude, crs)
            backdrop = None if imagery is None else Backdrop(imagery, outlines.places)
            columns, chips = self._columns(colours), _checked_images(images, len(outlines))
        if not isinstance(height, int) or height < 100:
            raise sk.DataError(
                f"height must be a whole number of 100 pixels or more; got {height!r}."
            )
        web = tiles(basemap) if basemap else None
        self.notes = (*outlines.notes, *cautions, *(backdrop.notes if backdrop else ()))

        (left, right), (top, bottom) = outlines.extent
        lock, corners = threading.RLock(), Frame(left, top, right, bottom, 1).corners()
        first = Frame.around(*outlines.extent, _USUAL_WIDTH, height)
        self.leaflet = Leaflet(first, credited=web is not None)
        self._layer = PlotLayer(outlines, self.leaflet, corners)
        self._ground = ground = Ground(backdrop, first, self._layer, lock) if backdrop else None
        self.leaflet.layers = [layer for layer in (web, ground and ground.overlay) if layer]
        self._card = Card(outlines, ground, chips, self._steps, lock)
        self._runners = [self._card.runner, *([ground.runner] if ground else [])]
        self._choice = widgets.Dropdown(layout={"width": "150px"}, tooltip="Colour by")
        self._title, self._legend = label("Colour by"), widgets.HTML()
        self._controls = row(
            widgets.HBox([self._title, self._choice]), *(ground.controls if ground else ())
        )
        self._controls.layout.grid_gap = "0"
        notes = [widgets.HTML(paragraph(note, "caution")) for note in self.notes]
        super().__init__(
            [self._controls, self.leaflet, self._layer, self._legend, self._card, *notes]
        )
        if release.running_cell():
            release.hold(self)
        self.add_class("surrokit-map")
        self._frame = pd.DataFrame()
        self.set_colours(columns)

        self._choice.observe(self._on_colour_choice, "value")
        for name in ("selection", "clicked"):
            traitlets.link((self, name), (self._layer, name))
        self._layer.on_msg(self._let_go)
        for control in ground.controls if ground else ():
            control.observe(self._show_card, "index")

    @property
    def series(self) -> pd.DataFrame:
        """The clicked place's values by date, once they have been read; see `wait`."""
        return self._card.series.copy()

    @cached_property
    def centres(self) -> pd.DataFrame:
        """The longitude and latitude by which a box picks each place."""
        return sk.images.centres(self._outlines.places)

    def set_colours(self, colours: Colours) -> None:
        """Replace what the places can be coloured by. `colour_by` stays, if it is still there.

        Parameters
        ----------
        colours : str, list of str, dict or pandas.DataFrame
            Names of the places' columns, or `{name: values}` with a value for each place.
        """
        self._frame = self._columns(colours)
        names, kept = [*self._frame], self.colour_by
        self._choice.options = names
        self.colour_by = kept if kept in names else next(iter(names), None)
        self._choice.layout.display = None if len(names) > 1 else "none"
        title = "Colour by" if len(names) > 1 else f"Coloured by {self.colour_by}"
        self._title.value = paragraph(title, "label") if names else ""
        self._paint()
        self._show_card()

    def wait(self, seconds: float | None = None) -> None:
        """Return once the imagery, and the clicked place's image and series, have been read.

        Parameters
        ----------
        seconds : float, optional
            The longest time to wait. By default there is no limit.
        """
        for runner in self._runners:
            runner.wait(seconds)

    def still(self) -> alt.TopLevelMixin:
        """The places as dots in true proportion, for a page that no browser has drawn."""
        outlines, painted = self._outlines, self._colouring
        dots = pd.DataFrame({"x": outlines.longitude, "y": outlines.latitude}).round(6)
        dots["label"] = np.array(painted.labels)[painted.codes]
        dots, caption = style.sample_points(dots[outlines.drawn], _MOST_STILL)
        used = np.unique(painted.codes)
        palette = {painted.labels[k]: painted.palette[k] for k in used}
        keys = alt.Legend(title=None, values=[*palette][:: len(palette) // 9 + 1])
        colour = style.colours("label", palette).legend(keys)
        title = style.title(self.colour_by or "Places", caption)
        chart = alt.Chart(style.rows(dots), width=420, height=280, title=title, config=style.CONFIG)
        chart = chart.mark_circle(size=16).project("mercator")
        return chart.encode(longitude="x:Q", latitude="y:Q", color=colour)

    def close(self) -> None:
        """Stops the reading, and closes the widgets inside."""
        if getattr(self, "comm", None) is not None:
            for runner in self._runners:
                runner.cancel()
            inside = parts(self)[1:]
            self.unobserve_all()
            super().close()
            close_all(inside)

    def _columns(self, colours: Colours) -> pd.DataFrame:
        table = self._outlines.places.table
        if not isinstance(colours, Mapping | pd.DataFrame):
            names = [] if colours is None else [colours] if isinstance(colours, str) else colours
            colours = {name: table.raw(name, "colours") for name in _names(names)}
        columns = {}
        for name, values in colours.items():
            if np.shape(values) != (len(table),):
                raise sk.DataError(
                    f"colours[{name!r}] must have one value for each of the {len(table):,} places, "
                    f"in their order; it has the shape {np.shape(values)}."
                )
            columns[str(name)] = pd.Series(values).reset_index(drop=True)
        return pd.DataFrame(columns)

    @traitlets.validate("colour_by")
    def _known_colour(self, proposal: traitlets.Bunch) -> str | None:
        if proposal.value not in ([*self._frame] or [None]):
            raise sk.DataError(
                f"colour_by must be one of {[*self._frame]}; got {proposal.value!r}."
            )
        return proposal.value

    @traitlets.validate("picked", "clicked")
    def _known_places(self, proposal: traitlets.Bunch) -> object:
        if proposal.value is None:
            return None
        name, positions = proposal.trait.name, np.asarray(proposal.value)
        whole = positions.dtype.kind in "iu" and positions.ndim == (name == "picked")
        if positions.size and not (
            whole and 0 <= positions.min() <= positions.max() < len(self._outlines)
        ):
            raise sk.DataError(
                f"{name} takes positions from 0 to {len(self._outlines) - 1:,}; got "
                f"{str(proposal.value)[:60]}."
            )
        return positions.tolist()

    @traitlets.validate("selection")
    def _known_box(self, proposal: traitlets.Bunch) -> dict[str, Any]:
        try:
            if proposal.value:
                self._inside(proposal.value)
        except (KeyError, TypeError, ValueError) as error:
            raise sk.DataError(
                "selection must be {} or {'brush': {'x': [west, east], 'y': [south, north]}}; "
                f"got {proposal.value!r}."
            ) from error
        return proposal.value

    def _inside(self, selection: dict[str, Any]) -> list[int]:
        box, outlines = selection["brush"], self._outlines
        inside = in_box(outlines.longitude, outlines.latitude, box["x"], box["y"])
        return np.flatnonzero(inside).tolist()

    def _on_colour_choice(self, change: traitlets.Bunch) -> None:
        if change.new is not None:
            self.colour_by = change.new

    @traitlets.observe("colour_by")
    def _paint(self, _: object = None) -> None:
        name, count = self.colour_by, len(self._outlines)
        painted = (
            colourings.plain(count) if name is None else colourings.colouring(self._frame[name])
        )
        self._colouring, self._choice.value = painted, name
        self._legend.value = colourings.legend(painted.keys)
        self._layer.colour(painted.codes, painted.palette)

    @traitlets.observe("selection")
    def _box_changed(self, change: traitlets.Bunch) -> None:
        if change.new:
            self.picked = self._inside(change.new)
        elif self.picked == self._inside(change.old):
            self.picked = None

    @traitlets.observe("picked")
    def _highlight(self, change: traitlets.Bunch) -> None:
        chosen = np.zeros(len(self._outlines), dtype=bool)
        chosen[change.new or []] = True
        self._layer.pick(None if change.new is None else chosen)
        if self.selection and change.new != self._inside(self.selection):
            self.selection = {}

    def _let_go(self, *_: object) -> None:
        self.picked = None

    @traitlets.observe("clicked")
    def _show_card(self, _: object = None) -> None:
        place = self.clicked
        self._card.show(place, "" if place is None else self._facts(place))

    def _facts(self, place: int) -> str:
        facts = [f"Row {self._outlines.places.table.index[place]}"]
        for name, column in self._frame.iloc[:, :_MOST_FACTS].items():
            if not pd.isna(value := column.iloc[place]):
                is_fraction = column.dtype.kind == "f"
                facts.append(
                    f"{name}: {colourings.texts_of([value], column)[0] if is_fraction else value}"
                )
        return "; ".join(facts)

    def _steps(self, place: int) -> pd.DataFrame:
        """The place's series in time, where the imagery gives none."""
        return pd.DataFrame()


def _names(names: Iterable[Hashable]) -> list[Any]:
    listed = list(names) if isinstance(names, list | tuple | pd.Index) else [None]
    if not all(isinstance(name, str) for name in listed):
        raise sk.DataError(
            "colours must be names of the places' columns, or {name: values}, such as "
            "{'yield': harvest}."
        )
    return listed


def _checked_images(images: Any, count: int) -> "sk.images.Images | None":
    if images is None:
        return None
    held = images if isinstance(images, sk.images.Images) else sk.images.Images(images)
    if len(held) != count:
        raise sk.DataError(
            f"There are {len(held):,} images for {count:,} places. Give one for each."
        )
    return held
