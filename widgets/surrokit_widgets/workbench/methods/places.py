"""Where the units are: the table's coordinates or shapes, or those of another file."""

import pandas as pd

from surrokit_widgets.source import literal
from surrokit_widgets.workbench.form import MistakeError
from surrokit_widgets.workbench.methods.record import Desk
from surrokit_widgets.workbench.script import Code, call
from surrokit_widgets.workbench.sources import read
from surrokit_widgets.workbench.table import Table, first, match_names

_DEGREES = {"longitude": "longitude lon lng long", "latitude": "latitude lat"}


def has_places(table: Table) -> bool:
    return _has_shapes(table) or all(match_names(cues, table.numbers) for cues in _DEGREES.values())


def _has_shapes(table: Table) -> bool:
    """Also as Earth Engine and GeoParquet write them."""
    return bool(table.shapes) or ".geo" in table.names or "geoparquet" in table.frame.attrs


def ask(desk: Desk, required: bool) -> None:
    """Afterwards the table holds the places itself, under the names that surrokit looks for."""
    form, script, table = desk.form, desk.script, desk.table
    hint = "Outlines or coordinates, if the table does not hold them."
    options = desk.sources.tables()
    form.ask("file", "places", "Places", hint, options, blank="in the table", keyword="")
    if form["places"] is None:
        for name, column in _ask_degrees(desk, table, required).items():
            if name != column:
                script.set_column(table.variable, name, table.column(column), name)
        return

    other = read(form, script, desk.sources, "places")
    shared = [name for name in other.names if name in table.names and other.identifies(name)]
    details = {"required": True, "keyword": "", "guess": first(shared)}
    key = form.column(other, "places key", "Identifier among the places", "", **details)
    own = form.column(table, "own key", "The same identifier in the table", "", **details)
    degrees = {} if other.shapes else _ask_degrees(desk, other, required=True)
    if key is None or own is None:
        return
    if not other.identifies(key):
        raise MistakeError(
            "places key", f"Column {key!r} repeats a value. Give each place one row."
        )
    if not table.frame[own].isin(other.frame[key]).any():
        raise MistakeError("own key", f"No value of {own!r} is among the places' {key!r}.")
    matched = f"{other.variable}.set_index({literal(key)}).reindex({table.column(own)})"
    script.assign("places", matched, "places key")
    if other.shapes:
        shapes = Code(f"{other.variable}.geometry.array")
        script.assign("data", call("gpd.GeoDataFrame", table.variable, geometry=shapes), "places")
    for name, column in degrees.items():
        script.set_column(table.variable, name, f"{other.column(column)}.to_numpy()", name)


def _ask_degrees(desk: Desk, table: Table, required: bool) -> dict[str, str]:
    if _has_shapes(table) and table is desk.table:
        return {}
    for name, cues in _DEGREES.items():
        guess = first(match_names(cues, table.numbers))
        desk.form.column(table, name, name.title(), "In degrees.", guess=guess, required=required)
    chosen = desk.form.values(*_DEGREES)
    return {} if None in chosen.values() else chosen


def frame_with_places(desk: Desk, frame: pd.DataFrame) -> pd.DataFrame | None:
    """The frame, if it says where its units are."""
    form = desk.form
    has_degrees = form["longitude"] is not None and form["latitude"] is not None
    return frame if has_degrees or form["places"] or _has_shapes(desk.table) else None
