"""Experiments as dense matrices, for plain versions of the formulas."""

import numpy as np

import surrokit as sk
from surrokit.experiments.scatter import NamedScatter

X = sk.datasets.ab_tests(40, 300_000, arms=2, unequal=0.4).experiments


def dense(x, pooled=False):
    """Effects, and the noise covariance C[k, l] of every pair of comparisons."""
    arms, control = x._arms, x._control
    own = arms.covariances
    own = own * 0 + np.average(own, axis=0, weights=arms.count - 1) if pooled else own
    contrast = (
        np.eye(len(arms))[~control] - (arms.experiment[~control, None] == arms.experiment) * control
    )
    return contrast @ arms.means, np.einsum(
        "ka,la,aij->klij", contrast, contrast, own / arms.count[:, None, None]
    )


def matrices(x, pooled=False, w=None):
    effects, c = dense(x, pooled)
    w = np.ones(len(effects)) if w is None else w
    w = w / w.sum()
    return np.cov(effects.T, aweights=w, ddof=0), np.einsum("k,kkij->ij", w, c) - np.einsum(
        "k,l,klij->ij", w, w, c
    )


def cells(count, direct=0, baselines=0, strength=1):
    """Units in unequal cells, three to an experiment, and their scatter."""
    data = sk.datasets.weak_cells(
        count, 20, surrogates=2, strength=strength, confounding=1, arms=3
    ).data
    data = data.sample(frac=0.7, random_state=0)
    data["outcome"] += direct * (data["cell"] == 1) + baselines * data["experiment"]
    roles = {"experiment": "experiment", "arm": "cell", "control": 0, "metrics": X.metrics}
    return data, NamedScatter.of_cells(sk.Experiments.from_units(data, **roles)._arms, np.arange(3))


def comparisons(tests=X, by_size=False):
    return NamedScatter.of_comparisons(tests._arms, np.arange(3), *tests._pairs, by_size)
