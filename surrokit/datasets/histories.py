"""Simulated histories and experiments for a surrogate index: the designs of Battocchi et al."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

from surrokit.core.runtime.errors import number_within, whole_number
from surrokit.core.types import Floats
from surrokit.datasets.simulation import generator, long_table, make_names


@dataclass(frozen=True, eq=False, repr=False)
class SimulatedHistory:
    """A simulated long history, and a short experiment with new treatments.

    Attributes
    ----------
    history : pandas.DataFrame
        A panel by unit and period, with the outcome.
    experiment : pandas.DataFrame
        A panel by unit and period, with the new treatments and no outcome.
    surrogates : list of str
        The columns of the surrogates.
    covariates : list of str
        The columns of the covariates.
    treatments : list of str
        The columns of the history's treatments.
    new_treatments : list of str
        The columns of the experiment's treatments, which the history never saw.
    lags : int
        The number of baseline rows that each unit has in both panels.
    truth : dict
        Each old and new treatment's effect on the outcome, summed over the horizon.
    """

    history: pd.DataFrame
    experiment: pd.DataFrame
    surrogates: list[str]
    covariates: list[str]
    treatments: list[str]
    new_treatments: list[str]
    lags: int
    truth: dict[str, float]

    def __repr__(self) -> str:
        return f"<simulated history of {len(self.history):,} rows, and an experiment>"


@dataclass(frozen=True, eq=False)
class _System:
    """S_t = sum over lags of S_{t-j} `carry[j]` + T_t `old` + X `fixed` + noise, and Y_t = S_t
    `value` + noise. `treat` draws T_t from the earlier S and T, latest first, and X."""

    carry: Floats
    old: Floats
    new: Floats
    fixed: Floats
    value: Floats
    treat: Callable[[list[Floats], list[Floats], Floats], Floats]
    noise: Callable[[tuple[int, ...]], Floats]

    @property
    def names(self) -> dict[str, list[str]]:
        return {
            "surrogates": make_names("s", len(self.value)),
            "covariates": make_names("x", len(self.fixed)),
            "treatments": make_names("old_", len(self.old)),
            "new_treatments": make_names("new_", len(self.new)),
        }

    def draw(self, units: int, periods: int, rng: np.random.Generator, novel: bool) -> pd.DataFrame:
        lags, width, names = len(self.carry), len(self.value), self.names
        x = rng.standard_normal((units, len(self.fixed)))
        s = [self.noise((units, width)) for _ in range(lags)]
        t: list[Floats] = [np.zeros((units, len(self.old)))] * lags
        rows = []
        for period in range(-3, lags + periods):  # the first few only settle the process
            dose, level = self.treat(s, t, x), x @ self.fixed + self.noise((units, width))
            fresh = np.zeros((units, len(self.new)))
            if novel and period == lags:
                fresh = rng.standard_normal(fresh.shape) + 0.2 * s[0][:, :1]
            carried = sum(past @ carry for past, carry in zip(s, self.carry, strict=True))
            level += carried + dose @ self.old + fresh @ self.new
            s, t = [level, *s[:-1]], [dose, *t[:-1]]
            last = fresh if novel else (level @ self.value + self.noise((units,)))[:, None]
            rows.append(np.hstack([x, dose, level, last]))
        last_names = names["new_treatments"] if novel else ["outcome"]
        columns = names["covariates"] + names["treatments"] + names["surrogates"] + last_names
        return long_table(rows[3:], 1 - lags, columns)

    def simulate(
        self, units: int, experimental: int, horizon: int, rng: np.random.Generator
    ) -> SimulatedHistory:
        names, responses = self.names, [np.vstack([self.old, self.new])]
        for _ in range(whole_number("horizon", horizon, 1) - 1):
            carried = [past @ carry for past, carry in zip(responses, self.carry, strict=False)]
            responses.insert(0, np.sum(carried, axis=0))
        effects = (np.sum(responses, axis=0) @ self.value).tolist()
        truth = dict(zip(names["treatments"] + names["new_treatments"], effects, strict=True))
        history = self.draw(whole_number("units", units, 1), horizon, rng, novel=False)
        experiment = self.draw(whole_number("experimental", experimental, 1), 1, rng, novel=True)
        return SimulatedHistory(history, experiment, **names, lags=len(self.carry), truth=truth)


def surrogate_history(
    units: int = 2000,
    experimental: int = 2000,
    *,
    horizon: int = 4,
    surrogates: int = 10,
    autocorrelation: float = 0.5,
    seed: int = 0,
) -> SimulatedHistory:
    """Simulate a history with two old treatments, and an experiment with two new ones.

    The system is linear, with normal noise. Units that do well are treated more, and treatments
    repeat, so a plain index overstates what good surrogates are worth.

    Parameters
    ----------
    units : int
        The units in the history.
    experimental : int
        The units in the experiment.
    horizon : int
        The periods over which the outcome is summed.
    surrogates : int
        How many surrogates there are. Beyond the first ten, they are mere noise.
    autocorrelation : float
        How much of a treatment is repeated in the next period, from 0 to 0.8.
    seed : int
        The same seed gives the same data.

    Returns
    -------
    SimulatedHistory
        `history` and `experiment` are panels by unit and period. The experiment has new treatments
        and no outcome. `truth` has each treatment's effect on the outcome summed over the horizon.

    References
    ----------
    The design of Battocchi, Dillon, Hei, Lewis, Oprescu and Syrgkanis (2021), "Estimating the
    Long-Term Effects of Novel Treatments", https://arxiv.org/abs/2103.08390. See docs/surrogate.md.

    Examples
    --------
    >>> import surrokit as sk
    >>> study = sk.datasets.surrogate_history(200, 200, surrogates=2)
    >>> list(study.experiment.columns)
    ['unit', 'period', 'old_1', 'old_2', 's1', 's2', 'new_1', 'new_2']
    >>> round(study.truth["new_1"], 2)
    2.08
    """
    rng = generator(seed)
    width = whole_number("surrogates", surrogates, 2)
    repeat, active = number_within("autocorrelation", autocorrelation, 0, 0.8), min(width, 10)
    old, new, react = np.zeros((3, 2, width))
    old[:, :active], new[:, :active] = rng.uniform(0, 0.6, (2, 2, active))
    react[:, :active] = rng.uniform(0, 0.4 / active, (2, active))
    value, carry = np.zeros(width), 0.5 * np.eye(width)
    value[:active] = rng.uniform(0, 4 / active, active)
    carry[:active, :active] += rng.uniform(0, 0.2 / active, (active, active))

    def treat(s: list[Floats], t: list[Floats], x: Floats) -> Floats:
        return repeat * t[0] + s[0] @ react.T + rng.standard_normal(t[0].shape)

    system = _System(carry[None], old, new, np.empty((0, width)), value, treat, rng.standard_normal)
    return system.simulate(units, experimental, horizon, rng)


def customer_history(
    units: int = 5000, experimental: int = 5000, *, horizon: int = 4, seed: int = 0
) -> SimulatedHistory:
    """Simulate a history of investments in customers, and an experiment with new ones.

    There are six lags, fixed traits and heavy tails. Most customers do not get the three lumpy old
    investments, but these repeat and follow success.

    Parameters
    ----------
    units : int
        The units in the history.
    experimental : int
        The units in the experiment.
    horizon : int
        The periods over which the outcome is summed.
    seed : int
        The same seed gives the same data.

    Returns
    -------
    SimulatedHistory
        `history` and `experiment` are panels by unit and period. The experiment has new treatments
        and no outcome. `truth` has each treatment's effect on the outcome summed over the horizon.

    References
    ----------
    After the semi-synthetic design of Battocchi, Dillon, Hei, Lewis, Oprescu and Syrgkanis (2021),
    "Estimating the Long-Term Effects of Novel Treatments", https://arxiv.org/abs/2103.08390. See
    docs/surrogate.md.

    Examples
    --------
    >>> import surrokit as sk
    >>> study = sk.datasets.customer_history(200, 200)
    >>> study.treatments, study.lags
    (['old_1', 'old_2', 'old_3'], 6)
    >>> round(study.truth["new_1"], 2)
    1.91
    """
    rng, width, lags = generator(seed), 6, 6
    decay = 0.5 ** np.arange(lags)
    first = np.diag(rng.uniform(0.3, 0.42, width)) + rng.uniform(0, 0.015, (width, width))
    carry = decay[:, None, None] * first
    react, traits = rng.uniform(0, 0.06, (width, 3)), rng.normal(0, 0.2, (4, 3))

    def treat(s: list[Floats], t: list[Floats], x: Floats) -> Floats:
        urge = sum(decay[j] * (1.2 * (t[j] > 0) + s[j] @ react) for j in range(lags))
        is_treated = rng.random(t[0].shape) < expit(-2.6 + urge + x @ traits)
        return is_treated * rng.lognormal(0, 0.5, t[0].shape)

    def noise(shape: tuple[int, ...]) -> Floats:
        """Nine parts normal, and one part far out on either side."""
        far = rng.choice([-1, 1], shape) * (1.5 + rng.lognormal(0, 0.7, shape))
        return np.where(rng.random(shape) < 0.1, far, 0.7 * rng.standard_normal(shape))

    old, new = rng.uniform(0.2, 1, (3, width)), rng.uniform(0.1, 0.6, (2, width))
    fixed, value = rng.normal(0, 0.15, (4, width)), rng.uniform(0.1, 0.5, width)
    system = _System(carry, old, new, fixed, value, treat, noise)
    return system.simulate(units, experimental, horizon, rng)
