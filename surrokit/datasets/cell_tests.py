"""Simulated experiments with unit rows and confounded surrogates, for bridges."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from surrokit.core.runtime.errors import DataError, number_within, whole_number
from surrokit.core.types import Floats
from surrokit.datasets.simulation import generator, make_names

# From each row's cell effects and a source of unit noise, to its outcome and surrogates.
Mechanism = Callable[[Floats, Callable[[int], Floats]], tuple[Floats, Floats]]


@dataclass(frozen=True, eq=False, repr=False)
class Cells:
    """Simulated past test cells, and a new test whose outcome is not yet known.

    Attributes
    ----------
    data : pandas.DataFrame
        The past cells' rows.
    new : pandas.DataFrame
        The rows of a cell "new" and its "control", without the outcome.
    surrogates : list of str
        The columns of the surrogates.
    truth : dict
        The new cell's true effect under "new", and the true weights if they are constant. The
        control's true mean is zero, so "new" is also the new cell's mean.
    """

    data: pd.DataFrame
    new: pd.DataFrame
    surrogates: list[str]
    truth: dict[str, float]

    def __repr__(self) -> str:
        effect = self.truth["new"]
        return f"<{len(self.data):,} simulated rows; true effect of the new cell {effect:.4g}>"


def weak_cells(
    cells: int = 2000,
    units: int = 100,
    *,
    surrogates: int = 5,
    strength: float = 0.1,
    confounding: float = 3.0,
    arms: int | None = None,
    folds: int | None = None,
    seed: int = 0,
) -> Cells:
    """Simulate many small test cells, each of which moves the surrogates only a little.

    A hidden cause moves the surrogates and the outcome alike. The new cell moves every surrogate by
    1.

    Parameters
    ----------
    cells : int
        How many past cells there are.
    units : int
        The units in each cell.
    surrogates : int
        How many surrogates there are. They are named s1, s2, ...
    strength : float
        Each cell moves each surrogate by a normal amount with this standard deviation.
    confounding : float
        The standard deviation of the hidden cause.
    arms : int, optional
        The cells then form experiments of this many, each with a baseline of its own.
    folds : int, optional
        Rows are then the means of this many folds of each cell, and have a count.
    seed : int
        The same seed gives the same data.

    Returns
    -------
    Cells
        `data` has the past cells. `new` has the cell "new" and its "control", without the outcome.
        `truth` has each surrogate's weight, and the new cell's effect under "new".

    References
    ----------
    The design of Bibaut, Kallus, Ejdemyr and Zhao (2023), "Long-Term Causal Inference with
    Imperfect Surrogates using Many Weak Experiments, Proxies, and Cross-Fold Moments",
    https://arxiv.org/abs/2311.04657. See docs/bridge.md.

    Examples
    --------
    >>> import surrokit as sk
    >>> cells = sk.datasets.weak_cells(200, 20, surrogates=3)
    >>> list(cells.data.columns)
    ['cell', 'outcome', 's1', 's2', 's3']
    >>> round(cells.truth["new"], 2)
    0.37
    """
    rng = generator(seed)
    width = whole_number("surrogates", surrogates, 1)
    beta, gamma = rng.standard_normal((2, width)) / np.sqrt(width)
    size = number_within("confounding", confounding, 0, 1e3)

    def mechanism(effects: Floats, noise: Callable[[int], Floats]) -> tuple[Floats, Floats]:
        hidden = size * noise(1)
        s = effects + hidden * gamma + noise(width)
        return s @ beta + hidden[:, 0] + 3 * noise(1)[:, 0], s

    strength = number_within("strength", strength, 0, 1e3)
    moves = strength * rng.standard_normal((whole_number("cells", cells, 2), width))
    names = make_names("s", width)
    truth = dict(zip(names, beta.tolist(), strict=True)) | {"new": float(beta.sum())}
    return _simulate(mechanism, moves, np.ones(width), names, truth, units, units, rng, arms, folds)


def surrogate_paradox(
    cells: int = 600, units: int = 200, *, confounding: float = 2.0, seed: int = 0
) -> Cells:
    """Simulate tests in which clicks go with a good outcome, and yet harm it.

    Pushing up clicks lowers the outcome, but keen users both click and stay. So a plain surrogate
    index predicts that the new cell, which adds half a click, is good for the outcome.

    Parameters
    ----------
    cells : int
        How many past cells there are. They form experiments of two.
    units : int
        The units in each past cell. The new cell and its control each have 25 times as many.
    confounding : float
        How much a user's keenness, which is never seen, raises the outcome.
    seed : int
        The same seed gives the same data.

    Returns
    -------
    Cells
        `data` has the past cells. `new` has the cell "new" and its "control", without the outcome.
        `truth` has the weight of clicks, and the new cell's effect under "new".

    References
    ----------
    Bibaut, Kallus, Ejdemyr and Zhao (2023), "Long-Term Causal Inference with Imperfect Surrogates
    using Many Weak Experiments, Proxies, and Cross-Fold Moments", https://arxiv.org/abs/2311.04657.
    See docs/bridge.md.

    Examples
    --------
    >>> import surrokit as sk
    >>> cells = sk.datasets.surrogate_paradox(100, 100)
    >>> cells.truth
    {'clicks': -0.5, 'new': -0.25}
    >>> print(cells.data["clicks"].corr(cells.data["outcome"]).round(1))
    0.3
    """
    rng = generator(seed)
    size = number_within("confounding", confounding, 0, 1e3)

    def mechanism(effects: Floats, noise: Callable[[int], Floats]) -> tuple[Floats, Floats]:
        keenness = noise(1)
        clicks = effects + keenness + noise(1)
        return (-0.5 * clicks + size * keenness + noise(1))[:, 0], clicks

    moves = 0.1 * rng.standard_normal((whole_number("cells", cells, 2), 1))
    truth, new_move = {"clicks": -0.5, "new": -0.25}, np.array([0.5])
    return _simulate(mechanism, moves, new_move, ["clicks"], truth, units, 25 * units, rng, 2)


def leaky_surrogate(cells: int = 600, units: int = 200, *, seed: int = 0) -> Cells:
    """Simulate tests in which part of the effect passes the main surrogate by.

    Cells move the outcome through clicks, and also through goodwill, which is never seen but shows
    noisily in a rating. The new cell raises clicks and loses goodwill.

    Parameters
    ----------
    cells : int
        How many past cells there are. They form experiments of two.
    units : int
        The units in each past cell. The new cell and its control each have 25 times as many.
    seed : int
        The same seed gives the same data.

    Returns
    -------
    Cells
        `data` has the past cells. `new` has the cell "new" and its "control", without the outcome.
        `truth` has the weights of clicks and rating, and the new cell's effect under "new".

    References
    ----------
    Bibaut, Kallus, Ejdemyr and Zhao (2023), "Long-Term Causal Inference with Imperfect Surrogates
    using Many Weak Experiments, Proxies, and Cross-Fold Moments", https://arxiv.org/abs/2311.04657.
    See docs/bridge.md.

    Examples
    --------
    >>> import surrokit as sk
    >>> sk.datasets.leaky_surrogate(100, 50).truth
    {'clicks': 0.5, 'rating': 2.0, 'new': -0.3}
    """
    rng = generator(seed)

    def mechanism(effects: Floats, noise: Callable[[int], Floats]) -> tuple[Floats, Floats]:
        keenness, goodwill = noise(1)[:, 0], effects[:, 1] + noise(1)[:, 0]
        clicks, rating = effects[:, 0] + keenness + noise(1)[:, 0], 0.5 * goodwill + noise(1)[:, 0]
        outcome = 0.5 * clicks + goodwill + keenness + noise(1)[:, 0]
        return outcome, np.column_stack([clicks, rating])

    moves = rng.standard_normal((whole_number("cells", cells, 2), 2)) * (0.15, 0.3)
    truth = {"clicks": 0.5, "rating": 2.0, "new": -0.3}
    names, new_move = ["clicks", "rating"], np.array([0.4, -0.5])
    return _simulate(mechanism, moves, new_move, names, truth, units, 25 * units, rng, 2)


def curved_cells(cells: int = 600, units: int = 100, *, seed: int = 0) -> Cells:
    """Simulate tests in which usage helps up to a point and then harms.

    The outcome is usage - usage^2 / 2, and is confounded. The new cell pushes usage further than
    most past cells did.

    Parameters
    ----------
    cells : int
        How many past cells there are. They form experiments of four.
    units : int
        The units in each past cell. The new cell and its control each have 25 times as many.
    seed : int
        The same seed gives the same data.

    Returns
    -------
    Cells
        `data` has the past cells. `new` has the cell "new" and its "control", without the outcome.
        `truth` has the new cell's effect under "new".

    References
    ----------
    Bibaut, Kallus, Ejdemyr and Zhao (2023), "Long-Term Causal Inference with Imperfect Surrogates
    using Many Weak Experiments, Proxies, and Cross-Fold Moments", https://arxiv.org/abs/2311.04657.
    See docs/bridge.md.

    Examples
    --------
    >>> import surrokit as sk
    >>> sk.datasets.curved_cells(100, 50)
    <5,000 simulated rows; true effect of the new cell 0.48>
    """
    rng = generator(seed)

    def mechanism(effects: Floats, noise: Callable[[int], Floats]) -> tuple[Floats, Floats]:
        keenness = noise(1)
        usage = effects + (keenness + noise(1)) / np.sqrt(2)
        return (usage - (usage**2 - 1) / 2 + keenness + noise(1))[:, 0], usage

    moves = 0.6 * rng.standard_normal((whole_number("cells", cells, 2), 1))
    truth = {"new": 1.2 - 1.2**2 / 2}
    return _simulate(mechanism, moves, np.array([1.2]), ["usage"], truth, units, 25 * units, rng, 4)


def _simulate(
    mechanism: Mechanism,
    moves: Floats,
    new_move: Floats,
    names: list[str],
    truth: dict[str, float],
    units: int,
    new_units: int,
    rng: np.random.Generator,
    arms: int | None = None,
    folds: int | None = None,
) -> Cells:
    def draw(effects: Floats, rows: int, behind: float) -> pd.DataFrame:
        cell = np.repeat(np.arange(len(effects)), rows)
        root = behind**0.5
        y, s = mechanism(effects[cell], lambda k: rng.standard_normal((len(cell), k)) / root)
        return pd.DataFrame({"cell": cell, "outcome": y} | dict(zip(names, s.T, strict=True)))

    units = whole_number("units", units, 2)
    if folds is not None and units % whole_number("folds", folds, 2):
        raise DataError(f"units must be a multiple of folds; got {units} and {folds}.")
    data = draw(moves, folds or units, units // (folds or units))
    if folds is not None:
        data["count"] = units // folds
    if arms is not None:
        data.insert(0, "experiment", data["cell"] // whole_number("arms", arms, 2))
        data["cell"] %= arms
        data["outcome"] += rng.standard_normal(len(moves))[data["experiment"]]
    new = draw(np.array([0 * new_move, new_move]), new_units, 1).drop(columns="outcome")
    return Cells(data, new.assign(cell=new["cell"].map({0: "control", 1: "new"})), names, truth)
