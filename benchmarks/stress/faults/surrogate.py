"""Faults in a history or an experiment for a surrogate index."""

import numpy as np
import pandas as pd

import surrokit as sk
from benchmarks import panels
from benchmarks.stress.faults.sweep import Fault

PANEL = {"unit": "unit", "time": "t", "outcome": "y", "surrogates": "s"}


def cross_section(rng, draw, mean, noise=1.0, units=2000, **options):
    """`draw(rng, d)` gives the columns of units with treatments d, and `mean` their outcome's."""
    past, d = pd.DataFrame(draw(rng, np.zeros(units))), rng.integers(2, size=2 * units)
    past["y"] = mean(past) + noise * rng.standard_normal(units)
    index = sk.surrogate_index(past, outcome="y", **{"surrogates": "s"} | options)
    new = pd.DataFrame(draw(rng, d, new=True)).assign(d=d)
    arms = [draw(np.random.default_rng(0), np.full(50_000, arm), new=True) for arm in (0, 1)]
    return index.effect(new, treatments="d"), "d", np.mean(mean(arms[1]) - mean(arms[0]))


def normal(shift):
    return lambda rng, d, new=False: {"s": rng.standard_normal(len(d)) + 0.5 * d + shift * new}


def counts(rng, d, new=False):
    return {"s": np.floor(np.exp(1 + 0.3 * d + 0.8 * rng.standard_normal(len(d))))}


def curve(rng, bend):
    """The outcome is a power of a skewed count, from a line towards its logarithm."""
    return cross_section(rng, counts, lambda f: (1 + f["s"]) ** (1 - bend) / (1 - bend) / 4, 0.5)


def interaction(rng, size):
    def draw(rng, d, new=False):
        x, e = rng.standard_normal((2, len(d)))
        return {"x": x, "s": e + 0.5 * d * (1 + x)}

    return cross_section(rng, draw, lambda f: f["s"] * (1 + size * f["x"]), covariates="x")


def outside(rng, shift):
    return cross_section(rng, normal(shift), lambda f: 2 * np.tanh(f["s"] / 2))


def useless(rng, bypass):
    """The surrogate predicts nothing, and the treatment adds `bypass` to the outcome."""
    return *cross_section(rng, normal(0), lambda f: 0 * f["s"])[:2], bypass


def trait(rng, size, units=80, periods=20):
    history, new = (panels.customers(rng, *n) for n in ((units, periods, size), (1000, 2, size, 1)))
    index = sk.surrogate_index(history, **PANEL, treatments="d", horizon=2)
    return index.effect(new, treatments="d"), "d", 1.5


def _short_index(rng):
    history = panels.customers(rng, 1000, 3)
    return sk.surrogate_index(history, **PANEL, treatments="d")


def stores(rng, shock):
    """Forty stores are assigned as wholes, and their customers share a shock."""
    new, d = panels.customers(rng, 1000, 2, new=True), rng.permutation(40) % 2
    store, after = new["unit"] % 40, new["t"] == 1
    moved = d[store] - new["d"] + shock * rng.standard_normal(40)[store]
    new = new.assign(store=store, s=new["s"] + after * moved, d=after * d[store])
    return _short_index(rng).effect(new, treatments="d"), "d", 1.5


def early_arm(rng, push):
    """The arm is recorded two rows before the treatment, which moves the surrogate by `push`."""
    new = panels.customers(rng, 1000, 4, new=True)
    arm = new.groupby("unit")["d"].transform("last")
    new = new.assign(s=new["s"] + (push - 1) * new["d"], d=arm.where(new["t"] > 0))
    return _short_index(rng).effect(new, treatments="d"), "d", 1.5 * push


FAULTS = [
    Fault("A curve in a skewed count: one less its power", curve, [0, 0.05, 0.1, 0.2, 0.7]),
    Fault("The surrogate interacts with a covariate", interaction, [0, 0.04, 0.08, 0.15, 0.5]),
    Fault("An experiment beyond the history, in SD", outside, [0, 1, 1.5, 2.5, 5]),
    Fault("A useless surrogate, with a true effect of", useless, [0, 0.03, 0.3]),
    Fault("A lasting trait in a long history (SD)", trait, [0, 0.1, 0.2, 0.4, 1]),
    Fault("The same, in 8 periods", lambda *a: trait(*a, 300, 8), [0, 0.1, 0.2, 0.4, 1]),
    Fault("The same, in 3 periods", lambda *a: trait(*a, 1000, 3), [0, 0.2, 0.3, 0.4, 1]),
    Fault("Stores assigned as wholes, with shocks (SD)", stores, [0, 0.1, 0.2, 0.5]),
    Fault("An arm recorded early, with an effect of", early_arm, [0, 0.08, 0.15, 0.25, 1]),
]
