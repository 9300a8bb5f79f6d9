"""A chart widget that works offline, takes any number of rows, and reports what is selected."""

import json
from collections.abc import Mapping
from hashlib import blake2b
from pathlib import Path
from typing import Any
from uuid import uuid4

import altair as alt
import anywidget
import pandas as pd
import traitlets

from surrokit.charts.rendering import json_values
from surrokit_widgets.bundle import Bundle
from surrokit_widgets.outputs import Lasting


class Chart(Lasting, anywidget.AnyWidget):
    """Any Altair chart, as a widget that works offline and reports what is selected in it.

    Parameters
    ----------
    chart : altair.Chart, optional
        The chart to show. Its data may have any number of rows. Durations reach it as seconds, and
        periods and intervals as their text.
    data : dict of pandas.DataFrame, optional
        A frame for each `alt.NamedData` in the chart, by name. `set_data` replaces them.
    kwargs : keywords
        What any ipywidgets widget takes, such as `layout`.

    Attributes
    ----------
    selection : dict
        For each of the chart's selections that is in use, its fields' ranges or values, as in
        `{"brush": {"x": [0.2, 0.7]}}`. Set it to `{}` to clear them.

    References
    ----------
    docs/views.md.

    Examples
    --------
    >>> import altair as alt
    >>> import pandas as pd
    >>> import surrokit_widgets as sw
    >>> dots = alt.Chart(pd.DataFrame({"x": [1, 2, 3]})).mark_point().encode(x="x:Q")
    >>> shown = sw.Chart(dots.add_params(alt.selection_interval("brush")))
    >>> shown.selection
    {}
    >>> shown.close()
    """

    _esm = Path(__file__).with_name("chart.js").read_text(encoding="utf-8")
    _css = ".surrokit-chart { overflow-x: auto } .surrokit-chart canvas { display: block }"

    selection = traitlets.Dict().tag(sync=True)
    # The spec with its own tables, the named tables, and those that have been replaced since.
    # They are kept apart because a change sends a whole trait.
    _content = traitlets.Dict().tag(sync=True)
    _given = traitlets.Dict().tag(sync=True)
    _rows = traitlets.Dict().tag(sync=True)
    _bundle = traitlets.Unicode().tag(sync=True)
    _key = traitlets.Unicode().tag(sync=True)  # marks the chart's element in the page

    def __init__(
        self,
        chart: alt.TopLevelMixin | None = None,
        data: Mapping[str, pd.DataFrame] | None = None,
        **kwargs: object,
    ) -> None:
        rows = {name: _table(frame) for name, frame in (data or {}).items()}
        bundle = Bundle.shared().model_id
        super().__init__(
            _content=_content(chart), _given=rows, _bundle=bundle, _key=uuid4().hex, **kwargs
        )

    def show(self, chart: alt.TopLevelMixin | None) -> None:
        """Replace the chart. If only its data differ, it keeps its selection.

        Parameters
        ----------
        chart : altair.Chart or None
            The new chart, or None to show nothing.
        """
        content = _content(chart)
        with self.hold_sync():
            if content["spec"] != self._content["spec"]:
                self.selection = {}
            self._content = content

    def set_data(self, **frames: pd.DataFrame) -> None:
        """Replace some of the chart's named data, and keep its selection.

        Parameters
        ----------
        frames : pandas.DataFrame
            The new rows, each under the name of its `alt.NamedData`.
        """
        self._rows = self._rows | {name: _table(frame) for name, frame in frames.items()}

    def still(self) -> dict[str, Any] | None:
        """The Vega-Lite specification of what is shown, with its rows."""
        spec, tables = self._content["spec"], self._content["tables"] | self._given | self._rows
        return spec and spec | {"datasets": {name: _records(t) for name, t in tables.items()}}


def _inline(data: Any) -> object:
    """A chart's own data, of any length, and of types that Altair alone would refuse."""
    if isinstance(data, pd.DataFrame) and not hasattr(data, "__geo_interface__"):
        data = data.copy(deep=False)
        for position, (_, column) in enumerate(data.items()):
            if column.dtype.kind != "M":  # Altair writes dates with their time zone
                data.isetitem(position, pd.Series(json_values(column), data.index, object))
    return alt.default_data_transformer(data, max_rows=None)  # type: ignore[call-overload]


alt.data_transformers.register("surrokit", _inline)


def _content(chart: alt.TopLevelMixin | None) -> dict[str, Any]:
    if chart is None:
        return {"spec": None, "tables": {}, "selections": []}
    with alt.data_transformers.enable("surrokit"):
        spec = chart.to_dict(validate=False)
    inline = spec.pop("datasets", {})
    tables: dict[str, Any] = {}
    selections: dict[str, None] = {}

    def lift(node: Any) -> Any:
        """Data sets are named by their order, so that a spec does not depend on its rows."""
        if isinstance(node, list):
            return [lift(item) for item in node]
        if not isinstance(node, dict):
            return node
        selections.update({p["name"]: None for p in node.get("params", []) if "select" in p})
        lifted = {key: lift(value) for key, value in node.items() if key != "data"}
        if (data := node.get("data")) is not None:
            rows = data.get("values", inline.get(data.get("name")))
            if isinstance(rows, list) and all(isinstance(row, dict) for row in rows):
                data = {"name": f"surrokit_{len(tables)}"}
                tables[data["name"]] = _table(pd.DataFrame(rows, dtype=object))
            elif rows is not None:
                data = {key: value for key, value in data.items() if key != "name"}
                data["values"] = rows
            lifted["data"] = data
        return lifted

    return {"spec": lift(spec), "tables": tables, "selections": list(selections)}


def _table(frame: pd.DataFrame) -> dict[str, Any]:
    """Columns as JSON holds them, and a version that changes when they do."""
    columns = {str(name): json_values(column) for name, column in frame.items()}
    version = blake2b(json.dumps(columns).encode(), digest_size=8).hexdigest()
    return {"columns": columns, "version": version}


def _records(table: dict[str, Any]) -> list[dict[str, object]]:
    columns = table["columns"]
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
