"""The record of inference that every method returns, and which alone computes intervals."""

import numbers
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from surrokit.core.inference.dependence import Dependence
from surrokit.core.inference.influence import Statistic
from surrokit.core.inference.robust import WHOLE_LINE, ConfidenceSet, RobustSet
from surrokit.core.runtime.cautions import Caution
from surrokit.core.runtime.errors import DataError
from surrokit.core.types import Floats, Ints, Mask

_BAND_DRAWS = 20_000
# In standard errors. A bias of this size takes a 95% interval's coverage down to 92%.
HARMFUL_BIAS = 0.5


def critical_value(level: float, degrees: float | Floats) -> Any:
    """The two-sided t quantile."""
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise DataError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    return special.stdtrit(degrees, (1 + level) / 2)


@dataclass(frozen=True, eq=False)
class Factored:
    """The covariance matrix `loadings @ inner @ loadings.T + own`, for terms too many to hold it.

    Terms with the same `group` also have that group's `shared` variance in common.
    """

    loadings: Floats
    inner: Floats
    own: Floats
    group: Ints
    shared: Floats

    @classmethod
    def of(cls, loadings: Floats, inner: Floats) -> "Factored":
        count = len(loadings)
        return cls(loadings, inner, np.zeros(count), np.zeros(count, dtype=int), np.zeros(1))

    def diagonal(self) -> Floats:
        common = ((self.loadings @ self.inner) * self.loadings).sum(axis=1)
        return common + self.own + self.shared[self.group]

    def block(self, terms: Ints) -> Floats:
        loadings, group = self.loadings[terms], self.group[terms]
        together = (group[:, None] == group) * self.shared[group]
        return loadings @ self.inner @ loadings.T + np.diag(self.own[terms]) + together


@dataclass(frozen=True, eq=False)
class Allowance:
    """A bias that intervals make room for. `reason` completes "The interval allows for ...".

    Each row of `biases` is one way in which all the terms may be off together. A variance of
    se^2 + bias^2 covers at least 94%, whether that bias is the true one or is absent. For the
    `unbounded` terms, no bias can be ruled out.
    """

    name: str
    reason: str
    biases: Floats  # (ways, terms)
    unbounded: Mask

    @classmethod
    def of(cls, name: str, reason: str, biases: ArrayLike) -> Self:
        rows = np.atleast_2d(np.asarray(biases, dtype=float))
        return cls(name, reason, rows, np.zeros(rows.shape[1], dtype=bool))

    @classmethod
    def without_bound(cls, name: str, reason: str, terms: ArrayLike) -> Self:
        """An allowance that leaves unbounded the terms whose flag is set."""
        flags = np.asarray(terms, dtype=bool)
        return cls(name, reason, np.zeros((0, len(flags))), flags)

    def select(self, terms: Ints) -> Self:
        return replace(self, biases=self.biases[:, terms], unbounded=self.unbounded[terms])

    @property
    def affected(self) -> Mask:
        return self.unbounded | (np.abs(self.biases) > 0).any(axis=0)


# What a check returns. It changes nothing itself.
Finding: TypeAlias = Caution | Allowance | RobustSet
Findings: TypeAlias = Iterator[Finding]


@dataclass(frozen=True, eq=False)
class Inference:
    """Estimates with all that their intervals depend on. `vcov` is sampling error alone.

    It keeps the covariance of the influence rows and not the rows, so it holds nothing about any
    single unit.
    """

    values: Floats
    vcov: Floats | Factored
    degrees: Floats
    allowances: tuple[Allowance, ...] = ()
    robust: RobustSet | None = None  # in place of t intervals; the allowances add to its variance
    cautions: tuple[Caution, ...] = ()

    @classmethod
    def of(cls, values: ArrayLike, vcov: Floats | float | Factored, degrees: ArrayLike) -> Self:
        """From a covariance, for methods that work on summaries."""
        point = np.atleast_1d(np.asarray(values, dtype=float))
        matrix = vcov if isinstance(vcov, Factored) else np.atleast_2d(vcov)
        return cls(point, matrix, np.broadcast_to(degrees, point.shape).astype(float))

    @classmethod
    def from_rows(cls, statistic: Statistic, dependence: Dependence) -> Self:
        rows = statistic.rows
        return cls.of(statistic.point, dependence.covariance(rows), dependence.degrees(rows))

    def add(self, findings: Iterable[Finding]) -> Self:
        """The same estimates, with what checks found. A later robust set replaces an earlier."""
        found = [*self.cautions, *self.allowances, self.robust, *findings]
        return replace(
            self,
            cautions=tuple(dict.fromkeys(one for one in found if isinstance(one, Caution))),
            allowances=tuple(a for a in found if isinstance(a, Allowance) and a.affected.any()),
            robust=next((one for one in found[::-1] if isinstance(one, RobustSet)), None),
        )

    @cached_property
    def std_errors(self) -> Floats:
        return np.sqrt(self.vcov.diagonal().clip(0))

    def covariance(self, terms: Ints | None = None, allowances: bool = False) -> Floats:
        """The sampling covariance of these terms or of all; with the biases' squares, if asked."""
        at, vcov = np.arange(len(self.values)) if terms is None else terms, self.vcov
        block = vcov.block(at) if isinstance(vcov, Factored) else vcov[np.ix_(at, at)]
        return block + self._biases[:, at].T @ self._biases[:, at] if allowances else block

    @cached_property
    def total_errors(self) -> Floats:
        """The errors that would give t intervals as long as the 95% intervals, allowances and
        robust sets included. A term that an allowance leaves unbounded still has one."""
        if self._sets is None:
            return np.sqrt((self.vcov.diagonal() + (self._biases**2).sum(axis=0)).clip(0))
        critical = critical_value(0.95, self.degrees)
        low, high = self._sets.hull(self.values, critical)
        return (high - low) / (2 * critical)

    @property
    def unbounded(self) -> Mask:
        """The terms whose 95% intervals have no ends."""
        return self._undetermined | np.isinf(self.total_errors)

    def interval(self, level: float) -> tuple[Floats, Floats]:
        return self._ends(critical_value(level, self.degrees))

    def joint_band(self, level: float, terms: Ints, seed: int) -> tuple[Floats, Floats]:
        """Intervals for all terms, so wide that those of `terms` cover together."""
        critical = critical_value(level, self.degrees)
        live = terms[(self.total_errors[terms] > 0) & ~self.unbounded[terms]]
        if len(live) > 1:
            # One Gaussian multiplier per cluster gives exactly a draw from N(0, vcov).
            errors = self.total_errors[live]
            spectrum, axes = np.linalg.eigh(self._total_covariance(live) / np.outer(errors, errors))
            draws = np.random.default_rng(seed).standard_normal((_BAND_DRAWS, len(live)))
            largest = np.abs(draws * np.sqrt(spectrum.clip(0)) @ axes.T).max(axis=1)
            share = special.ndtr(np.quantile(largest, level))
            critical = np.maximum(critical, special.stdtrit(self.degrees, share))
        return self._ends(critical)

    def confidence_set(self, term: int, level: float, name: str | None = None) -> ConfidenceSet:
        """One term's set itself, where `interval` gives its hull."""
        critical = float(critical_value(level, self.degrees[term]))
        sets = self._sets or RobustSet.of("", "", self.values, self.total_errors**2)
        pieces = WHOLE_LINE if self._undetermined[term] else sets.pieces(term, critical)
        return ConfidenceSet(pieces, level, name)

    @cached_property
    def p_values(self) -> Floats:
        """For each term, one less the level at which its interval just reaches zero."""
        if self._sets is not None:
            t = self._sets.t_statistics(self.values)
        else:
            with np.errstate(divide="ignore", invalid="ignore"):
                t = np.abs(self.values) / self.total_errors
            t[(self.values == 0) & (self.total_errors == 0)] = 0
        return np.where(self._undetermined, np.nan, 2 * special.stdtr(self.degrees, -t))

    def departures(self) -> Iterator[tuple[str, str, Mask]]:
        """Each reason why some intervals are not the estimate plus or minus t standard errors:
        its name, its words and those terms."""
        for allowance in self.allowances:
            yield allowance.name, allowance.reason, allowance.affected
        if (robust := self.robust) is not None:
            plain = (robust.centre == self.values) & (robust.slope == 0) & (robust.curvature == 0)
            plain &= np.isclose(robust.variance, self.std_errors**2, rtol=1e-9, atol=0)
            if not plain.all():
                yield robust.name, robust.reason, ~plain

    def select(self, terms: Ints) -> Self:
        """The record of some of the terms."""
        part = self.of(self.values[terms], self.covariance(terms), self.degrees[terms])
        robust = [self.robust.transform(terms)] if self.robust else []
        return part.add([*self.cautions, *(a.select(terms) for a in self.allowances), *robust])

    def combine(self, weights: Floats | Mask, shift: Floats | float = 0.0) -> "Inference":
        """The record of `weights` @ the terms + `shift`, with a new term for each row.

        Multiples of single terms keep their robust sets. A sum of several has a symmetric
        interval, from the lengths of theirs.
        """
        used = np.flatnonzero((weights != 0).any(axis=0))
        part, mix = self.select(used), weights[:, used].astype(float)
        inside, values = mix != 0, mix @ part.values + shift
        degrees = np.where(inside, part.degrees, np.inf).min(axis=1, initial=np.inf)
        findings: list[Finding] = [
            replace(a, biases=a.biases @ mix.T, unbounded=inside @ a.unbounded)
            for a in part.allowances
        ]
        if part.robust is not None and (inside.sum(axis=1) == 1).all():
            findings.append(part.robust.transform(inside.argmax(1), mix.sum(axis=1), shift))
        elif part.robust is not None:
            name, reason = part.robust.name, part.robust.reason
            total = Factored.of(mix, np.nan_to_num(part._total_covariance())).diagonal()
            variance = total - ((part._biases @ mix.T) ** 2).sum(axis=0)
            findings.append(RobustSet.of(name, reason, values, variance))
            findings.append(Allowance.without_bound(name, reason, inside @ part.unbounded))
        record = Inference.of(values, Factored.of(mix, part.covariance()), degrees)
        return record.add([*self.cautions, *findings])

    @cached_property
    def _biases(self) -> Floats:
        return np.vstack([np.zeros((0, len(self.values))), *(a.biases for a in self.allowances)])

    @cached_property
    def _undetermined(self) -> Mask:
        return np.any([~np.isfinite(self.values), *(a.unbounded for a in self.allowances)], axis=0)

    @cached_property
    def _sets(self) -> RobustSet | None:
        squares = (self._biases**2).sum(axis=0)
        return self.robust and replace(self.robust, variance=self.robust.variance + squares)

    def _total_covariance(self, terms: Ints | None = None) -> Floats:
        """The covariance with allowances, rescaled to have the `total_errors`."""
        block = self.covariance(terms, allowances=True)
        errors = self.total_errors if terms is None else self.total_errors[terms]
        scale = np.where(np.isinf(errors), np.nan, errors) / np.sqrt(block.diagonal().clip(1e-300))
        return block * scale * scale[:, None]

    def _ends(self, critical: Floats) -> tuple[Floats, Floats]:
        if self._sets is not None:
            low, high = self._sets.hull(self.values, critical)
        else:
            with np.errstate(invalid="ignore"):
                low, high = self.values + np.outer([-1, 1], critical * self.total_errors)
        lost = self._undetermined
        return np.where(lost, -np.inf, low), np.where(lost, np.inf, high)
