"""The buffer against spillovers between arms."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from surrokit.core.coordinates import chord_kilometres, coordinates, on_sphere
from surrokit.core.errors import number_within, warn
from surrokit.core.table import Table
from surrokit.core.types import Mask


def near_opposite_arm(
    data: Any,
    *,
    treatment: str,
    radius_km: float,
    longitude: str = "longitude",
    latitude: str = "latitude",
) -> Mask:
    """True for each unit within `radius_km`, along the ground, of a unit in the other arm.

    If spillovers reach no further than that, the units that remain show the effect on them of
    treating everyone. Unless half are treated, the smaller arm remains mostly where it has few
    neighbours, and there is a warning. Units without a treatment are never marked, and mark nobody.
    """
    table = Table(data)
    radius = number_within("radius_km", radius_km, 0, 20_040)
    arm = table.binary(treatment, "treatment", needed=False)
    places = on_sphere(*coordinates(table, longitude, latitude, ~np.isnan(arm)))
    near = np.zeros(len(table), dtype=bool)
    for own, other in ((arm == 0, arm == 1), (arm == 1, arm == 0)):
        if own.any() and other.any():
            near[own] = chord_kilometres(KDTree(places[other]).query(places[own])[0]) <= radius
    if not near.any():
        return near
    treated, marked = np.nanmean(arm), [near[arm == value].mean() for value in (0, 1)]
    if abs(treated - 0.5) > 0.05 and abs(marked[1] - marked[0]) > 0.05:
        warn(
            f"As {treated:.0%} of the units are treated, {marked[1]:.0%} of them are near the "
            f"other arm, against {marked[0]:.0%} of the untreated. The arms that remain differ in "
            "how crowded their places are, which biases the effect. Control for the number of "
            "other clusters within the radius, with strata or covariates."
        )
    return near
