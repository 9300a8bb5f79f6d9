"""The cautions and diagnostics that covariances, proxy metrics and bridges share."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from surrokit.core.checks import FEW_CLUSTERS
from surrokit.core.inference.diagnostic import SIZE, Diagnostic, diagnostic, p_text
from surrokit.core.inference.estimate import new_estimate
from surrokit.core.runtime.notes import Note, Notes
from surrokit.core.types import Floats
from surrokit.experiments.moments.equations.kclass import K_CLASS
from surrokit.experiments.moments.equations.weak import anderson_rubin, weakest
from surrokit.experiments.moments.sample import NamedScatter
from surrokit.experiments.summaries.arms import Arms
from surrokit.experiments.summaries.experiments import Experiments

# Pooling matters once it moves a metric's noise by this share of that noise, or of the signal.
_POOLING_ERROR = 0.1
# The chance of remarking on extra scatter where there is none.
_SCATTER_SIZE = 0.01
# Arms of counts this large do not agree by chance. Repeats matter beyond this many an experiment.
_LARGE_ARM, _REPEATS = 1000, 0.2
# With this leverage, one experiment's residual hides much of its own error.
_DECIDING = 0.4

TAKEN_AS_EXACT = Note(
    "effects-as-exact",
    "The given effects are taken as exact. Pass units_per_arm to add their own noise.",
)
# A first stage is clear once it lies this many standard errors from noise alone.
CLEAR = 3


def note_noise(scatter: NamedScatter, pooled: bool, notes: Notes) -> None:
    _note_shared_arms(scatter.arms, notes)
    by_arm, common = scatter.noise.diagonal(), scatter.pooled().noise.diagonal()
    signal = (scatter.total.diagonal() - by_arm).clip(0)
    if pooled and (np.abs(common - by_arm) > _POOLING_ERROR * np.maximum(by_arm, signal)).any():
        notes.warn(
            "pooled-noise",
            "This method pools the noise over all arms, but small and large arms differ in it, so "
            "the result is biased. The default method does not pool.",
        )
    spare = scatter.spare
    if (
        scatter.by_cell
        and scatter.dispersion > 1
        and chdtrc(spare, spare * scatter.dispersion) < _SCATTER_SIZE
    ):
        notes.add(
            "extra-scatter",
            f"The cells scatter {scatter.dispersion:.1f} times as much as their noise explains, "
            "which points to effects that bypass the surrogates. The intervals are widened to "
            "match.",
        )


def _note_shared_arms(arms: Arms, notes: Notes) -> None:
    # Small arms of counts can agree by chance, and controls made from effects are all zero.
    sums = arms.means * arms.count[:, None]
    telling = (arms.count >= _LARGE_ARM) | (np.abs(sums - sums.round()) > 1e-6).any(axis=1)
    variances = np.einsum("aii->ai", arms.covariances)
    rows = np.column_stack([arms.count, arms.means, variances])[telling & np.isfinite(arms.freedom)]
    repeats = int(pd.DataFrame(rows).duplicated().sum())
    if repeats > max(_REPEATS * len(arms.experiments), 1):
        notes.warn(
            "shared-control",
            f"{repeats:,} arms repeat another's count, means and variances. If one control group "
            "serves several experiments, its noise is subtracted too often and the result is "
            "biased. List it once, with its treated arms under one experiment label; if that "
            "leaves a single experiment, use bridge.",
        )


def note_weights(scatter: NamedScatter, k: float, method: str, notes: Notes) -> None:
    if (variant := K_CLASS[method]).biased:
        notes.add(
            "biased-method",
            f"The {method} weights are biased by noise or confounding. They are for comparison.",
        )
        return
    note_noise(scatter, variant.pooled, notes)
    if variant.needs_full_mediation:
        notes.add(
            "full-mediation",
            f"{method} assumes that the surrogates carry the whole effect, and is biased if not.",
        )
    if variant.can_be_stabilised and k < 1:
        notes.warn(
            "stabilised",
            f"The experiments are weak, so only {k:.1%} of the noise was subtracted (k < "
            "1). That steadies the weights, but pulls them towards the naive ones; see "
            "robust_interval().",
        )
    else:
        ratio, error, _ = weakest(scatter, list(range(1, len(scatter.columns))))
        # Even with no first stage at all, the ratio's error would be only this large.
        if ratio < CLEAR * error / (1 + max(ratio, 0)):
            notes.warn(
                "weak-experiments",
                "The experiments move the surrogates only weakly (first-stage F = "
                f"{ratio + 1:.3g}). The intervals may be too narrow; see robust_interval().",
            )
    if (
        not scatter.by_cell
        and scatter.clusters >= FEW_CLUSTERS
        and scatter.leverage.max() > _DECIDING
    ):
        arm = int(np.argmax(scatter.arm_cluster == scatter.leverage.argmax()))
        name = scatter.arms.experiments[scatter.arms.experiment[arm]]
        notes.warn(
            "one-experiment-decides",
            f"One experiment, {scatter.arms.labels[arm] if name is None else name!r}, largely "
            "decides the weights, so the intervals are only a rough guide. Refit without it, with "
            "leave_out.",
        )


def note_assumed_noise(experiments: Experiments, scatter: NamedScatter, notes: Notes) -> None:
    pairs = np.ix_(scatter.columns, scatter.columns)
    if (experiments._known & ~experiments._measured)[pairs].any():
        notes.add(
            "assumed-correlation",
            "The noise correlation is assumed, not measured, and the intervals take it as exact. "
            "Try other values; a proxy metric's sensitivity() does.",
        )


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
