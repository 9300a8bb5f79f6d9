import numpy as np
from scipy import stats

from benchmarks.calibration.replicate import replicate
from surrokit.core.inference.estimate import make_estimate
from surrokit.core.inference.record import Allowance, Inference


def assert_same(first, second, tolerance=1e-8):
    assert first.terms == second.terms
    np.testing.assert_allclose(
        first.tidy().iloc[:, :5], second.tidy().iloc[:, :5], rtol=tolerance, atol=tolerance
    )


def rate_is_plausible(row, expected):
    """False only if `expected` would give so extreme a count less than once in 1,000 times."""
    return stats.binomtest(round(row.rate * row.runs), int(row.runs), expected).pvalue > 0.001


def assert_calibrated(case, runs):
    """A quick version of a benchmark's case. Labels in asterisks are the methods that must fail."""
    summary = replicate(case, runs)
    for label, row in summary.iterrows():
        if label.startswith("*"):
            assert row.rate < 0.8, (label, row)
            continue
        assert rate_is_plausible(row, 0.95), (label, row)
        if not np.isnan(row.bias):
            assert abs(row.bias) < 3.5 * row.sd / np.sqrt(row.runs), (label, row)
            assert abs(np.log(row.std_error / row.sd)) < 3.5 / np.sqrt(2 * row.runs), (label, row)
    return summary


def estimate(terms, values, vcov, degrees=np.inf, findings=(), title="Title"):
    record = Inference.of(values, np.array(vcov, float), degrees).add(findings)
    return make_estimate(terms, record, title, "9 units")


def unbounded(*flags):
    return Allowance.without_bound("weak", "a weak signal", flags)
