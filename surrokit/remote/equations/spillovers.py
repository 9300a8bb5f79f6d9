"""The buffer of Corollary I.2 in Rambachan, Singh and Viviano."""

import numpy as np
from scipy.spatial import KDTree

from surrokit.core.distances import chord_kilometres, on_sphere
from surrokit.core.types import Floats, Mask


def within_radius_of_other_arm(d: Floats, longitude: Floats, latitude: Floats, km: float) -> Mask:
    places, near = on_sphere(longitude, latitude), np.zeros(len(d), dtype=bool)
    for arm, other in ((d == 0, d == 1), (d == 1, d == 0)):
        if arm.any() and other.any():
            near[arm] = chord_kilometres(KDTree(places[other]).query(places[arm])[0]) <= km
    return near
