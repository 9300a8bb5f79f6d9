"""The user's table as checked arrays: who is in which sample, arm, cluster and stratum."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any, get_args

import numpy as np
import pandas as pd

from surrokit.core.checks import check_clusters
from surrokit.core.clusters import choose_cluster
from surrokit.core.inference.dependence import Clustered
from surrokit.core.inference.influence import Sampling, Statistic
from surrokit.core.inference.record import Inference
from surrokit.core.inputs import suspects
from surrokit.core.inputs.labels import is_control, spelling, yes_no
from surrokit.core.inputs.table import Table
from surrokit.core.matrices import combinations_of, count_clusters
from surrokit.core.runtime.cautions import Caution, caution, issue, threshold
from surrokit.core.runtime.errors import DataError, column_names, flag, listing, one_of, tally
from surrokit.core.types import Columns, Floats, Ints, Label, Mask
from surrokit.remote import designs
from surrokit.remote.designs import DESIGNS, Blocks, BlockWeights, Design
from surrokit.remote.outcome import Bins, Outcome, is_labelled, read_outcomes

# A surveyed arm's mean, its slope and their error need this many units or clusters.
LEAST_SURVEYED = 5
_MOST_ARMS, _MOST_SUBGROUPS = 20, 50
_CONTROLS = "control", "ctrl", "untreated", "placebo"


@dataclass(frozen=True)
class Roles:
    """Which column plays which part. `outcomes` has a list of names for each period."""

    estimand: str  # a key of DESIGNS
    treatment: str
    outcomes: list[list[str]]
    cluster: Any  # as the user gave it; in a Study, the column or None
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
    surveyed: str | None = None  # "random", or the column of chances
    control: Label = None
    by: list[str] = field(default_factory=list)
    arms: list[str] = field(default_factory=list)  # their labels, if any, with the control first

    @property
    def design(self) -> Design:
        design = DESIGNS[self.estimand]
        names = tuple(map(repr, self.arms)) if len(self.arms) > 2 else design.arm_names
        return replace(design, periods=design.periods[-len(self.outcomes) :], arm_names=names)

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
    for key in ("strata", "covariates", "blocks", "by"):
        given[key] = column_names(given.get(key), key)
    direct = flag("direct_effects", given.pop("direct_effects", False))
    roles = Roles(estimand, outcomes=names, direct_effects=direct, **given)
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
    arm: Floats  # of the treatment or the instrument: 0 for the control, and NaN where unknown
    take_up: Floats | None  # the treatment, where `arm` is an instrument
    outcomes: list[Outcome]
    cluster: Ints
    stratum: Ints
    stratum_names: list[str]
    levels: Floats  # a constant, and a series in the covariates; so too is `slopes`
    slopes: Floats
    link_terms: int | None = None  # the columns of `levels` that the link uses, if not all
    weights: Floats | None = None  # from sampling and blocks together
    blocks: Blocks | None = None
    subgroups: dict[str, Mask] = field(default_factory=dict)
    baseline: Floats | None = None  # predictions of the stand-in from before the treatment
    linked: Clustered | None = None  # spatial errors or two-way clusters; it is not saved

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
        return self.experimental & (self.arm >= self.roles.design.of_treated)

    @property
    def arms(self) -> list[Mask]:
        """The experiment's control units, and those of each treated arm."""
        count = len(self.roles.design.arm_names)
        return [self.experimental & (self.arm == value) for value in range(count)]

    def pair(self, treated: int) -> "Study":
        """The study with just the control and this arm in its experiment."""
        if not self.roles.arms[2:]:
            return self
        inside, roles = self.arms[0] | self.arms[treated], replace(self.roles, arms=[])
        return replace(self, roles=roles, experimental=inside, arm=(self.arm == treated) * 1.0)

    @property
    def link_cell(self) -> Ints:
        """Numbers the sets of units that share a link: the strata, or their arms if those look
        different. It is -1 for a labelled unit that lacks the arm which it would need."""
        if not self.roles.direct_effects:
            return self.stratum
        return np.nan_to_num(len(self.arms) * self.stratum + self.arm, nan=-1).astype(int)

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
            arms = {f"{name} ": self.arm == d for d, name in enumerate(self.roles.design.arm_names)}
        for (suffix, rows), outcome, arm in product(self._strata(), self.outcomes, arms):
            for code, name in enumerate(outcome.group_names):
                members = rows & arms[arm] & outcome.labelled & (outcome.group == code)
                groups[f"{arm}labelled units with {name}{suffix}"] = members
        return groups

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

    def dependence(
        self, of_survey: bool = False, of_subgroups: bool = False, means: int = 1
    ) -> Clustered:
        """The clusters, with this many `means` taken in each group of them.

        A small group, such as one arm or a rare class, may carry most of the variance. For an
        estimate `of_survey`, the surveyed units may be such a group.
        """
        arms = [count_clusters(self.cluster[arm]) for arm in self.arms]
        blocks = 0 if self.blocks is None else len(np.unique(self.blocks.cell)) // len(arms)
        most = count_clusters(self.cluster[self.experimental]) - len(arms) * means - blocks
        candidates: list[Mask] = []
        for within in (self.is_surveyed, True) if of_survey else (True,):
            for part in self.subgroups.values() if of_subgroups else (True,):
                candidates += dict(self.arm_groups(within & part)).values()
        taken, groups = np.zeros(len(self.arm), dtype=bool), []
        for group in (*candidates, *self.groups.values()):
            if (fresh := group & ~taken).any():
                groups.append(fresh)
                taken |= group
        most = max(most, min(arms) - means, 1)
        plain = Clustered(self.cluster, most, True, groups, means, self.weights)
        return plain if self.linked is None else self.linked.over(plain)

    def record(self, statistic: Statistic, of_survey: bool = False, means: int = 1) -> Inference:
        """The record of some terms. A subgroup may leave them fewer degrees of freedom."""
        record = Inference.from_rows(statistic, self.dependence(of_survey, means=means))
        if not self.subgroups:
            return record
        degrees = self.dependence(of_survey, True, means).degrees(statistic.rows)
        return replace(record, degrees=np.fmin(record.degrees, degrees))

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
    (arm, labels, experimental), seen = _read_arms(table, roles), mends.seen
    roles = replace(roles, arms=labels)
    known = read_labelled(table, roles, experimental)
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
    roles, inside = replace(roles, cluster=name), experimental & used
    arm, experimental, weights, blocks = arm[used], experimental[used], weights[used], None
    if roles.blocks:
        block, averaging = block[used], roles.block_weights
        blocks, weights, cluster = designs.weigh_blocks(block, arm, cluster, weights, averaging)
    if neither.any():
        issue(caution("in-neither-sample", rows=table.where(neither)))
    outcomes = read_outcomes(table, roles.outcomes, known, used, roles.bins, roles.degree)
    if roles.surveyed not in (None, "random"):
        inverse = _inverse_chances(table, str(roles.surveyed), inside, np.all(known, axis=0))[used]
        outcomes = [replace(outcome, weights=inverse) for outcome in outcomes]
    subgroups = {name: rows[used] for name, rows in _read_subgroups(table, roles.by, inside)}
    strata, ones = read_strata(table, roles.strata, used), np.ones((used.sum(), 1))
    units = table.index, used, experimental, arm, take_up, outcomes, cluster, *strata
    scaled = designs.normalise_weights(weights, experimental) if blocks or np.ptp(weights) else None
    study = Study(roles, *units, ones, ones, weights=scaled, blocks=blocks, subgroups=subgroups)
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


def _read_arms(table: Table, roles: Roles) -> tuple[Floats, list[str], Mask]:
    """Each row's arm; the arms' labels, unless they are just yes and no; and the experiment."""
    (name, role), control = roles.arm, roles.control
    codes, labels = table.labels(name, role, needed=False)
    experimental = codes >= 0
    if roles.experimental is not None:
        experimental = table.binary(roles.experimental, "experimental") == 1
        table.refuse_missing(experimental & (codes < 0), name, role)
    if control is None and (answers := yes_no(labels)) is not None:
        arm = np.array([*answers, np.nan])[codes]
        for value, which in enumerate(roles.design.arm_names):
            if not (arm[experimental] == value).any():
                raise DataError(
                    f"The {which} arm is empty: no unit in the experiment has {value} in column "
                    f"{name!r} ({role}). An effect needs both arms."
                )
        return arm, [], experimental
    present = np.unique(codes[experimental])
    found = [labels[i] for i in present]
    if not 2 <= len(found) <= _MOST_ARMS:
        raise DataError(
            f"Column {name!r} ({role}) must have from 2 to {_MOST_ARMS} arms in the experiment, "
            f"and has {len(found):,}: {listing(found)}. For a dose, use sk.remote_outcome."
        )
    suspects.refuse_missing_codes(found, name, role)
    suspects.refuse_second_spellings(found, name, role)
    named = np.isin([*map(spelling, found)], _CONTROLS)
    if (first := named if control is None else is_control(found, control)).sum() != 1:
        fault = f"none is the control {control!r}"
        raise DataError(
            f"Column {name!r} ({role}) has the arms {listing(found)}, and "
            f"{'surrokit does not guess which is the control' if control is None else fault}. "
            "Pass the control arm's label as control, and leave missing values empty."
        )
    order, arm = present[np.argsort(~first, kind="stable")], np.full(len(labels) + 1, np.nan)
    arm[order] = np.arange(len(order))
    return arm[codes], [str(labels[i]) for i in order], experimental


def _read_subgroups(table: Table, names: list[str], inside: Mask) -> Iterator[tuple[str, Mask]]:
    """The rows of each value that these columns take together in the experiment."""
    if not names:
        return
    codes, labels = zip(*(table.labels(name, "by", inside) for name in names), strict=True)
    keys = combinations_of([column[inside] for column in codes])[0]
    if not 2 <= len(keys) <= _MOST_SUBGROUPS:
        raise DataError(
            f"by must make from 2 to {_MOST_SUBGROUPS} subgroups, and {listing(names)} makes "
            f"{len(keys):,}. Cut a continuous column into a few groups first."
        )
    for key, name in zip(keys, _name_groups(names, labels, keys), strict=True):
        yield name, (np.column_stack(codes) == key).all(axis=1)


def _name_groups(names: list[str], labels: Sequence[list[Any]], keys: Ints) -> list[str]:
    return [", ".join(f"{n}={labels[j][key[j]]}" for j, n in enumerate(names)) for key in keys]


def read_chances(table: Table, name: str, inside: Mask, labelled: Mask) -> Floats:
    """Each row's chance of being labelled. It is missing for labels from elsewhere."""
    chance = table.numbers(name, "surveyed", needed=False)
    if (wrong := inside & ((chance < 0) | (chance > 1) | (chance == 1 - labelled))).any():
        raise DataError(
            f"Column {name!r} (surveyed) must hold each row's chance of being labelled: above 0 "
            "and at most 1 for a labelled row, and under 1 for any other. It has "
            f"{chance[wrong][0]:g} among {table.where(wrong)}. Divide percentages by 100, and "
            "give one over each sampling weight."
        )
    return chance


def _inverse_chances(table: Table, name: str, inside: Mask, labelled: Mask) -> Floats:
    """Weights for the experiment's labelled units. Their mean is one, as is every other row's."""
    if name not in table.names:
        raise DataError(f"surveyed must be 'random' or a column of chances; got {name!r}.")
    chance, weights = read_chances(table, name, inside, labelled), np.ones(len(table))
    if (never := inside & ~(chance > 0)).any():
        raise DataError(
            f"Column {name!r} (surveyed) is missing or 0 in {table.where(never)}. A survey "
            "stands for the experiment only if each of its units had a chance of being labelled. "
            "Fill those in, or leave surveyed out."
        )
    drawn = inside & labelled
    weights[drawn] = drawn.sum() / (1 / chance[drawn]).sum().clip(1) / chance[drawn]
    return weights


def read_labelled(table: Table, roles: Roles, experimental: Mask) -> list[Mask]:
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
    assigned = np.nan_to_num(arm).astype(int)
    name = choose_cluster(table, roles.cluster, assigned, inside, skip=skip, what=what)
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


def read_strata(table: Table, names: list[str], used: Mask) -> tuple[Ints, list[str]]:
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
    return stratum, _name_groups(names, labels, keys)


def _refuse_missing_groups(study: Study) -> None:
    """Refuse a study that lacks a group which its design and options need."""
    roles = study.roles
    if roles.direct_effects:
        for value, which in enumerate(roles.design.arm_names):
            if not (study.is_labelled & (study.arm == value)).any():
                raise DataError(
                    f"direct_effects=True needs {which} labelled units, but no unit has both an "
                    f"outcome and {(roles.arms or (0, 1))[value]} in {roles.treatment!r}. Label "
                    "some, or, if the treatment changes the signal only through the outcome, use "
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
    noun = "cluster" if study.is_clustered else "unit"
    for name, count in study.surveyed_clusters().items() if roles.surveyed else ():
        if count < LEAST_SURVEYED:
            raise DataError(
                f"surveyed={roles.surveyed!r} needs outcomes from {LEAST_SURVEYED} {noun}s or more "
                f"among the {name}, and there are {count}. Leave surveyed out."
            )
    for (name, rows), (d, arm) in product(study.subgroups.items(), enumerate(study.arms)):
        if (count := count_clusters(study.cluster[rows & arm])) < LEAST_SURVEYED:
            raise DataError(
                f"The subgroup {name} (by) has {tally(count, noun)} in the "
                f"{roles.design.arm_names[d]} arm, and needs {LEAST_SURVEYED}. Merge subgroups."
            )
    if roles.design.of_treated and roles.arms[2:] and (roles.strata or roles.covariates):
        raise DataError(
            "Strata and covariates are averaged over one treated group. Fit each group with the "
            "control by itself."
        )
    if study.take_up is not None:
        rates = [study.take_up[arm].mean() for arm in study.arms]
        if np.ptp(rates) < 1e-12:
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
