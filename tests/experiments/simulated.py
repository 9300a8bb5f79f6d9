"""Unit rows of tests with one surrogate."""

import numpy as np
import pandas as pd

import surrokit as sk

ROLES = {"outcome": "y", "surrogates": "s"}


def units(experiments, size, direct=0.0, seed=0):
    """The surrogate's true weight is 1, and it is confounded with the outcome."""
    rng = np.random.default_rng(seed)
    size = np.broadcast_to(size, experiments)
    test = np.repeat(range(experiments), 2 * size)
    arm, hidden = np.arange(len(test)) % 2, rng.normal(size=len(test))
    s = rng.normal(0, 0.5, experiments)[test] * arm + hidden + rng.normal(size=len(test))
    y = s - 2 * hidden + rng.normal(0, direct, experiments)[test] * arm + rng.normal(size=len(test))
    return pd.DataFrame({"test": test, "arm": arm, "s": s, "y": y})


def experiments_of(frame, *more):
    return sk.Experiments.from_units(
        frame, experiment="test", arm="arm", control=0, metrics=["s", "y", *more]
    )
