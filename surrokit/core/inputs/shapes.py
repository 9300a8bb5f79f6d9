"""Files of points and polygons, as GeoDataFrames."""

import json
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING

from surrokit.core.inputs.sheets import decode
from surrokit.core.runtime.errors import DataError, listing
from surrokit.core.runtime.extras import ignore_warnings, require

if TYPE_CHECKING:
    import geopandas

_SUFFIXES = (".geojson", ".geojsonl", ".shp", ".gpkg", ".kml", ".kmz", ".fgb", ".gml", ".gdb")


def holds_shapes(path: Path) -> bool:
    """Whether this is a file of shapes. GeoJSON is told by its content too: it is often .json."""
    if path.suffix.lower() in _SUFFIXES:
        return True
    if path.is_dir():
        return any(path.glob("*.shp"))
    with path.open("rb") as file:
        start = file.read(2000)
    if start.startswith(b"PK") and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return any(name.lower().endswith(_SUFFIXES) for name in archive.namelist())
    text = start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    return text.startswith(b"{") and (b'"Feature' in text or b'"coordinates"' in text)


def read_shapes(path: Path, layer: str | int | None = None) -> "geopandas.GeoDataFrame":
    geopandas, pyogrio = require("geopandas", "geo"), require("pyogrio", "geo")
    if not path.exists():
        raise DataError("there is no such file.")
    source: str | bytes = str(path)
    if path.suffix.lower() in (".geojson", ".json"):
        _check_features(text := decode(path.read_bytes()))
        source = text.encode()
    elif path.suffix.lower() == ".zip":
        source = _archive_path(path)
    try:
        with ignore_warnings(RuntimeWarning):  # GDAL's remarks on a file's form
            layers = [name for name, kind in pyogrio.list_layers(source) if kind is not None]
            if layer is None and len(layers) > 1:
                layers = [n for n in layers if pyogrio.read_info(source, n)["features"]] or layers
            if layer is None and len(layers) > 1:
                raise DataError(
                    f"it has several layers: {listing(layers, 12)}. Choose with "
                    "sk.read_table(path, sheet=...)."
                )
            # A layer that is read from memory has a new name each time.
            chosen = layers[0] if layer is None and layers and isinstance(source, str) else layer
            return geopandas.read_file(source, layer=chosen, on_invalid="fix")
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        reason = str(error).split("; It might help")[0]
        mend = " Keep the .shx, .dbf and .prj files beside it." * (path.suffix.lower() == ".shp")
        raise DataError(f"it is damaged, or holds no shapes ({reason}).{mend}") from error


def _archive_path(path: Path) -> str:
    with zipfile.ZipFile(path) as archive:
        members = [
            n for n in archive.namelist() if n.lower().endswith(_SUFFIXES) and "__MACOSX" not in n
        ]
    if len(members) != 1:
        raise DataError(f"the archive holds {listing(members)}. Unpack the one you want.")
    return f"/vsizip/{path.resolve()}/{members[0]}"


def _check_features(text: str) -> None:
    """Refuse a feature whose type is misspelt, which GDAL would pass over."""
    try:
        content = json.loads(text)
    except ValueError as error:
        raise DataError(f"it is damaged, cut short or not valid GeoJSON ({error}).") from error
    features = content.get("features") if isinstance(content, dict) else None
    kinds = [one.get("type") if isinstance(one, dict) else one for one in features or ()]
    if wrong := [kind for kind in kinds if kind != "Feature"]:
        raise DataError(f"its features must have the type 'Feature'; some have {listing(wrong)}.")
