"""The plots in the browser, and the Leaflet map that holds them."""

from pathlib import Path
from typing import Any

import anywidget
import ipyleaflet
import numpy as np
import traitlets

import surrokit as sk
from surrokit.images.display import Frame, Outlines

_DEEPEST = 22


class Leaflet(ipyleaflet.Map):
    """A map with a scale bar and nothing from the web."""

    # The plots are drawn afresh at each zoom, and would lag behind an animation.
    zoom_animation = traitlets.Bool(False).tag(sync=True, o=True)

    def __init__(self, frame: Frame, credited: bool) -> None:
        at_rest = ipyleaflet.MapStyle()  # the browser drops any other `style` unclosed
        super().__init__(
            style=at_rest,
            default_style=at_rest,
            layers=(),
            center=np.mean(frame.corners(), axis=0).tolist(),
            zoom=-np.log2(256 * frame.pixel),  # near enough, until the browser fits it
            max_zoom=_DEEPEST,
            zoom_snap=0,
            box_zoom=False,
            double_click_zoom=False,
            attribution_control=credited,
            layout={"height": f"{frame.height}px", "width": "auto", "flex": "none"},
        )
        self.add(ipyleaflet.ScaleControl(position="bottomleft", imperial=False))


def tiles(basemap: object) -> ipyleaflet.TileLayer:
    provider = ipyleaflet.basemaps.OpenStreetMap.Mapnik if basemap is True else basemap
    if isinstance(provider, str) and all(f"{{{part}}}" in provider for part in "xyz"):
        layer = ipyleaflet.TileLayer(url=provider, attribution="")
    elif hasattr(provider, "build_url"):
        layer = ipyleaflet.basemap_to_tiles(provider)
    else:
        raise sk.DataError(
            "basemap must be True for OpenStreetMap, one of ipyleaflet.basemaps, or the address "
            f"of tiles with {{z}}, {{x}} and {{y}} in it; got {str(basemap)[:80]!r}."
        )
    layer.max_native_zoom, layer.max_zoom = layer.max_zoom, _DEEPEST
    return layer


class PlotLayer(anywidget.AnyWidget):
    """It goes in one box with the map. `view` is what the browser shows, as the fields of a
    `Frame`."""

    _esm = Path(__file__).with_name("layer.js").read_text(encoding="utf-8")
    _css = Path(__file__).with_name("map.css").read_text(encoding="utf-8")

    selection = traitlets.Dict().tag(sync=True)
    clicked = traitlets.Int(None, allow_none=True).tag(sync=True)
    view: Any = traitlets.List().tag(sync=True)
    caption = traitlets.Unicode().tag(sync=True)
    _map = traitlets.Unicode().tag(sync=True)
    _bounds: Any = traitlets.List().tag(sync=True)
    _shapes = traitlets.Dict().tag(sync=True)
    _colours = traitlets.Dict().tag(sync=True)
    # A bit for each place.
    _picked: Any = traitlets.Bytes(None, allow_none=True).tag(sync=True)

    def __init__(self, outlines: Outlines, leaflet: Leaflet, corners: list[list[float]]) -> None:
        kinds = {"centres": "<f8", "first_ring": "<i4", "first_corner": "<i4", "corners": "<f4"}
        shapes = {name: getattr(outlines, name).astype(to).tobytes() for name, to in kinds.items()}
        super().__init__(
            _map=leaflet.model_id, _bounds=corners, _shapes=shapes, layout={"margin": "0"}
        )

    def colour(self, codes: np.ndarray, palette: list[str]) -> None:
        self._colours = {"codes": codes.astype(np.uint8).tobytes(), "palette": palette}

    def pick(self, chosen: np.ndarray | None) -> None:
        self._picked = None if chosen is None else np.packbits(chosen).tobytes()
