"""How far the effect moves if stability fails, or the treatment shows in the signal directly.

In the experiment, let the signal respond to the outcome rho times as strongly as among the labelled
units, and let the treatment move it as much as a change of delta in the outcome would. The remote
estimate then tends to rho theta + delta. A pooled one has that error only in its remote share.
"""

import numpy as np

from surrokit.core.inference.estimate import Estimate
from surrokit.core.inference.sensitivity import (
    Departure,
    Sensitivity,
    nearest_end,
    round_steps,
    under_departures,
)

_RESPONSES = np.array([0.5, 0.6, 0.7, 0.8, 0.9, 1, 1.1, 1.25, 1.5])
# The weaker response that the conclusion gives as an example.
_EXAMPLE = 0.8


def sensitivity(
    estimate: Estimate, term: str, survey_weight: float, direct_effects: bool, level: float
) -> Sensitivity:
    share, row = 1 - survey_weight, estimate.tidy(level).loc[term]
    end, significant = nearest_end(estimate, term, level)
    tipping = end / share if share else np.inf
    sizes = round_steps(1.2 * max(abs(row.estimate), abs(end)) / (share or 1))
    departures = [
        Departure(
            "response",
            "The signal's response in the experiment, over that among the labelled",
            _RESPONSES,
            0 * _RESPONSES,
            survey_weight + share * _RESPONSES,
        ),
        Departure(
            "direct",
            "The treatment's direct mark on the signal, in units of the outcome",
            sizes,
            share * sizes,
            np.ones(len(sizes)),
        ),
    ]
    if np.isnan(end):
        text = "The interval is unbounded already, so there is no conclusion to overturn."
    elif not share:
        text = "The estimate is the prediction-powered one, which neither failure would bias."
    else:
        verdict = "would reach zero" if significant else "holds zero, and would stop doing so"
        beyond = ", beyond what the labelled units show," * direct_effects
        weaker = row.estimate / (survey_weight + share * _EXAMPLE)
        text = (
            f"The {100 * level:g}% interval {verdict} if the treatment{beyond} marked the signal "
            f"directly as much as a change of {tipping:+.2g} in the outcome does; a signal that "
            f"responds {1 - _EXAMPLE:.0%} less in the experiment would move the effect from "
            f"{row.estimate:.2g} to {weaker:.2g}, but could not change its sign."
        )
    return under_departures(estimate, term, departures, text, float(tipping))
