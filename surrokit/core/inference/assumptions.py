"""Results about assumptions: a test of one, and an effect under departures from one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from surrokit.core.inference.estimate import (
    Estimate,
    estimate_fields,
    make_estimate,
    meanings,
    term_parts,
)
from surrokit.core.types import Floats

SIZE = 0.05

# By the start of a test's title, since the terms of other tests are the user's own names. A key is
# a whole term, or else its kind.
_MEANINGS = {
    "Relevance": {"relevance": "The signal's response to the outcome", "take_up": "Take-up"},
    "Specification": {
        "difference[predicted treatment]": "More weight on what predicts the treatment",
        "difference[extremes]": "More weight on extreme predictions",
        **{f"difference[component {j}]": f"More weight on principal component {j}" for j in "123"},
        "difference": "The other fit minus this one",
    },
    "Stability": {
        "sample": "Inside minus outside the experiment",
        "arm": "Treated arm minus control arm",
    },
    "Survey": {"difference": "Remote minus prediction-powered"},
    "Strength": {"signal_to_noise": "Variance of true effects over variance of noise"},
    "Direct": {
        "direct_variance": "Variance of direct effects",
        "direct_mean": "Mean of direct effects",
    },
}
# How to read each test's table, by the start of its title too.
_GUIDES = {
    "Relevance": "The representation is the summary of the signal that the estimate uses. The "
    "estimate divides by its response to the outcome, as instrumental variables divide by the "
    "first stage.",
    "Specification": "A representation is a summary of the signal. Each row shows how far the "
    "estimate moves with another one, and should be near zero. The overall p-value is the smallest "
    "one times the number of rows (Bonferroni).",
    "Stability": "Each row compares two groups of units that have the same outcome, and should be "
    "near zero. The groups are the units inside and outside the experiment (sample), or its two "
    "arms (arm). Location is the mean rank of the signal, from 0 to 1, and spread is how far the "
    "ranks lie from the middle. The overall p-values allow for the number of rows (Bonferroni).",
    "Strength": "The estimate in the table is F minus 1. The table's p-value comes from a t test, "
    "which is cruder than the test in the verdict.",
    "Direct": "The p-values in the table test each row alone. The verdict on the variance comes "
    "from a test of the overidentifying restrictions, so its p-value differs.",
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Diagnostic(Estimate):
    """A test of an assumption. It is an `Estimate` whose terms are the evidence.

    Attributes
    ----------
    p_value : float
        The p-value of the whole test, which may differ from those of its terms. It is NaN if the
        data allow no test.
    conclusion : str
        What the test found and what that means, in words.
    """

    p_value: float
    conclusion: str

    def _answer(self) -> str:
        return self.conclusion

    def _remarks(self) -> list[str]:
        return [text for start, text in _GUIDES.items() if self.title.startswith(start)]

    def _meanings(self) -> dict[str, str]:
        known = next((w for start, w in _MEANINGS.items() if self.title.startswith(start)), {})
        words = {}
        for term in self.terms:
            kind, labels = term_parts(term)
            if term in known:
                words[term] = known[term]
            elif kind in known:
                words[term] = f"{known[kind]} ({labels})"
        return words


def any_nonzero(p_values: list[float]) -> float:
    """Bonferroni's p-value for "all are zero". Unlike a Wald test it holds with few clusters."""
    return min(1.0, len(p_values) * min(p_values))


def diagnostic(evidence: Estimate, p_value: float, conclusion: str) -> Diagnostic:
    return Diagnostic(**estimate_fields(evidence), p_value=p_value, conclusion=conclusion)


class Departure(NamedTuple):
    """At each of its `sizes`, the effect is (estimate - bias) / factor."""

    name: str
    axis: str  # what a size means
    sizes: Floats
    bias: Floats
    factor: Floats


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sensitivity(Estimate):
    """What an effect would be if an assumption failed by various amounts.

    It is an `Estimate` with one term for each amount. Its `tidy` adds the columns departure (the
    kind of failure) and size (its amount).

    Attributes
    ----------
    conclusion : str
        How large a failure would change the finding, in words.
    tipping_point : float
        The size of the last kind of departure at which the interval just reaches zero. It is NaN if
        the interval is unbounded, and infinite if no size would do.
    axes : dict
        For each kind of departure, what its size measures.
    """

    conclusion: str
    tipping_point: float
    axes: dict[str, str]

    def _answer(self) -> str:
        return self.conclusion

    def _remarks(self) -> list[str]:
        axes = {name: axis[0].lower() + axis[1:] for name, axis in self.axes.items()}
        sizes = [f"In the {name} rows, size is {axis}." for name, axis in axes.items()]
        return [" ".join(sizes)]


def nearest_end(estimate: Estimate, term: str, level: float) -> tuple[float, bool]:
    """The end of the interval that is nearest to zero, and whether zero lies outside it."""
    row = estimate.tidy(level).loc[term]
    end = row.conf_low if row.estimate > 0 else row.conf_high
    return float(end) if np.isfinite(end) else np.nan, bool(row.conf_low > 0 or row.conf_high < 0)


def under_departures(
    estimate: Estimate, term: str, departures: Sequence[Departure], conclusion: str, tipping: float
) -> Sensitivity:
    """One term of the estimate at each size of each departure."""
    one = estimate._inference.select(estimate._positions([term]))
    pairs = [(d.name, size) for d in departures for size in d.sizes]
    labels = pd.DataFrame(pairs, columns=["departure", "size"])
    bias = np.concatenate([d.bias for d in departures])
    factor = np.concatenate([d.factor for d in departures])
    curve = make_estimate(
        [f"{name}={size:z.3g}" for name, size in labels.to_numpy()],
        one.combine(1 / factor[:, None], -bias / factor),
        f"Sensitivity analysis: {meanings(estimate).get(term, term)}",
        estimate.sample,
        labels,
    )
    axes = {d.name: d.axis for d in departures}
    fields = estimate_fields(curve, conclusion=conclusion, tipping_point=tipping, axes=axes)
    return Sensitivity(**fields)


def round_steps(reach: float, steps: int = 4) -> Floats:
    """Round numbers on both sides of zero, out to `reach` or a little beyond."""
    least = reach / steps if 0 < reach < np.inf else 1 / steps
    power = 10 ** np.floor(np.log10(least))
    step = next(power * m for m in (1, 2, 2.5, 5, 10) if power * m >= least)
    return step * np.arange(-steps, steps + 1)
