"""Cells of the stress sweep in which the usual intervals fail."""

from contextlib import suppress
from functools import cache
from itertools import count

import numpy as np
import pytest

import surrokit as sk
from benchmarks.stress import worlds
from benchmarks.stress.sweep import SWEEPS, cell, picture

HARD = [
    (worlds.covariance, {"experiments": 5}),
    (worlds.covariance, {"inequality": 2.5}),
    (worlds.proxy, {"strength": 0.2, "surrogates": 1}),
    (worlds.proxy, {"strength": 0.5}),
    (worlds.reml, {"strength": 0.02}),
    (worlds.bridge, {"strength": 0.3}),
    (worlds.bridge, {"ridge": 0.2}),
    (worlds.dynamic, {"controls": 20}),
    (worlds.dynamic, {"clusters": 8}),
    (worlds.surrogate, {"controls": 30}),
    (worlds.surrogate, {"treated": 0.01}),
]


# Wald's sequential test between these coverages. A cell that covers as seldom as the second passes
# at most once in 100 times, and one that covers as often as the first fails once in 1,000.
GOOD, BAD = 0.93, 0.86
PASS, FAIL = np.log(100), -np.log(1000)


def covers_enough(hits):
    """Whether an endless stream of hits and misses shows good coverage before it shows bad."""
    evidence = 0
    while FAIL < evidence < PASS:
        evidence += np.log(GOOD / BAD if next(hits) else (1 - GOOD) / (1 - BAD))
    return evidence >= PASS


def streams(world, settings, ends=lambda row: (row.conf_low, row.conf_high)):
    """For each of the world's labels, whether its interval covers, seed after seed."""

    @cache
    def run(seed):
        with sk.monitor(warning=lambda _: None), suppress(sk.DataError):
            return {
                label: np.prod(np.subtract(ends(fit.tidy().loc[term]), truth)) <= 0
                for label, (fit, term, truth) in world(seed, **settings).items()
            }
        return {}

    def stream(label):
        return (run(seed)[label] for seed in count() if run(seed))

    fitted = [run(seed) for seed in range(10) if run(seed)]
    assert len(fitted) >= 5, "most runs are refused"
    return {label: stream(label) for label in fitted[0]}


@pytest.mark.slow
@pytest.mark.parametrize(("world", "settings"), HARD)
def test_hard_cells_cover(world, settings):
    for label, hits in streams(world, settings).items():
        assert covers_enough(hits), label


@pytest.mark.parametrize(
    ("coverage", "least", "most"), [(0.82, 0, 1), (0.86, 0, 7), (0.95, 199, 200)]
)
def test_the_test_tells_low_coverage_from_good(coverage, least, most):
    rng = np.random.default_rng(0)
    hits = (rng.random() < coverage for _ in count())
    assert least <= sum(covers_enough(hits) for _ in range(200)) <= most


def test_it_fails_intervals_that_ignore_the_allowances():
    def usual(row):
        return row.estimate + np.array([-1.96, 1.96]) * row.std_error

    assert not all(map(covers_enough, streams(*HARD[0], usual).values()))


@pytest.mark.parametrize("world", SWEEPS)
def test_comfortable_data_raise_no_warning_and_are_bounded(world):
    said = []
    with sk.monitor(warning=said.append):
        checks = world(0)
    assert not said and all(np.isfinite(fit.tidy().conf_high).all() for fit, *_ in checks.values())


def test_the_picture_says_what_was_refused():
    table = cell(worlds.covariance, 2, experiments=2)[0].assign(axis="Experiments", value="2")
    assert "100% refused" in picture(table, "Title").to_json()
