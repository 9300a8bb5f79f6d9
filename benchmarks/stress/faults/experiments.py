"""Faults in past A/B tests. The surrogate's true weight is 0.4, and the noise's slope is 0.8."""

import numpy as np
import pandas as pd

import surrokit as sk
from benchmarks.stress.faults.sweep import Fault

ROLES = {"outcome": "y", "surrogates": "s"}
ROOT = np.linalg.cholesky([[1, 0.8], [0.8, 1]])


def true_effects(rng, tests, mean=0.0):
    """On the outcome and the surrogate, in a typical test's standard errors."""
    s = mean + 1.5 * rng.normal(size=tests)
    return np.c_[0.4 * s + 0.3 * rng.normal(size=tests), s]


def noise(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ ROOT.T


def export(effects, errors=1.0, **options):
    rows = pd.DataFrame({"experiment": np.arange(effects.size) // 2, "effect": effects.ravel()})
    rows["metric"] = ["y", "s"] * len(effects)
    rows["std_error"] = np.broadcast_to(errors, effects.shape).ravel()
    columns = {name: name for name in rows}
    return sk.Experiments.from_results(rows, **columns, noise_correlation=0.8, **options)


def weight(tests):
    return sk.proxy_metric(tests, **ROLES), "s", 0.4


def wide_errors(rng, factor):
    return weight(export(true_effects(rng, 400) + noise(rng, 400), factor))


def winners(rng, dropped, tests=1000, metric=0):
    seen = true_effects(rng, tests) + noise(rng, tests)
    return export(seen[(seen[:, metric] > 1.96) | (rng.random(tests) >= dropped)])


def stopped(rng, share, tests=400):
    """This share of the tests is checked daily, and stopped once the surrogate is significant."""
    days = np.arange(1, 15)[:, None]
    seen = true_effects(rng, tests)[:, None] + noise(rng, tests, 14).cumsum(axis=1) * 14**0.5 / days
    errors = np.sqrt(14 / days)
    stop = (np.abs(seen / errors)[:, :, 1] > 1.96) & (rng.random((tests, 1)) < share)
    stop[:, :2], stop[:, -1] = False, True
    day = stop.argmax(axis=1)
    return export(seen[np.arange(tests), day], errors[day])


def arms(rng, control, variance=1.0, units=5000):
    """Test i has the control numbered `control[i]`."""
    tests, error = len(control), units**-0.5
    means = np.r_[noise(rng, tests)[control], 2**0.5 * true_effects(rng, tests) + noise(rng, tests)]
    rows = pd.DataFrame(5 + error * means, columns=["y", "s"])
    rows = rows.assign(experiment=rows.index % tests, arm=rows.index // tests, count=units)
    return sk.Experiments.from_arms(
        rows.assign(variance=variance),
        **{name: name for name in ("experiment", "arm", "count")},
        control=0,
        means={"y": "y", "s": "s"},
        variances={"y": "variance", "s": "variance"},
        noise_correlation=0.8,
    )


def holdout(rng, share):
    return weight(arms(rng, np.arange(200) * (np.arange(200) >= share * 200)))


def log(rng, repeated, rows=3, tests=80, users=30):
    """This share of the users has several rows."""
    user = np.arange(2 * tests * users)
    test, arm = user // (2 * users), user % 2
    each = (
        noise(rng, len(user)) + arm[:, None] * true_effects(rng, tests)[test] * (2 / users) ** 0.5
    )
    user = rng.permutation(user.repeat(np.where(rng.random(len(user)) < repeated, rows, 1)))
    table = pd.DataFrame(each[user] + 0.3 * noise(rng, len(user)), columns=["y", "s"])
    return table.assign(experiment=test[user], arm=arm[user], who=user)


def from_log(table, **options):
    keys = {"experiment": "experiment", "arm": "arm", "control": 0, "metrics": ["y", "s"]}
    return sk.Experiments.from_units(table, **keys, **options)


def tolled(rng, toll, tests=200):
    return export(true_effects(rng, tests, mean=1) + noise(rng, tests) - [toll, 0])


def toll_in_prediction(rng, toll):
    return sk.proxy_metric(tolled(rng, toll), **ROLES).effect({"s": 2}), "effect", 0.8 - toll


def toll_in_bridge(rng, toll):
    return sk.bridge(tolled(rng, toll), **ROLES), "s", 0.4


FAULTS = [
    Fault("A/B tests: errors too wide, by a factor", wide_errors, [1, 1.05, 1.1, 1.2, 1.5]),
    Fault(
        "A/B tests: share of the losers left out",
        lambda rng, size: weight(winners(rng, size)),
        [0, 0.2, 0.5, 0.8, 1],
    ),
    Fault(
        "A/B tests: share that could stop early",
        lambda rng, size: weight(stopped(rng, size)),
        [0, 0.1, 0.3, 1],
    ),
    Fault("A/B tests: share that list one holdout", holdout, [0, 0.02, 0.1, 0.5, 1]),
    Fault(
        "A/B tests: variances too small, by a factor",
        lambda rng, size: weight(arms(rng, np.arange(200), 1 / size)),
        [1, 500, 5000],
    ),
    Fault(
        "A/B tests: share of users with three rows",
        lambda rng, size: weight(from_log(log(rng, size))),
        [0, 0.005, 0.05, 1],
    ),
    Fault(
        "A/B tests: a shared direct effect, in a prediction",
        toll_in_prediction,
        [0, 0.05, 0.1, 0.2, 1],
    ),
    Fault("A/B tests: a shared direct effect, in a bridge", toll_in_bridge, [0, 0.1, 0.2, 0.4, 1]),
]
