"""What each way of embedding real EuroSAT chips buys in precision, and what it costs in time.

`python -m benchmarks.calibration.recipes` rewrites the table of docs/images.md.
"""

import sys
import time
from functools import cache, partial

import numpy as np
import pandas as pd
from sklearn.base import clone

import surrokit as sk
from benchmarks.calibration.remote import fit
from benchmarks.calibration.replicate import Rows, intervals, replicate
from benchmarks.tables import main

PARTS = {
    "`Mosaiks(1024)`": sk.images.Mosaiks(1024),
    "`Mosaiks(1024, stride=2)`": sk.images.Mosaiks(1024, stride=2),
    "`Mosaiks(128, stride=2)`": sk.images.Mosaiks(128, stride=2),
    "ResNet-18 at 64 pixels": sk.images.Backbone("timm/resnet18.a1_in1k", size=64),
    "DINOv2 at 70 pixels": sk.images.Backbone("facebook/dinov2-small", size=70),
    "DINOv2 at 112 pixels": sk.images.Backbone("facebook/dinov2-small", size=112),
}
SMALL = "`Mosaiks(128, stride=2)`"
# The parts of each union, and what it is recommended for. Only those get the runs to show coverage.
RECIPES = [
    (["`Mosaiks(1024)`"], ""),
    (["`Mosaiks(1024, stride=2)`"], ""),
    (["ResNet-18 at 64 pixels"], ""),
    (["ResNet-18 at 64 pixels", SMALL], ""),
    (["DINOv2 at 70 pixels"], ""),
    (["DINOv2 at 70 pixels", SMALL], "Laptop"),
    (["DINOv2 at 112 pixels", SMALL], "GPU"),
]


@cache
def chips() -> pd.DataFrame:
    return sk.datasets.eurosat().groupby("land_use").head(600)


@cache
def embedded(part: str) -> tuple[np.ndarray, float]:
    """Every chip's features, and the processor's seconds from the files to them."""
    embedder, paths = clone(PARTS[part]).set_params(device="cpu"), chips()["path"]
    embedder.fit_transform(paths[:20])  # imports and downloads are not timed
    started = time.process_time()
    features = embedder.fit_transform(paths)
    return features, time.process_time() - started


def _run(features: np.ndarray, labels: np.ndarray, seed: int) -> Rows:
    trial = sk.datasets.semi_synthetic(features, labels, seed=seed)
    (row,) = intervals(fit(trial, seed), trial.truth)
    arms = trial.outcomes["outcome"].groupby(trial.data["treatment"])
    ratio = row["std_error"] / np.sqrt((arms.var() / arms.size()).sum())
    return [row, {"label": "ratio", "error": ratio}]


def recipes(scale: float) -> pd.DataFrame:
    rows, labels = [], chips()["farmland"].to_numpy()
    for parts, advice in RECIPES:
        features, seconds = zip(*map(embedded, parts), strict=True)
        runs = max(round((1000 if advice else 50) * scale), 4)
        summary = replicate(partial(_run, np.hstack(features), labels), runs, jobs=-1)
        print(parts, summary, sep="\n", file=sys.stderr)
        ate, ratio = summary.loc["ate"], summary.loc["ratio"]
        error = np.sqrt(ate.rate * (1 - ate.rate) / runs)
        rows.append(
            {
                "Embedder": f"**{advice}:** " * bool(advice) + " and ".join(parts),
                "Images a second": f"{len(labels) / sum(seconds):,.0f}",
                "SE ÷ a full survey's": f"{ratio.bias:.3f} ± {ratio.sd / np.sqrt(runs):.3f}",
                "Coverage, %": f"{100 * ate.rate:.1f} ± {100 * error:.1f}" if advice else "",
                "Runs": f"{runs:,}",
            }
        )
    return pd.DataFrame(rows)


if __name__ == "__main__":
    main("images.md", {"recipes": recipes})
