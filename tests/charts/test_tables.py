import numpy as np
import pytest

import surrokit as sk
from surrokit.core.inference.estimate import new_estimate


def made(terms, values, errors, notes=()):
    return new_estimate(
        terms, np.array(values), np.diag(errors) ** 2, np.inf, "Title", "9 units", notes
    )


RESULTS = {
    "A & <b>": made(["x_1", "50% | $y$"], [1.23456, -20.5], [0.1, 3.0], ["Mind #1."]),
    "B": made(["x_1"], [-0.5], [0.021]),
}


def test_a_frame_lines_terms_up_and_rounds_by_the_standard_error():
    frame = sk.table(RESULTS)
    assert frame.to_numpy().T.tolist() == [
        ["1.23", "(0.10)", "-20.5", "(3.0)"],
        ["-0.500", "(0.021)", "", ""],
    ]
    assert "Mind #1." in frame.attrs["notes"][1]
    assert sk.table(RESULTS, show="interval", digits=1, terms="x_1").iloc[1, 0] == "[1.0, 1.4]"


def test_names_stay_text():
    markdown, latex = sk.table(RESULTS, "markdown"), sk.table(RESULTS, "latex")
    assert "A &amp; &lt;b&gt;" in markdown and r"| 50% \| \$y\$ | -20.5 |" in markdown
    assert r"50\% \textbar{} \$y\$ & $-$20.5 &" in latex and r"x\_1" in latex and r"\#1" in latex


def test_an_unbounded_interval_shows_no_standard_error():
    trial = sk.datasets.remote_trial()
    noise = np.random.default_rng(0).normal(size=trial.rsv.shape)
    with pytest.warns(sk.SurrokitWarning):
        weak = sk.remote_effect(trial.data, treatment="treatment", outcome="outcome", rsv=noise)
    assert sk.table(weak).iloc[1, 0] == "(unbounded)"


@pytest.mark.parametrize(
    ("given", "options"),
    [([], {}), ([1], {}), (RESULTS, {"terms": "z"}), (RESULTS, {"format": "html"})],
)
def test_bad_input(given, options):
    with pytest.raises(sk.DataError):
        sk.table(given, **options)
