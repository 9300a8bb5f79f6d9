"""The user's table as checked arrays: who is in which sample, arm, cluster and stratum."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from surrokit.core.checks import check_clusters
from surrokit.core.clusters import choose_cluster
from surrokit.core.inference.dependence import Clustered
from surrokit.core.inference.influence import Sampling
from surrokit.core.inputs.table import Table
from surrokit.core.matrices import combinations_of, count_clusters
from surrokit.core.runtime.cautions import Caution, caution, issue, threshold
from surrokit.core.runtime.errors import DataError, column_names, flag, listing, one_of, tally
from surrokit.core.types import Cluster, Columns, Floats, Ints, Mask
from surrokit.remote import designs
from surrokit.remote.designs import DESIGNS, Blocks, BlockWeights, Design
from surrokit.remote.outcome import Bins, Outcome, is_labelled, read_outcomes

Surveyed: TypeAlias = Literal["random"]

# A surveyed arm's mean, its slope and their error need this many units or clusters.
LEAST_SURVEYED = 5


@dataclass(frozen=True)
class Roles:
    """Which column plays which part. `outcomes` has a list of names for each period."""

    estimand: str  # a key of DESIGNS
    treatment: str
    outcomes: list[list[str]]
    cluster: Cluster
    strata: list[str]
    covariates: list[str]
    experimental: str | None
    bins: Bins
    degree: int | None
    direct_effects: bool = False
    instrument: str | None = None
    blocks: list[str] = field(default_factory=list)
    block_weights: BlockWeights = "size"
    sample_weight: str | None = None
    surveyed: Surveyed | None = None

    @property
    def design(self) -> Design:
        return DESIGNS[self.estimand]

    @property
    def arm(self) -> tuple[str, str]:
        """The randomised column, and its keyword."""
        if self.instrument is None:
            return self.treatment, "treatment"
        return self.instrument, "instrument"

    def period_label(self, period: int | None) -> str:
        name = "" if period is None else self.design.periods[period]
        return name and f"period={name}"


def read_roles(estimand: str, outcomes: Iterable[Columns], **given: Any) -> Roles:
    """Check the keywords of a call that name columns, or say how to use them."""
    names = [column_names(outcome, "outcome") for outcome in outcomes]
    if not all(names):
        raise DataError("outcome must name at least one column.")
    given |= {key: column_names(given.get(key), key) for key in ("strata", "covariates", "blocks")}
    direct = flag("direct_effects", given.pop("direct_effects", False))
    roles = Roles(estimand, outcomes=names, direct_effects=direct, **given)
    if roles.surveyed is not None:
        one_of("surveyed", roles.surveyed, get_args(Surveyed))
    averaging = one_of("block_weights", roles.block_weights, get_args(BlockWeights))
    if averaging != "size" and not roles.blocks:
        raise DataError("block_weights says how to average over blocks, so it needs blocks.")
    return roles


@dataclass(frozen=True, eq=False)
class Study:
    """Arrays over the units in use, which are the rows `used` of a table indexed by `index`."""

    roles: Roles
    index: pd.Index
    used: Mask
    experimental: Mask
    arm: Floats  # the treatment, or the instrument; NaN where unknown
    take_up: Floats | None  # the treatment, where `arm` is an instrument
    outcomes: list[Outcome]
    cluster: Ints
    stratum: Ints
    stratum_names: list[str]
    levels: Floats  # a constant, and a series in the covariates; so too is `slopes`
    slopes: Floats
    most_folds: int | None = None  # as many as leave each enough to fit the series on
    link_terms: int | None = None  # the columns of `levels` that the link uses, if not all
    weights: Floats | None = None  # from sampling and blocks together
    blocks: Blocks | None = None

    @property
    def given_cluster(self) -> Ints:
        return self.cluster if self.blocks is None else self.blocks.cluster

    @property
    def is_clustered(self) -> bool:
        return bool(self.roles.cluster) or count_clusters(self.given_cluster) < len(self.cluster)

    def sampling(self, fold: Ints | None = None, draws: Floats | None = None) -> Sampling:
        fold = np.zeros_like(self.cluster) if fold is None else fold
        return Sampling(self.cluster, fold, draws, self.weights)

    @property
    def population(self) -> Mask:
        """The units that the effect is an average over."""
        return self.experimental & np.isin(self.arm, self.roles.design.averaged_over)

    @property
    def arms(self) -> list[Mask]:
        """The experiment's untreated units, and its treated ones."""
        return [self.experimental & (self.arm == value) for value in (0, 1)]

    def arm_groups(self, within: Mask | bool = True) -> Iterator[tuple[str, Mask]]:
        for suffix, rows in self._strata():
            for name, arm in zip(self.roles.design.arm_names, self.arms, strict=True):
                yield f"{name} experimental units{suffix}", rows & within & arm

    @cached_property
    def groups(self) -> dict[str, Mask]:
        """The arms and classes whose means the final step takes. Every fold needs each."""
        groups = dict(self.arm_groups())
        arms: dict[str, Any] = {"": True}
        if self.roles.direct_effects:
            arms = {"untreated ": self.arm == 0, "treated ": self.arm == 1}
        for (suffix, rows), outcome, arm in product(self._strata(), self.outcomes, arms):
            for code, name in enumerate(outcome.group_names):
                members = rows & arms[arm] & outcome.labelled & (outcome.group == code)
                groups[f"{arm}labelled units with {name}{suffix}"] = members
        return groups

    @cached_property
    def has_unequal_clusters(self) -> bool:
        """Whether sizes differ enough to matter. Strata leave a fold so few clusters that any
        difference does, and so it is with weights."""
        if self.weights is not None:
            return True
        sizes = np.bincount(self.cluster[self.experimental])
        sizes = sizes[sizes > 0]
        return bool(sizes.std() > (0 if self.roles.strata else 0.25 * sizes.mean()))

    def _strata(self) -> Iterator[tuple[str, Mask]]:
        for code, name in enumerate(self.stratum_names):
            yield (f" in stratum {name}" if name else ""), self.stratum == code

    @property
    def is_labelled(self) -> Mask:
        return np.any([outcome.labelled for outcome in self.outcomes], axis=0)

    @property
    def is_surveyed(self) -> Mask:
        """The experimental units whose outcome is known in every period."""
        return self.experimental & np.all([outcome.labelled for outcome in self.outcomes], axis=0)

    def dependence(self, folds: int = 1, of_survey: bool = False) -> Clustered:
        """The clusters, and the means that a fit in this many folds takes among them.

        A small group, such as one arm or a rare class, may carry most of the variance. For an
        estimate `of_survey`, the surveyed units may be such a group.
        """
        arms = min(count_clusters(self.cluster[arm]) for arm in self.arms)
        means = 2 * folds + (0 if self.blocks is None else len(np.unique(self.blocks.cell)) // 2)
        most = max(count_clusters(self.cluster[self.experimental]) - means, arms - folds, 1)
        surveyed = dict(self.arm_groups(self.is_surveyed)) if of_survey else {}
        taken, groups = np.zeros(len(self.arm), dtype=bool), []
        for group in (*surveyed.values(), *self.groups.values()):
            if (fresh := group & ~taken).any():
                groups.append(fresh)
                taken |= group
        return Clustered(self.cluster, most, True, groups, folds, self.weights)

    def surveyed_clusters(self) -> dict[str, int]:
        """The number of surveyed clusters in each arm of each stratum."""
        groups = self.arm_groups(self.is_surveyed)
        return {name: count_clusters(self.cluster[rows]) for name, rows in groups}

    def describe(self) -> str:
        both = int((self.experimental & self.is_labelled).sum())
        inside, labelled = self.experimental.sum(), self.is_labelled.sum()
        text = f"{inside:,} experimental and {labelled:,} labelled units"
        text += f" ({both:,} are both)" if both else ""
        if self.is_clustered:
            text += f" in {count_clusters(self.given_cluster):,} clusters"
        if self.blocks is not None:
            text += f"; {tally(self.blocks.count, 'block')}"
        if self.roles.sample_weight is not None:
            text += f"; weighted by {self.roles.sample_weight!r}"
        return text


@dataclass(frozen=True, eq=False)
class Mends:
    """What a fit has found out about the table's rows, and reads them again with."""

    seen: Mask | bool = True  # false where the image is empty
    outside: Mask | bool = False  # not in the experiment, although they have an arm
    together: Ints | None = None  # groups that are not independent, beside the clusters
    features: Sequence[str] = ()  # the columns that hold the signal


def read_study(table: Table, roles: Roles, mends: Mends) -> Study:
    """Read everything but the covariates, and say which rows are left out."""
    _refuse_shared_columns(roles)
    arm, seen = table.binary(*roles.arm, needed=False), mends.seen
    experimental = _read_experimental(table, roles, arm)
    known = _read_labelled(table, roles, experimental)
    labelled, experimental = np.any(known, axis=0), experimental & np.logical_not(mends.outside)
    used, neither = (experimental | labelled) & seen, ~(experimental | labelled)
    weights: Floats = np.ones(len(table))
    if roles.sample_weight is not None:
        weights = designs.read_weights(table, roles.sample_weight, experimental, labelled)
        if (weightless := used & (weights == 0)).any():
            issue(caution("zero-weights", rows=table.where(weightless)))
        used &= weights > 0
        weights[used] = designs.normalise_weights(weights[used], experimental[used])
    if roles.blocks:
        block = designs.read_blocks(table, roles.blocks, roles.strata, arm, experimental & used)
        if (one_armed := experimental & used & (block < 0)).any():
            issue(caution("blocks", "one_arm", warn=True, rows=table.where(one_armed)))
        experimental, used = block >= 0, used & (labelled | ~one_armed)
    if not (labelled & used).any():
        raise DataError("Every labelled unit's image is empty, so there is nothing to learn from.")
    take_up = None
    if roles.design.instrumented:
        take_up = np.nan_to_num(table.binary(roles.treatment, "treatment", experimental))[used]
    name, cluster = _read_clusters(table, roles, arm, used, experimental, mends)
    roles = replace(roles, cluster=name)
    arm, experimental, weights, blocks = arm[used], experimental[used], weights[used], None
    if roles.blocks:
        block, averaging = block[used], roles.block_weights
        blocks, weights, cluster = designs.weigh_blocks(block, arm, cluster, weights, averaging)
    if neither.any():
        issue(caution("in-neither-sample", rows=table.where(neither)))
    outcomes = read_outcomes(table, roles.outcomes, known, used, roles.bins, roles.degree)
    strata, ones = _read_strata(table, roles.strata, used), np.ones((used.sum(), 1))
    units = table.index, used, experimental, arm, take_up, outcomes, cluster, *strata
    scaled = designs.normalise_weights(weights, experimental) if blocks or np.ptp(weights) else None
    study = Study(roles, *units, levels=ones, slopes=ones, weights=scaled, blocks=blocks)
    _refuse_missing_groups(study)
    if roles.direct_effects and (unknown := (study.is_labelled & np.isnan(arm)).sum()):
        issue(caution("unused-labels", "without_arm", count=unknown))
    return study


def _refuse_shared_columns(roles: Roles) -> None:
    outcomes = [name for period in roles.outcomes for name in period]
    names = pd.Index([roles.arm[0], *outcomes, *roles.strata, *roles.covariates], dtype=object)
    if all(map(np.isscalar, names)) and names.has_duplicates:
        raise DataError(
            f"Column {listing(names[names.duplicated()])} is given twice among the "
            f"{roles.arm[1]}, outcome, strata and covariates. Give each its own column."
        )


def _read_experimental(table: Table, roles: Roles, arm: Floats) -> Mask:
    if roles.experimental is None:
        experimental = ~np.isnan(arm)
    else:
        experimental = table.binary(roles.experimental, "experimental") == 1
        table.refuse_missing(experimental & np.isnan(arm), *roles.arm)
    for value, which in enumerate(roles.design.arm_names):
        if not (arm[experimental] == value).any():
            raise DataError(
                f"The {which} arm is empty: no unit in the experiment has {value} in column "
                f"{roles.arm[0]!r} ({roles.arm[1]}). An effect needs both arms."
            )
    return experimental


def _read_labelled(table: Table, roles: Roles, experimental: Mask) -> list[Mask]:
    """Each period's labelled rows. One value throughout the experiment is taken for a filler."""
    periods = [is_labelled(table, names) for names in roles.outcomes]
    for names, labelled in zip(roles.outcomes, periods, strict=True):
        if not labelled.any():
            raise DataError(
                f"No unit is labelled: {listing(names)} (outcome) is missing in every row. Add "
                "rows whose outcome is known, from the experiment or from elsewhere."
            )
        some = np.any([is_labelled(table, [name]) for name in names], axis=0)
        if (partly := some & ~labelled).any():
            issue(
                caution("unused-labels", "partly", names=listing(names), rows=table.where(partly))
            )
        codes = np.column_stack([table.labels(name, "outcome", False)[0] for name in names])
        inside, rest = codes[labelled & experimental], codes[labelled & ~experimental]
        # A random survey may well see no rare event, but one of every unit would need no signal.
        enough = experimental.sum() if roles.surveyed else threshold("unused-labels")
        if len(inside) < enough or not len(rest) or np.ptp(inside, axis=0).any():
            continue
        # Any other value that no labelled unit elsewhere has is refused as a code.
        if (
            inside[0, 0] in rest[:, 0]
            or table.labels(names[0], "outcome", False)[1][inside[0, 0]] == 0
        ):
            issue(caution("unused-labels", "constant", names=listing(names), count=len(inside)))
            labelled &= ~experimental
    return periods


def _read_clusters(
    table: Table, roles: Roles, arm: Floats, used: Mask, experimental: Mask, mends: Mends
) -> tuple[str | None, Ints]:
    """The column of clusters, whether named or found, and the codes of the units in use."""
    outcomes = [name for period in roles.outcomes for name in period]
    skip = {roles.treatment, roles.arm[0], *outcomes, *mends.features}
    inside, what = used & experimental, f"the {roles.arm[1]}"
    name = choose_cluster(table, roles.cluster, (arm == 1) * 1, inside, skip=skip, what=what)
    cluster = np.arange(len(table))
    if name is not None:
        codes = table.labels(name, "cluster", inside)[0]
        if roles.cluster and (missing := used & (codes < 0)).any():
            raise DataError(
                f"Column {name!r} (cluster) is missing in {table.where(missing)} outside the "
                "experiment. Give labelled units that were sampled together the same cluster, and "
                "give every other unit a cluster of its own."
            )
        cluster = np.where(codes < 0, len(table) + cluster, codes)
    if mends.together is not None:
        return name, designs.merge_groups(cluster[used], mends.together[used])
    return name, np.unique(cluster[used], return_inverse=True)[1]


def _read_strata(table: Table, names: list[str], used: Mask) -> tuple[Ints, list[str]]:
    if not names:
        return np.zeros(used.sum(), dtype=int), [""]
    codes, labels = zip(*(table.labels(name, "strata", used) for name in names), strict=True)
    keys, stratum = combinations_of([column[used] for column in codes])
    if 8 * len(keys) > used.sum():
        raise DataError(
            f"strata {listing(names)} make {len(keys):,} strata of {used.sum():,} units, too many "
            "for each to hold both arms and every class of the outcome. Pass continuous columns "
            "as covariates."
        )
    parts = [[f"{name}={labels[j][row[j]]}" for j, name in enumerate(names)] for row in keys]
    return stratum, list(map(", ".join, parts))


def _refuse_missing_groups(study: Study) -> None:
    """Refuse a study that lacks a group which its design and options need."""
    roles = study.roles
    if roles.direct_effects:
        for value, which in enumerate(roles.design.arm_names):
            if not (study.is_labelled & (study.arm == value)).any():
                raise DataError(
                    f"direct_effects=True needs {which} labelled units, but no unit has both an "
                    f"outcome and {value} in {roles.treatment!r}. Label some, or, if the "
                    "treatment changes the signal only through the outcome, use "
                    "direct_effects=False."
                )
    for name, rows in study.groups.items():
        if not rows.any():
            mend = (
                "Every stratum needs both arms and labelled units of each class. Merge strata, or "
                "leave this one out. Pass randomisation blocks as blocks, which need no labels."
            )
            raise DataError(
                f"There are no {name}. "
                + (mend if roles.strata else "Label some, or merge this class with another.")
            )
    if roles.surveyed is not None:
        for name, count in study.surveyed_clusters().items():
            if count < LEAST_SURVEYED:
                noun = "cluster" if study.is_clustered else "unit"
                raise DataError(
                    f"surveyed='random' needs outcomes from {LEAST_SURVEYED} {noun}s or more among "
                    f"the {name}, and there are {count}. Leave surveyed out."
                )
    if study.take_up is not None:
        rates = [study.take_up[arm].mean() for arm in study.arms]
        if abs(rates[1] - rates[0]) < 1e-12:
            raise DataError(
                f"The instrument {roles.instrument!r} moves nobody: {rates[0]:.1%} take the "
                f"treatment {roles.treatment!r} with it and without it, so there are no compliers."
            )


def check_sizes(study: Study) -> Iterator[Caution]:
    """Check that the experiment, and each arm and class, has enough units or clusters."""
    alone = not study.roles.cluster and count_clusters(study.cluster) == len(study.cluster)
    noun, among = ("units", "") if alone else ("clusters", "clusters among the ")
    groups = {among + name: study.cluster[rows] for name, rows in study.groups.items()}
    return check_clusters(study.cluster[study.experimental], f"{noun} in the experiment", groups)
