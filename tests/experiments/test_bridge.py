import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from sklearn.preprocessing import FunctionTransformer, PolynomialFeatures

import surrokit as sk
from surrokit.experiments import networks
from surrokit.experiments.cells import Rows
from surrokit.experiments.scatter_equations import Scatter
from tests.helpers import assert_same

MADE = sk.datasets.weak_cells(120, 20, surrogates=2, strength=1, confounding=1, arms=3)
DATA = MADE.data.assign(fold=np.arange(2400) % 4)
S = ["s1", "s2"]


def fit(data=DATA, **options):
    return sk.bridge(
        data,
        **{"cell": "cell", "experiment": "experiment", "outcome": "outcome", "surrogates": S}
        | options,
    )


@pytest.mark.parametrize("folds", [None, "fold"])
def test_jive_minimises_the_papers_cross_fold_risk(folds):
    data = DATA.assign(fold=DATA["fold"] if folds else np.arange(2400) % 20)
    own = data.groupby(["experiment", "cell", "fold"])[["outcome", *S]].mean()
    cells = own.groupby(level=["experiment", "cell"])
    others = (cells.transform("sum") - own) / (cells.transform("size").iloc[0] - 1)
    # A cell's product with itself is taken across folds; products of different cells need no care.
    means = cells.mean()
    sums = means.groupby(level="experiment").sum()
    cross_fold = others.T @ own * len(means) / len(own)
    matrix = (1 - 1 / 3) * cross_fold - (sums.T @ sums - means.T @ means) / 3
    np.testing.assert_allclose(
        fit(folds=folds).weights, np.linalg.solve(matrix.loc[S, S], matrix.loc[S, "outcome"])
    )


def test_the_k_class_on_units_with_unequal_cells():
    data = DATA.sample(frac=0.7, random_state=0)
    values = data[["outcome", *S]]
    within = values - values.groupby(data["experiment"]).transform("mean")
    groups = within.groupby([data["experiment"], data["cell"]])
    between = groups.transform("mean")
    sizes = groups.size()
    noise = sum((1 - len(rows) / sizes[e].sum()) * rows.cov() for (e, _), rows in groups)
    for method, matrix in [
        ("ols", within.T @ within),
        ("2sls", between.T @ between),
        ("jive", between.T @ between - noise),
    ]:
        np.testing.assert_allclose(
            fit(data, method=method).weights,
            np.linalg.solve(matrix.loc[S, S], matrix.loc[S, "outcome"]),
        )


def test_fold_means_and_summaries_give_the_unit_rows_result():
    means = DATA.groupby(["experiment", "cell", "fold"]).agg(
        n=("s1", "size"), **{c: (c, "mean") for c in ["outcome", *S]}
    )
    assert_same(fit(means.reset_index(), count="n"), fit(folds="fold"))
    assert_same(fit(means.reset_index(), count="n", folds="fold"), fit(folds="fold"))
    summaries = sk.Experiments.from_units(
        DATA, experiment="experiment", arm="cell", control=0, metrics=[*S, "outcome"]
    )
    assert_same(sk.bridge(summaries, outcome="outcome", surrogates=S), fit())


def test_a_new_cell_has_both_sources_of_error():
    found, groups = fit(), MADE.new.groupby("cell")[S]
    gap, beta = groups.mean().diff().iloc[1], found.weights
    variance = gap @ found.vcov() @ gap + sum(
        beta @ rows.cov() @ beta / len(rows) for _, rows in groups
    )
    effect = found.effect(MADE.new, control="control").tidy().loc["new"]
    assert (effect.estimate, effect.std_error**2) == pytest.approx((gap @ beta, variance))
    means = found.effect(MADE.new)
    np.testing.assert_allclose(means.contrast({"new": 1, "control": -1}).tidy().iloc[0], effect)
    np.testing.assert_allclose(
        means.tidy().estimate, pd.Series(found.predict(MADE.new)).groupby(MADE.new["cell"]).mean()
    )
    assert means.tidy().std_error.min() > 0.7  # the experiments' baselines have a spread of 1
    assert found.effect(MADE.new[S]).terms == ("mean",)


def test_the_identity_as_a_feature_map_is_ridge_with_a_penalty_at_least_as_large():
    mapped, ridge = fit(model=FunctionTransformer()), fit(model="ridge")
    np.testing.assert_allclose(mapped.weights, ridge.weights, atol=ridge.tidy().std_error.max())
    assert mapped.curved and np.linalg.norm(mapped.weights) <= np.linalg.norm(ridge.weights) + 1e-9


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [PolynomialFeatures(3), sk.Neural(epochs=15, patience=15)], ids=["map", "network"]
)
def test_a_curved_bridge_finds_the_curve(model):
    made = sk.datasets.curved_cells(400, 60)
    found = fit(made.data, surrogates="usage", model=model)
    errors = [
        abs(b.effect(made.new, control="control").tidy().estimate.item() - made.truth["new"])
        for b in (found, found.refit(model="linear"))
    ]
    assert errors[0] < 0.4 * errors[1]
    assert errors[0] < 3 * found.effect(made.new, control="control").tidy().std_error.item()
    assert_same(fit(made.data, surrogates="usage", model=model), found, 1e-6)


@pytest.mark.parametrize("fold", [None, DATA["fold"].to_numpy()])
def test_the_networks_risk_is_the_linear_one(fold):
    values = DATA[["outcome", *S]].to_numpy(np.float32)
    rows = Rows(
        list(range(40)),
        np.arange(120) // 3,
        list(range(120)),
        np.arange(2400) // 20,
        values.astype(float),
        None,
        fold,
    )
    system, g = Scatter.of_cells(rows.arms(["y", *S]), np.arange(3)), np.array([1, -2.0, 1])
    weights = [torch.tensor([2.0, -1]), torch.zeros(2, 1), torch.zeros(1), torch.zeros(1)]
    risk = networks._Batch(rows, values, np.ones(120, bool), "cpu").risk(weights, 0)
    assert float(risk) == pytest.approx(g @ (system.total - system.noise) @ g * 20 / 2, rel=1e-4)


def test_refitting_without_experiments_or_cells():
    assert_same(
        fit().refit(leave_out=[3], surrogates="s1"),
        fit(DATA[DATA["experiment"] != 3], surrogates="s1"),
    )
    flat = DATA.assign(cell=np.arange(2400) // 20)
    assert_same(
        fit(flat, experiment=None).refit(leave_out=[5]),
        fit(flat[flat["cell"] != 5], experiment=None),
    )


@pytest.mark.parametrize(
    ("data", "options", "said"),
    [
        (DATA[::20], {}, r"every cell has only one.*\(0, 0\)"),
        (DATA, {"cell": None}, "cell must name"),
        (DATA, {"cell": "experiment"}, "nothing to compare"),
        (DATA[:40], {}, "too few experiments"),
        (DATA.assign(s2=DATA["s1"] / 3), {}, "'s1', 's2' are collinear"),
        (DATA.assign(fold=0), {"folds": "fold"}, "two folds or more"),
        (DATA.assign(n=5), {"count": "n", "method": "ols"}, "needs unit rows"),
        (DATA.assign(n=5), {"count": "n", "model": PolynomialFeatures()}, "needs unit rows"),
        (DATA, {"model": "forest"}, "model must be"),
        (DATA, {"model": "ridge", "method": "liml"}, "Only a linear model"),
        (DATA[:120], {"model": "ridge"}, "at least 4 experiments"),
    ],
)
def test_bad_input(data, options, said):
    with pytest.raises(sk.DataError, match=said):
        fit(data, **options)


@pytest.mark.parametrize("model", ["ridge", PolynomialFeatures(2)], ids=["ridge", "map"])
def test_a_penalty_is_a_named_allowance_that_predictions_and_files_keep(model, tmp_path):
    found = fit(model=model)
    loaded = sk.load(sk.save(found, tmp_path / "bridge"))
    effect = loaded.effect(MADE.new, control="control")
    assert_same(effect, found.effect(MADE.new, control="control"))
    for result in (found, found.contrast({"s1": 1, "s2": 1}), effect):
        table = result.tidy()
        assert list(result.allowances) == ["penalised"]
        np.testing.assert_allclose(table.std_error**2, np.diag(result.vcov()))
        assert (table.conf_high - table.estimate > stats.t(39).ppf(0.975) * table.std_error).all()
    assert not fit().allowances


def test_a_prediction_keeps_the_cautions_from_reading_the_new_cells():
    new = pd.concat([MADE.new, MADE.new[:1].assign(cell="lone")], ignore_index=True)
    for control in ("control", None):
        with pytest.warns(sk.SurrokitWarning, match="Left out 1 cell"):
            assert "incomplete-arms" in fit().effect(new, control=control).codes
