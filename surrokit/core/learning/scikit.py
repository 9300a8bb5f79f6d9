"""Cross-fitting of scikit-learn estimators: forests, boosting and the user's own."""

import inspect
from collections.abc import Callable

import numpy as np
from scipy.special import logit
from sklearn import config_context, ensemble, get_config
from sklearn.base import BaseEstimator, clone, is_classifier

from surrokit.core.learning.folds import Folds
from surrokit.core.learning.learners import Neural, Scores, Target
from surrokit.core.runtime.errors import DataError
from surrokit.core.runtime.progress import run_all
from surrokit.core.types import Floats, Mask


def _make_model(learner: str | BaseEstimator, name: str, classes: bool, seed: int) -> BaseEstimator:
    if not isinstance(learner, str):
        if is_classifier(learner) and not classes:
            raise DataError(
                f"The learner {type(learner).__name__} is a classifier, but the {name} is "
                "continuous. Pass a regressor, or a name such as 'forest', which picks the kind."
            )
        return clone_with_seed(learner, seed)
    if learner == "forest":
        shared = {"min_samples_leaf": 5, "n_jobs": -1, "random_state": seed}
        if classes:
            return ensemble.RandomForestClassifier(**shared)
        return ensemble.RandomForestRegressor(max_features=1 / 3, **shared)
    # Its own early stopping would split clusters.
    shared = {"max_depth": 3, "early_stopping": False, "random_state": seed}
    if classes:
        return ensemble.HistGradientBoostingClassifier(**shared)
    return ensemble.HistGradientBoostingRegressor(**shared)


def clone_with_seed(estimator: BaseEstimator, seed: int) -> BaseEstimator:
    """An unfitted copy, with `seed` wherever the user left a random_state open."""
    copy = clone(estimator)
    unset = [k for k, v in copy.get_params().items() if k.endswith("random_state") and v is None]
    return copy.set_params(**dict.fromkeys(unset, seed))


def estimator_scores(
    learner: str | BaseEstimator, features: Floats, target: Target, folds: Folds, seed: int
) -> Scores:
    """Cross-fit one target. A regression is fitted once per fold. Classes need held-out scores for
    calibration, so they are fitted once per tuning split, and a fold gets the mean of the models
    that left it out."""
    model = _make_model(learner, target.name, target.classes, seed)
    scores = Scores.empty(target, folds.count)
    outside = [folds.fold != fold for fold in range(folds.count)]
    training = list(folds.tuning_sets.values()) if target.classes else outside
    config = get_config()  # it belongs to a thread, and workers would not have it

    def fit(rows: Mask) -> Floats:
        out, used = np.zeros(target.values.shape), rows & target.rows
        x, y, weights = features[used], target.values[used], target.weights_of(used)

        def train(labels: np.ndarray) -> BaseEstimator:
            fitted = weighted_fit(clone(model), x, labels, weights, seed)
            if isinstance(fitted, ensemble.RandomForestClassifier | ensemble.RandomForestRegressor):
                fitted.n_jobs = 1  # threads would add up the trees in an order that varies
            return fitted

        with config_context(**config):
            out[~rows] = _fit_predict(train, is_classifier(model), y, features[~rows])
        return out

    fitted = list(run_all(fit, training, f"Predicting the {target.name}"))
    if not target.classes:
        scores.held_out[:] = sum(fitted)
        return scores
    by_set = dict(zip(folds.tuning_sets, fitted, strict=True))
    for fold, split in enumerate(folds.splits):
        test = folds.fold == fold
        for left_out, part in split:
            predicted, rows = by_set[left_out], target.rows & (folds.part == part)
            scores.held_out[test] += predicted[test] / len(split)
            scores.tuning[fold, rows] = predicted[rows]
    return scores


def _fit_predict(
    train: Callable[[np.ndarray], BaseEstimator], classifies: bool, y: Floats, new: Floats
) -> Floats:
    if not len(y):
        return np.zeros((len(new), y.shape[1]))
    if not classifies:
        return np.column_stack([train(column).predict(new).ravel() for column in y.T])
    binary = y.shape[1] == 1
    labels = y[:, 0].astype(int) if binary else y.argmax(axis=1)
    scores = np.zeros((len(new), max(y.shape[1], 2)))
    if np.ptp(labels):
        model = train(labels)
        if hasattr(model, "predict_proba"):
            scores[:, model.classes_] = model.predict_proba(new)
            scores = logit(scores.clip(0.005, 0.995))
        elif hasattr(model, "decision_function"):
            margin = model.decision_function(new)
            scores[:, model.classes_] = np.c_[-margin, margin] if margin.ndim == 1 else margin
        else:
            scores[np.arange(len(new)), model.predict(new)] = 1
    return scores[:, 1:] if binary else scores


def weighted_fit(
    model: BaseEstimator, x: Floats, y: np.ndarray, weights: Floats | None, seed: int
) -> BaseEstimator:
    """Fit with weights. A model that takes none is fitted on a resample, drawn with them."""
    if weights is None:
        return model.fit(x, y)
    prefix, last = final_estimator(model)
    if takes_weights(last):
        # With routing, every step would have to say whether it wants the weights.
        with config_context(enable_metadata_routing=False):
            return model.fit(x, y, **{f"{prefix}sample_weight": weights})
    drawn = np.random.default_rng(seed).choice(len(y), len(y), p=weights / weights.sum())
    return model.fit(x[drawn], y[drawn])


def final_estimator(model: BaseEstimator) -> tuple[str, BaseEstimator]:
    """A pipeline's last step, and the prefix that sends an argument to it."""
    prefix = ""
    while steps := getattr(model, "steps", None):
        prefix, model = f"{prefix}{steps[-1][0]}__", steps[-1][1]
    return prefix, model


def takes_weights(model: BaseEstimator) -> bool:
    return "sample_weight" in inspect.signature(model.fit).parameters


def regressor(learner: str | BaseEstimator, seed: int) -> BaseEstimator:
    """An unfitted regressor for a noisy, weighted target, from a name or the user's own."""
    from sklearn import linear_model, neural_network, pipeline, preprocessing

    if not isinstance(learner, str | Neural):
        return _make_model(learner, "effect", False, seed)
    if learner in ("forest", "boosting"):
        return _make_model(learner, "effect", False, seed).set_params(min_samples_leaf=50)
    ridge = linear_model.RidgeCV(np.logspace(-2, 5, 15))
    linear = {"ols": linear_model.LinearRegression(), "ridge": ridge}
    network = neural_network.MLPRegressor((32,), alpha=1.0, max_iter=500, random_state=seed)
    scaler = preprocessing.StandardScaler().set_output(transform="default")
    return pipeline.make_pipeline(scaler, linear.get(str(learner), network))
