"""Replications, and their summary. The quick versions in tests/ use these too."""

import sys
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import surrokit as sk
from surrokit.core.inference.estimate import inference_of

Rows = list[dict[str, Any]]
# One replication: from a seed to rows, each with a "label".
Case = Callable[[int], Rows]


def intervals(
    estimate: sk.Estimate,
    truth: Mapping[str, float],
    terms: Iterable[str] | None = None,
    label: str | None = None,
    level: float = 0.95,
) -> Rows:
    # The error that the interval's length implies, so that allowances count.
    table = estimate.tidy(level).assign(std_error=inference_of(estimate).total_errors)
    return [
        {
            "label": label or term,
            "truth": truth[term],
            "error": table.at[term, "estimate"] - truth[term],
            "std_error": table.at[term, "std_error"],
            "hit": table.at[term, "conf_low"] <= truth[term] <= table.at[term, "conf_high"],
            "unbounded": np.isinf(table.at[term, "conf_high"]),
        }
        for term in terms or estimate.terms[:1]
    ]


def event(label: str, happened: bool) -> Rows:
    return [{"label": label, "hit": bool(happened)}]


def replicate(case: Case, runs: int, jobs: int = 1) -> pd.DataFrame:
    """By label: the truth, bias, SD, mean standard error and rate of hits, over seeds from 0."""

    def run(seed: int) -> Rows:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sk.SurrokitWarning)
            return case(seed)

    rows = Parallel(jobs)(delayed(run)(seed) for seed in range(runs))
    columns = ["label", "truth", "error", "std_error", "hit", "unbounded"]
    frame = pd.DataFrame([row for found in rows for row in found], columns=columns)
    frame = frame.astype(dict.fromkeys(columns[1:], float))
    frame["std_error"] = frame["std_error"].mask(frame["unbounded"] == 1)
    return frame.groupby("label", sort=False).agg(
        truth=("truth", "mean"),
        bias=("error", "mean"),
        sd=("error", "std"),
        median=("error", "median"),
        iqr=("error", lambda errors: errors.quantile(0.75) - errors.quantile(0.25)),
        std_error=("std_error", "mean"),
        rate=("hit", "mean"),
        unbounded=("unbounded", "mean"),
        runs=("hit", "size"),
    )


def table(cases: Mapping[str, Case], runs: int, scale: float) -> pd.DataFrame:
    """Rows for a docs page. After each ± stands the Monte Carlo standard error."""
    rows = []
    for name, case in cases.items():
        summary = replicate(case, max(round(runs * scale), 4), jobs=-1)
        print(f"{name}: {summary.rate.round(3).to_dict()}", file=sys.stderr)
        for i, (label, row) in enumerate(summary.iterrows()):
            error = np.sqrt(row.rate * (1 - row.rate) / row.runs)
            rate = f"{100 * row.rate:.1f} ± {100 * error:.1f}"
            rate += f" ({row.unbounded:.0%} unbounded)" if row.unbounded >= 0.005 else ""
            line = {"Case": "" if i else name, "Of": label}
            if not np.isnan(row.bias):
                digits = max(4, 1 - int(np.floor(np.log10(row.sd))))
                line["Truth"] = f"{row.truth:.{digits - 1}f}"
                line["Bias"] = f"{row.bias:+.{digits}f} ± {row.sd / np.sqrt(row.runs):.{digits}f}"
                line["SD"] = f"{row.sd:.{digits}f}"
                line["Mean SE"] = "" if np.isnan(row.std_error) else f"{row.std_error:.{digits}f}"
            rows.append(line | {"%": rate, "Runs": f"{row.runs:,.0f}"})
    frame = pd.DataFrame(rows)
    return frame.rename(columns={"%": "Coverage, %" if "Bias" in frame else "Share of runs, %"})
