import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from scipy.special import expit
from sklearn import linear_model
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import surrokit as sk
from surrokit.core.learning import linear
from surrokit.core.learning.crossfit import cross_fit
from surrokit.core.learning.folds import Splitter
from surrokit.core.learning.learners import LEARNERS, Target, check_learner
from surrokit.core.matrices import standardize


def problem(n=600, p=6, count=5, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((n, p)) + rng.standard_normal((n, 1))
    (folds,) = Splitter(np.arange(n), {"all": np.ones(n, bool)}).draw(count, 1, seed)
    return rng, x, folds, rng.random(n) < 0.8


def predict(learner, x, target, folds):
    return cross_fit(x, [target], folds, check_learner(learner, [target.name]), 0)[target.name]


@pytest.mark.parametrize("count", [2, 5, 8])
def test_least_squares_equals_scikit_learn_even_if_collinear_or_far_from_zero(count):
    rng, x, folds, rows = problem(count=count)
    y = 1e6 + x[:, :2] + rng.standard_normal((600, 2))
    target = Target("y", np.where(rows[:, None], y, np.nan), rows)
    awkward = np.column_stack([1e5 + x, x[:, 0] - x[:, 1], np.full(600, 0.1)])
    expected = predict(linear_model.LinearRegression(), x, target, folds)
    np.testing.assert_allclose(predict("ols", awkward, target, folds), expected, rtol=0, atol=1e-7)


def test_ridge_and_lasso_paths_equal_scikit_learn():
    rng, x, folds, rows = problem()
    y = x[:, :1] + rng.standard_normal((600, 1))
    moments = linear.Gram(x, [Target("y", y, rows)], folds).moments(0, rows)
    penalties, z = np.array([[0.3], [0.02]]), standardize(x)[rows]
    ridge, lasso = linear.ridge(moments, penalties), linear.lasso(moments, penalties)
    for i, (penalty,) in enumerate(penalties):
        expected = linear_model.Ridge(penalty * rows.sum()).fit(z, y[rows, 0]).coef_
        np.testing.assert_allclose(ridge[i, :, 0], expected, atol=1e-10)
        expected = linear_model.Lasso(penalty, tol=1e-10).fit(z, y[rows, 0]).coef_
        np.testing.assert_allclose(lasso[i, :, 0], expected, atol=1e-3)


@pytest.mark.filterwarnings("error")
def test_lassos_in_threads_raise_no_warning_and_leave_no_filter():
    rng, x, folds, rows = problem(n=200, p=40)
    x, before = x + 10 * x[:, :1], list(warnings.filters)  # too collinear to converge
    target = Target("y", x[:, :1] + rng.standard_normal((200, 1)), rows)
    with ThreadPoolExecutor(3) as pool:
        first, *others = pool.map(lambda _: predict("lasso", x, target, folds), range(3))
    assert all(np.array_equal(first, other) for other in others)
    assert warnings.filters == before


@pytest.mark.parametrize("p", [6, 120])
def test_lasso_columns_keep_their_own_penalties_and_units(p):
    rng, x, folds, rows = problem(p=p)
    sizes = np.array([1e-6, 1, 0, 1e6, 1])
    y = (x[:, :5] + rng.standard_normal((600, 5))) * sizes
    moments = linear.Gram(x, [Target("y", y, rows)], folds).moments(0, rows)
    penalties, z = sizes * [0.3, 0.03, 0.1, 0.1, 5], standardize(x)[rows]
    (found,) = linear.lasso(moments, penalties[None])
    for j in np.flatnonzero(sizes):
        expected = linear_model.Lasso(penalties[j], tol=1e-10).fit(z, y[rows, j]).coef_
        np.testing.assert_allclose(found[:, j], expected, atol=2e-3 * sizes[j])
    assert not found[:, 2].any()


def slow_ridge(x, y, rows, folds, fold, penalties):
    """For each penalty, the nested cross-validation loss and the fold's predictions."""
    x, training = standardize(x), rows & (folds.fold != fold)
    inner = [
        (training & (folds.fold != v), training & (folds.fold == v)) for v in range(5) if v != fold
    ]

    def fitted(used, penalty):
        return linear_model.Ridge(min(penalty, 1e12) * used.sum()).fit(x[used], y[used])

    losses = [
        sum(((fitted(a, p).predict(x[b]) - y[b]) ** 2).sum() for a, b in inner) for p in penalties
    ]
    return np.array(losses), np.array(
        [fitted(training, p).predict(x[folds.fold == fold]) for p in penalties]
    )


@pytest.mark.parametrize(
    ("p", "penalties", "tolerance"),
    [(30, linear.RIDGE_PENALTIES, 1e-9), (600, linear.WIDE_PENALTIES, 0.01)],
)
def test_tuned_ridge_equals_nested_cross_validation(p, penalties, tolerance):
    """The wide solver stops at 1% when tuning, so it may take either side of a closer tie."""
    rng, x, folds, rows = problem(300, p)
    y = x[:, :20] @ rng.standard_normal(20) / 4 + rng.standard_normal(300)
    found = predict("ridge", x, Target("y", y[:, None], rows), folds)[:, 0]
    for fold in range(5):
        losses, predictions = slow_ridge(x, y, rows, folds, fold, penalties)
        errors = np.sqrt(((predictions - found[folds.fold == fold]) ** 2).mean(axis=1)) / y.std()
        assert errors.min() < tolerance
        assert losses[errors.argmin()] <= (1 + tolerance) * losses.min()


OWN = [
    make_pipeline(StandardScaler(), linear_model.LogisticRegression()),
    linear_model.RidgeClassifier(),
    linear_model.Ridge(),
]


def slow_if_heavy(*learners):
    heavy = ("forest", "boosting", "neural")
    return [pytest.param(one, marks=[pytest.mark.slow] * (one in heavy)) for one in learners]


@pytest.mark.parametrize("learner", slow_if_heavy(*LEARNERS, *OWN), ids=lambda one: str(one)[:15])
def test_probabilities_are_calibrated_and_flat_without_signal(learner):
    rng, x, folds, rows = problem(1500, 4)
    truth = expit(1.5 * x[:, 0] - 1)
    labels = {"signal": rng.random(1500) < truth, "noise": rng.random(1500) < 0.3}
    targets = [Target(name, y[:, None] * 1.0, rows, classes=True) for name, y in labels.items()]
    found = cross_fit(x, targets, folds, check_learner(learner, list(labels)), 0)
    assert np.abs(found["signal"][:, 0] - truth).mean() < 0.07
    assert found["signal"].min() > 0 and found["signal"].max() < 1
    assert found["noise"].std() < 0.04


@pytest.mark.parametrize(
    "learner", slow_if_heavy("ridge", "lasso", "boosting", sk.Neural(epochs=4), "wide")
)
def test_a_folds_labels_never_reach_its_predictions(learner):
    rng, x, folds, rows = problem(300, 600 if learner == "wide" else 4)
    y = (x[:, :1] + rng.standard_normal((300, 1)) > 0) * 1.0
    own = folds.fold == 2
    shuffled = y.copy()
    shuffled[own & rows] = rng.permutation(y[own & rows])
    learner = "ridge" if learner == "wide" else learner
    first, second = (predict(learner, x, Target("y", v, rows, True), folds) for v in (y, shuffled))
    np.testing.assert_allclose(first[own], second[own], atol=1e-4)
    assert np.abs(first - second)[~own].max() > 0.01


@pytest.mark.parametrize("learner", slow_if_heavy("forest", "neural"))
def test_regressions_and_several_classes(learner):
    rng, x, folds, rows = problem(600, 3)
    y = 100 + 10 * x[:, :1] ** 2
    assert np.corrcoef(predict(learner, x, Target("y", y, rows), folds).T, y.T)[0, 1] > 0.8
    classes = np.eye(3)[np.digitize(x[:, 0] + 0.2 * rng.standard_normal(600), [-0.6, 0.6])]
    found = predict(learner, x, Target("y", classes, rows, True), folds)
    np.testing.assert_allclose(found.sum(axis=1), 1)
    assert (found.argmax(axis=1) == classes.argmax(axis=1)).mean() > 0.8


@pytest.mark.parametrize(
    "learner", [ExtraTreesClassifier(10), sk.Neural(epochs=3)], ids=["trees", "neural"]
)
def test_random_learners_are_seeded_whatever_the_workers(learner):
    _, x, folds, rows = problem(300, 3)
    target = Target("y", (x[:, :1] > 0) * 1.0, rows, True)
    with joblib.parallel_config("threading", n_jobs=2):
        threaded = predict(learner, x, target, folds)
    np.testing.assert_allclose(predict(learner, x, target, folds), threaded, atol=1e-6)
    assert getattr(learner, "random_state", None) is None


@pytest.mark.parametrize("learner", ["rigde", linear_model.Ridge, None, {"outcom": "ridge"}])
def test_a_bad_learner_is_refused(learner):
    with pytest.raises(sk.DataError, match="learner"):
        check_learner(learner, ["outcome"])


def test_a_classifier_cannot_predict_a_continuous_target():
    _, x, folds, rows = problem()
    with pytest.raises(sk.DataError, match="is a classifier"):
        predict(linear_model.LogisticRegression(), x, Target("y", x[:, :1], rows), folds)
