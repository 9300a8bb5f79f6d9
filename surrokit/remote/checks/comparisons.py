"""The estimates that stand beside ours, each with its caution."""

from dataclasses import replace

from surrokit.core.inference.estimate import Estimate
from surrokit.core.runtime.notes import Note
from surrokit.remote.fit.comparisons import measured_alone, predicted_as_measured
from surrokit.remote.fit.estimates import Fit


def common_practice(fit: Fit) -> Estimate:
    text = (
        "This is biased, usually towards zero. It is here for comparison; do not report it alone."
    )
    return replace(predicted_as_measured(fit), notes=(Note("common-practice", text),))


def benchmark(fit: Fit) -> Estimate | None:
    estimate = measured_alone(fit)
    if estimate is None or fit.study.surveyed.sum() == fit.study.experimental.sum():
        return estimate
    text = "This is unbiased only if the experimental units with an outcome were chosen at random."
    return replace(estimate, notes=(Note("partial-survey", text),))
