import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import surrokit as sk
from surrokit.core.inputs.table import Table, finite_matrix
from surrokit.core.runtime.errors import column_names


@pytest.mark.parametrize(
    "column",
    [
        [1.0, 0.0, np.nan],
        [True, False, None],
        pd.array([True, False, None], "boolean"),
        pd.array([1, 0, None], "Int8"),
        pd.array([1, 0, None], "int64[pyarrow]"),
        pd.arrays.ArrowExtensionArray(pa.array([1.0, 0.0, float("nan")])),
        pd.Categorical(["yes", "no", None], categories=["yes", "no", "unused"]),
        pd.Categorical([1, 0, None]),
        [" Yes", "NO ", ""],
        ["TRUE", "false", "  "],
        ["1", 0, None],
    ],
)
def test_binary_columns_come_in_many_forms(column):
    values = Table(pd.DataFrame({"d": column})).binary("d", "treatment", needed=False)
    np.testing.assert_array_equal(values, [1, 0, np.nan])


@pytest.mark.parametrize("dtype", [pl.String, pl.Categorical, pl.Enum(["yes", "no"])])
def test_polars_text_with_nulls(dtype):
    frame = pl.DataFrame({"d": pl.Series(["yes", "no", None], dtype=dtype)})
    np.testing.assert_array_equal(Table(frame).binary("d", "treatment", False), [1, 0, np.nan])


@pytest.mark.parametrize(
    "labels", [["A", "B"], [1, 2], [-1, 1], ["treated", "control"], ["T", "C"]]
)
def test_two_other_labels_are_never_guessed(labels):
    with pytest.raises(sk.DataError, match="does not guess"):
        Table(pd.DataFrame({"d": labels})).binary("d", "treatment")


def test_three_values_are_listed():
    with pytest.raises(sk.DataError, match=r"'d' \(treatment\) must have two values.*0, 1, 2"):
        Table(pd.DataFrame({"d": [0, 1, 2]})).binary("d", "treatment")


def test_a_mistyped_name_gets_a_suggestion():
    with pytest.raises(sk.DataError, match="Did you mean 'income'"):
        Table(pd.DataFrame({"income": [1]})).numbers("Incme", "outcome")


def test_a_name_that_stands_twice_is_refused():
    with pytest.raises(sk.DataError, match="Several columns are named 'a'"):
        Table(pd.DataFrame([[1, 2]], columns=["a", "a"])).numbers("a", "outcome")
    with pytest.raises(sk.DataError, match="'a' twice"):
        column_names(["a", "b", "a"], "covariates")


def test_messages_point_at_the_users_index():
    with pytest.raises(sk.DataError, match=r"1 row \(at 'second'\)"):
        Table(pd.DataFrame({"x": [1, np.nan]}, ["first", "second"])).numbers("x", "covariates")


def test_large_identifiers_stay_distinct_beside_nulls():
    codes, _ = Table(pl.DataFrame({"id": [2**60, 2**60 + 1, None]})).labels("id", "cluster", False)
    assert codes.tolist() == [0, 1, -1]


def test_a_frame_in_another_order_is_ambiguous():
    table = Table(pd.DataFrame({"x": [1, 2, 3]}))
    with pytest.raises(sk.DataError, match="another order"):
        finite_matrix(pd.Series([1.0, 2, 3], [2, 0, 1]), "rsv", table)
