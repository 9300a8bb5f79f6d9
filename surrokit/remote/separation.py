"""Whether the signal tells the experiment from the labelled units, beyond what the outcome does.

Under stability the experiment is a mixture of the labelled classes, so on no score can its mean
lie above all of theirs. Unlike the stability tests, this needs no outcomes from the experiment.
"""

import numpy as np

from surrokit.core.influence import centred, covariance
from surrokit.core.types import Floats
from surrokit.remote.outcome import Outcome
from surrokit.remote.study import Study

# Gaps in the predicted chance of being in the experiment. A series fits that chance only roughly.
_LEAST_GAP, _LEAST_GAP_WITH_COVARIATES = 0.05, 0.1
_STANDARD_ERRORS = 4


def samples_differ(study: Study, outcome: Outcome, chance: Floats) -> bool:
    """`chance` is each unit's out-of-fold chance of being in the experiment, given its signal."""
    cell = 2 * study.stratum + ((study.arm == 1) & study.roles.direct_effects)
    if study.roles.covariates:
        chance = _given_covariates(study, outcome, chance)
    gap, influence = 0.0, np.zeros(len(chance))
    for code in np.unique(cell[study.experimental]):
        inside, labelled = study.experimental & (cell == code), outcome.labelled & (cell == code)
        classes = [labelled & (outcome.group == g) for g in np.unique(outcome.group[labelled])]
        nearest = max(classes, key=lambda rows: chance[rows].mean())
        share = inside.sum() / study.experimental.sum()
        for rows, weight in ((inside, share), (nearest, -share)):
            gap += weight * chance[rows].mean()
            influence[rows] += weight * (chance[rows] - chance[rows].mean()) / rows.sum()
    error = np.sqrt(covariance(influence[:, None], study.cluster)[0, 0])
    least = _LEAST_GAP_WITH_COVARIATES if study.roles.covariates else _LEAST_GAP
    return bool(gap > max(least, _STANDARD_ERRORS * error))


def _given_covariates(study: Study, outcome: Outcome, chance: Floats) -> Floats:
    """Less what the covariates explain of it within the experiment and within each class."""
    group = np.where(study.experimental, 0, outcome.group + 1) * outcome.labelled
    group = np.unique(group + (group.max() + 1) * study.stratum, return_inverse=True)[1]
    x = study.levels[:, 1:]
    return chance - x @ np.linalg.lstsq(centred(x, group), chance)[0]
