"""The first stage's strength, and the test that holds whatever it is."""

from surrokit.core.inference.diagnostic import SIZE, Diagnostic, diagnostic, p_text
from surrokit.core.inference.estimate import new_estimate
from surrokit.core.types import Floats
from surrokit.experiments.moments.equations.weak import anderson_rubin, weakest
from surrokit.experiments.moments.sample import NamedScatter

# A first stage is clear once it lies this many standard errors from noise alone.
CLEAR = 3


def strength(scatter: NamedScatter, sample: str) -> Diagnostic:
    ratio, error, p_value = weakest(scatter, list(range(1, len(scatter.columns))))
    measured = f"first-stage F = {ratio + 1:.3g}, where noise alone gives 1; {p_text(p_value)}"
    if p_value >= SIZE:
        conclusion = (
            f"Some mix of the surrogates moves no more than noise would ({measured}). Its weight "
            "is not pinned down: report robust_interval(), or use fewer surrogates."
        )
    elif ratio < CLEAR * error:
        conclusion = (
            f"The experiments move the surrogates only weakly ({measured}). The usual intervals "
            "may be too narrow; report robust_interval() too."
        )
    else:
        conclusion = f"The experiments move the surrogates clearly ({measured})."
    title = (
        "Strength: true effects' variance over the noise's, for the least moved mix of surrogates"
    )
    estimate = new_estimate(["signal_to_noise"], ratio, error**2, scatter.degrees, title, sample)
    return diagnostic(estimate, p_value, conclusion)


def robust_test(scatter: NamedScatter, beta: Floats, sample: str) -> Diagnostic:
    score, vcov, p_value = anderson_rubin(scatter, beta)
    verdict = "reject" if p_value < SIZE else "do not reject"
    title = "Robust test: each surrogate's covariance with what these weights leave unexplained"
    estimate = new_estimate(
        map(str, scatter.names[1:]), score, vcov, scatter.degrees, title, sample
    )
    return diagnostic(estimate, p_value, f"The data {verdict} these weights ({p_text(p_value)}).")
