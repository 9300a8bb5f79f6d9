"""Spectral indices: normalised differences of two bands, taken pixel by pixel."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from surrokit.core.runtime.errors import DataError, listing
from surrokit.core.types import Floats
from surrokit.images.sources.cubes.layers import find
from surrokit.images.sources.products import Label

Indices: TypeAlias = str | Sequence[str] | Mapping[str, tuple[str, str]]

_KNOWN = {
    "ndvi": ("nir", "red"),
    "nbr": ("nir", "swir22"),
    "ndmi": ("nir", "swir16"),
    "ndwi": ("green", "nir"),
    "ndbi": ("swir16", "nir"),
}


def index_bands(
    indices: Indices, bands: Sequence[str], common_names: Sequence[str | None]
) -> dict[str, tuple[int, int]]:
    """For each index, the positions of its two bands."""
    if not isinstance(indices, Mapping):
        asked = [str(name).lower() for name in ([indices] if isinstance(indices, str) else indices)]
        if unknown := [name for name in asked if name not in _KNOWN]:
            raise DataError(
                f"indices must be some of {listing(_KNOWN)}; got {listing(unknown)}. For another "
                "normalised difference, pass {name: (band, band)}."
            )
        indices = {name: _KNOWN[name] for name in asked}
    labels = [
        Label("", band, aliases=(common,) if common else ())
        for band, common in zip(bands, common_names, strict=True)
    ]
    positions = {}
    for name, pair in indices.items():
        if name in bands:
            raise DataError(f"The imagery already has a band {name!r}. Leave it out of indices.")
        matches = [find(band, labels) for band in pair]
        if len(matches) != 2 or None in matches:
            raise DataError(
                f"{name} needs the two bands {listing(pair)}, and the imagery has "
                f"{listing(bands, 20)}. Name them with sk.images.cube(..., bands=...), or say "
                f"which they are, as in indices={{{name!r}: ('B8', 'B4')}}."
            )
        positions[name] = bands.index(matches[0]), bands.index(matches[1])
    return positions


def normalised_difference(first: Floats, second: Floats) -> Floats:
    """A gap where the two differ in sign, as over dark water: there it has no bound."""
    total = first + second
    usable = (first * second >= 0) & (total != 0)
    return np.divide(first - second, total, out=np.full_like(total, np.nan), where=usable)
