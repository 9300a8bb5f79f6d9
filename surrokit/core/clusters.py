"""Finding the groups that were assigned together, where the user has named none."""

import re
from collections.abc import Collection
from itertools import combinations

import numpy as np
import pandas as pd

from surrokit.core.inputs.table import Table
from surrokit.core.matrices import combinations_of, effective_clusters, nests
from surrokit.core.runtime.cautions import caution, issue, threshold
from surrokit.core.runtime.errors import DataError, listing
from surrokit.core.types import Cluster, Ints, Mask

_SCREENED_UNITS, _MOST_PLACES = 5000, 6
_NAMES_GROUPS = re.compile(
    "cluster|village|communit|school|class|store|clinic|hospital|market|site|town|city|county|"
    "district|province|region|state|country",
    re.IGNORECASE,
)


def choose_cluster(
    table: Table,
    cluster: Cluster,
    assignment: Ints,
    rows: Mask | None = None,
    units: Ints | None = None,
    skip: Collection[str] = (),
    what: str = "the treatment",
) -> str | None:
    """The column to cluster by: the user's, or else the coarsest whose groups share a treatment.

    `assignment` numbers the treatment of each row of the table, or in a panel its unit's whole
    path of treatments, and `units` numbers the rows' units. Only `rows` are read, and no column
    in `skip`.
    """
    if cluster is not None:
        return None if cluster is False else cluster
    at = np.arange(len(table)) if rows is None else np.flatnonzero(rows)
    at = at if units is None else at[np.unique(units[at], return_index=True)[1]]
    arm = pd.factorize(assignment[at])[0]
    names = [name for name in (*table.names, *table.index.names) if name not in (*skip, None)]
    some = np.random.default_rng(0).integers(len(at), size=_SCREENED_UNITS)
    some = np.unique(some) if len(at) > _SCREENED_UNITS else np.arange(len(at))
    likely = (
        name for name in names if _agreement(column_codes(table, name, at[some]), arm[some]) > 0.5
    )
    found = {name: group for name in likely if (group := _groups(table, name, at, arm)) is not None}
    chosen, first = None, np.arange(len(at))
    for name in sorted(found, key=lambda name: (-found[name].max(), not names_a_place(name))):
        # Households lead on to villages, but villages that happen to share a value do not.
        if _shares_treatment(found[name][first], arm[first]):
            chosen, first = name, np.unique(found[name], return_index=True)[1]
    if chosen is None:
        _refuse_nested_numbers(
            table, [name for name in names if names_a_place(name)], at, arm, what
        )
        return None
    group = found[chosen]
    count, has_gaps = int(group.max()) + 1, bool((group < 0).any())
    varies = "never varies" if not has_gaps and nests(group, arm) else "hardly varies"
    if has_gaps or count < threshold("clustered", "fewest"):
        raise DataError(
            f"{what.capitalize()} {varies} within the {count} groups of column {chosen!r}, so they "
            f"seem to have been assigned as wholes. If so, {'fill in its gaps and ' * has_gaps}"
            f"pass cluster={chosen!r}. If units were assigned one by one, pass cluster=False."
        )
    issue(caution("clustered", name=chosen, what=what, varies=varies, count=count))
    return chosen


def _refuse_nested_numbers(table: Table, names: list[str], at: Ints, arm: Ints, what: str) -> None:
    """Refuse groups that take two columns to name, as villages numbered within districts do."""
    codes = {name: column_codes(table, name, at) + 1 for name in names[:_MOST_PLACES]}
    for pair in combinations(codes, 2):
        if _shares_treatment(combinations_of([codes[name] for name in pair])[1], arm):
            raise DataError(
                f"{what.capitalize()} hardly varies within the combinations of {listing(pair)}, so "
                "they seem to have been assigned as wholes. If so, make a column that names each, "
                f"such as data.groupby({list(pair)}).ngroup(), and pass it as cluster. If units "
                "were assigned one by one, pass cluster=False."
            )


def column_codes(table: Table, name: str, at: Ints) -> Ints:
    """These rows' codes, with -1 for gaps. Nobody asked for the column, so it may hold anything."""
    try:
        return pd.factorize(table.raw(name, "cluster").array[at])[0]
    except (DataError, TypeError):
        return np.full(len(at), -1)


def names_a_place(name: str) -> bool:
    return bool(_NAMES_GROUPS.search(str(name)))


def _groups(table: Table, name: str, at: Ints, arm: Ints) -> Ints | None:
    """The column's codes, if its groups share a treatment and do not just name the arms."""
    if not _shares_treatment(group := column_codes(table, name, at), arm):
        return None
    known = group >= 0
    pairs, pair = combinations_of([group[known], arm[known]])
    usual = pairs[2 * np.bincount(pair) > np.bincount(group[known])[pairs[:, 0]], 1]
    in_each_arm = np.bincount(usual, minlength=arm.max() + 1).min()
    many = effective_clusters(group[known]) >= threshold("few-clusters", "in_all")
    return group if in_each_arm > 1 or many or names_a_place(name) else None


def _agreement(group: Ints, arm: Ints) -> float:
    """How often a unit's fellows share its treatment: 0 if as by chance, and 1 if always."""
    group, arm = group[group >= 0], arm[group >= 0]
    fellows = np.bincount(group)[group] - 1
    if not fellows.any() or (arm == arm[0]).all():
        return 0.0
    pair = pd.factorize(group * (arm.max() + 1) + arm)[0]
    agree = ((np.bincount(pair)[pair] - 1)[fellows > 0] / fellows[fellows > 0]).mean()
    by_chance = ((np.bincount(arm) / len(arm))[arm[fellows > 0]]).mean()
    return float((agree - by_chance) / (1 - by_chance))


def _shares_treatment(group: Ints, arm: Ints) -> bool:
    """Whether groups agree on the treatment as units that were assigned one by one would not."""
    if _agreement(group, arm) < threshold("clustered", "agreement"):
        return False
    group, arm = group[group >= 0], arm[group >= 0]
    kinds = np.bincount(combinations_of([group, arm])[0][:, 0])
    sizes, times = np.unique(np.bincount(group)[kinds == 1], return_counts=True)
    shares = np.bincount(arm) / len(arm)
    of_one = [((shares ** int(size)).sum()).clip(1e-300) for size in sizes]
    # The groups that disagree could have been any of them.
    chance = times @ np.log(of_one) + (kinds > 1).sum() * np.log(len(kinds))
    return bool(chance < np.log(threshold("clustered", "chance")))
