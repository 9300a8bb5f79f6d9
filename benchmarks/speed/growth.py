"""What ten times the usual size costs, beside the growth of the arithmetic that the job needs."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import surrokit as sk
from benchmarks.speed.imagery import summaries_job
from benchmarks.speed.measure import allocated_gigabytes, seconds

Job = Callable[[], Any]


def _remote(units: int, features: int) -> Job:
    trial = sk.datasets.remote_trial(units // 2, units // 2, signal=3)
    noise = np.random.default_rng(0).normal(size=(units, features - trial.rsv.shape[1]))
    roles = {"treatment": "treatment", "outcome": "outcome"}
    return partial(sk.remote_effect, trial.data, **roles, rsv=np.hstack([trial.rsv, noise]))


def _periods(periods: int) -> Job:
    panel = sk.datasets.dynamic_panel(1000, periods)
    roles = {"unit": "unit", "time": "period", "treatments": "treatment", "outcome": "outcome"}
    return partial(sk.dynamic_effects, panel.data, **roles, covariates=panel.covariates)


def _metrics(count: int) -> Job:
    names = [f"m{j}" for j in range(count)]
    effects = pd.DataFrame(np.random.default_rng(0).normal(size=(1000, count)), columns=names)
    sizes = {"n_treated": 10, "n_control": 10, "noise": np.eye(count)}
    made = sk.Experiments.from_effects(
        effects.reset_index(), experiment="index", metrics=names, **sizes
    )
    return partial(sk.proxy_metric, made, outcome=names[0], surrogates=names[1:])


def _pixels(size: int) -> Job:
    images = sk.datasets.farmland(32, 0, size=size).rsv
    return partial(sk.images.Mosaiks(1024).fit(images).transform, images)


def _file(folder: str, rows: int) -> Job:
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(rows, 6))).add_prefix("x")
    frame.assign(unit=frame.index, arm="control").to_csv(
        path := Path(folder) / f"{rows}.csv.gz", index=False
    )
    return partial(sk.read_table, path)


def growth(_: float) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        cases = {
            "Units of `remote_effect`: 4,000": (partial(_remote, features=200), 4000, 40_000, 10),
            "Its features: 1,000": (partial(_remote, 3000), 1000, 10_000, 10),
            "Periods of `dynamic_effects`: 6": (_periods, 6, 60, 100),
            "Metrics of `proxy_metric`: 10": (_metrics, 10, 100, 100),
            "Pixels in an image: 64 by 64": (_pixels, 64, 202, 10),
            "Plots of `summaries`: 2,000": (
                partial(summaries_job, folder, dates=2),
                2000,
                20_000,
                10,
            ),
            "Its dates: 4": (partial(summaries_job, folder, 2000), 4, 40, 10),
            "Rows of a compressed CSV: 20,000": (partial(_file, folder), 20_000, 200_000, 10),
        }
        rows = []
        for name, (make, usual, large, needed) in cases.items():
            jobs = make(usual), make(large)
            memory, times = [allocated_gigabytes(job) for job in jobs], seconds(*jobs)
            rows.append(
                {
                    "Usual size": name,
                    "Seconds": f"{times[0]:.2g}",
                    "At ten times": f"{times[1]:.2g}",
                    "Ratio": f"{times[1] / times[0]:.0f}",
                    "The job's own ratio": needed,
                    "GB allocated at ten times": f"{memory[1]:.2g}",
                }
            )
    return pd.DataFrame(rows)
