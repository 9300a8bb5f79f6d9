"""What simulators share: seeds, names, long tables, and a trial's record and layout."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from surrokit.core.runtime.errors import DataError, whole_number
from surrokit.core.types import Floats, Ints, Mask


@dataclass(frozen=True, eq=False, repr=False)
class Trial:
    """A simulated study with a remotely sensed outcome.

    Attributes
    ----------
    data : pandas.DataFrame
        The table that a researcher would have, with one row for each unit.
    rsv : array or images
        The remotely sensed variable, with one item for each row of `data`. With two periods it is a
        pair of those.
    truth : dict
        The true value of each term.
    outcomes : pandas.DataFrame
        Every unit's outcome, whether or not it was measured.
    """

    data: pd.DataFrame
    rsv: Any
    truth: dict[str, float]
    outcomes: pd.DataFrame

    def __repr__(self) -> str:
        term, value = next(iter(self.truth.items()))
        return f"<simulated trial of {len(self.data):,} units; true {term} = {value:.4g}>"


def generator(seed: int) -> np.random.Generator:
    return np.random.default_rng(whole_number("seed", seed, 0))


def layout(experimental: int, labelled: int, clusters: int | None) -> tuple[Mask, Ints]:
    """Who is in the experiment, and each unit's cluster. `clusters` counts the experiment's; the
    labelled units from elsewhere come in clusters of the same size."""
    experimental = whole_number("experimental", experimental, 4)
    labelled = whole_number("labelled", labelled, 0)
    count = experimental if clusters is None else whole_number("clusters", clusters, 2)
    if count > experimental:
        raise DataError(f"clusters can be {experimental:,} at most, one unit each; got {count:,}.")
    position = np.arange(experimental + labelled)
    return position < experimental, position * count // experimental


def half_of_clusters(cluster: Ints, inside: Mask, rng: np.random.Generator) -> Mask:
    """Complete randomisation: true for the units of a random half of the clusters `inside`."""
    count = cluster[inside].max() + 1
    return inside & np.isin(cluster, rng.permutation(count)[: count // 2])


def make_names(prefix: str, count: int) -> list[str]:
    return [f"{prefix}{j + 1}" for j in range(count)]


def long_table(rows: list[Floats], first_period: int, columns: list[str]) -> pd.DataFrame:
    """A panel by unit and period, from an array of units by `columns` for each period."""
    periods = range(first_period, first_period + len(rows))
    index = pd.MultiIndex.from_product([range(len(rows[0])), periods], names=["unit", "period"])
    values = np.stack(rows, axis=1).reshape(len(index), -1)
    return pd.DataFrame(values, index, columns).reset_index()
