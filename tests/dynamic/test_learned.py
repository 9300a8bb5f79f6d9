import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor

import surrokit as sk
from tests.dynamic.common import DATA, fit


def curved_panel():
    data = sk.datasets.dynamic_panel(4000, 2, covariates=2, treatments=2, confounding=0.8).data
    bend = data["treatment_1"] * np.abs(2 * data["size"]) - data["treatment_2"] * data["size"]
    return data.assign(outcome=data["outcome"] + bend)


@pytest.mark.slow
@pytest.mark.parametrize(
    "learner", ["boosting", KNeighborsRegressor(200)], ids=["boosting", "no weights"]
)
def test_the_r_learner_finds_a_curve_for_each_treatment(learner):
    found = fit(
        curved_panel(),
        treatments=["treatment_1", "treatment_2"],
        heterogeneity="size",
        effect_learner=learner,
    )
    size = np.linspace(-0.8, 0.8, 17)
    last = found.effects_at({"size": size}).tidy().query("lag == 0")
    error = last["estimate"] - np.r_[0.8 + np.abs(2 * size), 0.4 - size]
    assert np.sqrt((error**2).mean()) < 0.2  # the best straight lines are off by 0.35
    assert last["conf_low"].isna().all() and "no intervals" in " ".join(found.notes)


def test_backfitting_converges_to_the_joint_solution():
    data = curved_panel()
    data["treatment_2"] += 2 * data["treatment_1"] * data["size"]
    options = {"treatments": ["treatment_1", "treatment_2"], "heterogeneity": "size"}
    learned, solved = (
        fit(data, **options, effect_learner=e) for e in (LinearRegression(), "linear")
    )
    first, second = (r.effects_at({"size": [-1, 1]}).tidy() for r in (learned, solved))
    assert (np.abs(first["estimate"] - second["estimate"]) < 0.1 * second["std_error"]).all()


@pytest.mark.slow
def test_the_recursive_lasso_finds_the_one_variable_that_matters():
    noise = pd.DataFrame(np.random.default_rng(0).standard_normal((600, 250))).add_prefix("z")
    found = fit(
        DATA.join(noise, on="unit"),
        heterogeneity=["size", *noise],
        effect_learner="lasso",
        learner="lasso",
        baseline_periods=0,
    )
    last = found.coefficients.tidy().query("lag == 0").set_index("feature")
    assert last["estimate"].abs().nlargest(2).index.tolist() == ["intercept", "size"]
    assert (last["estimate"] == 0).mean() > 0.8 and last["p_value"].isna().all()
