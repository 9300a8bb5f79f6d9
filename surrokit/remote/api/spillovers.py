"""The buffer against spillovers between arms."""

import numpy as np

from surrokit.core.inputs.coordinates import coordinates
from surrokit.core.inputs.table import Table
from surrokit.core.runtime.arguments import number_within
from surrokit.core.types import Mask, TableLike
from surrokit.remote.checks.study import warn_of_uneven_buffer
from surrokit.remote.equations.spillovers import within_radius_of_other_arm


def near_opposite_arm(
    data: TableLike,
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
    near = within_radius_of_other_arm(
        arm, *coordinates(table, longitude, latitude, ~np.isnan(arm)), radius
    )
    warn_of_uneven_buffer(arm, near)
    return near
