"""The view of a satellite analysis."""

from collections.abc import Mapping
from functools import partial
from html import escape
from typing import Any

import altair as alt
import ipywidgets as widgets
import numpy as np
import pandas as pd
import traitlets

import surrokit as sk
from surrokit.charts import style
from surrokit.charts.remote import has_units
from surrokit.charts.words import format_column, in_brief, term_words
from surrokit_widgets.background import BackgroundView
from surrokit_widgets.chart import Chart
from surrokit_widgets.parts import close_tree
from surrokit_widgets.picks import Box, Brush
from surrokit_widgets.source import literal, name_of
from surrokit_widgets.units import HISTOGRAMS, Histogram, Units, unit_map
from surrokit_widgets.view import commentary, labelled, paragraph, row

_AS_FITTED = "as fitted"
_TABS = ("effect", "relevance", "specification", "stability", "survey", "sensitivity")
_IN_SIGHT = ("outcome", "influence")
_MOSAIKS = {f"MOSAIKS, {count:,} features": count for count in (128, 512, 1024, 4096)}
_PAGE = 420  # pixels across a tab
_CSS = """<style>
.surrokit-remote .pages > .lm-TabBar .lm-TabBar-tab { flex: 0 1 auto; padding: 0 7px; min-width: 0;
  font-size: 12px }
.surrokit-remote .pages > .widget-tab-contents { padding: 4px 6px; overflow: auto }
.surrokit-remote .pages .widget-html-content, .surrokit-remote .small { font-size: 12px }
.surrokit-remote .pages :is(th, td) { padding: 1px 8px 1px 0; overflow-wrap: normal }
.surrokit-remote .pages td + td { white-space: nowrap }
.surrokit-remote p.answer { margin: 0; font-weight: bold }
.surrokit-remote .small p { margin: 0 }
.surrokit-remote .strip { display: grid; gap: 4px;
  grid-template-columns: repeat(5, minmax(0, 90px)) }
.surrokit-remote .strip figure { margin: 0; font-size: 10.5px; line-height: 1.2 }
.surrokit-remote .strip img { width: 100%; height: 64px; object-fit: contain; object-position: left;
  display: block; border: 0; border-left: 4px solid; box-sizing: border-box }
</style>"""


class RemoteView(BackgroundView):
    """An effect on a remotely sensed outcome and its checks, beside a map of the units.

    Parameters
    ----------
    result : RemoteEffect
        The fit to show.
    embedders : dict, optional
        Further embedders by name, to offer in the menu that fits the effect again.
    places : table or path, optional
        A point or polygon for each row of the data, in the same order. By default the map uses the
        data's own shapes or coordinates.
    imagery : xarray.Dataset, path, list or False, optional
        What to draw under the places: a cube from `sk.images.cube`, or anything that it opens. By
        default chips bring the imagery that they were cut from, and False leaves that out.
    basemap : bool, str or one of ipyleaflet.basemaps
        Tiles from the web to draw under the imagery, as in `Map`. It is off by default.
    longitude, latitude : str
        The columns of `places` that hold the coordinates, if it has no shapes.
    crs : str, optional
        The coordinate system of `places`, if they state none and are not in degrees.

    Attributes
    ----------
    result : RemoteEffect
        The fit in view. Changing a menu fits again in the background, and replaces it.
    selection : list of int or None
        The row positions of the picked units. Set it to highlight them.
    clicked : int or None
        The row position of the unit whose image and values over time are shown.
    comparison : tuple
        A pair of a description and a result for each fit so far.
    running : bool
        Whether a fit is under way.
    charts, controls : dict
        The widgets inside, by name. `charts["map"]` is the `Map`.
    code : str
        Python that reproduces what is shown.
    error : str
        The message of the last change, if it failed. Otherwise it is empty.

    References
    ----------
    docs/views.md describes the view, and docs/map.md its map.

    Examples
    --------
    >>> import surrokit as sk
    >>> import surrokit_widgets as sw
    >>> trial = sk.datasets.remote_trial()
    >>> roles = {"treatment": "treatment", "outcome": "outcome"}
    >>> view = sw.RemoteView(sk.remote_effect(trial.data, **roles, rsv=trial.rsv))
    >>> view.controls["folds"].value = 3
    >>> view.wait()
    >>> [description for description, _ in view.comparison]
    ['as fitted', '3 folds']
    >>> view.close()
    """

    selection: Any = traitlets.List(default_value=None, allow_none=True)
    clicked = traitlets.CInt(None, allow_none=True)
    comparison: Any = traitlets.Tuple()  # of (description, result)

    def __init__(
        self,
        result: sk.RemoteEffect,
        embedders: Mapping[str, Any] | None = None,
        *,
        places: object = None,
        imagery: object = None,
        basemap: object = False,
        longitude: str = "longitude",
        latitude: str = "latitude",
        crs: object = None,
    ) -> None:
        super().__init__(result, sk.RemoteEffect)
        self._given_embedders, self._embedders = embedders, dict(embedders or {})
        given = {"longitude": longitude, "latitude": latitude, "crs": crs}
        self._located_by = {k: v for k, v in given.items() if v is not None and v != k}
        self._places, self._map, self._map_notes = places, None, list[str]()
        try:
            # A result that was saved without its units has none, and says so if a map is asked for.
            wanted = has_units(result) or places is not None or imagery is not None
            self._units = Units(result) if wanted else None
            if self._units:
                self._map, self._map_notes = unit_map(
                    self._units,
                    places,
                    imagery,
                    self._located_by,
                    basemap=basemap,
                    height=305,
                )
        except Exception:
            self.close()
            raise
        self.controls = _controls(result, [*self._embedders])
        self._chosen: dict[str, Any] = {}
        self.comparison = ((_AS_FITTED, result),)
        self.charts: dict[str, Any] = {}
        self._histograms: dict[str, Histogram] = {}
        self._rule: Brush | Box | None = None  # what made the selection
        self._arrange()
        self._on(self, "selection", self._select)
        self._on(self._tabs, "selected_index", self._fill_tab)
        self._on(self._more, "selected_index", self._fill_more)
        if self._map is not None:
            self._on(self._map, "picked", self._pick_on_map)
            self._on(self._map, "selection", self._pick_on_map)
            self._map.observe(lambda change: setattr(self, "clicked", change.new), "clicked")
            self._on(self._map, "clicked", self._highlight)
        self._refit_on_change()
        with self._reacting():
            self._draw()

    @traitlets.validate("selection")
    def _as_positions(self, proposal: traitlets.Bunch) -> list[int] | None:
        """As a list of `CInt` would, but quickly enough for a brush over many units."""
        try:
            return proposal.value and [*map(int, proposal.value)]
        except (TypeError, ValueError) as error:
            raise traitlets.TraitError(f"selection takes positions in the data: {error}") from error

    @traitlets.validate("clicked")
    def _on_the_map(self, proposal: traitlets.Bunch) -> int | None:
        if self._map is not None:
            self._map.clicked = proposal.value  # which refuses a wrong position
        elif proposal.value is not None:
            raise sk.DataError("A click needs a map, and this view has none. Pass places=.")
        return proposal.value

    def _arrange(self) -> None:
        self.add_class("surrokit-remote")
        surveyed = self.result.prediction_powered is not None
        self._kinds = [kind for kind in _TABS if kind != "survey" or surveyed]
        self._tabs = widgets.Tab(
            [widgets.VBox() for _ in self._kinds],
            titles=[kind.capitalize() for kind in self._kinds],
            layout={"height": "320px" if self._map else "400px", "margin": "0"},
        ).add_class("pages")
        self._answer, self._summary, self._gallery = (widgets.HTML() for _ in range(3))
        self._summary.add_class("small")
        self._in_sight, self._others = row(), row()
        self._in_sight.layout.grid_gap = "0"
        self._more = widgets.Accordion([self._others], titles=["More histograms of the units"])
        linked = [self._summary, self._in_sight]
        left, right = [*linked, self._gallery], [self._tabs]
        if self._map is not None:
            left, right = [self._map, self._gallery], [self._tabs, *linked]
        main = row(
            widgets.VBox(left, layout={"flex": "1 1 440px", "min_width": "0"}),
            widgets.VBox(right, layout={"flex": f"0 1 {_PAGE + 30}px", "min_width": "0"}),
        ).add_class("main")
        names = {"embedder": "Embedding", "learner": "Learner", "folds": "Folds"}
        controls = [labelled(names[name], control) for name, control in self.controls.items()]
        above = [row(*controls, self._progress)] if controls else []
        self._lay_out([self._answer, *above], main, self._more)

    def _refit(self) -> None:
        chosen = {name: c.value for name, c in self.controls.items() if c.value != _AS_FITTED}
        changes = dict(chosen)
        if name := chosen.get("embedder"):
            changes["embedder"] = self._embedders.get(name) or sk.images.Mosaiks(_MOSAIKS[name])
        # The current result already holds the embedding, if that is all it differs in.
        reusable = self._chosen.get("embedder") == chosen.get("embedder") and set(
            self._chosen
        ) <= set(chosen)
        if reusable:
            changes.pop("embedder", None)

        def show(result: sk.RemoteEffect) -> None:
            label = ", ".join(f"{v} folds" if k == "folds" else v for k, v in chosen.items())
            self._chosen = chosen
            self.comparison = (*self.comparison, (label or _AS_FITTED, result))
            self.result, self._units = result, Units(result)
            if self._map is not None:
                self._map.show(self._units)
            self._draw()

        self._start(partial((self.result if reusable else self._first).refit, **changes), show)

    def _value_in_force(self, name: str) -> Any:
        return self._chosen.get(name, _AS_FITTED)

    def _draw(self) -> None:
        result, units = self.result, self._units
        of_map = "".join(paragraph(note, "caution") for note in self._map_notes)
        self._describe(result.title, result.sample, commentary(result) + of_map)
        term = result.terms[0]
        answer = f"{term_words(result)[term]}, with its 95% interval: {in_brief(result, term)}."
        if count := len(result.warnings):
            answer += f" Read the {'warning' if count == 1 else f'{count} warnings'} below."
        self._answer.value = _CSS + paragraph(answer, "answer")
        old = [histogram.chart for histogram in self._histograms.values()]
        old += [child for page in self._tabs.children for child in page.children]
        for box in (self._in_sight, self._others, *self._tabs.children):
            box.children = ()
        for child in old:
            close_tree(child)
        self._fill_tab()
        if units is None:
            self._more.layout.display = "none"
            self._summary.value = paragraph(
                "This result was saved without its units, so there is no map or histogram of them. "
                "To keep them, save it with units=True."
            )
            return
        has_room = self._map is None and units.images is None
        self._histograms = {
            name: Histogram(units, column, large=name in _IN_SIGHT and has_room)
            for name, column in HISTOGRAMS.items()
            if column in units.points
        }
        charts = {name: histogram.chart for name, histogram in self._histograms.items()}
        self.charts = ({} if self._map is None else {"map": self._map}) | charts
        self._in_sight.children = [charts[name] for name in _IN_SIGHT]
        self._fill_more()
        for name, chart in charts.items():
            self._on(chart, "selection", partial(self._brush, name))
        self._highlight()

    def _fill_more(self) -> None:
        """The browser draws these only while they can be seen."""
        others = [h.chart for name, h in self._histograms.items() if name not in _IN_SIGHT]
        self._others.children = [] if self._more.selected_index is None else others

    def _fill_tab(self) -> None:
        """A diagnostic is worked out when its tab is first opened."""
        tab = self._tabs.selected_index or 0
        page = self._tabs.children[tab]
        if not page.children:
            table = (
                [widgets.HTML(_comparison(self.comparison))]
                if tab == 0 and self.comparison[1:]
                else []
            )
            page.children = [*table, *_page(self.result, self._kinds[tab])]
            for child in page.children:
                child.layout.flex = "none"

    def _brush(self, name: str) -> None:
        assert self._units is not None
        points, ranges = self._units.points, self._histograms[name].brush_ranges()
        inside = np.all([points[column].between(*ends) for column, ends in ranges.items()], axis=0)
        self.selection = points.index[inside].tolist() if ranges else None
        self._select(name, Brush(ranges, self._units, self._chosen) if ranges else None)

    def _pick_on_map(self) -> None:
        assert self._units is not None and self._map is not None
        rule, box = None, self._map.selection.get("brush")
        if box:
            x, y = sorted(box["x"]), sorted(box["y"])
            rule = Box(x, y, self._map.centres, self._places, self._located_by)
        rows, picked = self._units.points.index, self._map.picked
        before, self._rule = self.selection, rule
        self.selection = None if picked is None else rows[np.isin(rows, picked)].tolist()
        # A box changes two of the map's traits, and once is enough to draw it.
        if self.selection != before or any(h.chart.selection for h in self._histograms.values()):
            self._select("map", rule)

    def _select(self, source: str = "", rule: Brush | Box | None = None) -> None:
        self._units = self._units or Units(self.result)  # which says why there are none
        self._rule = rule
        for name, histogram in self._histograms.items():
            if name != source:  # one brush at a time
                histogram.chart.selection = {}
        if self._map is not None and source != "map":
            self._map.selection, self._map.picked = {}, self.selection
        self._highlight()

    def _highlight(self) -> None:
        if self._units is None:
            return
        points = self._units.points
        chosen = None if self.selection is None else points[np.isin(points.index, self.selection)]
        for histogram in self._histograms.values():
            histogram.highlight(chosen)
        self._summary.value = self._units.summary(chosen)
        hint = "Click a plot to see it. To pick many, hold Shift and drag, or press Select."
        hint = f'<div class="small">{paragraph(hint)}</div>' if self._map else ""
        is_open = (
            self._map is not None and self._map.clicked is not None
        )  # and takes the gallery's room
        self._gallery.value = "" if is_open else self._units.gallery(chosen) or hint

    def _code(self) -> list[str]:
        lines, rule = [f"shown = {self._fit_code(self._chosen)}"], self._rule
        if isinstance(rule, Brush):
            same = rule.settings == self._chosen
            return lines + rule.code("shown" if same else self._fit_code(rule.settings))
        if rule and self._units:
            return lines + rule.code(self._units)
        rows = literal(self.selection)
        return lines + [f"picked = shown.units.iloc[{rows}]"] * (self.selection is not None)

    def _fit_code(self, chosen: Mapping[str, Any]) -> str:
        given = {name: literal(value) for name, value in chosen.items()}
        if name := chosen.get("embedder"):
            given["embedder"] = (
                f"{name_of(self._given_embedders, 'embedders')}[{literal(name)}]"
                if name in self._embedders
                else f"sk.images.Mosaiks({_MOSAIKS[name]})"
            )
        changes = ", ".join(f"{name}={value}" for name, value in given.items())
        return name_of(self._first) + (f".refit({changes})" if changes else "")


def _controls(result: sk.RemoteEffect, embedders: list[str]) -> dict[str, widgets.Dropdown]:
    choices: dict[str, list[Any]] = {
        "embedder": [*_MOSAIKS, *embedders] if result.images is not None else [],
        "learner": ["ridge", "lasso", "forest", "boosting", "neural"],
        "folds": [2, 3, 5, 10],
    }
    return {
        name: widgets.Dropdown(
            options=[_AS_FITTED, *options],
            layout={"width": "190px" if name == "embedder" else "100px"},
        )
        for name, options in choices.items()
        if options and result.learned
    }


def _page(result: sk.RemoteEffect, kind: str) -> list[widgets.Widget]:
    """A chart fitted to the tab. Its reading becomes text, which wraps to any width."""
    try:
        figure = sk.plot(result, kind, width=_PAGE - 130)
    except sk.DataError as reason:
        return [widgets.HTML(paragraph(str(reason)))]
    chart = figure.vconcat[0]
    reading, chart.title = " ".join(chart.title.subtitle), alt.Undefined
    chart.config = style.CONFIG | {
        "legend": style.CONFIG["legend"] | {"orient": "top", "offset": 2}
    }
    if figure.data is not alt.Undefined:
        chart.data = figure.data
    if isinstance(chart, alt.LayerChart):
        chart.width, chart.autosize = _PAGE, {"type": "fit-x", "contains": "padding"}
    elif isinstance(chart, alt.HConcatChart):
        for panel in chart.hconcat:
            panel.width, panel.height = (_PAGE - 110) // len(chart.hconcat), 105
    text = paragraph(reading) + (commentary(result.survey_test()) if kind == "survey" else "")
    return [widgets.HTML(text), Chart(chart)]


def _comparison(fits: tuple[tuple[str, sk.RemoteEffect], ...]) -> str:
    ours = pd.DataFrame([fit.tidy().iloc[0] for _, fit in fits])
    errors = ours["std_error"].mask(np.isinf(ours["conf_high"] - ours["conf_low"]))
    usual = [fit.common_practice.tidy()["estimate"].iloc[0] for _, fit in fits]
    low, high = (format_column(ours[end], errors) for end in ("conf_low", "conf_high"))
    columns = {
        "Fit": [label for label, _ in fits],
        "Effect": format_column(ours["estimate"], errors),
        "Standard error": format_column(errors, errors),
        "95% interval": [
            a if a == b == "unbounded" else f"{a} to {b}" for a, b in zip(low, high, strict=True)
        ],
        "Common practice": format_column(usual, errors),
    }
    lines = [("th", [*columns]), *(("td", line) for line in zip(*columns.values(), strict=True))]
    rows = ["".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in line) for tag, line in lines]
    caution = paragraph("Choose among these by the interval's length, never by the estimate.")
    body = "".join(f"<tr>{cells}</tr>" for cells in rows)
    return f'<table class="tex2jax_ignore mathjax_ignore">{body}</table>{caution}'
