"""Charts as pictures or as pages, by vl-convert; and columns as the values that a chart holds.

vl-convert's JavaScript engine aborts the process when it lacks memory, and reserves 70 GB of
address space. So it runs in a process of its own, and what it cannot draw is left to the browser.
"""

import base64
import datetime
import json
import math
import numbers
import operator
import tempfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from decimal import Decimal
from functools import partial
from html import escape
from pathlib import Path
from typing import TypeVar

import altair as alt
import numpy as np
import pandas as pd
import vl_convert

from surrokit.core.runtime.errors import DataError
from surrokit.core.runtime.files import cache_folder, write_atomically
from surrokit.core.runtime.isolated import AbortedError, run_isolated
from surrokit.core.runtime.limits import address_space

Spec = Mapping[str, object]
Result = TypeVar("Result")

_DRAW = """<script>import("data:text/javascript;base64,%s").then(({ vegaEmbed }) => {
  for (const place of document.querySelectorAll("[data-surrokit-spec]")) {
    const spec = JSON.parse(place.dataset.surrokitSpec);
    delete place.dataset.surrokitSpec;
    vegaEmbed(place, spec, { actions: false, renderer: "svg", defaultStyle: false });
  }
});</script>"""


class EngineError(DataError):
    """vl-convert cannot run here. The message is a sentence that says why."""


def svg(spec: Spec) -> str:
    return _run(partial(vl_convert.vegalite_to_svg, dict(spec)))


def png(spec: Spec, scale: float) -> bytes:
    return _run(partial(vl_convert.vegalite_to_png, dict(spec), scale=scale))


def save_to_bytes(save: Callable[[Path], object], apart: bool) -> bytes:
    """The content of the file that `save` writes: here, or `apart` in the engine's process."""
    with tempfile.TemporaryDirectory() as folder:
        (_run if apart else operator.call)(partial(save, Path(folder, "chart")))
        return Path(folder, "chart").read_bytes()


def script() -> str:
    """An ES module that exports vegaEmbed. Building takes seconds, so it is kept on disk, but
    needs no JavaScript engine."""
    version = ".".join(alt.SCHEMA_VERSION.lstrip("v").split(".")[:2])
    path = cache_folder() / f"vega-{vl_convert.__version__}-{version}.js"  # type: ignore[attr-defined]
    with suppress(OSError):
        return path.read_text(encoding="utf-8")
    known = version if version in vl_convert.get_vegalite_versions() else None
    # Without a snippet of our own, this call too would start the engine.
    built = _run(partial(vl_convert.javascript_bundle, "export { vegaEmbed };", vl_version=known))
    with suppress(OSError, DataError):  # a cache that cannot be written only costs time
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, built.encode())
    return built


def place_for(spec: Spec) -> str:
    """HTML that `drawing_script` turns into the chart."""
    return (
        f'<div data-surrokit-spec="{escape(json.dumps(spec))}">'
        "<p><em>A chart is missing here. It appears where scripts may run.</em></p></div>"
    )


def drawing_script() -> str:
    """HTML that draws the charts before it in the browser, without a network."""
    return _DRAW % base64.b64encode(script().encode()).decode()


def _run(call: Callable[[], Result]) -> Result:
    try:
        return run_isolated(call)
    except AbortedError as error:
        cause = f"vl-convert, which draws the charts, stopped ({error})."
        if (cap := address_space()) < float("inf"):
            cause += (
                f" Address space is capped at {cap / 1e9:.1f} GB (ulimit -v), and it reserves "
                "about 70 GB."
            )
        raise EngineError(cause) from error


def json_values(column: pd.Series) -> list[object]:
    """A column of any type as JSON values. Missing and infinite values become null, dates the time
    on their own clock, durations seconds, and whatever is no number, list or mapping its text."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biu":
        return column.tolist()
    if column.dtype in (np.float32, np.float64):
        numeric = column.to_numpy()
        return np.where(np.isfinite(numeric), numeric.astype(object), np.array(None)).tolist()
    return [_json_value(value) for value in column.astype(object).tolist()]


def _json_value(value: object) -> object:
    if value is None or type(value) in (str, int, bool):
        return value
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, Decimal):
        return _json_value(float(value)) if value.is_finite() else None
    if isinstance(value, Mapping):
        return {str(key): _json_value(item) for key, item in value.items()}
    if isinstance(value, np.ndarray):
        return [_json_value(item) for item in value] if value.ndim else _json_value(value[()])
    if isinstance(value, list | tuple | set | frozenset):
        return [_json_value(item) for item in value]
    if pd.isna(value) is True:
        return None
    if isinstance(value, datetime.datetime | np.datetime64):
        moment = pd.Timestamp(value).tz_localize(None)
        return moment.isoformat(timespec="milliseconds" if moment.microsecond else "seconds")
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return pd.Timedelta(value) / pd.Timedelta(seconds=1)
    if isinstance(value, np.bool_ | np.integer):
        return value.item()
    if isinstance(value, numbers.Real):
        return _json_value(float(value))
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)
