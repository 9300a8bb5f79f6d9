"""The user's table as checked arrays: who is in which sample, arm, cluster and stratum."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from surrokit.core.encoding import note_digits
from surrokit.core.errors import DataError, Notes, listing
from surrokit.core.influence import count_clusters
from surrokit.core.table import Table, combinations_of
from surrokit.core.types import Floats, Ints, Mask
from surrokit.remote.outcome import Outcome, is_labelled, read_outcomes
from surrokit.remote.series import covariate_series


@dataclass(frozen=True)
class Roles:
    """Which column plays which part. `outcomes` has a list of names for each period."""

    design: str  # "ate", "late" or "att"
    treatment: str
    outcomes: list[list[str]]
    cluster: str | None
    strata: list[str]
    covariates: list[str]
    experimental: str | None
    bins: Any
    degree: Any
    direct_effects: bool = False
    instrument: str | None = None

    @property
    def arm(self) -> tuple[str, str]:
        """The randomised column, and its keyword."""
        if self.instrument is None:
            return self.treatment, "treatment"
        return self.instrument, "instrument"

    @property
    def arm_names(self) -> tuple[str, str]:
        return (
            ("untreated", "treated") if self.instrument is None else ("unencouraged", "encouraged")
        )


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
    levels: Floats
    slopes: Floats
    most_folds: int | None = None  # as many as leave each enough to fit the series on
    link_terms: int | None = None  # the columns of `levels` that the link uses, if not all

    @property
    def population(self) -> Mask:
        """The units that the effect is an average over."""
        return (
            self.experimental & (self.arm == 1) if self.roles.design == "att" else self.experimental
        )

    def arm_groups(self, within: Mask | bool = True) -> Iterator[tuple[str, Mask]]:
        for suffix, rows in self._strata():
            for value, name in enumerate(self.roles.arm_names):
                yield (
                    f"{name} experimental units{suffix}",
                    rows & within & self.experimental & (self.arm == value),
                )

    def class_groups(self) -> Iterator[tuple[str, Mask]]:
        arms: dict[str, Any] = {"": True}
        if self.roles.direct_effects:
            arms = {"untreated ": self.arm == 0, "treated ": self.arm == 1}
        for suffix, rows in self._strata():
            for outcome in self.outcomes:
                for arm, in_arm in arms.items():
                    for code, name in enumerate(outcome.group_names):
                        members = rows & in_arm & outcome.labelled & (outcome.group == code)
                        yield f"{arm}labelled units with {name}{suffix}", members

    @cached_property
    def groups(self) -> dict[str, Mask]:
        """The sets of units whose means the final step takes. Every fold needs each."""
        return dict(self.arm_groups()) | dict(self.class_groups())

    @cached_property
    def has_unequal_clusters(self) -> bool:
        """Whether sizes differ enough to matter. Strata leave a fold so few clusters that any
        difference does."""
        sizes = np.bincount(self.cluster[self.experimental])
        sizes = sizes[sizes > 0]
        return bool(sizes.std() > (0 if self.roles.strata else 0.25 * sizes.mean()))

    def _strata(self) -> Iterator[tuple[str, Mask]]:
        for code, name in enumerate(self.stratum_names):
            yield (f" in stratum {name}" if name else ""), self.stratum == code

    @property
    def labelled(self) -> Mask:
        return np.any([outcome.labelled for outcome in self.outcomes], axis=0)

    def describe(self) -> str:
        both = int((self.experimental & self.labelled).sum())
        text = (
            f"{self.experimental.sum():,} experimental and {self.labelled.sum():,} labelled units"
        )
        text += f" ({both:,} are both)" if both else ""
        if self.roles.cluster is not None:
            text += f" in {count_clusters(self.cluster):,} clusters"
        return text


def read_study(table: Table, roles: Roles, notes: Notes, seen: Mask | bool = True) -> Study:
    """`seen` is false for rows whose image turned out to be empty."""
    _refuse_shared_columns(roles)
    name, role = roles.arm
    arm = table.binary(name, role, needed=False)
    experimental = _experimental(table, roles, arm)
    labelled = _labelled(table, roles, notes)
    used = experimental | labelled
    if not used.all():
        notes.warn(
            f"Left out {table.where(~used)} that are neither in the experiment nor labelled with "
            "an outcome."
        )
    used = used & seen
    if not (labelled & used).any():
        raise DataError("Every labelled unit's image is empty, so there is nothing to learn from.")
    take_up = None
    if roles.instrument is not None:
        take_up = np.nan_to_num(table.binary(roles.treatment, "treatment", experimental))[used]
    cluster: Ints = np.arange(len(table))
    if roles.cluster is not None:
        cluster = table.labels(roles.cluster, "cluster", used & experimental)[0]
        if (used & (cluster < 0)).any():
            raise DataError(
                f"Column {roles.cluster!r} (cluster) is missing in "
                f"{table.where(used & (cluster < 0))} outside the experiment. Give labelled units "
                "that were sampled together one label, and any other its own."
            )
    covariates = table.matrix(roles.covariates, "covariates", used)[used]
    for name in roles.covariates:
        if table.raw(name, "covariates").dtype.kind == "O":
            texts = table.labels(name, "covariates", needed=False)[1]
            note_digits(texts, name, "covariates", "pass them as strata", notes)
    study = Study(
        roles,
        table.index,
        used,
        experimental[used],
        arm[used],
        take_up,
        read_outcomes(table, roles.outcomes, used, roles.bins, roles.degree, notes),
        np.unique(cluster[used], return_inverse=True)[1],
        *_strata(table, roles.strata, used),
        *np.ones((2, used.sum(), 1)),
    )
    _check_design(study, notes)
    if not roles.covariates:
        return study
    arms, classes = dict(study.arm_groups()), dict(study.class_groups())
    series = covariate_series(covariates, roles.covariates, study.cluster, arms, classes, notes)
    return replace(study, **vars(series))


def _refuse_shared_columns(roles: Roles) -> None:
    outcomes = [name for period in roles.outcomes for name in period]
    names = pd.Index([roles.arm[0], *outcomes, *roles.strata, *roles.covariates], dtype=object)
    if all(map(np.isscalar, names)) and names.has_duplicates:
        raise DataError(
            f"Column {listing(names[names.duplicated()])} is given twice among the "
            f"{roles.arm[1]}, outcome, strata and covariates. Give each its own column."
        )


def _experimental(table: Table, roles: Roles, arm: Floats) -> Mask:
    if roles.experimental is None:
        experimental = ~np.isnan(arm)
    else:
        experimental = table.binary(roles.experimental, "experimental") == 1
        table.refuse_missing(experimental & np.isnan(arm), *roles.arm)
    for value, which in enumerate(roles.arm_names):
        if not (arm[experimental] == value).any():
            raise DataError(
                f"The {which} arm is empty: no unit in the experiment has {value} in column "
                f"{roles.arm[0]!r} ({roles.arm[1]}). An effect needs both arms."
            )
    return experimental


def _labelled(table: Table, roles: Roles, notes: Notes) -> Mask:
    periods = [is_labelled(table, names) for names in roles.outcomes]
    for names, labelled in zip(roles.outcomes, periods, strict=True):
        if not labelled.any():
            raise DataError(
                f"No unit is labelled: {listing(names)} (outcome) is missing in every row. Add "
                "rows whose outcome is known, from the experiment or from elsewhere."
            )
        partly = np.any([is_labelled(table, [name]) for name in names], axis=0) & ~labelled
        if partly.any():
            notes.warn(
                f"Only some of {listing(names)} are known in {table.where(partly)}. Those units "
                "count as not labelled."
            )
    return np.any(periods, axis=0)


def _strata(table: Table, names: list[str], used: Mask) -> tuple[Ints, list[str]]:
    if not names:
        return np.zeros(used.sum(), dtype=int), [""]
    codes, labels = zip(*(table.labels(name, "strata", used) for name in names), strict=True)
    found, stratum = combinations_of([column[used] for column in codes])
    if 8 * len(found) > used.sum():
        raise DataError(
            f"strata {listing(names)} make {len(found):,} strata of {used.sum():,} units, too many "
            "for each to hold both arms and every class. Pass continuous columns as covariates."
        )
    described = [
        ", ".join(f"{name}={labels[j][row[j]]}" for j, name in enumerate(names)) for row in found
    ]
    return stratum, described


def _check_design(study: Study, notes: Notes) -> None:
    roles = study.roles
    if roles.direct_effects:
        for value, which in enumerate(roles.arm_names):
            if not (study.labelled & (study.arm == value)).any():
                raise DataError(
                    f"direct_effects=True needs {which} labelled units, but no unit has both an "
                    f"outcome and {value} in {roles.treatment!r}. Label some, or, if the treatment "
                    "shows in the signal only through the outcome, use direct_effects=False."
                )
        unknown = (study.labelled & np.isnan(study.arm)).sum()
        if unknown:
            notes.warn(
                f"The treatment of {unknown:,} labelled units is missing. With direct_effects=True "
                "they help to learn the representation, but not to estimate the effect."
            )
    for name, rows in study.groups.items():
        if not rows.any():
            mend = (
                "Every stratum needs both arms and labelled units of each class. Merge strata, or "
                "leave this one out. Blocks that were treated at equal rates need not be strata."
            )
            raise DataError(
                f"There are no {name}. "
                + (mend if roles.strata else "Label some, or merge this class with another.")
            )
    for names, outcome in zip(roles.outcomes, study.outcomes, strict=True):
        inside = outcome.observed[outcome.labelled & study.experimental]
        if len(inside) >= 50 and not np.ptp(inside, axis=0).any():
            notes.warn(
                f"{listing(names)} is the same for all {len(inside):,} experimental units that "
                "have it. If that value stands for 'not measured', the estimate is wrong: leave it "
                "empty."
            )
    if study.take_up is not None:
        rates = [study.take_up[study.experimental & (study.arm == v)].mean() for v in (0, 1)]
        if abs(rates[1] - rates[0]) < 1e-12:
            raise DataError(
                f"The instrument {roles.instrument!r} moves nobody: {rates[0]:.1%} take the "
                f"treatment {roles.treatment!r} with it and without it, so there are no compliers."
            )
