"""Distances along the ground."""

import numpy as np
from numpy.typing import ArrayLike

from surrokit.core.types import Floats

EARTH_RADIUS_KM = 6371.0088


def on_sphere(longitude: ArrayLike, latitude: ArrayLike) -> Floats:
    """Unit vectors, between which straight distances rank as distances on the ground do."""
    east, north = np.radians(longitude), np.radians(latitude)
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], -1)


def chord_kilometres(chord: Floats) -> Floats:
    return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chord / 2, 1))


def kilometres(
    longitude: ArrayLike, latitude: ArrayLike, other_longitude: ArrayLike, other_latitude: ArrayLike
) -> Floats:
    gap = on_sphere(longitude, latitude) - on_sphere(other_longitude, other_latitude)
    return chord_kilometres(np.linalg.norm(gap, axis=-1))
