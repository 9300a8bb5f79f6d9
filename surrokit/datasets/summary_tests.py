"""Simulated A/B tests, as arms' summaries or as a platform's results."""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from surrokit.core.runtime.errors import number_within, whole_number
from surrokit.core.types import Floats
from surrokit.datasets.simulation import generator
from surrokit.experiments.summaries import Experiments, moment_name

_METRICS = ["outcome", "s1", "s2"]
_KEYS = ["experiment", "arm"]
_WEIGHTS = np.array([-0.4, 0.04])
_SPREADS = np.sqrt([0.01, 10, 25])


@dataclass(frozen=True, eq=False, repr=False)
class AbTests:
    """Simulated summaries of A/B tests.

    Attributes
    ----------
    data : pandas.DataFrame
        One row for each arm.
    experiments : Experiments
        The same tests, ready to fit.
    truth : dict
        The true weights and covariances, by term.
    effects : pandas.DataFrame
        Each treated arm's true effects.
    """

    data: pd.DataFrame
    experiments: Experiments
    truth: dict[str, float]
    effects: pd.DataFrame

    def __repr__(self) -> str:
        return f"<{len(self.experiments):,} simulated A/B tests>"


def ab_tests(
    experiments: int = 1000,
    units: int = 20_000,
    *,
    direct_effects: bool = False,
    noise_correlation: float = 0.8,
    arms: int = 1,
    unequal: float = 0.0,
    level: float = 0.0,
    seed: int = 0,
) -> AbTests:
    """Simulate the summaries of many A/B tests, with the metrics outcome, s1 and s2.

    Raising s1 lowers the outcome (weight -0.4), yet among the units of an arm the two go together.

    Parameters
    ----------
    experiments : int
        How many tests there are.
    units : int
        The units in each arm.
    direct_effects : bool
        Whether treatments also move the outcome other than through s1 and s2.
    noise_correlation : float
        The correlation of s1 and the outcome among the units of an arm.
    arms : int
        The treated arms of each test, beside its one control.
    unequal : float
        Spreads the arms' sizes and the tests' noise by this many log units.
    level : float
        Every metric's mean.
    seed : int
        The same seed gives the same data.

    Returns
    -------
    AbTests
        `data` has one row per arm, and `experiments` is made from it. `truth` has the true weights
        and covariances, and `effects` each treated arm's true effects.

    References
    ----------
    The design of Bibaut, Chou, Ejdemyr and Kallus (2024), "Learning the Covariance of Treatment
    Effects Across Many Weak Experiments", https://arxiv.org/abs/2402.17637. See docs/proxy.md.

    Examples
    --------
    >>> import surrokit as sk
    >>> tests = sk.datasets.ab_tests(50)
    >>> tests
    <50 simulated A/B tests>
    >>> tests.truth["s1"]
    -0.4
    """
    rng = generator(seed)
    shape = whole_number("experiments", experiments, 1), whole_number("arms", arms, 1) + 1
    spread = number_within("unequal", unequal, 0, 3)
    units = whole_number("units", units, 4)
    count = (units * np.exp(spread * rng.standard_normal(shape))).round().clip(4)
    rho = number_within("noise_correlation", noise_correlation, -0.99, 0.99)
    correlation = np.array([[1, rho, 0], [rho, 1, -0.1], [0, -0.1, 1]])
    scales = _SPREADS * np.exp(spread / 2 * rng.standard_normal((shape[0], 1, 3)))
    root = scales[..., None] * np.linalg.cholesky(correlation)

    direct = np.sqrt(1 - _WEIGHTS @ _WEIGHTS) * direct_effects
    loadings = np.array([[direct, *_WEIGHTS], [0, 1, 0], [0, 0, 1]]) / np.sqrt(1000)
    effects = rng.standard_normal((*shape, 3)) @ loadings.T
    effects[:, 0] = 0
    errors = (root @ rng.standard_normal((*shape, 3, 1)))[..., 0] / np.sqrt(count)[..., None]
    means = level + rng.standard_normal((shape[0], 1, 3)) + effects + errors
    factor = root @ _wishart_root(count - 1, rng)
    covariances = factor @ factor.swapaxes(-1, -2) / (count - 1)[..., None, None]

    labels = ["control", *(f"treated {a}" if arms > 1 else "treated" for a in range(1, arms + 1))]
    index = pd.MultiIndex.from_product([range(shape[0]), labels], names=_KEYS)
    named: dict[str, Any] = {"means": {}, "variances": {}, "covariances": {}}
    columns, true = {"count": count.astype(int)}, loadings @ loadings.T
    truth = {"s1": float(_WEIGHTS[0]), "s2": float(_WEIGHTS[1])}
    for i, name in enumerate(_METRICS):
        named["means"][name], named["variances"][name] = f"mean_{name}", f"var_{name}"
        columns |= {f"mean_{name}": means[..., i], f"var_{name}": covariances[..., i, i]}
        truth[f"var[{name}]"] = float(true[i, i])
    for (i, a), (j, b) in combinations(enumerate(_METRICS), 2):
        named["covariances"][a, b], columns[f"cov_{a}_{b}"] = f"cov_{a}_{b}", covariances[..., i, j]
        truth[f"cov[{a}, {b}]"] = float(true[i, j])
    data = pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)
    data = data.reset_index()
    roles: dict[str, Any] = {"experiment": "experiment", "arm": "arm", "count": "count"}
    tests = Experiments.from_arms(data, control="control", verified=True, **roles, **named)
    true_effects = pd.DataFrame(effects.reshape(-1, 3), index, _METRICS)
    return AbTests(
        data, replace(tests, _notes=()), truth, true_effects.drop("control", level="arm")
    )


@dataclass(frozen=True, eq=False, repr=False)
class AbResults:
    """A simulated table of A/B results, as a platform would export it.

    Attributes
    ----------
    data : pandas.DataFrame
        One row for each experiment, arm and metric.
    experiments : Experiments
        The same tests, ready to fit, with the true noise correlation.
    noise_correlation : pandas.DataFrame
        The true correlation of the metrics across units.
    aa_tests : list of int
        The labels of the tests that had no treatment, from which to learn that correlation.
    unit_rows : pandas.DataFrame
        A sample of units' metrics, from which to learn it too.
    truth : dict
        The true weights and covariances, by term.
    effects : pandas.DataFrame
        Each treated arm's true effects.
    """

    data: pd.DataFrame
    experiments: Experiments
    noise_correlation: pd.DataFrame
    aa_tests: list[int]
    unit_rows: pd.DataFrame
    truth: dict[str, float]
    effects: pd.DataFrame

    def __repr__(self) -> str:
        return f"<The results of {len(self.experiments):,} simulated A/B tests>"


def ab_results(
    experiments: int = 300,
    units: int = 50_000,
    *,
    unequal: float = 1.5,
    missing: float = 0.2,
    arms: int = 1,
    aa_tests: int = 0,
    direct: float = 0.2,
    seed: int = 0,
) -> AbResults:
    """Simulate a platform's table of A/B results, with the metrics outcome, s1 and s2.

    Tests differ greatly in size, and not every one has every metric. The outcome is the noisiest.
    The true weights are 0.4 for s1 and 0.3 for s2, but the outcome's noise goes mostly with s1's.

    Parameters
    ----------
    experiments : int
        How many tests there are, besides the A/A tests.
    units : int
        The units in each arm of the median test.
    unequal : float
        The standard deviation of the logarithm of the tests' sizes.
    missing : float
        The chance that a test lacks the outcome, and likewise s2.
    arms : int
        The treated arms of each test, which share its control.
    aa_tests : int
        Further tests in `data` that have no true effects.
    direct : float
        The standard deviation of direct effects on the outcome, over that of effects on s1.
    seed : int
        The same seed gives the same data.

    Returns
    -------
    AbResults
        `data` has the columns experiment, arm, metric, effect, std_error and count, and
        `experiments` is made from it. `noise_correlation` is the true one, `aa_tests` has those
        tests' labels, and `unit_rows` 2,000 units' metrics. `truth` has the true weights and
        covariances, and `effects` each treated arm's true effects.

    References
    ----------
    See docs/exports.md.

    Examples
    --------
    >>> import surrokit as sk
    >>> results = sk.datasets.ab_results(50)
    >>> list(results.data)
    ['experiment', 'arm', 'metric', 'effect', 'std_error', 'count']
    """
    rng = generator(seed)
    real, empty = whole_number("experiments", experiments, 1), whole_number("aa_tests", aa_tests, 0)
    shape = real + empty, whole_number("arms", arms, 1), 3
    sizes = rng.lognormal(0, number_within("unequal", unequal, 0, 3), shape[0])
    count = (whole_number("units", units, 4) * sizes).round().clip(4)[:, None, None]
    correlation = np.array([[1, 0.7, 0.2], [0.7, 1, 0.3], [0.2, 0.3, 1]])
    spreads = np.array([2.0, 1, 1])
    root = spreads[:, None] * np.linalg.cholesky(correlation)
    loadings = np.diag([number_within("direct", direct, 0, 100), 1, 1]) / 100
    loadings[0, 1:] = 0.004, 0.003
    true = rng.standard_normal(shape) @ loadings.T
    true[real:] = 0
    errors = rng.standard_normal((shape[0], arms + 1, 3)) @ root.T / np.sqrt(count)
    lacking = rng.random((shape[0], 1, 3)) < number_within("missing", missing, 0, 0.95)
    lacking[:, :, 1] = lacking[real:] = False

    test, arm, metric = kept = tuple(np.nonzero(~np.broadcast_to(lacking, shape)))
    data = pd.DataFrame(
        {
            "experiment": test,
            "arm": arm + 1,
            "metric": pd.Categorical.from_codes(metric, pd.Index(_METRICS)),
            "effect": (true + errors[:, 1:] - errors[:, :1])[kept],
            "std_error": (spreads * np.sqrt(2 / count))[test, 0, metric],
            "count": count[test, 0, 0].astype(int),
        }
    )
    noise = pd.DataFrame(correlation, _METRICS, _METRICS)
    roles: dict[str, Any] = {name: name for name in data}
    roles |= {"control_count": "count", "noise_correlation": correlation}
    tests = Experiments.from_results(data[test < real] if empty else data, verified=True, **roles)
    covariance = loadings @ loadings.T
    truth = {"s1": 0.4, "s2": 0.3} | {
        moment_name(_METRICS, i, j): float(covariance[i, j]) for i in range(3) for j in range(i, 3)
    }
    rows = pd.DataFrame(10 + rng.standard_normal((2000, 3)) @ root.T, columns=_METRICS)
    index = pd.MultiIndex.from_product([range(real), range(1, arms + 1)], names=_KEYS)
    effects = pd.DataFrame(true[:real].reshape(-1, 3), index, _METRICS)
    return AbResults(
        data,
        replace(tests, _notes=()),
        noise,
        list(range(real, real + empty)),
        rows,
        truth,
        effects,
    )


def _wishart_root(freedom: Floats, rng: np.random.Generator) -> Floats:
    """Bartlett's factor: a sample's sums of products, without drawing its units."""
    root = np.tril(rng.standard_normal((*freedom.shape, 3, 3)), -1)
    root[..., range(3), range(3)] = np.sqrt(rng.chisquare(freedom[..., None] - np.arange(3)))
    return root
