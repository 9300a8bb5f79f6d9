import numpy as np
import pytest

from surrokit.core.inference.assumptions import diagnostic
from surrokit.core.inference.display import format_column, format_table
from tests import helpers


def estimate(values, errors, title="Title", terms="abcd", **options):
    vcov = np.diag(np.square(errors))
    return helpers.estimate(terms[: len(values)], values, vcov, title=title, **options)


def test_a_table_has_one_number_of_decimals_and_no_tiny_p_value():
    result = estimate(
        [0.25, -0.00001, 12.3456, 1],
        [0.0117, 0.2, 0.05, 1],
        findings=[helpers.unbounded(0, 0, 0, 1)],
    )
    assert format_table(result.tidy()).to_numpy().tolist() == [
        ["0.250", "0.012", "0.227", "0.273", "<0.001"],
        ["0.000", "0.200", "-0.392", "0.392", "1.000"],
        ["12.346", "0.050", "12.248", "12.444", "<0.001"],
        ["1.000", "", "unbounded", "unbounded", ""],
    ]
    assert "<0.001" in repr(result) and "&lt;0.001" in result._repr_html_()
    assert "e-" not in repr(result)


@pytest.mark.parametrize(
    ("values", "errors", "expected"),
    [
        ([52_000, 0.00031], [900, 0.00002], ["52,000", "0.000310"]),
        ([0.5, 3e-9], [0.1, 1e-9], ["0.50", "3e-09"]),
        ([0.5, 0.12345], [np.nan, np.nan], ["0.500", "0.123"]),
        ([0.5, 0.01234, np.nan], None, ["0.500", "0.012", ""]),
        ([2.3e-6, 0.05737], [3e-6, 0.031], ["0.0000023", "0.057"]),
        ([1.41, 0.00869], [np.nan, np.nan], ["1.41", "0.01"]),
        ([], [], []),
    ],
)
def test_no_number_loses_its_digits_to_another_in_other_units(values, errors, expected):
    assert format_column(values, errors) == expected


def test_a_diagnostic_explains_our_names_and_leaves_the_users_alone():
    terms = ["difference[extremes]", "relevance"]
    ours = diagnostic(estimate([1], [1], "Specification test", terms), 0.3, "")._repr_html_()
    assert "extreme predictions" in ours and terms[0] in ours
    theirs = diagnostic(estimate([1, 1], [1, 1], "Robust test", terms), 0.3, "")._repr_html_()
    assert "signal" not in theirs
