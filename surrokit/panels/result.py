"""Names and labels for effects by treatment and period."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from surrokit.core.inputs.dates import period_name
from surrokit.core.types import Label


def by_period(doses: Sequence[str], periods: Sequence[Label]) -> tuple[list[str], pd.DataFrame]:
    """The lag is the number of periods from the treatment to the last one."""
    period = np.repeat(np.arange(len(periods)), len(doses))
    columns = {
        "treatment": list(doses) * len(periods),
        "period": [p for p in periods for _ in doses],
    }
    labels = pd.DataFrame(columns).assign(lag=len(periods) - 1 - period)
    return [f"{dose}[{period_name(p)}]" for p in periods for dose in doses], labels


def by_outcome(
    doses: Sequence[str], periods: Sequence[Label]
) -> tuple[list[str], pd.DataFrame, list[int]]:
    """Also the positions, among all outcomes' effects end to end, of those that can be non-zero."""
    count = len(periods)
    cells = [(t, s, d) for t in range(count) for s in range(t, count) for d in range(len(doses))]
    labels = pd.DataFrame(
        [(doses[d], periods[t], s - t, periods[s]) for t, s, d in cells],
        columns=["treatment", "period", "lag", "outcome_period"],
    )
    names = [
        f"{doses[d]}[{period_name(periods[t])} -> {period_name(periods[s])}]" for t, s, d in cells
    ]
    return names, labels, [(s * count + t) * len(doses) + d for t, s, d in cells]


def crossed(
    names: Sequence[str], labels: pd.DataFrame, column: str, values: Sequence[Label]
) -> tuple[list[str], pd.DataFrame]:
    """Each term once for each of `values`."""
    repeated = labels.loc[labels.index.repeat(len(values))].reset_index(drop=True)
    return [f"{name}: {value}" for name in names for value in values], repeated.assign(
        **{column: list(values) * len(names)}
    )
