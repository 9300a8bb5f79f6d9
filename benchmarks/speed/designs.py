"""Regressions on a remote outcome, beside pyfixest on an observed one and beside ppi-python."""

from functools import partial

import numpy as np
import pandas as pd

import surrokit as sk
from benchmarks.speed.measure import peak_gigabytes, row, seconds

FORMULA = "cleared ~ dose + rain | district + year"


def _plots(count: int, share: float) -> pd.DataFrame:
    """A panel of plots, of which this share is labelled. `truth` has every row's outcome."""
    rng = np.random.default_rng(0)
    dose, rain, noise, age = rng.standard_normal((4, count))
    truth = 1.0 * (0.3 * dose + rng.standard_normal(count) > 0.5)
    data = pd.DataFrame({"dose": dose, "rain": rain, "age": age, "truth": truth})
    return data.assign(
        district=rng.integers(count // 50, size=count),
        year=rng.integers(2001, 2021, count),
        score=truth + 0.4 * noise,
        illness=0.5 * truth + 0.2 * age + rng.standard_normal(count),
        cleared=np.where(rng.random(count) < share, truth, np.nan),
    )


def _ours(data: pd.DataFrame, formula: str, **options: str) -> pd.DataFrame:
    return (
        sk.remote_outcome(data, outcome="cleared", rsv="score", **options).regress(formula).tidy()
    )


def _alone(count: int) -> None:
    _ours(_plots(count, 0.005), FORMULA, cluster="district")


def _fixed_effects(count: int) -> list[dict[str, str]]:
    import pyfixest

    data = _plots(count, 0.005)
    formula = FORMULA.replace("cleared", "truth")
    peer = partial(pyfixest.feols, formula, data, vcov={"CRV1": "district"})
    ours = partial(_ours, data, FORMULA, cluster="district")
    usual, drawn, theirs = seconds(ours, partial(ours, surveyed="random"), peer, repeats=5)
    job, memory = (
        f"{count:,} rows, two sets of fixed effects",
        peak_gigabytes(partial(_alone, count)),
    )
    return [
        row(f"`regress`: {job}", usual, "pyfixest", theirs, memory),
        row('The same, with `surveyed="random"`', drawn, "pyfixest", theirs),
    ]


def _regressor(count: int) -> dict[str, str]:
    """ppboot is predict-then-debias by the bootstrap. Its Y is whatever is predicted."""
    from ppi_py import ppboot

    def slopes(others: np.ndarray, cleared: np.ndarray) -> np.ndarray:
        x = np.column_stack([np.ones(len(others)), cleared, others[:, 1]])
        return np.linalg.lstsq(x, others[:, 0])[0]

    data = _plots(count, 0.05)
    seen, others = data["cleared"].notna().to_numpy(), data[["illness", "age"]].to_numpy()
    y, score = data["cleared"].to_numpy(), data["score"].to_numpy()
    peer = partial(ppboot, slopes, y[seen], score[seen], score[~seen], others[seen], others[~seen])
    task = partial(_ours, data, "illness ~ cleared + age", surveyed="random")
    (ours,), (theirs,) = seconds(task, repeats=5), seconds(peer)
    return row(f"The remote variable as a regressor: {count:,} rows", ours, "ppi-python", theirs)


def designs(scale: float) -> pd.DataFrame:
    return pd.DataFrame([*_fixed_effects(round(1e6 * scale)), _regressor(round(1e5 * scale))])
