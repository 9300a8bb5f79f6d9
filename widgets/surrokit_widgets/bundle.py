"""Vega's script, built without a network and sent to the browser once per kernel."""

import json

import anywidget
import traitlets

from surrokit.charts import rendering


def _source() -> str:
    """Without Vega a view still has its text and controls, and each chart says why it is blank."""
    try:
        return rendering.script()
    except rendering.EngineError as error:
        return f"export function vegaEmbed() {{ throw new Error({json.dumps(str(error))}); }}"


class Bundle(anywidget.AnyWidget):
    """Never displayed. Charts refer to its model, which a reloaded page gets back from the
    kernel."""

    _esm = "export default {}"
    source = traitlets.Unicode().tag(sync=True)
    _shared: "Bundle | None" = None

    @classmethod
    def shared(cls) -> "Bundle":
        if cls._shared is None or cls._shared.comm is None:  # closed by Widget.close_all()
            cls._shared = cls(source=_source())
        return cls._shared
