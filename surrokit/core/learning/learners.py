"""The learners that a user may choose, what they are asked to predict, and what they hand back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, TypeGuard, get_args

import numpy as np

from surrokit.core.runtime.errors import DataError, listing, number_within, whole_number
from surrokit.core.runtime.extras import require
from surrokit.core.types import Floats, Ints, Mask, Predictor


@dataclass(frozen=True)
class Neural:
    """The settings of a neural network to pass as `learner`.

    It is one network, with a shared trunk and a head for each prediction.

    Parameters
    ----------
    trunk : str or Backbone
        "dense" works on features or embeddings, and is what ``learner="neural"`` means.
        "convolutional" is a small network on the pixels. An `sk.images.Backbone` is fine-tuned on
        the pixels.
    epochs : int
        The most passes over the training data.
    patience : int
        Training stops once no head has improved on held-out clusters for this many epochs.
    batch_size : int
        The number of units in each step of training.
    learning_rate : float, optional
        The size of the steps. The default is 0.003, or 0.0003 for a backbone.
    device : str, optional
        A torch device. The default is a GPU where there is one.
    """

    trunk: Any = "dense"
    epochs: int = 60
    patience: int = 6
    batch_size: int = 64
    learning_rate: float | None = None
    device: str | None = None

    def __post_init__(self) -> None:
        is_backbone = hasattr(self.trunk, "_load_network")
        if not is_backbone and self.trunk not in ("dense", "convolutional"):
            choices = "'dense', 'convolutional' or an sk.images.Backbone"
            raise DataError(f"trunk must be {choices}; got {self.trunk!r}.")
        for name in ("epochs", "patience", "batch_size"):
            whole_number(name, getattr(self, name), 1)
        if self.learning_rate is not None:
            number_within("learning_rate", self.learning_rate, 1e-9, 1)

    @property
    def on_pixels(self) -> bool:
        """Whether the network reads the images' pixels, rather than their features."""
        return self.trunk != "dense"


LinearName = Literal["ols", "ridge", "lasso"]
LearnerName = Literal[LinearName, "forest", "boosting", "neural"]
LEARNERS = get_args(LearnerName)
Learner: TypeAlias = LearnerName | Neural | Predictor
# One learner for every prediction, or one for each by name.
Learners: TypeAlias = Learner | Mapping[str, Learner]


def is_linear(learner: object) -> TypeGuard[LinearName]:
    return isinstance(learner, str) and learner in get_args(LinearName)


def check_learner(
    learner: Learners, names: Sequence[str], role: str = "learner"
) -> dict[str, Learner]:
    """The learner for each named prediction, from one learner or a mapping (ridge by default)."""
    given = learner if isinstance(learner, Mapping) else dict.fromkeys(names, learner)
    if unknown := [name for name in given if name not in names]:
        raise DataError(f"{role} has the key {listing(unknown)}; its keys are {listing(names)}.")
    return {name: _check_one(given.get(name, "ridge"), role) for name in names}


def _check_one(learner: Learner, role: str) -> Learner:
    if isinstance(learner, str) and learner == "neural":
        learner = Neural()
    if isinstance(learner, Neural):
        require("torch", "images")
        return learner
    fits = all(hasattr(learner, method) for method in ("fit", "predict", "get_params"))
    if learner in LEARNERS if isinstance(learner, str) else fits and not isinstance(learner, type):
        return learner
    raise DataError(
        f"{role} must be one of {listing(LEARNERS, 9)}, an sk.Neural, or a scikit-learn "
        f"estimator such as LogisticRegression(); got {learner!r}."
    )


def learner_name(learners: Mapping[str, Learner]) -> str:
    """The learners' names, joined for a result's display."""

    def name(learner: Learner) -> str:
        if isinstance(learner, Neural):
            return "neural on pixels" if learner.on_pixels else "neural"
        return learner if isinstance(learner, str) else type(learner).__name__

    return " and ".join(dict.fromkeys(map(name, learners.values())))


@dataclass(frozen=True, eq=False)
class Target:
    """Columns to predict for every unit, learned from `rows` alone.

    With `classes`, they are indicators (one column for two classes, else one for each class) and
    the predictions are probabilities. `weights` are positive, with a mean near 1.
    """

    name: str
    values: Floats  # (units, columns); anything outside `rows`
    rows: Mask
    classes: bool = False
    weights: Floats | None = None

    def weights_of(self, rows: Ints | Mask) -> Floats | None:
        return None if self.weights is None else self.weights[rows]


@dataclass(frozen=True, eq=False)
class Scores:
    """A learner's raw output for one target.

    `held_out` comes for each unit from a model that never saw its fold. For classes, `tuning[v]`
    scores other units by models that saw neither them nor fold v (NaN where there is no such
    score): the material for calibrating fold v.
    """

    held_out: Floats  # (units, columns)
    tuning: Floats  # (folds, units, columns), or (0, units, columns) for a regression

    @classmethod
    def empty(cls, target: Target, folds: int) -> "Scores":
        shape = target.values.shape
        return cls(np.zeros(shape), np.full((folds * target.classes, *shape), np.nan))
