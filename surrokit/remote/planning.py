"""`sk.plan`: each design's precision at given sizes, and the sizes that a budget best buys."""

import html
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from surrokit.core.inference.display import format_column, to_precision, wrap_paragraph
from surrokit.core.inference.estimate import caution_label
from surrokit.core.inference.record import critical_value
from surrokit.core.runtime.cautions import Caution, caution, issue, threshold
from surrokit.core.runtime.errors import DataError, listing, number_within, suggestion, whole_number
from surrokit.core.types import Floats
from surrokit.remote.pilot import SURVEYS, Pilot, Survey, Trial
from surrokit.remote.result import RemoteEffect
from surrokit.remote.study import Roles

Sizes: TypeAlias = int | Iterable[int] | None
Prices: TypeAlias = Mapping[str, float]
_COSTS = ("label", "unit", "image", "cluster")

# The fewest labels, and clusters, that a budget may be split into.
_LEAST_LABELS, _LEAST_CLUSTERS = 30, 20
_GRID = 300
# Images pay if they cut the standard error by this share. The plan itself is no more exact.
_WORTH_IT = 0.05
_KEY = (
    "The pooled design combines images with a random survey of the experiment. The remote design "
    "combines images with labelled units from elsewhere. The survey alone uses no images."
)
_FORMATS = {"power": "{:.0%}".format, "cost": "{:,.0f}".format}


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """The precision of three designs for a future trial, as `sk.plan` gives it.

    The "pooled" design has images and surveys a random sample of the experiment, to be analysed
    with ``surveyed="random"``. The "remote" design has images, and labelled units from elsewhere.
    "survey alone" has the same random sample as the pooled design, and no images.

    Attributes
    ----------
    title : str
        The effect, confidence level and power that the plan is for.
    conclusion : str
        The best design and whether images pay, in words.
    notes : tuple of str
        The cautions that apply to the plan.
    codes : tuple of str
        The code of each note. See docs/cautions.md.
    """

    title: str
    conclusion: str
    notes: tuple[str, ...]
    codes: tuple[str, ...]
    _table: pd.DataFrame
    _cautions: tuple[Caution, ...]

    def tidy(self) -> pd.DataFrame:
        """The plan as a table.

        Returns
        -------
        pandas.DataFrame
            A row for each design and size. The columns are design, units, clusters (if any),
            labels, std_error, power, smallest_effect (the minimum detectable effect) and, with
            costs, cost.
        """
        return self._table.copy()

    def _display_table(self) -> pd.DataFrame:
        table, names = self._table, ("std_error", "smallest_effect")
        return table.assign(
            **{name: format_column(table[name], table["std_error"]) for name in names}
        )

    def _remarks(self) -> list[str]:
        return [*(f"{caution_label(one)} {one}" for one in self._cautions), _KEY]

    def __repr__(self) -> str:
        table = self._display_table().to_string(index=False, formatters=_FORMATS)
        heading = [wrap_paragraph(line, "") for line in (self.title, self.conclusion)]
        return "\n".join([*heading, "", table, "", *map(wrap_paragraph, self._remarks())])

    def _repr_html_(self) -> str:
        table = self._display_table().to_html(index=False, formatters=_FORMATS, border=0)
        after = "".join(f"<p>{html.escape(line)}</p>" for line in self._remarks())
        return (
            '<div class="surrokit-estimate tex2jax_ignore mathjax_ignore" style="max-width:52em">'
            f"<p><b>{html.escape(self.title)}</b><br>{html.escape(self.conclusion)}</p>"
            f"{table}{after}</div>"
        )


def plan(
    pilot_result: RemoteEffect,
    *,
    units: Sizes = None,
    clusters: Sizes = None,
    labels: Sizes = None,
    effect: float | None = None,
    treated: float | None = None,
    budget: float | None = None,
    costs: Mapping[str, float] | None = None,
    level: float = 0.95,
    power: float = 0.8,
) -> Plan:
    """How precise a future trial would be, with images and without, and how to split a budget.

    Each of the three sizes may be a list, which gives every combination. A size that you leave out
    is the pilot's, with clusters as large as the pilot's. With a `budget`, it is the size that
    gives the smallest standard error.

    Parameters
    ----------
    pilot_result : RemoteEffect
        A fit of `remote_effect` with the signal and the outcome that the trial will have.
    units : int or list of int, optional
        The number of units in the whole experiment.
    clusters : int or list of int, optional
        The number of clusters in the experiment. The pilot must have clusters too.
    labels : int or list of int, optional
        The number of units whose outcome is measured.
    effect : float, optional
        The effect to detect. The default is the pilot's estimate, which is itself noisy.
    treated : float, optional
        The share of units that are treated. The default is the pilot's.
    budget : float, optional
        The money to split, in the currency of `costs`.
    costs : dict, optional
        The price of one "label" (surveying a unit), one "unit" (having it in the experiment), one
        "image" and one "cluster". Those left out are free.
    level : float
        The confidence level, such as 0.95.
    power : float
        The power at which the smallest detectable effect is found.

    Returns
    -------
    Plan
        Its `tidy()` has each design's standard error, power and smallest detectable effect, and
        its `conclusion` says whether images pay.

    References
    ----------
    The variances follow from the influence function of Algorithm 1 in Rambachan, Singh and Viviano
    (2025), "Program Evaluation with Remotely Sensed Outcomes", https://arxiv.org/abs/2411.10959.
    See docs/planning.md.

    Examples
    --------
    >>> import surrokit as sk
    >>> trial = sk.datasets.remote_trial()
    >>> roles = {"treatment": "treatment", "outcome": "outcome"}
    >>> pilot = sk.remote_effect(trial.data, **roles, rsv=trial.rsv)
    >>> found = sk.plan(pilot, units=10_000, labels=1000, effect=0.05).tidy()
    >>> found.set_index("design")[["std_error", "power"]].round(2)
                  std_error  power
    design
    pooled             0.01   0.98
    remote             0.01   0.97
    survey alone       0.03   0.37
    """
    if not isinstance(pilot_result, RemoteEffect):
        kind = type(pilot_result).__name__
        raise DataError(f"pilot_result must be a result of sk.remote_effect; got a {kind}.")
    pilot, term = Pilot(**pilot_result._ask("pilot")), pilot_result.terms[0]
    clustered = pilot.clusters is not None
    sizes = _read_sizes({"units": units, "clusters": clusters, "labels": labels})
    if "clusters" in sizes and not clustered:
        raise DataError(
            "The pilot has no cluster, so it cannot tell how alike the units of a cluster are. "
            "Fit the pilot with cluster, or leave clusters out of the plan."
        )
    prices = _read_costs(costs, clustered)

    power = number_within("power", power, 0.5, 0.9999)
    share = pilot.treated if treated is None else number_within("treated", treated, 0.001, 0.999)
    size = pilot_result.tidy()["estimate"].iloc[0] if effect is None else effect
    like = Trial(pilot, share, number_within("effect", size, -1e100, 1e100))

    if budget is None:
        trials = dict.fromkeys(SURVEYS, _every_combination(like, sizes))
    else:
        trials = _split_budget(like, budget, prices, sizes)
    parts = []
    for name, trial in trials.items():
        counts = {key: getattr(trial, key).astype(int) for key in ("units", "clusters", "labels")}
        columns = {"design": name} | counts | _precision(SURVEYS[name], trial, level, power)
        priced = {} if prices is None else {"cost": _cost(SURVEYS[name], trial, prices)}
        parts.append(pd.DataFrame(columns | priced).drop(columns=["clusters"] * (not clustered)))
    table = pd.concat(parts).dropna().sort_index(kind="stable").reset_index(drop=True)

    cautions = issue(_check_plan(table, pilot, pilot_result._roles))
    title = (
        f"Plan for {term}: power for an effect of {like.effect:.3g} with {100 * level:g}% "
        f"intervals, and the smallest effect that has {power:.0%} power"
    )
    notes, codes = tuple(map(str, cautions)), tuple(str(one.code) for one in cautions)
    return Plan(title, _verdict(table, budget), notes, codes, table, tuple(cautions))


def _read_sizes(given: Mapping[str, Sizes]) -> dict[str, Floats]:
    sizes = {}
    for name, value in given.items():
        if value is not None:
            value = value.tolist() if isinstance(value, np.ndarray) else value
            values: list[object] = list(value) if isinstance(value, Iterable) else [value]
            whole = [int(v) if isinstance(v, float) and v.is_integer() else v for v in values]
            sizes[name] = np.array([float(whole_number(name, v, 4)) for v in whole or [None]])
    if "units" in sizes and sizes.get("clusters", np.zeros(1)).max() > sizes["units"].min():
        raise DataError(
            "There are more clusters than units. units is the number in the whole experiment, not "
            "in each cluster."
        )
    return sizes


def _read_costs(costs: Mapping[str, float] | None, clustered: bool) -> dict[str, float] | None:
    if costs is None:
        return None
    if not isinstance(costs, Mapping):
        raise DataError("costs must be a dict, such as {'label': 40, 'unit': 5}.")
    for name in costs.keys() - {*_COSTS}:
        raise DataError(f"costs takes {listing(_COSTS)}; got {name!r}. {suggestion(name, _COSTS)}")
    prices = {n: number_within(f"costs[{n!r}]", costs.get(n, 0), 0, 1e300) for n in _COSTS}
    if not prices["label"]:
        raise DataError("costs needs the price of one 'label', above zero.")
    if prices["cluster"] and not clustered:
        raise DataError("costs has a price for a 'cluster', but the pilot has no cluster.")
    return prices


def _every_combination(like: Trial, sizes: Mapping[str, Floats]) -> Trial:
    pilot = like.pilot
    axes = [sizes.get(name, [np.nan]) for name in ("units", "clusters")]
    grid = np.meshgrid(*axes, sizes.get("labels", [pilot.labels]), indexing="ij")
    units, clusters, labels = (axis.ravel().astype(float) for axis in grid)
    each = pilot.units / (pilot.clusters or pilot.units)
    if "units" not in sizes:
        units = np.nan_to_num((clusters * each).round(), nan=pilot.units)
    if "clusters" not in sizes:
        clusters = (units / each).round().clip(4)
    return like._replace(units=units, clusters=clusters, labels=labels)


def _split_budget(
    like: Trial, budget: float, prices: Prices | None, sizes: Mapping[str, Floats]
) -> dict[str, Trial]:
    """The best trial of each design that the budget can buy."""
    if prices is None:
        raise DataError("A budget needs costs, such as {'label': 40, 'unit': 5}.")
    if any(len(values) > 1 for values in sizes.values()):
        raise DataError("With a budget, give one value for each size that is fixed.")
    if "units" not in sizes and not prices["unit"] + prices["image"]:
        raise DataError(
            "At these costs units are free, so no number of them is best. Give their number as "
            "units, or a price for a 'unit' or an 'image'."
        )
    budget = number_within("budget", budget, 0, 1e15 * min(filter(None, prices.values())))

    fixed = {name: float(values[0]) for name, values in sizes.items()}
    fixed |= {"clusters": np.nan} if like.pilot.clusters is None else {}
    best = {name: _best_trial(one, like, budget, prices, fixed) for name, one in SURVEYS.items()}
    trials = {name: trial for name, trial in best.items() if trial}
    if not trials:
        raise DataError(
            f"A budget of {budget:,.0f} buys no trial of these sizes, since a design needs at "
            f"least {_LEAST_LABELS} labels. Raise the budget, or fix fewer sizes."
        )
    return trials


def _best_trial(
    survey: Survey, like: Trial, budget: float, costs: Prices, fixed: Mapping[str, float]
) -> Trial | None:
    """The most precise trial within the budget, or None. `fixed` holds the sizes that are given,
    with NaN clusters for none. The last size that is free takes the money that is left."""

    def grid(name: str, least: float, price: float) -> Floats:
        if name in fixed:
            return np.array([fixed[name]])
        return np.unique(np.geomspace(least, max(budget / price, least), _GRID).astype(int)) * 1.0

    # Predictions that are learned again need as many labels as the pilot had, to be as good. They
    # get them, unless that would take over half of the money.
    needed = int(min(like.pilot.labels, budget / 2 / costs["label"]))
    least_labels = max(_LEAST_LABELS, needed * (like.pilot.learned and survey.images))
    per_unit = costs["unit"] + survey.images * costs["image"]
    per_label = costs["label"] + (not survey.inside) * costs["image"]
    clusters, labels = np.meshgrid(
        grid("clusters", _LEAST_CLUSTERS, costs["cluster"] + per_unit or per_label),
        grid("labels", least_labels, per_label),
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
    allowed &= _cost(survey, every, costs) <= budget * (1 + 1e-12)
    units, clusters, labels = units[allowed], clusters[allowed], labels[allowed]
    every = like._replace(units=units, clusters=clusters, labels=labels)
    errors = np.nan_to_num(survey.std_error(every), nan=np.inf, posinf=np.inf)
    if not np.isfinite(errors).any():
        return None
    best = [errors.argmin()]
    return like._replace(units=units[best], clusters=clusters[best], labels=labels[best])


def _precision(survey: Survey, trial: Trial, level: float, power: float) -> dict[str, Floats]:
    error = survey.std_error(trial)
    seen = trial.clusters if survey.images else np.minimum(trial.clusters, trial.labels)
    degrees = np.maximum(seen - 2, 1)
    critical, shift = critical_value(level, degrees), np.abs(trial.effect) / error
    # The link's error grows with the effect, so the smallest effect is a fixed point.
    multiple, smallest = critical + stdtrit(degrees, power), np.zeros(error.shape)
    for _ in range(50):
        at = trial._replace(effect=np.nan_to_num(smallest, posinf=0).clip(0, 1e100))
        smallest = multiple * survey.std_error(at)
    achieved = stdtr(degrees, shift - critical) + stdtr(degrees, -shift - critical)
    return {"std_error": error, "power": achieved, "smallest_effect": smallest}


def _cost(survey: Survey, trial: Trial, costs: Prices) -> Floats:
    """What the trial costs. Labelled units from elsewhere need images too."""
    imaged = survey.images * (trial.units + (not survey.inside) * trial.labels)
    bought = {"unit": trial.units, "cluster": trial.clusters, "label": trial.labels}
    return sum(costs[name] * count for name, count in bought.items()) + costs["image"] * imaged


def _check_plan(table: pd.DataFrame, pilot: Pilot, roles: Roles) -> Iterator[Caution]:
    """Check what the plan takes for granted of its pilot."""
    if (error := np.sqrt(pilot.link / pilot.labels)) > threshold("rough-pilot"):
        yield caution("rough-pilot", "strength", margin=2 * error)
    if pilot.guessed_split:
        yield caution("rough-pilot", "clusters")
    labels = table["labels"][table["design"] != "survey alone"]
    if pilot.learned and (labels < threshold("simple-plan") * pilot.labels).any():
        yield caution("simple-plan", "labels", warn=True, count=pilot.labels)
    used = ("strata", "covariates", "blocks", "sample_weight")
    ignored = [name for name in used if getattr(roles, name)] + ["baseline"] * pilot.has_baseline
    if ignored:
        yield caution("simple-plan", "design", roles=listing(ignored))


def _verdict(table: pd.DataFrame, budget: float | None) -> str:
    """Say which design is best and whether images pay, at the first sizes asked about."""
    sizes = table.filter(["units", "clusters", "labels"])
    rows = table if budget is not None else table[(sizes == sizes.iloc[0]).all(axis=1)]
    rows = rows.drop_duplicates("design").set_index("design")
    errors = rows["std_error"].fillna(np.inf)
    alone, images = errors.get("survey alone", np.inf), errors.drop("survey alone", errors="ignore")
    pays = len(images) and images.min() < (1 - _WORTH_IT) * alone
    if not pays and np.isinf(alone):
        return "No design works at these sizes: the labels are too few for this signal."
    without = to_precision(alone, alone)
    if not len(images):
        return f"The budget buys a survey alone, whose standard error is {without}, but no images."
    name = images.idxmin() if pays else "survey alone"
    row = rows.loc[name]
    clusters = f" in {row.clusters:,.0f} clusters" if "clusters" in row else ""
    labels = {
        "pooled": f"{row.labels:,.0f} of them surveyed at random",
        "remote": f"{row.labels:,.0f} labelled units from elsewhere",
        "survey alone": f"{row.labels:,.0f} of them surveyed",
    }[name]
    lead, then = ("With", ", the") if budget is None else ("The budget is best spent on", ". The")
    error = to_precision(row.std_error, row.std_error)
    text = f"{lead} {row.units:,.0f} units{clusters} and {labels}{then} standard error is {error}"
    if pays:
        return f"{text}, against {without} without images." if np.isfinite(alone) else f"{text}."
    gain = 1 - images.min() / alone
    would = f"cut it by only {gain:.0%}" if gain >= 0.005 else "not cut it"
    return f"{text} without images. Images do not pay: they would {would}."
