"""Quick trials for every design, whose signal is a few noisy features rather than an image."""

from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from surrokit.core.runtime.errors import number_within, one_of, whole_number
from surrokit.core.types import Floats, Ints
from surrokit.datasets.simulation import Trial, generator, half_of_clusters, layout

Outcome = Literal["binary", "classes", "several", "continuous"]
Confounder = Literal["discrete", "continuous"]

_FEATURES = 8
# The share of the outcome's variance, and of the signal's noise, that a cluster has in common.
_CLUSTER_SHARE = 0.1
_CUTS = {"binary": [0.4], "classes": [-0.4, 0.6], "several": [0.2], "continuous": []}


def remote_trial(
    experimental: int = 2000,
    labelled: int = 1000,
    *,
    outcome: Outcome = "binary",
    effect: float = 0.5,
    signal: float = 2.0,
    clusters: int | None = None,
    surveyed: float = 0.0,
    confounder: Confounder | None = None,
    direct_effect: float = 0.0,
    instability: float = 0.0,
    seed: int = 0,
) -> Trial:
    """Simulate a trial whose outcome shows in a few noisy features.

    Three options break the plain estimator: `confounder`, `direct_effect` and `instability`.

    Parameters
    ----------
    experimental : int
        The units in the experiment.
    labelled : int
        The units elsewhere, whose outcome is measured.
    outcome : str
        "binary", "classes" (0, 1, 2), "several" (binary outcome and outcome_2) or "continuous" (the
        latent score itself, to which the signal responds along a curve).
    effect : float
        How far the treatment moves the latent normal score behind the outcome.
    signal : float
        How far the outcome moves the features, in standard deviations of their noise.
    clusters : int, optional
        The experiment's units then lie in this many clusters, which are assigned as wholes.
    surveyed : float
        The share of experimental units whose outcome is measured too.
    confounder : str, optional
        "discrete" or "continuous". It is in the column covariate, and drives the treatment, the
        outcome and the signal.
    direct_effect : float
        How far the treated units' features move, whatever their outcome.
    instability : float
        How far the features of the units outside the experiment move.
    seed : int
        The same seed gives the same data.

    Returns
    -------
    Trial
        `data` has the columns treatment, outcome and cluster. `rsv` holds the features. `truth` has
        each term's true value, and `outcomes` every unit's outcome, measured or not.

    References
    ----------
    Rambachan, Singh and Viviano (2025), "Program Evaluation with Remotely Sensed Outcomes",
    https://arxiv.org/abs/2411.10959. See docs/remote.md.

    Examples
    --------
    >>> import surrokit as sk
    >>> trial = sk.datasets.remote_trial(200, 100)
    >>> round(trial.truth["ate"], 2)
    0.2
    >>> trial.rsv.shape
    (300, 8)
    """
    kind = one_of("outcome", outcome, get_args(Outcome))
    rng = generator(seed)
    inside, cluster = layout(experimental, labelled, clusters)
    treated, x = half_of_clusters(cluster, inside, rng), np.zeros(len(cluster))
    # The values that the covariate takes in the experiment, and their probabilities.
    values, weights = np.zeros(1), np.ones(1)
    if confounder is not None:
        if one_of("confounder", confounder, get_args(Confounder)) == "discrete":
            values, weights = np.array([-1.0, 0, 1]), np.array([0.2, 0.3, 0.5])
            x = np.where(inside, rng.choice(values, len(x), p=weights), rng.choice(values, len(x)))
        else:
            values, weights = np.polynomial.hermite_e.hermegauss(40)
            weights, x = weights / weights.sum(), rng.standard_normal(len(x))
        treated = inside & (rng.random(len(x)) < expit(0.8 * x))

    shift = effect * treated + 0.4 * x
    scores = {"outcome": shift + _noise(cluster, rng)[:, 0]}
    if kind == "several":
        scores["outcome_2"] = -shift / 2 + _noise(cluster, rng)[:, 0]
    cuts = _CUTS[kind]
    outcomes = pd.DataFrame({k: np.digitize(s, cuts) if cuts else s for k, s in scores.items()})
    features = _features(_responses(kind, outcomes.to_numpy()), signal, cluster, rng)
    # Each disturbance moves a feature that carries the outcome, and one that does not.
    disturbance = direct_effect * treated + instability * ~inside + 0.4 * x
    features[:, [0, -1]] += disturbance[:, None]

    known = ~inside | (rng.random(len(x)) < number_within("surveyed", surveyed, 0, 1))
    data = outcomes.where(pd.Series(known), axis=0).astype(float)
    data.insert(0, "treatment", np.where(inside, treated, np.nan))
    data["cluster"] = cluster
    if confounder is not None:
        data["covariate"] = x
    return Trial(data, features, _true_terms(kind, effect, values, weights), outcomes)


def _responses(kind: Outcome, y: Floats) -> Floats:
    """The functions of the outcomes that the features respond to."""
    first = y[:, 0]
    if kind == "classes":
        return np.column_stack([first == 1, first == 2])
    if kind == "several":
        return np.column_stack([y, first * y[:, 1]])
    if kind == "continuous":
        return np.column_stack([np.exp(0.6 * first), 0.25 * first**2, 0.1 * first**3])
    return y


def _true_terms(kind: Outcome, effect: float, x: Floats, weights: Floats) -> dict[str, float]:
    def means(treated: int) -> dict[str, Floats]:
        shift = effect * treated + 0.4 * x
        above = [ndtr(shift - cut) for cut in _CUTS[kind]]
        if kind == "several":
            return {"[outcome]": above[0], "[outcome_2]": ndtr(-shift / 2 - _CUTS[kind][0])}
        if kind == "classes":
            shares = 1 - above[0], above[0] - above[1], above[1]
            return {"": above[0] + above[1]} | {f"[outcome={k}]": s for k, s in enumerate(shares)}
        return {"": above[0] if above else shift}

    control, treated = means(0), means(1)
    effects = {label: treated[label] - control[label] for label in treated}
    kinds: dict[str, Any] = {"ate": effects, "mean_treated": treated, "mean_control": control}
    truth = {k + label: float(weights @ kinds[k][label]) for k in kinds for label in effects}
    if len(x) == 3 and "" in effects:
        truth |= {f"ate[covariate={v:g}]": float(e) for v, e in zip(x, effects[""], strict=True)}
    return truth


def remote_late_trial(
    experimental: int = 4000,
    labelled: int = 1000,
    *,
    effect: float = 0.25,
    compliers: float = 0.5,
    signal: float = 2.0,
    clusters: int | None = None,
    seed: int = 0,
) -> Trial:
    """Simulate a trial in which an offer is randomised, and only some take it up because of it.

    The rest always or never take the treatment. Those who always do have higher outcomes, so
    comparing takers with the others misleads.

    Parameters
    ----------
    experimental : int
        The units in the experiment.
    labelled : int
        The units elsewhere, whose outcome is measured.
    effect : float
        What treatment adds to a complier's chance that the outcome is 1, from -0.3 to 0.7.
    compliers : float
        The share of units that take the treatment because of the offer.
    signal : float
        How far the outcome moves the features, in standard deviations of their noise.
    clusters : int, optional
        The experiment's units then lie in this many clusters, which are assigned as wholes.
    seed : int
        The same seed gives the same data.

    Returns
    -------
    Trial
        `data` has instrument, treatment, outcome and cluster. `rsv` holds the features. `truth` has
        each term's true value, and `outcomes` every unit's outcome, measured or not.

    References
    ----------
    Rambachan, Singh and Viviano (2025), "Program Evaluation with Remotely Sensed Outcomes",
    https://arxiv.org/abs/2411.10959. See docs/remote.md.

    Examples
    --------
    >>> import surrokit as sk
    >>> sk.datasets.remote_late_trial(200, 100).truth
    {'late': 0.25, 'itt': 0.125, 'take_up': 0.5}
    """
    effect = number_within("effect", effect, -0.3, 0.7)
    share = number_within("compliers", compliers, 0, 1)
    rng = generator(seed)
    inside, cluster = layout(experimental, labelled, clusters)
    offered = half_of_clusters(cluster, inside, rng)
    kind = rng.choice(3, len(cluster), p=[share, (1 - share) / 2, (1 - share) / 2])
    taken = np.choose(kind, [offered, True, False])
    chance = np.choose(kind, [0.3 + effect * taken, 0.75, 0.15])
    outcome = (ndtr(_noise(cluster, rng)[:, 0]) < chance).astype(int)
    data = pd.DataFrame({"instrument": np.where(inside, offered, np.nan)})
    data["treatment"] = np.where(inside, taken, np.nan)
    data = data.assign(outcome=np.where(inside, np.nan, outcome), cluster=cluster)
    truth = {"late": effect, "itt": effect * share, "take_up": share}
    features = _features(outcome[:, None], signal, cluster, rng)
    return Trial(data, features, truth, pd.DataFrame({"outcome": outcome}))


def remote_did_trial(
    experimental: int = 2000,
    labelled: int = 1000,
    *,
    effect: float = 0.2,
    signal: float = 2.0,
    clusters: int | None = None,
    seed: int = 0,
) -> Trial:
    """Simulate two periods for a difference in differences.

    The treated start higher, all share a trend, and the sensor changes in between.

    Parameters
    ----------
    experimental : int
        The units in the study, treated or not.
    labelled : int
        The units elsewhere, whose outcomes are measured in both periods.
    effect : float
        What treatment adds to the chance that the later outcome is 1, from -0.5 to 0.5.
    signal : float
        How far the outcome moves the features, in standard deviations of their noise.
    clusters : int, optional
        The experiment's units then lie in this many clusters, which are assigned as wholes.
    seed : int
        The same seed gives the same data.

    Returns
    -------
    Trial
        `data` has treatment, before, after and cluster. `rsv` is the pair of feature arrays.
        `truth` has each term's true value, and `outcomes` every unit's outcome, measured or not.

    References
    ----------
    Rambachan, Singh and Viviano (2025), "Program Evaluation with Remotely Sensed Outcomes",
    https://arxiv.org/abs/2411.10959. See docs/remote.md.

    Examples
    --------
    >>> import surrokit as sk
    >>> trial = sk.datasets.remote_did_trial(200, 100)
    >>> trial
    <simulated trial of 300 units; true att = 0.2>
    >>> [features.shape for features in trial.rsv]
    [(300, 8), (300, 8)]
    """
    effect = number_within("effect", effect, -0.5, 0.5)
    rng = generator(seed)
    inside, cluster = layout(experimental, labelled, clusters)
    treated = half_of_clusters(cluster, inside, rng)
    lasting, fresh = np.split(_noise(cluster, rng, 3), [1], axis=1)
    chances = np.array([[0.25, 0.35], [0.4, 0.5 + effect]])  # by arm and period
    y = (ndtr(0.7 * lasting + np.sqrt(0.51) * fresh) < chances[treated * 1]).astype(int)
    outcomes = pd.DataFrame(y, columns=["before", "after"])
    data = outcomes.where(pd.Series(~inside), axis=0).assign(cluster=cluster)
    data.insert(0, "treatment", np.where(inside, treated, np.nan))
    before = _features(y[:, :1], signal, cluster, rng)
    after = 3 + 2 * _features(y[:, 1:], 0.8 * signal, cluster, rng)[:, ::-1]
    terms = [f"mean_{arm}[period={when}]" for arm in ("control", "treated") for when in outcomes]
    truth = {"att": effect} | dict(zip(terms, chances.ravel().tolist(), strict=True))
    return Trial(data, (before, after), truth, outcomes)


def staggered_panel(farms: int = 2000, *, signal: float = 2.0, seed: int = 0) -> Trial:
    """Simulate farms from 2015 to 2022, whose districts ban burning in 2018, 2019, 2020 or never.

    Districts that burn more ban it sooner. A fifth of the farms are surveyed, in 2016 and 2021.

    Parameters
    ----------
    farms : int
        The farms, which lie in 100 districts.
    signal : float
        How far burning moves the features, in standard deviations of their noise.
    seed : int
        The same seed gives the same data.

    Returns
    -------
    Trial
        `data` has farm, year, district, ban_year and burned, and `rsv` has each row's signal.
        `truth` has the effect at each time since the ban, and their mean.

    References
    ----------
    The effects are those of Callaway and Sant'Anna (2021). See docs/designs.md.

    Examples
    --------
    >>> import surrokit as sk
    >>> sk.datasets.staggered_panel(200)
    <simulated trial of 1,600 units; true att = -0.16>
    """
    rng = generator(seed)
    farm, t = np.indices((whole_number("farms", farms, 100), 8)).reshape(2, -1)
    district, effects = farm * 100 // farms, np.array([-0.08, -0.12, -0.16, -0.2, -0.24])
    start = rng.permutation(np.resize([3, 4, 5, 8, 8], 100))[district]
    chance = 0.7 - 0.04 * start + 0.01 * t + np.where(t < start, 0, effects[(t - start).clip(0)])
    y = 1.0 * (
        ndtr(0.6 * _noise(district[::8], rng)[farm, 0] + 0.8 * rng.normal(size=len(t))) < chance
    )
    known = (rng.random(farms) < 0.2)[farm] & np.isin(t, [1, 6])
    data = pd.DataFrame({"farm": farm, "year": 2015 + t, "district": district})
    data["ban_year"] = np.where(start < 8, 2015 + start, np.nan)
    data["burned"] = np.where(known, y, np.nan)
    since = dict.fromkeys(range(-5, -1), 0.0) | dict(enumerate(effects.tolist()))
    truth = {"att": -0.16} | {f"att[{e}]": effect for e, effect in since.items()}
    features = _features(y[:, None], signal, farm, rng)
    return Trial(data, features, truth, pd.DataFrame({"burned": y}))


def _noise(cluster: Ints, rng: np.random.Generator, columns: int = 1) -> Floats:
    shared = rng.standard_normal((cluster.max() + 1, columns))[cluster]
    private = rng.standard_normal(shared.shape)
    return np.sqrt(_CLUSTER_SHARE) * shared + np.sqrt(1 - _CLUSTER_SHARE) * private


def _features(responses: Floats, signal: float, cluster: Ints, rng: np.random.Generator) -> Floats:
    """Each response moves two features of its own, by `signal` in all."""
    features = _noise(cluster, rng, _FEATURES)
    moved = np.repeat(responses, 2, axis=1) * number_within("signal", signal, 0, 1e6) / np.sqrt(2)
    features[:, : moved.shape[1]] += moved
    return features
