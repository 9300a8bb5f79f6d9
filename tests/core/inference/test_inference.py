import numpy as np
import pytest
from scipy import stats

import surrokit as sk
from surrokit.core.inference.dependence import Clustered, Serial
from surrokit.core.inference.influence import FoldRegression, Sampling, Statistic, mean_of_rows
from surrokit.core.inference.record import Inference
from surrokit.core.inference.robust import RobustSet, below_zero
from surrokit.core.matrices import independent_columns, inverse
from tests.helpers import estimate, unbounded


def test_a_difference_in_means_is_welchs_test():
    rng = np.random.default_rng(0)
    arm, unit = np.arange(40) < 9, np.arange(40)
    y = rng.normal(0, np.where(arm, 3, 1))
    design = np.column_stack([np.ones(40), arm])
    gap = FoldRegression(
        design, y[:, None], unit >= 0, Sampling(unit, 0 * unit), arm * 1
    ).coefficient(1)
    record = Inference.from_rows(gap, Clustered(unit, corrected=True, groups=[arm, ~arm]))
    expected = stats.ttest_ind(y[arm], y[~arm], equal_var=False)
    found = np.ravel([*record.interval(0.95), record.p_values])
    np.testing.assert_allclose(found, [*expected.confidence_interval(), expected.pvalue])


def test_a_clustered_mean_is_the_t_test_of_the_clusters_means():
    y, cluster = np.random.default_rng(0).normal(size=(60, 1)), np.arange(60) // 5
    record = Inference.from_rows(mean_of_rows(y), Clustered(cluster))
    expected = stats.ttest_1samp(y.reshape(12, 5).mean(axis=1), 0).confidence_interval()
    np.testing.assert_allclose(np.ravel(record.interval(0.95)), expected)


def test_serial_dependence_covers_the_mean_of_a_moving_average():
    shocks = np.random.default_rng(0).normal(size=(403, 1000))
    mean = mean_of_rows(sum(shocks[lag : 400 + lag] for lag in range(4)))
    serial, independent = (
        (Inference.from_rows(mean, dependence).p_values > 0.05).sum()
        for dependence in (Serial(), Clustered(np.arange(400)))
    )
    assert stats.binomtest(serial, 1000, 0.95).pvalue > 0.001 and independent < 750


def test_joint_bands_are_sidaks_for_independent_terms_and_plain_for_identical_ones():
    sidak = stats.norm.ppf((1 + 0.95 ** (1 / 5)) / 2)
    np.testing.assert_allclose(
        estimate("abcde", [0] * 5, np.eye(5)).joint_bands().conf_high, sidak, rtol=0.015
    )
    same = estimate("abcde", [0] * 5, np.ones((5, 5))).joint_bands(terms=["b", "c"])
    assert same.index.tolist() == ["b", "c"]
    np.testing.assert_allclose(same.conf_high, 1.96, rtol=0.015)


def test_a_contrast_is_unbounded_only_if_it_uses_an_unbounded_term():
    result = estimate("abc", [1, 2, 3], np.diag([1, 3, np.nan]), findings=[unbounded(0, 0, 1)])
    row = result.contrast({"a": 1, "b": -1, "c": 0}, "gap").tidy().loc["gap"]
    assert (row.estimate, row.std_error) == (-1, 2)
    assert result.contrast({"a": 1, "c": 1}).tidy().conf_high.item() == np.inf


@pytest.mark.parametrize(
    "call",
    [
        lambda e: e.tidy(95),
        lambda e: e.tidy("0.9"),
        lambda e: e.contrast({"z": 1}),
        lambda e: e.contrast({"a": np.nan}),
        lambda e: e.contrast([1, -1]),
        lambda e: e.joint_bands(terms="z"),
    ],
)
def test_bad_arguments(call):
    with pytest.raises(sk.DataError):
        call(estimate("ab", [1, 2], np.eye(2)))


@pytest.mark.parametrize(("values", "pieces"), [((1, 5), 1), ((5, 1), 2), ((0.5, 0.5), 1)])
def test_fiellers_set_is_the_values_that_a_t_test_keeps(values, pieces):
    vcov = np.array([[1, 0.3], [0.3, 1]])
    found = sk.ConfidenceSet(
        RobustSet.of_ratio("", "", np.array(values), vcov).pieces(0, 1.96), 0.95
    )
    assert len(found.intervals) == pieces and found.bounded == (values[1] > 1.96)
    for x in np.linspace(-30, 30, 241):
        t = (values[0] - x * values[1]) / np.sqrt(np.array([1, -x]) @ vcov @ [1, -x])
        assert (x in found) == (abs(t) <= 1.96)


def test_degenerate_quadratics():
    assert below_zero(0, 1, 4) == ((2, np.inf),)
    assert below_zero(1, 0, 1) == below_zero(0, 0, 1) == ()


def test_arithmetic_follows_the_delta_method():
    a, b = (
        Statistic(np.array([[2.0]]), np.array([[1.0], [0]])),
        Statistic(np.array([[4.0]]), np.array([[0], [1.0]])),
    )
    np.testing.assert_allclose((a * b).rows.ravel(), [4, 2])
    np.testing.assert_allclose((a / b).rows.ravel(), [1 / 4, -2 / 16])


def test_singular_matrices_give_nan_and_spare_the_others():
    found = inverse(
        np.array([[[2e-9, 0], [1, 4]], [[1, 2], [2, 4]], [[0, 0], [1, 1]], [[np.nan, 0], [0, 1]]])
    )
    np.testing.assert_allclose(found[0], [[5e8, 0], [-1.25e8, 0.25]])
    assert np.isnan(found[1:]).all()
    x = np.random.default_rng(0).random((20, 2))
    kept = independent_columns(np.column_stack([x[:, 0], np.ones(20), 3 * x[:, 0] + 1, x[:, 1]]))
    assert kept.tolist() == [True, False, False, True]
