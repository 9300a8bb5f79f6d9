"""What proxy metrics and bridges have in common: weights on surrogates, and their checks."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from surrokit.core.confidence_set import ConfidenceSet
from surrokit.core.diagnostic import Diagnostic
from surrokit.core.errors import DataError, Notes, listing, number_within
from surrokit.core.estimate import Estimate
from surrokit.core.table import column_names
from surrokit.core.types import Columns
from surrokit.experiments import kclass, weak
from surrokit.experiments.cautions import note_noise
from surrokit.experiments.covariance import EffectCovariance
from surrokit.experiments.system import System


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Index(Estimate):
    """Terms are the surrogates. `k` is the share of the noise that was subtracted."""

    outcome: str
    method: str
    k: float
    _system: System

    @property
    def weights(self) -> pd.Series:
        return pd.Series(self._values, list(self.terms), name="weight", copy=True)

    @cached_property
    def strength(self) -> Diagnostic:
        """The first stage: whether experiments move every mix of the surrogates."""
        return weak.strength(self._linear_system(), self.sample)

    @property
    def covariance(self) -> EffectCovariance:
        """The covariance of the effects on the outcome and these surrogates."""
        raise NotImplementedError

    def robust_interval(self, level: float = 0.95, *, term: str | None = None) -> ConfidenceSet:
        """A confidence set for one weight (by default the first) that stays valid however weak
        the experiments are, and may then be unbounded."""
        (position,) = self._positions([self.terms[0] if term is None else term])
        return weak.robust_set(self._linear_system(), int(position), level)

    def robust_test(self, weights: Mapping[str, float] | None = None) -> Diagnostic:
        """Tests that the true weights are these (zero where not named), however weak the
        experiments are."""
        beta = np.zeros(len(self.terms))
        given = dict({} if weights is None else weights)
        beta[self._positions(list(given))] = [
            number_within("A weight", w, -1e300, 1e300) for w in given.values()
        ]
        return weak.robust_test(self._linear_system(), beta, self.sample)

    def compare(self, level: float = 0.95) -> pd.DataFrame:
        """Every method's `tidy()`, indexed by method and term."""
        tables = {method: fit.tidy(level) for method, fit in self._by_method().items()}
        return pd.concat(tables, names=["method"])

    def refit(self, *, leave_out: Any = (), **changes: Any) -> Self:
        """The same fit with some arguments changed, or without the experiments in `leave_out`."""
        raise NotImplementedError

    def _by_method(self) -> Mapping[str, Estimate]:
        raise NotImplementedError

    def _linear_system(self) -> System:
        return self._system

    def _direct_variance(self) -> float:
        """The mean square of the part of true effects that the weights leave unexplained."""
        return self._system.direct_variance(np.array([1, *-self._values]))


def roles(outcome: str, surrogates: Columns) -> list[str]:
    names = column_names(surrogates, "surrogates")
    if not np.isscalar(outcome) or not names or outcome in names:
        raise DataError(
            "outcome must name one metric, and surrogates one or more others; "
            f"got {outcome!r} and {listing(names) or 'none'}."
        )
    return [outcome, *names]


def note_fit(system: System, slopes: kclass.Slopes, method: str, notes: Notes) -> None:
    if method in (*kclass.NAIVE, "ols"):
        notes.add(
            f"The {method} weights are biased by noise or confounding. They are for comparison."
        )
        return
    note_noise(system, method in ("total", *kclass.LIML), notes)
    if method in (*kclass.LIML, "tls"):
        notes.add(
            f"{method} assumes that the surrogates carry the whole effect, and is biased if not."
        )
    if method in kclass.CORRECTED and slopes.k < 1:
        notes.warn(
            f"The experiments are weak, so only {slopes.k:.1%} of the noise was subtracted (k < "
            "1). That steadies the weights, but pulls them towards the naive ones; see "
            "robust_interval()."
        )
    else:
        ratio, error, _ = weak.weakest(system, list(range(1, len(system.columns))))
        # Even with no first stage at all, the ratio's error would be only this large.
        if ratio < 3 * error / (1 + max(ratio, 0)):
            notes.warn(
                "The experiments move the surrogates only weakly (first-stage F = "
                f"{ratio + 1:.3g}). The intervals may be too narrow; see robust_interval()."
            )
    if not system.by_cell and system.clusters >= 30 and system.leverage.max() > 0.4:
        arm = int(np.argmax(system.arm_cluster == system.leverage.argmax()))
        name = system.arms.experiments[system.arms.experiment[arm]]
        notes.warn(
            f"One experiment, {system.arms.labels[arm] if name is None else name!r}, largely "
            "decides the weights, so the intervals are only a rough guide. Refit without it, with "
            "leave_out."
        )
