"""Effects that are learned rather than solved for: the recursive lasso and the dynamic R-learner.

Both go backwards from the last period, take the later periods' fitted effects out of the outcome,
and minimise the squared residual (Lewis and Syrgkanis, equation 62 and section 6).
Neither has a usable standard error.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from surrokit.core.learning.learners import Learner, check_learner
from surrokit.core.runtime.cautions import caution, issue
from surrokit.core.runtime.errors import DataError
from surrokit.core.runtime.progress import progress
from surrokit.core.types import Floats
from surrokit.panels.equations import BlipFeatures
from surrokit.panels.model import PanelModel

_MOST_PASSES = 12


def select_effects(model: PanelModel, blips: list[BlipFeatures], doses: list[str]) -> Floats:
    """psi for all periods end to end, by the lasso, with each penalty chosen on the folds."""
    from sklearn.linear_model import LassoCV
    from sklearn.model_selection import PredefinedSplit

    folds = model.nuisance.folds
    if model.blip:  # the lasso can do with features that are collinear
        stages = model.residuals([[blip] for blip in blips], model.target)
    else:
        stages = model.stages(blips, doses, model.target)
    if folds.count < 2:
        raise DataError(
            "effect_learner='lasso' chooses its penalty on the folds, so it needs two or more."
        )
    splits = PredefinedSplit(folds.fold)
    later: list[Floats] = []
    for stage in progress(stages[::-1], "Sparse effects"):
        y = stage.outcomes[:, 0] - sum(q @ psi for q, psi in zip(stage.later, later, strict=True))
        scale = np.sqrt((stage.present**2).mean(axis=0)).clip(1e-300)
        lasso = LassoCV(fit_intercept=False, cv=splits, eps=1e-2, max_iter=5000)
        later.insert(0, lasso.fit(stage.present / scale, y).coef_ / scale)
    issue(caution("learned-effects", "lasso"))
    return np.concatenate(later)


@dataclass(frozen=True, eq=False)
class EffectModels:
    """One period's effects as functions of the baseline variables: a model for each direction of
    the treatments, and the matrix that turns those back into the treatments' own effects."""

    models: list[Any]
    rotation: Floats

    def predict(self, baseline: Floats) -> Floats:
        return np.column_stack([model.predict(baseline) for model in self.models]) @ self.rotation.T


def learn_effects(
    model: PanelModel, blips: list[BlipFeatures], doses: list[str], learner: Learner
) -> tuple[list[EffectModels], Floats]:
    """Each period's models, by the R-learner. Also the observed mean, the value of never treating,
    and the average effects."""
    from surrokit.core.learning.scikit import final_estimator, takes_weights

    learner = check_learner(learner, ["effect"], "effect_learner")["effect"]
    x, mean = model.panel.baseline, model.panel.within.mean
    if not x.shape[1]:
        raise DataError(
            "effect_learner learns how effects depend on heterogeneity, so name some "
            "heterogeneity variables."
        )
    plain = [replace(blip, basis=blip.basis[:, :1]) for blip in blips]
    fitted: list[EffectModels] = []
    later: list[Floats] = []
    for stage in progress(model.stages(plain, doses, model.target)[::-1], "Learning effects"):
        removed = sum((q * e).sum(axis=1) for q, e in zip(stage.later, later, strict=True))
        y = stage.outcomes[:, 0] - removed
        fitted.insert(0, _backfit(y, stage.present, x, learner, model.nuisance.seed))
        later.insert(0, fitted[0].predict(x))
    issue(caution("learned-effects", "model"))
    if not takes_weights(last := final_estimator(fitted[0].models[0])[1]):
        issue(caution("learned-effects", "resampled", learner=type(last).__name__))
    effects, observed = np.hstack(later), mean(model.target())
    added = mean((effects * np.hstack([blip.dose for blip in blips])).sum(axis=1))
    return fitted, np.r_[observed, observed - added, mean(effects)]


def _backfit(y: Floats, doses: Floats, x: Floats, learner: Learner, seed: int) -> EffectModels:
    """One weighted regression for each treatment in turn, until they agree; a single pass would
    credit the first with the others' effects. Uncorrelated directions make that quick."""
    from surrokit.core.learning.scikit import regressor, weighted_fit

    scale = np.sqrt((doses**2).mean(axis=0))
    spectrum, axes = np.linalg.eigh((doses / scale).T @ (doses / scale) / len(y))
    rotation = axes / np.sqrt(spectrum) @ axes.T / scale[:, None]
    doses = doses @ rotation
    effects = np.tile(np.linalg.lstsq(doses, y)[0], (len(y), 1))
    models, previous = [None] * doses.shape[1], np.inf
    for _ in range(_MOST_PASSES):
        before = effects.copy()
        for j, dose in enumerate(doses.T):
            rest = y - (doses * effects).sum(axis=1) + dose * effects[:, j]
            safe = np.where(np.abs(dose) > 1e-6, dose, 1e-6)
            model = weighted_fit(regressor(learner, seed), x, rest / safe, dose**2, seed)
            models[j] = model
            effects[:, j] = model.predict(x)
        change = np.sqrt(((effects - before) ** 2).mean()) / y.std()
        # Trees never settle exactly: once the changes stop shrinking, they are only jitter.
        if len(models) == 1 or change < 1e-7 or change > 0.8 * previous:
            break
        previous = change
    return EffectModels(models, rotation)
