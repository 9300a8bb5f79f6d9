"""What results print: each statistic with its bar, and each interval with its term."""

import re
from math import inf

import pytest

import surrokit as sk
from surrokit.core.inference.display import wrap_paragraph
from surrokit.core.inference.estimate import in_brief
from tests.helpers import estimate


def proxy(experiments, units):
    tests = sk.datasets.ab_tests(experiments, units=units).experiments
    with sk.monitor(warning=lambda _: None):
        return sk.proxy_metric(tests, outcome="outcome", surrogates=["s1", "s2"])


def test_the_strength_of_experiments_is_read_against_the_bar_that_decides_it():
    seen = set()
    for experiments in (6, 12, 60, 1000):
        for units in (10**3, 10**4, 10**5, 10**6):
            fit = proxy(experiments, units)
            found = re.search(r"F = ([\d,.]+), (\w+) the ([\d,.]+) needed", fit.strength.conclusion)
            f, bar = (float(found[i].replace(",", "")) for i in (1, 3))
            strong = "weak-experiments" not in fit.codes
            assert f == pytest.approx(1 + fit.strength.tidy()["estimate"].iloc[0], 0.005, 0.005)
            assert (f >= bar) == (found[2] == "above") == strong
            seen.add((strong, bar < 10))
    assert len(seen) == 4


def test_a_remote_fit_gives_its_first_stage_and_names_the_robust_sets_term():
    trial = sk.datasets.remote_trial(300, 300)
    with sk.monitor(ignore="samples-differ"):  # this sample is among its 1% of false alarms
        fit = sk.remote_effect(trial.data, treatment="treatment", outcome="outcome", rsv=trial.rsv)
    row = fit.relevance.tidy().iloc[0]
    f = re.search(r"F = ([\d.]+), above the usual bar of 10", fit.relevance.conclusion)[1]
    assert float(f) == pytest.approx((row.estimate / row.std_error) ** 2, 0.005)
    assert "for mean_control: " in str(fit.robust_interval(term="mean_control"))
    assert "for s2: " in str(proxy(60, 10**6).robust_interval(term="s2"))


@pytest.mark.parametrize(
    ("pieces", "words"),
    [
        (((0.07927, 0.2557),), "0.079 to 0.256"),
        (((-inf, -1.5), (2.25, inf)), "at most -1.50, or at least 2.25 (unbounded)"),
        (((-inf, inf),), "the whole line (unbounded)"),
        ((), "empty"),
    ],
)
def test_a_confidence_set_in_words(pieces, words):
    assert (
        str(sk.ConfidenceSet(pieces, 0.9, "ate")) == f"90% robust confidence set for ate: {words}"
    )


def test_a_sentence_has_the_decimals_of_its_table_unless_they_hide_the_interval():
    rough, sharp, sharper = (estimate("a", 1.49021, error**2) for error in (0.16, 0.0046, 0.0002))
    assert in_brief(sharp, "a", rough) == "1.49 (1.48 to 1.50)"
    assert in_brief(sharper, "a", rough) == "1.49021 (1.48982 to 1.49060)"


def test_no_line_ends_inside_a_statistic():
    assert all("p < 0.001" in wrap_paragraph("x" * width + " p < 0.001") for width in range(85, 97))
