"""The stability diagnostic, with the curves that its chart draws."""

from dataclasses import dataclass

import pandas as pd

from surrokit.core.inference.diagnostic import Diagnostic


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Stability(Diagnostic):
    """Terms are differences in the location and spread of the signal's ranks."""

    _p_values: dict[str, float]
    _densities: pd.DataFrame

    @property
    def p_values(self) -> dict[str, float]:
        """For "sample" (stability) and "arm" (no direct effect), as far as each can be tested."""
        return dict(self._p_values)

    @property
    def densities(self) -> pd.DataFrame:
        """The curves: comparison, outcome, group, component and density."""
        return self._densities.copy()
