"""Simulated panels in which treatments react to the state: the design of Lewis and Syrgkanis."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import expit

from surrokit.core.runtime.errors import number_within, one_of, whole_number
from surrokit.core.types import Floats
from surrokit.datasets.simulation import generator, long_table, make_names

Policy = Callable[[pd.DataFrame], ArrayLike | dict[str, ArrayLike]]
Target = Literal["final", "total"]

# How much of the state lasts a period, how far a treatment moves it, and the outcome's weights.
_PERSISTENCE, _PUSH, _DIRECT, _STATE = 0.5, 0.5, 0.8, 0.8
_ACTIVE = 2


@dataclass
class _World:
    """X' = 0.5 X + 0.5 T + noise, and Y = (0.8 + heterogeneity size) T + 0.8 X + noise, where only
    the first two covariates take part. Treatment j has 1/j of the first one's effects."""

    width: int  # how many covariates
    doses: int  # how many treatments
    binary: bool
    autocorrelation: float
    confounding: float
    heterogeneity: float

    def __post_init__(self) -> None:
        count = whole_number("treatments", self.doses, 1)
        self.treatments = ["treatment"] if count == 1 else make_names("treatment_", count)
        self.covariates = make_names("x", whole_number("covariates", self.width, 1))
        number_within("autocorrelation", self.autocorrelation, -0.9, 0.9)
        number_within("confounding", self.confounding, -0.3, 1.5)
        self.active = (np.arange(self.width) < _ACTIVE) * 1.0

    def simulate(
        self, units: int, periods: int, rng: np.random.Generator, policy: Policy | None = None
    ) -> pd.DataFrame:
        t: Floats
        strength = 1 / np.arange(1, len(self.treatments) + 1)
        x, t = rng.standard_normal((units, len(self.covariates))), np.zeros((units, len(strength)))
        size, rows = rng.uniform(-1, 1, units), []
        for period in range(1, periods + 1):
            level = x @ self.active
            urge = self.autocorrelation * t - self.confounding * level[:, None] / 2
            if self.binary:
                t = (rng.random(t.shape) < expit(urge)) * 1.0
            else:
                t = urge + rng.standard_normal(t.shape)
            if policy is not None:
                state = pd.DataFrame(x, columns=self.covariates).assign(period=period, size=size)
                t = self._decide(policy, state)
            dose = t @ strength
            direct = (_DIRECT + self.heterogeneity * size) * dose
            y = direct + _STATE * level + rng.standard_normal(units)
            rows.append(np.column_stack([size, x, t, y]))
            push = _PUSH * np.outer(dose, self.active)
            x = _PERSISTENCE * x + push + rng.standard_normal(x.shape)
        return long_table(rows, 1, ["size", *self.covariates, *self.treatments, "outcome"])

    def _decide(self, policy: Policy, state: pd.DataFrame) -> Floats:
        chosen = policy(state)
        chosen = chosen if isinstance(chosen, dict) else dict.fromkeys(self.treatments, chosen)
        doses = [np.broadcast_to(chosen.get(name, 0), len(state)) for name in self.treatments]
        return np.column_stack(doses) * 1.0

    def effect(self, lag: int, j: int) -> float:
        later = _STATE * self.active.sum() * _PUSH * _PERSISTENCE ** (lag - 1)
        return float((later if lag else _DIRECT) / (j + 1))


@dataclass(frozen=True, eq=False, repr=False)
class SimulatedPanel:
    """A simulated panel or time series, in which treatments react to earlier results.

    Attributes
    ----------
    data : pandas.DataFrame
        One row for each unit and period.
    covariates : list of str
        The columns of the covariates.
    treatments : list of str
        The columns of the treatments.
    truth : dict
        The true value of each term.
    """

    data: pd.DataFrame
    covariates: list[str]
    treatments: list[str]
    truth: dict[str, float]
    _world: _World

    def policy_value(
        self, policy: Policy, *, target: Target = "final", units: int = 400_000
    ) -> float:
        """A policy's true value, found by simulating new units that follow it.

        Parameters
        ----------
        policy : function
            It takes a frame of period, size and the covariates, and returns the treatment, or a
            dict by treatment.
        target : str
            The "final" period's outcome, or the "total" over all periods.
        units : int
            The number of units to simulate.

        Returns
        -------
        float
            The mean outcome.
        """
        target = one_of("target", target, get_args(Target))
        periods = int(self.data["period"].max())
        data = self._world.simulate(units, periods, np.random.default_rng(0), policy)
        outcomes = data["outcome"].to_numpy()
        final = outcomes[periods - 1 :: periods]
        return float(outcomes.mean() * periods if target == "total" else final.mean())

    def __repr__(self) -> str:
        return f"<simulated panel of {len(self.data):,} rows>"


def dynamic_panel(
    units: int = 2000,
    periods: int = 4,
    *,
    covariates: int = 5,
    treatments: int = 1,
    binary: bool = False,
    autocorrelation: float = 0.6,
    confounding: float = 0.3,
    heterogeneity: float = 0.0,
    seed: int = 0,
) -> SimulatedPanel:
    """Simulate a panel in which treatments react to how each unit is doing.

    A treatment acts at once, and again through the state.

    Parameters
    ----------
    units : int
        How many units there are.
    periods : int
        How many periods each is followed for.
    covariates : int
        How many covariates there are. Only the first two matter.
    treatments : int
        How many treatments there are. Treatment j has 1/j of the first one's effects.
    binary : bool
        Whether treatments are 0 or 1, rather than continuous.
    autocorrelation : float
        How much more treatment a unit gets if it was treated before, from -0.9 to 0.9.
    confounding : float
        How much more treatment a unit gets if it is doing badly, from -0.3 to 1.5.
    heterogeneity : float
        The slope at which the immediate effect rises with a unit's size.
    seed : int
        The same seed gives the same data.

    Returns
    -------
    SimulatedPanel
        `data` has unit, period, size, x1, x2, ..., the treatments and outcome. `truth` has each
        period's effect on the final outcome, and `policy_value` gives a policy's true value.

    References
    ----------
    The design of Lewis and Syrgkanis (2021), "Double/Debiased Machine Learning for Dynamic
    Treatment Effects via g-Estimation", https://arxiv.org/abs/2002.07285. See docs/dynamic.md.

    Examples
    --------
    >>> import surrokit as sk
    >>> panel = sk.datasets.dynamic_panel(100, 3)
    >>> panel.truth
    {'treatment[1]': 0.4, 'treatment[2]': 0.8, 'treatment[3]': 0.8}
    """
    world = _World(covariates, treatments, binary, autocorrelation, confounding, heterogeneity)
    rng = generator(seed)
    periods = whole_number("periods", periods, 1)
    truth = {
        f"{name}[{t}]": world.effect(periods - t, j)
        for t in range(1, periods + 1)
        for j, name in enumerate(world.treatments)
    }
    data = world.simulate(whole_number("units", units, 1), periods, rng)
    return SimulatedPanel(data, world.covariates, world.treatments, truth, world)


def dynamic_series(
    periods: int = 3000,
    *,
    covariates: int = 5,
    autocorrelation: float = 0.6,
    confounding: float = 0.3,
    seed: int = 0,
) -> SimulatedPanel:
    """Simulate one unit of `dynamic_panel`, followed for a long time.

    Parameters
    ----------
    periods : int
        The length of the series.
    covariates : int
        How many covariates there are. Only the first two matter.
    autocorrelation : float
        How much more treatment a unit gets if it was treated before, from -0.9 to 0.9.
    confounding : float
        How much more treatment a unit gets if it is doing badly, from -0.3 to 1.5.
    seed : int
        The same seed gives the same data.

    Returns
    -------
    SimulatedPanel
        `data` has period, x1, x2, ..., treatment and outcome. `truth` has the effects by lag.

    References
    ----------
    The design of Lewis and Syrgkanis (2021), "Double/Debiased Machine Learning for Dynamic
    Treatment Effects via g-Estimation", https://arxiv.org/abs/2002.07285. See docs/dynamic.md.

    Examples
    --------
    >>> import surrokit as sk
    >>> series = sk.datasets.dynamic_series(500)
    >>> series.truth["treatment[lag 2]"]
    0.4
    """
    world = _World(covariates, 1, False, autocorrelation, confounding, 0.0)
    rng = generator(seed)
    periods = whole_number("periods", periods, 1)
    # The state and the last treatment follow one linear recursion, whose powers die out quickly.
    width, active = len(world.covariates), world.active
    treat = np.r_[-world.confounding / 2 * active, world.autocorrelation]
    step = np.diag(np.r_[np.full(width, _PERSISTENCE), 0])
    step += np.outer(np.r_[_PUSH * active, 1], treat)
    shocks = rng.standard_normal((periods + 1, width + 1))
    states = shocks + np.outer(shocks[:, -1], np.r_[_PUSH * active, 0])
    for doubling in 2 ** np.arange(periods.bit_length()):
        states[doubling:] += states[:-doubling] @ step.T
        step = step @ step
    x, t = states[:-1, :-1], states[1:, -1]
    outcome = _DIRECT * t + _STATE * x @ active + rng.standard_normal(periods)
    data = pd.DataFrame(x, columns=world.covariates).assign(treatment=t, outcome=outcome)
    data.insert(0, "period", range(1, periods + 1))
    truth = {f"treatment[lag {lag}]": world.effect(lag, 0) for lag in range(24)}
    return SimulatedPanel(data, world.covariates, world.treatments, truth, world)
