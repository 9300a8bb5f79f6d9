"""Means and regressions as weights, on an outcome that is observed."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyfixest as pf
import pytest

import surrokit as sk
from surrokit.core.inference.dependence import Clustered
from surrokit.core.inference.record import Inference
from surrokit.core.inputs.table import Table
from surrokit.core.runtime.cautions import collect
from surrokit.remote.linear_design import mean_design
from surrokit.remote.regression import read_formula, regression_design


def make_table(seed=0, n=600):
    rng = np.random.default_rng(seed)
    z, z2, w, u = rng.standard_normal((4, n))
    data = pd.DataFrame({"z": z, "z2": z2, "w": w, "x": z + z2 + u, "size": rng.uniform(1, 3, n)})
    data = data.assign(village=rng.integers(60, size=n), year=rng.integers(2000, 2040, n))
    data = data.assign(arm=rng.choice(["control", "cash", "food"], n), urban=w > 0.5)
    return data.assign(
        district=data.village // 2,
        late=data.year >= 2020,
        y=0.5 * data.x + w + u + data.village / 50,
    )


DATA = make_table()


def infer(design, y, cluster=None):
    y = np.asarray(y)[design.rows]
    codes = np.arange(len(y)) if cluster is None else np.asarray(cluster)[design.rows]
    design = design if cluster is None else design.clustered(codes)
    dependence = Clustered(codes, design.degrees)
    record = Inference.from_rows(design.fit(y), dependence)
    return record.add(design.check(record, y, dependence))


def design_of(formula, data=DATA, remote="y", **options):
    return regression_design(Table(data), read_formula(formula, remote), **options)


def peer(formula, data=DATA, cluster=None, **options):
    vcov = "hetero" if cluster is None else {"CRV1": cluster}
    with warnings.catch_warnings(action="ignore"):
        exact = pf.MapDemeaner(fixef_tol=1e-12)
        return pf.feols(formula, data, vcov=vcov, demeaner=exact, **options)


def assert_same(design, record, theirs):
    assert list(design.terms) == list(theirs.coef().index)
    np.testing.assert_allclose(record.values, theirs.coef(), rtol=0, atol=1e-9)
    np.testing.assert_allclose(record.std_errors, theirs.se(), rtol=0, atol=1e-9)
    assert (record.degrees == theirs._df_t).all()


@pytest.mark.parametrize(("cluster", "weights"), [(None, None), ("district", "size")])
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ 1",
        "y ~ x * arm + urban + np.abs(w)",
        "y ~ 0 + arm + poly(x, 2)",
        "y ~ i(arm, ref='control') + I(w**2) | village + year",
        "y ~ i(arm, x) | district^late",
        "y ~ w | village | x ~ z",
        "y ~ 1 | x ~ z + z2",
    ],
)
def test_terms_estimates_and_errors_are_pyfixests(formula, cluster, weights):
    design = design_of(formula, weights=weights and DATA[weights].to_numpy())
    record = infer(design, DATA.y, cluster and DATA[cluster])
    assert_same(design, record, peer(formula, cluster=cluster, weights=weights))
    np.testing.assert_allclose(DATA.y.to_numpy()[design.rows] @ design.weights, record.values)


def test_rows_and_terms_are_left_out_as_by_pyfixest_and_each_is_said():
    data = DATA.assign(twice=2 * DATA.x, area=DATA.village**2.0)
    data.loc[:4, "w"], data.loc[5:6, "size"], data.loc[7:9, "village"] = np.nan, 0, [97, 96, 95]
    formula = "y ~ x + twice + w + log(size) | village"
    with collect(quiet=True) as said:
        design = design_of(formula, data)
    assert_same(design, infer(design, data.y), peer(formula, data))
    words = "5 rows (at 0, 1", "'log(size)' is not a finite", "3 rows (at 7, 8, 9). Each", "'twice'"
    assert all(word in one and one.warns for word, one in zip(words, said, strict=True))
    assert "7, 8" not in said[2].without_units
    with pytest.warns(sk.SurrokitWarning, match="'area'"):
        assert design_of("y ~ area + x | village", DATA.assign(area=data.area)).terms == ("x",)


def test_the_answer_ignores_order_units_names_and_the_kind_of_table(tmp_path):
    formula = "y ~ x + arm | village + year"
    usual = infer(design_of(formula), DATA.y)
    other = DATA.sample(frac=1, random_state=0).assign(x=lambda d: 1e-9 * d.x + 1e-6)
    other = other.rename(columns={"x": "rain (mm)", "year": "survey.year", "y": "the y"})
    other.to_parquet(tmp_path / "a.parquet")
    renamed = "`the y` ~ `rain (mm)` + arm | village + survey.year"
    for data in (other, pl.from_pandas(other), tmp_path / "a.parquet"):
        record = infer(design_of(renamed, data, "the y"), 1e6 + 1e3 * other["the y"])
        np.testing.assert_allclose(record.values, usual.values * [1e12, 1e3, 1e3], rtol=1e-7)
        np.testing.assert_allclose(record.std_errors, usual.std_errors * [1e12, 1e3, 1e3], 1e-7)


def test_a_cubic_in_the_calendar_year_is_not_mistaken_for_collinear():
    assert len(design_of("y ~ year + I(year**2) + I(year**3) | village").terms) == 3


def test_a_regressor_is_fitted_again_on_other_rows_with_the_same_terms():
    formula, some = "y ~ x * w + i(arm, ref='cash') + center(z) | district", DATA.index < 300
    whole = design_of(formula, remote="x", values=DATA.z2.to_numpy())
    part = design_of(formula, remote="x", rows=some, values=DATA.x.to_numpy(), like=whole)
    assert_same(whole, infer(whole, whole.outcome), peer(formula, DATA.assign(x=DATA.z2)))
    assert_same(part, infer(part, part.outcome), peer(formula, DATA[some]))
    np.testing.assert_allclose(
        design_of("y ~ center(z)", rows=some, like=design_of("y ~ center(z)")).regressors[:, 1],
        (DATA.z - DATA.z.mean())[some],
    )
    with pytest.raises(sk.DataError, match=r"labelled rows, 'arm::food'"):
        design_of(formula, remote="x", rows=(DATA.arm != "food").to_numpy(), like=whole)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (3, "must be text"),
        ("y x", "must contain '~'"),
        ("y ~ x +", "cannot be used"),
        ("y ~ (x", "cannot be used"),
        ("y ~ nonsense(x)", "nonsense"),
        ("y ~ vilage", "Did you mean 'village'"),
        ("y ~ x | vilage", "Did you mean 'village'"),
        ("y ~ i(arm, ref='none')", "cannot be used"),
        ("y ~ sw(x, w)", "stands for several"),
        ("y + w ~ x", "stands for several"),
        ("x ~ w", "either as its outcome or"),
        ("y ~ x + y:w", "either as its outcome or"),
        ("x ~ w | y", "either as its outcome or"),
        ("log(y) ~ x", "only 'y' itself"),
        ("arm ~ y", "one column of numbers"),
        ("y ~ 1 | village", "nothing to estimate"),
        ("y ~ district | village", "'district' cannot be told"),
        ("y ~ w | village | x ~ district", "'district' cannot be told"),
        ("y ~ 1 | arm ~ z", "one term|nothing to estimate"),
        ("y ~ x | z", "Nothing is left"),
        ("y ~ C(z)", "600 parameters"),
    ],
)
def test_a_bad_formula_is_explained(formula, message):
    with pytest.raises(sk.DataError, match=message):
        design_of(formula)


def test_a_code_for_missing_is_refused_and_the_table_is_unchanged():
    data = DATA.assign(w=DATA.w.mask(DATA.index < 9, -999))
    before = data.copy()
    with pytest.raises(sk.DataError, match="-999"):
        design_of("y ~ w", data)
    design_of("y ~ x | district^late", data)
    pd.testing.assert_frame_equal(data, before)


def test_means_by_group_and_totals():
    size = DATA["size"].to_numpy()
    design = mean_design(Table(DATA), weights=size, by="arm")
    record = infer(design, DATA.y, DATA.village)
    theirs = peer("y ~ 0 + arm", cluster="village", weights="size")
    assert design.terms == ("mean[arm=cash]", "mean[arm=control]", "mean[arm=food]")
    np.testing.assert_allclose([record.values, record.std_errors], [theirs.coef(), theirs.se()])
    total = infer(mean_design(Table(DATA), weights=size, total=True), DATA.y)
    assert total.values == pytest.approx(size @ DATA.y)
    assert total.std_errors == pytest.approx(size.sum() * peer("y ~ 1", weights="size").se().values)


def test_a_term_that_rests_on_one_cluster_has_no_bound():
    data = DATA.assign(one=DATA.village == 0, three=DATA.village.isin([1, 2, 3]))
    record = infer(design_of("y ~ one + three + x", data), data.y, data.village)
    assert record.unbounded.tolist() == [False, True, False, False]
    assert (record.total_errors > record.std_errors).tolist() == [False, False, True, False]
    assert [one.code for one in record.cautions] == ["few-clusters"]


def test_one_instruments_set_is_anderson_and_rubins():
    data = DATA.assign(x=DATA.x - 0.8 * DATA.z)
    design = design_of("y ~ w | x ~ z", data)
    record = infer(design, data.y)
    for end in np.array(record.interval(0.95))[:, design.terms.index("x")]:
        test = peer("left ~ w + z", data.assign(left=data.y - end * data.x))
        assert test.pvalue()["z"] == pytest.approx(0.05, abs=1e-8)
    f = design.first_stage_f(Clustered(design.rows))
    assert f == pytest.approx(peer("x ~ w + z", data).tstat()["z"] ** 2)


@pytest.mark.slow
@pytest.mark.parametrize(("count", "strength"), [(1, 0), (1, 2), (8, 0), (8, 2)])
def test_weak_instruments_still_cover(count, strength):
    """`strength` is the first stage's F less one. Usual intervals cover from 10% to 85% here."""
    names = [f"z{j}" for j in range(count)]
    formula, hits = read_formula(f"y ~ 1 | x ~ {' + '.join(names)}", "y"), []
    for seed in range(100):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame(rng.standard_normal((300, count)), columns=names)
        u, v = rng.standard_normal((2, 300))
        data["x"] = 2 + data.sum(axis=1) * np.sqrt(strength / 300) + 0.95 * u + 0.3 * v
        low, high = infer(regression_design(Table(data), formula), 1 + data.x + u).interval(0.95)
        hits.append((low <= 1) & (high >= 1))
    assert (np.mean(hits, axis=0) >= 0.88).all()
