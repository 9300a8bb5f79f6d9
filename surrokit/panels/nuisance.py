"""Residuals on a history, out of fold, and how many controls the learners can bear."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from surrokit.core.inference.record import Allowance
from surrokit.core.learning.crossfit import cross_fit
from surrokit.core.learning.folds import Folds
from surrokit.core.learning.learners import Learner, Target, is_linear, learner_name
from surrokit.core.matrices import demean, standardize
from surrokit.core.runtime.cautions import Caution, caution, threshold
from surrokit.core.types import Floats, Ints, Mask
from surrokit.panels.equations import Within

PREDICTIONS = ("outcome", "treatment")
# A class needs enough members for every training set to hold some.
_LEAST_IN_A_CLASS = 30


def all_linear(learners: Mapping[str, Learner]) -> bool:
    return all(map(is_linear, learners.values()))


class Dimensionality(NamedTuple):
    """Whether the controls are too many for ridge or least squares. Other learners, such as the
    lasso, rest on assumptions of their own."""

    controls: int
    units: int
    is_high: bool  # too many for these learners
    is_excessive: bool  # too many for least squares to check them by
    is_grouped: bool = False  # whether small groups may mislead a non-linear learner

    @classmethod
    def of(
        cls,
        learners: Mapping[str, Learner],
        controls: int,
        units: int,
        training: int,
        grouped: bool = False,
    ) -> Self:
        limit = threshold("many-controls")
        shares = [limit[name] for name in ("ridge", "ols") if name in learners.values()]
        high = any(controls > max(share * training, limit["few"]) for share in shares)
        excessive = bool(shares) and controls > limit["unbounded"] * units
        return cls(controls, units, high, excessive, grouped)

    @property
    def needs_reference(self) -> bool:
        """Whether the learners may leave a bias that least squares in sample does not."""
        return (self.is_grouped or self.is_high) and not self.is_excessive

    def check(self) -> Iterator[Caution]:
        if self.is_high or self.is_excessive:
            controls, units, _, excessive, _ = self
            warn = controls > threshold("many-controls", "warning") * units
            kind = "unbounded" if excessive else "widened"
            yield caution("many-controls", kind, controls=controls, units=units, warn=warn)

    def allowance(self, biases: Floats) -> Allowance:
        """Room for `biases`, which are the distances to least squares in sample. With too many
        controls even for that, there is no bound."""
        reason = "the bias that so many controls may leave"
        if self.is_excessive:
            return Allowance.without_bound("many-controls", reason, np.ones(biases.shape[-1]))
        if self.is_high:
            return Allowance.of("many-controls", reason, biases)
        return Allowance.of("non-linear", "a non-linear learner's bias within groups", biases)


class Residualiser(Protocol):
    """From features, outcomes and doses to the residuals of the last two."""

    @property
    def learners(self) -> dict[str, Learner]: ...

    def __call__(
        self, features: Floats, outcomes: Floats, doses: Floats, weights: Floats | None = None
    ) -> tuple[Floats, Floats]: ...


@dataclass(frozen=True, eq=False)
class Nuisance:
    """How to residualise on a history. With `logistic`, named learners other than "ols" give a 0/1
    treatment a calibrated probability: a straight line's misfit biases effects that vary."""

    folds: Folds
    learners: dict[str, Learner]
    seed: int
    logistic: bool = False
    redrawn: tuple[Folds, ...] = ()  # further draws of folds, over which residuals are averaged

    @property
    def classifies(self) -> bool:
        """Whether a 0/1 treatment may get a model that needs it to be 0 or 1."""
        return self.logistic or _is_classifier(self.learners["treatment"])

    def describe(self) -> str:
        draws = f", drawn {1 + len(self.redrawn)} times" * bool(self.redrawn)
        return f"{learner_name(self.learners)}, {self.folds.count} folds{draws}"

    def __call__(
        self, features: Floats, outcomes: Floats, doses: Floats, weights: Floats | None = None
    ) -> tuple[Floats, Floats]:
        values = np.hstack([outcomes, doses])
        count, everyone = outcomes.shape[1], np.ones(len(values), bool)
        draws = [self, *(replace(self, folds=folds) for folds in self.redrawn)]
        fitted = [one.predict(features, values, count, everyone, weights) for one in draws]
        left = values - (np.mean(fitted, axis=0) if self.redrawn else fitted[0])
        return left[:, :count], left[:, count:]

    def predict(
        self,
        features: Floats,
        values: Floats,
        outcomes: int,
        rows: Mask,
        weights: Floats | None = None,
    ) -> Floats:
        """Predict `values` out of fold, training on `rows`. The first `outcomes` columns get the
        outcome's learner, and the rest the treatment's."""
        if not features.shape[1]:
            mean = np.average(values[rows], 0, None if weights is None else weights[rows])
            return np.broadcast_to(mean, values.shape)
        first, second = (self.learners[name] for name in PREDICTIONS)
        doses = np.arange(values.shape[1]) >= outcomes
        binary, is_classifier = np.zeros_like(doses), _is_classifier(second)
        if is_classifier or (self.logistic and isinstance(second, str) and second != "ols"):
            rarer = np.minimum(values.sum(axis=0), len(values) - values.sum(axis=0))
            wanted = doses & (is_classifier | (rarer >= _LEAST_IN_A_CLASS))
            binary = wanted & np.isin(values, (0, 1)).all(axis=0)
        parts: list[tuple[Any, Learner, bool]]  # columns, their learner, and if they are classes
        if is_classifier or second == first:  # a classifier serves only 0/1 columns
            parts = [(~binary if binary.any() else slice(None), first, False)]
        else:
            parts = [(~doses, first, False), (doses & ~binary, second, False)]
        parts += [([j], second, True) for j in np.flatnonzero(binary)]
        targets, learners, places = [], {}, {}
        for i, (columns, learner, classes) in enumerate(p for p in parts if values[:1, p[0]].size):
            name = f"treatments ({i})" if i else "outcome and treatments"
            targets.append(Target(name, values[:, columns], rows, classes, weights))
            learners[name], places[name] = learner, columns
        out = np.empty(values.shape)
        for name, fitted in cross_fit(features, targets, self.folds, learners, self.seed).items():
            out[:, places[name]] = fitted
        return out


@dataclass(frozen=True, eq=False)
class InSample:
    """Least squares without folds, within any `groups`. `factors` keeps each call's factor on the
    scores, for the degrees of freedom that it spent."""

    groups: Ints | None
    factors: list[float] = field(default_factory=list)
    learners: dict[str, Learner] = field(default_factory=lambda: dict.fromkeys(PREDICTIONS, "ols"))

    def __call__(
        self, features: Floats, outcomes: Floats, doses: Floats, weights: Floats | None = None
    ) -> tuple[Floats, Floats]:
        groups = np.zeros(len(doses), dtype=int) if self.groups is None else self.groups
        x = demean(standardize(demean(features, groups)), groups, weights)
        values = demean(np.hstack([outcomes, doses]), groups, weights)
        weighted = x if weights is None else x * weights[:, None]
        slopes, _, rank, _ = np.linalg.lstsq(weighted.T @ x, weighted.T @ values, rcond=1e-12)
        self.factors.append(np.sqrt(len(x) / max(len(x) - rank - doses.shape[1], 1)))
        left = values - x @ slopes
        return left[:, : outcomes.shape[1]], left[:, outcomes.shape[1] :]


def _is_classifier(learner: Learner) -> bool:
    if not hasattr(learner, "get_params"):
        return False
    from sklearn.base import is_classifier

    return bool(is_classifier(learner))


def residuals_within(
    nuisance: Residualiser, within: Within, features: Floats, outcomes: Floats, doses: Floats
) -> tuple[Floats, Floats]:
    """The nuisance's residuals, with an unpenalised intercept for each date and unit."""
    if not within.absorbs:
        return nuisance(features, outcomes, doses, within.weights)
    about = within.demean(features)
    features = about if all_linear(nuisance.learners) else np.hstack([features, about])
    # A classifier needs its 0 and 1, so for those doses the groups' means become features instead.
    classifies = isinstance(nuisance, Nuisance) and nuisance.classifies
    raw, about = np.isin(doses, (0, 1)).all(axis=0) & classifies, within.demean(doses)
    features, doses = np.hstack([features, (doses - about)[:, raw]]), np.where(raw, doses, about)
    outcomes, doses = nuisance(features, within.demean(outcomes), doses, within.weights)
    return within.demean(outcomes), within.demean(doses)
