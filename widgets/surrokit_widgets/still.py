"""A view as plain HTML, for where no browser has drawn it."""

import base64
from html import escape

import altair as alt
import ipywidgets as widgets

from surrokit.charts import rendering

_SCALE = 1.5
_UNDRAWN = "<p><em>A chart is missing here. Run the cell to see it.</em></p>"


def still(widget: widgets.Widget, charts: bool) -> str:
    """Text and settings, and with `charts` their pictures, which take a while to draw.

    A widget may stand in for itself and all that is inside it with a method `still`, which gives an
    Altair chart, a Vega-Lite specification, HTML or None.
    """
    layout = getattr(widget, "layout", None)
    if layout is None or layout.display == "none" or layout.visibility == "hidden":
        return ""
    if hasattr(widget, "still"):
        return _draw_content(widget.still()) if charts else _UNDRAWN
    if isinstance(widget, widgets.Tab | widgets.Accordion | widgets.Stack):
        opened = widget.selected_index
        return "" if opened is None else still(widget.children[opened], charts)
    if isinstance(widget, widgets.Box):
        flow = "column" if isinstance(widget, widgets.VBox) else "row wrap"
        inside = "".join(still(child, charts) for child in widget.children)
        style = f"display: flex; flex-flow: {flow}; gap: 0 14px"
        classes = escape(" ".join(widget._dom_classes))
        return inside and f'<div class="{classes}" style="{style}">{inside}</div>'
    if isinstance(widget, widgets.HTML):
        return widget.value and f"<div>{widget.value}</div>"
    return _setting(widget)


def _setting(control: widgets.Widget) -> str:
    if isinstance(control, widgets.ToggleButton) or not isinstance(control, widgets.ValueWidget):
        return ""
    if not getattr(control, "readout", True):  # a slider whose number stands elsewhere
        return ""
    value = getattr(control, "label", control.value)
    if isinstance(value, bool):
        value = "☑" if value else "☐"
    elif isinstance(value, float):
        value = f"{value:g}"
    elif isinstance(value, tuple) and not isinstance(control, widgets.FileUpload):
        value = ", ".join(map(str, value))
    elif not isinstance(value, str | int):
        return ""
    text = escape(f"{getattr(control, 'description', '')} {value}".strip())
    return f'<p class="label tex2jax_ignore mathjax_ignore"><b>{text}</b></p>'


def _draw_content(content: alt.TopLevelMixin | dict | str | None) -> str:
    if content is None or isinstance(content, str):
        return content or ""
    if not isinstance(content, dict):
        with alt.data_transformers.enable("surrokit"):
            content = content.to_dict(validate=False)
    try:
        png = rendering.png(content, _SCALE)
    except rendering.EngineError as error:
        return f"<p><em>A chart is missing here. {escape(str(error))}</em></p>"
    size = f"width: {int.from_bytes(png[16:20]) / _SCALE:.0f}px; max-width: 100%; border: 0"
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    return f'<div><img alt="A chart" style="{size}" src="{source}"></div>'
