"""Codes and second spellings are refused in every role, and ordinary columns are not."""

import pickle

import numpy as np
import pandas as pd
import pytest

import surrokit as sk
from surrokit.core.inputs.table import Table, finite_matrix
from tests.estimators import ESTIMATORS
from tests.helpers import assert_same

DRAWS = {
    "binary": lambda rng, n: rng.integers(2, size=n),
    "rating": lambda rng, n: rng.integers(1, 6, n),
    "age": lambda rng, n: rng.integers(18, 66, n),
    "normal": lambda rng, n: rng.normal(size=n).astype("f4"),
    "income": lambda rng, n: rng.lognormal(10, 1, n).round(),
    "profit": lambda rng, n: (30 * rng.standard_t(3, n)).round(),
    "pareto": lambda rng, n: rng.pareto(1.2, n).round(),
    "count": lambda rng, n: rng.poisson(3, n),
    "top-coded": lambda rng, n: rng.lognormal(5, 1.5, n).round().clip(0, 999),
    "bottom-coded": lambda rng, n: rng.normal(0, 6000, n).round().clip(-9999),
    "price": lambda rng, n: rng.choice([0, 9, 19, 99], n),
    "dose": lambda rng, n: rng.choice([0, 1, 3, 9], n),
    "messages": lambda rng, n: rng.choice([0, 1, 7], n),
    "sessions": lambda rng, n: np.resize([0, 1, 2, 8], n),
    "cut": lambda rng, n: rng.choice([-8, 0, 8, 16], n, p=[0.1, 0.3, 0.3, 0.3]),
    "capped": lambda rng, n: rng.lognormal(4, 3, n).round(2).clip(0, 999),
    "percentile": lambda rng, n: rng.integers(100, size=n),
    "year": lambda rng, n: rng.integers(1960, 2000, n),
    "change": lambda rng, n: rng.integers(-1, 2, n),
}


def read(values):
    return Table(pd.DataFrame({"x": values})).numbers("x", "covariates")


@pytest.mark.parametrize("kind", DRAWS)
def test_ordinary_columns_pass(kind):
    rng = np.random.default_rng(0)
    for rows in [30, 300, 3000] * 20:
        values = DRAWS[kind](rng, rows)
        np.testing.assert_array_equal(read(values), values)


@pytest.mark.parametrize(
    ("kind", "codes"),
    [
        ("binary", [-99]),
        ("binary", [99]),
        ("binary", [9]),
        ("rating", [99]),
        ("rating", [-9, -8]),
        ("rating", [97, 98, 99]),
        ("age", [99]),
        ("normal", [-9]),
        ("normal", [-9999]),
        ("normal", [-999.9]),
        ("normal", [-999, 999]),
        ("income", [-99]),
        ("income", [99999999]),
        ("profit", [-9999]),
    ],
)
def test_a_code_is_named_and_can_be_declared_real(kind, codes):
    values = DRAWS[kind](np.random.default_rng(0), 1000)
    values[:30] = np.resize(codes, 30)
    with pytest.raises(sk.DataError, match=rf"'x' \(covariates\), {str(codes)[1:-1]} looks like"):
        read(values)
    for name in ("x", "covariates"):
        with sk.real_values({name: codes}):
            np.testing.assert_array_equal(read(values), values)
    with sk.real_values({"z": codes, "x": 5}), pytest.raises(sk.DataError):
        read(values)


def test_one_row_of_a_code_is_found_beyond_a_wide_column():
    values = np.r_[-99, 5 * DRAWS["normal"](np.random.default_rng(0), 3000)]
    with pytest.raises(sk.DataError, match="-99 looks like"):
        read(values)


ROLES = {
    "dynamic_effects, total": ["treatment_1", "outcome", "x1", "size", "period"],
    "series_effects": ["treatment", "outcome", "x2"],
    "surrogate_index": ["s1", "old_1", "new_1", "outcome"],
    "proxy_metric": ["s1", "cell", "experiment"],
    "bridge": ["outcome", "s2", "cell", "experiment"],
    "remote_effect, sieve": ["outcome", "r3", "cluster"],
    "remote_effect, covariates": ["covariate"],
    "remote_did": ["q1", "before"],
}


LABELS = {"cell", "experiment", "cluster"}


@pytest.mark.parametrize("name", ROLES)
def test_every_estimator_refuses_a_code_in_every_role(name):
    data = ESTIMATORS[name].data()
    for column in ROLES[name]:
        for code in (-99, -9999) if column in LABELS else (-99, 99999):
            hit = data[column].notna() & (data.index % 23 == 5)
            with pytest.raises(sk.DataError, match=rf"'{column}'.* {code} looks like a code"):
                ESTIMATORS[name].fit(data.assign(**{column: data[column].mask(hit, code)}))


def test_real_values_in_an_array_outlast_the_block():
    trial = sk.datasets.remote_trial(300, 300)
    rsv = np.column_stack([trial.rsv, np.where(np.arange(600) % 9, np.arange(600) % 5, -9999)])
    roles = {"treatment": "treatment", "outcome": "outcome", "rsv": rsv}
    with pytest.raises(sk.DataError, match=r"of rsv, -9999 .*real_values\(\{'rsv': \[-9999\]"):
        sk.remote_effect(trial.data, **roles)
    with sk.monitor(warning=lambda _: None):
        with sk.real_values({"rsv": -9999}):
            result = sk.remote_effect(trial.data, **roles)
        assert_same(pickle.loads(pickle.dumps(result)).refit(), result)


def test_a_code_in_a_row_that_is_not_used_does_no_harm():
    values = np.r_[-99, np.arange(20.0)]
    table = Table(pd.DataFrame({"x": values}))
    np.testing.assert_array_equal(table.matrix("x", "rsv", values >= 0, gaps=True)[:, 0], values)
    np.testing.assert_array_equal(finite_matrix(values, "rsv", table, values >= 0)[:, 0], values)


def test_rows_keep_their_masks():
    rows = list(np.ma.masked_equal([[1, 0], [2, 3]], 0))
    found = finite_matrix(rows, "rsv", Table(pd.DataFrame({"x": [1, 2]})), gaps=True)
    np.testing.assert_array_equal(found, [[1, np.nan], [2, 3]])


def labels(values, role):
    return Table(pd.DataFrame({"x": values})).labels("x", role)[1]


@pytest.mark.parametrize("role", ["unit", "cluster", "arm", "cell"])
@pytest.mark.parametrize(
    "twins", [["north", "North"], ["a 1", "a 1 "], ["é", "e\u0301"], [1, "1"], ["2", "2.0"]]
)
def test_a_second_spelling_is_refused(role, twins):
    with pytest.raises(sk.DataError, match=r"'x'.*two ways"):
        labels([*twins, "south"], role)
    with sk.real_values({"x": twins}):
        assert len(labels([*twins, "south"], role)) == 3


@pytest.mark.parametrize("twin", ["low-dose", "Low_dose", "low dose.", "\uff4cow dose"])
def test_punctuation_makes_no_new_arm(twin):
    with pytest.raises(sk.DataError, match="two ways"):
        labels(["low dose", twin], "arm")
    assert len(labels(["t-1", "t1", "t 1", "1.5", "15"], "arm")) == 5


@pytest.mark.parametrize(
    ("role", "values", "suspects"),
    [
        ("strata", ["Aa", "aa", "b"], ["Aa", "aa"]),
        ("experiment", ["Cart", "cart", "b"], ["Cart", "cart"]),
        ("strata", [1, 2, -99], [-99]),
        ("experiment", [0, 1, 99], [99]),
        ("cluster", ["a", "b", "unknown"], ["unknown"]),
    ],
)
def test_a_label_that_may_well_be_meant_gets_one_warning(role, values, suspects):
    table = Table(pd.DataFrame({"x": values}))
    with pytest.warns(sk.SurrokitWarning, match=rf"'x'.*{suspects[0]}.*real_values") as said:
        assert table.labels("x", role)[1] == table.labels("x", role)[1] == sorted(values)
    assert [warning.message.code for warning in said] == ["suspect-label"]
    with sk.real_values({"x": suspects}):
        assert labels(values, role) == sorted(values)


@pytest.mark.parametrize(
    ("role", "values"),
    [
        ("arm", [0, 1, 99]),
        ("arm", ["CT", "TR", "NA"]),
        ("cell", [0, 1, -9]),
        ("blocks", [1, 2, -99]),
    ],
)
def test_rows_that_may_only_lack_a_label_are_no_randomised_group(role, values):
    with pytest.raises(sk.DataError, match=r"looks like a code.*real_values"):
        labels(values, role)
    with sk.real_values({"x": values[-1]}):
        assert labels(values, role) == sorted(values)


@pytest.mark.parametrize(
    "values", [["aXb9", "AxB9", "qrSt", "ZZk1"], ["EU", "NA", "APAC"], ["007", "7"], [97, 98, 99]]
)
def test_identifiers_that_only_look_suspect_pass(values):
    assert len(labels(values, "cluster")) == len(values)


def test_identifiers_that_floats_have_merged_are_refused():
    with pytest.raises(sk.DataError, match="as floats"):
        labels(2.0**60 + np.arange(2000), "cluster")
    assert len(labels(2.0**60 * np.arange(1, 9), "cluster")) == 8


PANEL = sk.datasets.dynamic_panel(200, 2, binary=True).data
DYNAMIC = {"unit": "unit", "time": "period", "treatments": "treatment", "outcome": "outcome"}


@pytest.mark.parametrize(("stray", "said"), [("Sham ", "two ways"), ("n/a", "looks like a code")])
def test_a_stray_label_is_no_level_of_a_treatment(stray, said):
    named = PANEL["treatment"].map({0: "sham", 1: "pill"}).mask(PANEL.index % 30 == 0, stray)
    with pytest.raises(sk.DataError, match=said):
        sk.dynamic_effects(PANEL.assign(treatment=named), **DYNAMIC)


def test_a_word_for_missing_is_never_taken_for_the_control():
    named = PANEL["treatment"].map({0: "sham", 1: "pill"}).mask(PANEL.index % 9 == 0, "missing")
    with pytest.raises(sk.DataError, match="'missing' looks like a code"):
        sk.dynamic_effects(PANEL.assign(treatment=named), **DYNAMIC)
    with pytest.warns(sk.SurrokitWarning, match="'missing' looks like a code"):
        found = sk.dynamic_effects(PANEL.assign(treatment=named), **DYNAMIC, control="sham")
    assert "treatment=pill[2]" in found.tidy().index


def test_a_second_spelling_of_a_control_variable_leaves_the_fit_standing():
    region = np.array(["north", "North", "south"])[PANEL["unit"] % 3]
    with pytest.warns(sk.SurrokitWarning, match="two ways") as said:
        found = sk.dynamic_effects(PANEL.assign(region=region), **DYNAMIC, covariates="region")
    apart = PANEL.assign(region=np.where(region == "North", "East", region))
    assert len(said) == 1
    assert_same(found, sk.dynamic_effects(apart, **DYNAMIC, covariates="region"))


def test_a_code_is_found_under_statas_label(tmp_path):
    names = {"treatment": {0: "sham", 1: "pill", -99: "Did not say"}}
    coded = PANEL.assign(treatment=PANEL["treatment"].mask(PANEL.index % 30 == 0, -99).astype(int))
    coded.to_stata(path := tmp_path / "t.dta", value_labels=names)
    for data in (path, sk.read_table(path)):
        with pytest.raises(sk.DataError, match=r"'Did not say', -99 .*missing=\[-99\]"):
            sk.dynamic_effects(data, **DYNAMIC)
    with sk.real_values({"treatment": -99}):
        assert Table(path).labels("treatment", "arm")[1] == ["Did not say", "sham", "pill"]


def test_a_policy_keeps_its_mask():
    with pytest.raises(sk.DataError, match="no value"):
        sk.dynamic_effects(PANEL, **DYNAMIC).policy_value(np.ma.masked_equal([1, 0], 0))


def test_the_control_may_be_named_like_a_code():
    log = pd.DataFrame({"e": 1, "a": [1, 2, 999] * 4, "y": np.arange(12.0)})
    tests = sk.Experiments.from_units(log, experiment="e", arm="a", control=999, metrics="y")
    assert tests.effects["y"].tolist() == [-2, -1]


def test_a_control_named_like_an_identifier_is_a_category():
    data = PANEL.assign(village_id=PANEL["unit"] % 9)
    found, told = (
        sk.dynamic_effects(frame, **DYNAMIC, covariates="village_id")
        for frame in (data, data.astype({"village_id": "category"}))
    )
    assert found.tidy().equals(told.tidy()) and "codes-as-groups" in found.codes
