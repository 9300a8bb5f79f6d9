"""Files that are each a whole scene with every band, so that chips keep the scenes' own pixels."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations, islice

import numpy as np

from surrokit.core.runtime.errors import DataError
from surrokit.core.runtime.notes import warn
from surrokit.core.runtime.progress import in_threads
from surrokit.images.sources import arrays, names, products, rasters
from surrokit.images.sources.cubes import listing, survey
from surrokit.images.sources.cubes.layers import Layer, raster_layers
from surrokit.images.sources.cubes.timeline import overlap
from surrokit.images.sources.encoding import is_eight_bit
from surrokit.images.sources.rasters import Raster


@dataclass(frozen=True)
class Scenes:
    """Each scene's `layers` are in the first one's order of bands. `crowded` numbers those that
    mostly overlap another."""

    layers: list[list[Layer]]
    names: tuple[str, ...] | None
    crowded: set[int]


def read_scenes(source: object) -> Scenes | None:
    """None if the source is anything else, such as one file for each band: that takes a cube."""
    parts = (
        [source] if isinstance(source, str | os.PathLike) or rasters.is_dataset(source) else source
    )
    if not isinstance(parts, Sequence) or not all(map(_is_scene, parts)):
        return None
    if not parts:
        raise DataError("raster is an empty list. Give the path of a GeoTIFF, or several.")
    opened = list(in_threads(_opened, parts, "Opening files"))
    labels = [products.label_of(raster.path) for raster in opened]
    pairs = [
        (i, j) for i, j in _neighbours(opened) if max(overlap(opened[i].grid, opened[j].grid)) > 0.5
    ]
    described = [names.real_names([band.description for band in file.bands]) for file in opened]
    bands = [
        label.band if label.certain or not titles else titles[0]
        for label, titles in zip(labels, described, strict=True)
    ]
    single = all(len(raster.bands) == 1 for raster in opened)
    if single and len({band and names.plain(names.without_date(band)) for band in bands}) > 1:
        # Far apart, "B1.tif" and "B2.tif" may be squares of a map.
        if all(bands) and (pairs or all(label.certain for label in labels)):
            return None
        if all(bands) and not any(described):
            warn(
                "bands-as-tiles",
                f"{opened[0].name} and the other files were taken for tiles of one band, though "
                "their names are those of different bands. If they are, use sk.images.cube.",
            )
    scenes = []
    for raster, label, titles in zip(opened, labels, described, strict=True):
        _check_alike(raster, opened[0])
        order = names.band_order(titles, described[0], raster.name, opened[0].name)
        layers = raster_layers(raster, label)
        layers = [layers[k] for k in order or range(len(layers))]
        scenes.append(
            [
                replace(layer, band=f"band_{k + 1}", aliases=(layer.band,), date=label.date)
                for k, layer in enumerate(layers)
            ]
        )
    checked = iter(survey.surveyed([layer for layers in scenes for layer in layers], lenient=True))
    scenes = [list(islice(checked, len(layers))) for layers in scenes]
    sides = [raster.grid.pixel_kilometres() for raster in opened]
    if max(sides) > 1.25 * min(sides):
        warn(
            "pixel-sizes",
            f"The rasters' pixels differ in size by a factor of {max(sides) / min(sides):.1f}, so "
            "their chips cover different areas. Bring them to one with sk.images.cube.",
        )
    in_colour = opened[0].colours is not None
    return Scenes(scenes, None if in_colour else described[0], {k for pair in pairs for k in pair})


def _is_scene(part: object) -> bool:
    if rasters.is_dataset(part):
        return bool(part.count)
    if not listing.is_one_raster(part):
        return False
    path = rasters.full_path(part)  # type: ignore[arg-type]
    if not arrays.is_array_file(path):
        return True
    try:  # a NetCDF of one variable is a scene, whose dates are its bands
        with rasters.open_dataset(path) as dataset:
            return bool(dataset.count and dataset.crs)
    except OSError:
        return False


def _opened(part: object) -> Raster:
    if rasters.is_dataset(part):
        return rasters.raster_of(part, None)
    return rasters.open_raster(rasters.full_path(part))  # type: ignore[arg-type]


def _neighbours(opened: Sequence[Raster]) -> list[tuple[int, int]]:
    """The pairs whose ground may overlap."""
    if len(opened) < 10:
        return list(combinations(range(len(opened)), 2))
    top, bottom, left, right = np.array([opened[0].grid.extent_of(file.grid) for file in opened]).T
    meet = (top[:, None] < bottom) & (left[:, None] < right)
    return list(zip(*np.nonzero(np.triu(meet & meet.T, 1)), strict=True))


def _check_alike(raster: Raster, first: Raster) -> None:
    count, others = (len(file.bands) if file.colours is None else 3 for file in (raster, first))
    if count != others or _is_eight_bit(raster) != _is_eight_bit(first):
        raise DataError(
            f"The rasters have different bands: {raster.name} has {count} of "
            f"{raster.bands[0].dtype}, and {first.name} has {others} of {first.bands[0].dtype}. "
            "If they hold different bands, join them with sk.images.cube({band: path})."
        )


def _is_eight_bit(raster: Raster) -> bool:
    plain = all(is_eight_bit(band.dtype, band.encoding) for band in raster.bands)
    return plain or raster.colours is not None
