"""Cautions about a policy's value, and about the static regressions shown beside the effects."""

from collections.abc import Mapping, Sequence

import numpy as np

from surrokit.core.runtime.notes import Note, Notes
from surrokit.core.types import Floats
from surrokit.panels.sample.panel import Panel

# A schedule is extrapolated once it lies this share of the treatments' range from their middle,
# which is a tenth of the range outside them.
_BEYOND_RANGE = 0.6
# A policy is, once this share of its decisions lie outside the central 99% of the treatments.
_BEYOND_SHARE = 0.05

# Each static regression, and why it is biased.
STATIC_KINDS = {
    "no controls": "each period's treatment alone; it ignores why units were treated",
    "controls at the time": "it credits a treatment with the effects of the later ones it leads to",
    "final controls": "it holds fixed the very state through which an earlier treatment acts",
    "all treatments": "on the first period's controls; it ignores why units were treated later",
}


def note_schedule(
    planned: Mapping[str, Floats], ranges: Mapping[str, Sequence[float]], notes: Notes
) -> None:
    for name, values in planned.items():
        low, high = ranges[name]
        if (
            (values != 0) & (np.abs(values - (low + high) / 2) > _BEYOND_RANGE * (high - low))
        ).any():
            notes.warn(
                "schedule-extrapolated",
                f"The schedule lies beyond the values of {name!r} that were given ({low:.3g} "
                f"to {high:.3g}). Its value is extrapolated, and the interval does not allow "
                "for that.",
            )


def note_decisions(panel: Panel, plans: list[Floats], notes: Notes) -> None:
    given = [panel.treatment(t) for t in range(len(plans))]
    low, high = np.quantile(given, [0.005, 0.995], axis=1)[:, :, None]
    beyond = ((np.array(plans) < low) | (np.array(plans) > high)).any(axis=2).mean()
    if beyond > _BEYOND_SHARE:
        notes.warn(
            "policy-extrapolated",
            f"{beyond:.0%} of the policy's decisions lie beyond the treatments that were "
            "given. Its value is extrapolated there, and the interval does not allow for that.",
        )


def static_bias(kind: str) -> Note:
    return Note("static-regression", f"This is biased: {STATIC_KINDS[kind]}.")
