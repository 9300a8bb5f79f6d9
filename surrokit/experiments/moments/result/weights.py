"""What proxy metrics and bridges have in common: weights on surrogates, and their checks."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from surrokit.core.inference.confidence_set import ConfidenceSet
from surrokit.core.inference.diagnostic import Diagnostic
from surrokit.core.inference.estimate import Estimate, critical_value
from surrokit.core.runtime.arguments import number_within
from surrokit.core.types import Labels
from surrokit.experiments.moments.checks.diagnostics import robust_test, strength
from surrokit.experiments.moments.equations.weak import robust_set
from surrokit.experiments.moments.sample import NamedScatter


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SurrogateWeights(Estimate):
    """Terms are the surrogates. `k` is the share of the noise that was subtracted."""

    outcome: str
    method: str
    k: float
    _scatter: NamedScatter

    @property
    def weights(self) -> pd.Series:
        return pd.Series(self._values, list(self.terms), name="weight", copy=True)

    @cached_property
    def strength(self) -> Diagnostic:
        """The first stage: whether experiments move every mix of the surrogates."""
        return strength(self._linear_scatter(), self.sample)

    def robust_interval(self, level: float = 0.95, *, term: str | None = None) -> ConfidenceSet:
        """A confidence set for one weight (by default the first) that stays valid however weak
        the experiments are, and may then be unbounded."""
        (position,) = self._positions([self.terms[0] if term is None else term])
        scatter = self._linear_scatter()
        critical = float(critical_value(level, scatter.degrees))
        return ConfidenceSet(robust_set(scatter, int(position), critical, 1 - level), level)

    def robust_test(self, weights: Mapping[str, float] | None = None) -> Diagnostic:
        """Tests that the true weights are these (zero where not named), however weak the
        experiments are."""
        beta = np.zeros(len(self.terms))
        given = dict({} if weights is None else weights)
        beta[self._positions(list(given))] = [
            number_within("A weight", w, -1e300, 1e300) for w in given.values()
        ]
        return robust_test(self._linear_scatter(), beta, self.sample)

    def compare(self, level: float = 0.95) -> pd.DataFrame:
        """Every method's `tidy()`, indexed by method and term."""
        tables = {method: fit.tidy(level) for method, fit in self._by_method().items()}
        return pd.concat(tables, names=["method"])

    def refit(self, *, leave_out: Labels = (), **changes: object) -> Self:
        """The same fit with some arguments changed, or without the experiments in `leave_out`."""
        raise NotImplementedError

    def _by_method(self) -> Mapping[str, Estimate]:
        raise NotImplementedError

    def _linear_scatter(self) -> NamedScatter:
        return self._scatter

    def _direct_variance(self) -> float:
        """The mean square of the part of true effects that the weights leave unexplained."""
        return self._scatter.direct_variance(np.array([1, *-self._values]))


def by_method(result: SurrogateWeights) -> Mapping[str, Estimate]:
    """The result itself, and the same fit by each other method that the data allow."""
    return result._by_method()
