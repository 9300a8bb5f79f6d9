"""Each kind of survey's precision at given sizes, and the sizes that a budget best buys."""

from collections.abc import Mapping

import numpy as np
from scipy.special import stdtr, stdtrit

from surrokit.core.inference.estimate import critical_value
from surrokit.core.types import Floats
from surrokit.remote.equations.planning import Moments, Survey, Trial, is_relevant

# The fewest labels, and clusters, that a budget may be split into.
LEAST_LABELS, LEAST_CLUSTERS = 30, 20
_GRID = 300


def std_error(survey: Survey, moments: Moments, trial: Trial) -> Floats:
    """Infinite where too few labels would leave a remote estimate unreliable, and NaN where there
    are more labels than units to survey."""
    error = np.sqrt(survey.variance(moments, trial))
    if survey.inside:
        return np.where(trial.labels <= trial.units, error, np.nan)
    return np.where(is_relevant(moments, trial), error, np.inf)


def precision(
    survey: Survey, moments: Moments, trial: Trial, level: float, power: float
) -> dict[str, Floats]:
    error = std_error(survey, moments, trial)
    seen = trial.clusters if survey.images else np.minimum(trial.clusters, trial.labels)
    degrees = np.maximum(seen - 2, 1)
    critical, shift = critical_value(level, degrees), np.abs(trial.effect) / error
    # The link's error grows with the effect, so the smallest effect is a fixed point.
    multiple, smallest = critical + stdtrit(degrees, power), np.zeros(error.shape)
    for _ in range(50):
        at = trial._replace(effect=np.nan_to_num(smallest, posinf=0).clip(0, 1e100))
        smallest = multiple * std_error(survey, moments, at)
    return {
        "std_error": error,
        "power": stdtr(degrees, shift - critical) + stdtr(degrees, -shift - critical),
        "smallest_effect": smallest,
    }


def cost(survey: Survey, trial: Trial, costs: Mapping[str, float]) -> Floats:
    """Labelled units from elsewhere need images too."""
    imaged = survey.images * (trial.units + (not survey.inside) * trial.labels)
    bought = {
        "unit": trial.units,
        "cluster": trial.clusters,
        "label": trial.labels,
        "image": imaged,
    }
    return np.sum([costs[name] * count for name, count in bought.items()], axis=0)


def best_for(
    survey: Survey,
    moments: Moments,
    like: Trial,
    budget: float,
    costs: Mapping[str, float],
    fixed: Mapping[str, float],
    least_labels: int,
) -> Trial | None:
    """The most precise trial within the budget, or None. `fixed` holds the sizes that are given,
    with NaN clusters for none. The last size that is free takes the money that is left."""

    def tried(name: str, least: float, price: float) -> Floats:
        if name in fixed:
            return np.array([fixed[name]])
        return np.unique(np.geomspace(least, max(budget / price, least), _GRID).astype(int)) * 1.0

    per_unit = costs["unit"] + survey.images * costs["image"]
    per_label = costs["label"] + (not survey.inside) * costs["image"]
    clusters, labels = np.meshgrid(
        tried("clusters", LEAST_CLUSTERS, costs["cluster"] + per_unit or per_label),
        tried("labels", least_labels, per_label),
    )
    left = budget - costs["cluster"] * np.nan_to_num(clusters)
    if "units" in fixed:
        units = np.full(labels.shape, fixed["units"])
        if "labels" not in fixed:
            labels = np.floor((left - per_unit * units) / per_label)
            labels = np.minimum(labels, units) if survey.inside else labels
    elif survey.images:
        units = np.floor((left - per_label * labels) / per_unit)
    else:  # a unit that is not surveyed would add nothing
        if "labels" not in fixed:
            labels = np.floor(left / (per_label + per_unit))
        units = labels
    clusters = np.where(np.isnan(clusters), units, clusters)
    every = like._replace(units=units, clusters=clusters, labels=labels)
    allowed = (labels >= fixed.get("labels", least_labels)) & (units >= np.maximum(clusters, 4))
    allowed &= cost(survey, every, costs) <= budget * (1 + 1e-12)
    sizes = {"units": units, "clusters": clusters, "labels": labels}
    every = like._replace(**{name: size[allowed] for name, size in sizes.items()})  # type: ignore[arg-type]
    errors = np.nan_to_num(std_error(survey, moments, every), nan=np.inf, posinf=np.inf)
    if not np.isfinite(errors).any():
        return None
    best = [errors.argmin()]
    return every._replace(
        units=every.units[best], clusters=every.clusters[best], labels=every.labels[best]
    )
