"""Coverage as a fault that the data can show grows from absent to gross."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import surrokit as sk
from surrokit.core.inference.estimate import inference_of

RUNS = 100


@dataclass(frozen=True)
class Fault:
    """`world(rng, size)` gives an estimate, its term and the truth. `sizes` begin with no fault."""

    title: str
    world: Callable[[np.random.Generator, Any], tuple[sk.Estimate, str, float]]
    sizes: Sequence[Any]


def runs_of(fault: Fault, size: Any, seeds: range) -> pd.DataFrame:
    """For each run, whether it missed the truth, and whether it was widened or refused."""
    rows = []
    for seed in seeds:
        try:
            with sk.monitor(warning=lambda _: None):
                fit, term, truth = fault.world(np.random.default_rng(seed), size)
        except sk.DataError:
            rows.append((False, False, True))
            continue
        low, high = fit.tidy().loc[term, ["conf_low", "conf_high"]]
        record, at = inference_of(fit), fit.terms.index(term)
        widened = record.total_errors[at] > 1.25 * record.std_errors[at] or np.isinf(high)
        rows.append((not low <= truth <= high, widened, False))
    return pd.DataFrame(rows, columns=["missed", "widened", "refused"])


def row(fault: Fault, runs: int) -> dict[str, str]:
    """The lowest cell is picked on one set of runs and measured on three times as many others,
    because the least of several noisy figures is too low."""
    cells = [runs_of(fault, size, range(runs)) for size in fault.sizes]
    worst = int(np.argmax([cell["missed"].mean() for cell in cells]))
    lowest = 1 - runs_of(fault, fault.sizes[worst], range(runs, 4 * runs))["missed"].mean()

    def acted(cell: pd.DataFrame) -> str:
        return ", ".join(f"{100 * cell[what].mean():.0f}" for what in ("widened", "refused"))

    error = np.sqrt(lowest * (1 - lowest) / (3 * runs))
    return {
        "Fault": fault.title,
        "Sizes": ", ".join(map(str, fault.sizes)),
        "Not missed, %": ", ".join(f"{100 - 100 * cell['missed'].mean():.0f}" for cell in cells),
        "Lowest, %": f"{100 * lowest:.1f} ± {100 * error:.1f} at {fault.sizes[worst]}",
        "Absent: widened, refused, %": acted(cells[0]),
        "Gross: widened, refused, %": acted(cells[-1]),
    }


def table(faults: Sequence[Fault], scale: float) -> pd.DataFrame:
    runs = max(round(RUNS * scale), 4)
    return pd.DataFrame(Parallel(-1)(delayed(row)(fault, runs) for fault in faults))
