"""Every step of a cross-fitted index, written out slowly with scikit-learn and SciPy alone."""

import numpy as np
import pytest
from scipy import optimize, special, stats
from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor

import surrokit as sk

MADE = sk.datasets.surrogate_history(300, 200, horizon=2, surrogates=2)
S = MADE.surrogates
# The experiment is shifted, so that the odds of being in it vary.
PAST = MADE.history.assign(fold=MADE.history["unit"] % 5)
NEW = MADE.experiment.assign(fold=MADE.experiment["unit"] % 5, s1=MADE.experiment["s1"] + 1)
NEIGHBOURS = KNeighborsRegressor(20)


def at(data, period, columns):
    return data.loc[data["period"] == period, columns].to_numpy()


def out_of_fold(learner, x, y, fold, new=None, new_fold=None):
    new, new_fold = (x, fold) if new is None else (new, new_fold)
    models = [clone(learner).fit(x[fold != v], y[fold != v]) for v in range(5)]
    return np.choose(new_fold, [model.predict(new) for model in models])


def chance(x, label, fold):
    """Each fold gets the mean of four models, through Platt's curve on their held-out scores."""
    out = np.empty(len(x))
    for v in range(5):
        tuning, score, rest = np.empty(len(x)), 0, fold != v
        for part in {*range(5)} - {v}:
            model = clone(NEIGHBOURS).fit(x[rest & (fold != part)], label[rest & (fold != part)])
            tuning[fold == part] = model.predict(x[fold == part])
            score += model.predict(x[~rest]) / 4
        s, y = stats.zscore(tuning[rest]), label[rest]
        soft = np.where(y, (y.sum() + 1) / (y.sum() + 2), 1 / ((1 - y).sum() + 2))
        flat = np.array([special.logit(soft.mean()), 0])
        curve = optimize.fsolve(
            lambda b, s=s, soft=soft: np.stack([s**0, s]) @ (soft - special.expit(b[0] + b[1] * s)),
            flat,
        )
        a, b = flat + (1 - 1 / (len(y) * np.corrcoef(s, y)[0, 1] ** 2)) * (curve - flat)
        out[~rest] = special.expit(a + b * stats.zmap(score, tuning[rest]))
    return out


def plain(learner):
    """Each form's estimate and variance, and the index's R squared."""
    fold, new_fold = at(PAST, 1, "fold"), at(NEW, 1, "fold")
    z, f = at(PAST, 1, ["old_1", "outcome", *S]), at(PAST, 2, "old_1")
    y_left, f_left = (v - out_of_fold(learner, z, v, fold) for v in (at(PAST, 2, "outcome"), f))
    phi = f_left @ y_left / (f_left @ f_left)
    phi_influence = f_left * (y_left - phi * f_left) / (f_left @ f_left)
    a = at(PAST, 1, "outcome") + at(PAST, 2, "outcome") - phi * f

    raw, new_raw = (np.hstack([at(data, 1, S), at(data, 0, S)]) for data in (PAST, NEW))
    x, new_x = stats.zscore(raw), stats.zmap(new_raw, raw)
    error = a - out_of_fold(learner, x, a, fold)
    if learner is NEIGHBOURS:
        g = out_of_fold(learner, x, a, fold, new_x, new_x[:, 0].argsort().argsort() % 5)
    else:
        g = np.mean(
            [out_of_fold(learner, x, a, fold, new_x, v + 0 * new_fold) for v in range(5)], 0
        )
    s0 = at(NEW, 0, S)
    g, t = (v - out_of_fold(learner, s0, v, new_fold) for v in (g, at(NEW, 1, "new_1")))

    w, new_w = (np.column_stack([np.ones(len(v)), v]) for v in (x, new_x))
    f_on_w = np.linalg.lstsq(w, f)[0]
    through_phi = new_w @ f_on_w @ t
    if learner is NEIGHBOURS:
        dealt = np.arange(200) % 5
        p = chance(np.vstack([x, new_x]), np.repeat([0.0, 1], [300, 200]), np.r_[fold, dealt])[:300]
        q = p / (1 - p) * out_of_fold(learner, new_x, t, dealt, x, fold)
        through_phi += (f - w @ f_on_w) @ q
    else:
        each = [np.linalg.solve(w[fold != v].T @ w[fold != v] / 0.8, new_w.T @ t) for v in range(5)]
        q = np.choose(fold, [w @ coefficients for coefficients in each])
    from_history = ((q * error - through_phi * phi_influence) ** 2).sum() * 300 / 299
    forms = {}
    for name, moment in {"index": t @ g, "orthogonal": t @ g + q @ error}.items():
        theta = moment / (t @ t)
        from_experiment = ((t * (g - theta * t)) ** 2).sum() * 200 / 199
        forms[name] = theta, (from_experiment + from_history) / (t @ t) ** 2, 0
    gap = forms["index"][0] - forms["orthogonal"][0]
    if gap**2 > forms["index"][1] / 4:  # the learner's shrinkage, where it matters
        forms["index"] = *forms["index"][:2], gap
    forms["score"] = q @ (a - a.mean()) / (t @ t), np.nan, 0
    return forms, 1 - (error**2).mean() / a.var()


@pytest.mark.filterwarnings("ignore::surrokit.SurrokitWarning")
@pytest.mark.parametrize(
    ("learner", "twin", "methods"),
    [
        (NEIGHBOURS, NEIGHBOURS, "orthogonal index score"),
        ("ols", LinearRegression(), "orthogonal index"),
    ],
    ids=["neighbours", "least squares"],
)
def test_the_effect_and_its_standard_error(learner, twin, methods):
    roles = {"unit": "unit", "time": "period", "outcome": "outcome", "treatments": "old_1"}
    index = sk.surrogate_index(PAST, **roles, surrogates=S, learner=learner, folds="fold")
    forms, r_squared = plain(twin)
    assert index.tidy().estimate.item() == pytest.approx(r_squared)
    for method in methods.split():
        row = index.effect(NEW, treatments="new_1", method=method, folds="fold").tidy().iloc[0]
        theta, variance, bias = forms[method]
        expected = theta, variance, theta + stats.t.ppf(0.975, 199) * np.sqrt(variance + bias**2)
        found = row.estimate, row.std_error**2, row.conf_high
        assert found == pytest.approx(expected, 1e-6, nan_ok=True)
