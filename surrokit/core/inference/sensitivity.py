"""An effect under departures from an assumption that the data cannot check."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from surrokit.core.inference.estimate import Estimate, estimate_fields, make_estimate, meanings
from surrokit.core.types import Floats


class Departure(NamedTuple):
    """At each of its `sizes`, the effect is (estimate - bias) / factor."""

    name: str
    axis: str  # what a size means
    sizes: Floats
    bias: Floats
    factor: Floats


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sensitivity(Estimate):
    """What an effect would be if an assumption failed by various amounts.

    It is an `Estimate` with one term for each amount. Its `tidy` adds the columns departure (the
    kind of failure) and size (its amount).

    Attributes
    ----------
    conclusion : str
        How large a failure would change the finding, in words.
    tipping_point : float
        The size of the last kind of departure at which the interval just reaches zero. It is NaN if
        the interval is unbounded, and infinite if no size would do.
    axes : dict
        For each kind of departure, what its size measures.
    """

    conclusion: str
    tipping_point: float
    axes: dict[str, str]

    def _answer(self) -> str:
        return self.conclusion

    def _remarks(self) -> list[str]:
        sizes = [
            f"In the {name} rows, size is {axis[0].lower()}{axis[1:]}."
            for name, axis in self.axes.items()
        ]
        return [" ".join(sizes)]


def nearest_end(estimate: Estimate, term: str, level: float) -> tuple[float, bool]:
    """The end of the interval that is nearest to zero, and whether zero lies outside it."""
    row = estimate.tidy(level).loc[term]
    end = row.conf_low if row.estimate > 0 else row.conf_high
    return float(end) if np.isfinite(end) else np.nan, bool(row.conf_low > 0 or row.conf_high < 0)


def under_departures(
    estimate: Estimate, term: str, departures: Sequence[Departure], conclusion: str, tipping: float
) -> Sensitivity:
    """One term of the estimate at each size of each departure."""
    one = estimate._inference.select(estimate._positions([term]))
    labels = pd.DataFrame(
        [(d.name, size) for d in departures for size in d.sizes], columns=["departure", "size"]
    )
    bias = np.concatenate([d.bias for d in departures])
    factor = np.concatenate([d.factor for d in departures])
    curve = make_estimate(
        [f"{name}={size:z.3g}" for name, size in labels.to_numpy()],
        one.combine(1 / factor[:, None], -bias / factor),
        f"Sensitivity analysis: {meanings(estimate).get(term, term)}",
        estimate.sample,
        labels,
    )
    axes = {d.name: d.axis for d in departures}
    return Sensitivity(
        **estimate_fields(curve), conclusion=conclusion, tipping_point=tipping, axes=axes
    )


def round_steps(reach: float, steps: int = 4) -> Floats:
    """Round numbers on both sides of zero, out to `reach` or a little beyond."""
    least = reach / steps if 0 < reach < np.inf else 1 / steps
    power = 10 ** np.floor(np.log10(least))
    step = next(power * m for m in (1, 2, 2.5, 5, 10) if power * m >= least)
    return step * np.arange(-steps, steps + 1)
