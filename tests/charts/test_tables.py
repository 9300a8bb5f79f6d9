import numpy as np
import pandas as pd
import pytest

import surrokit as sk
from surrokit.core.inference.record import Allowance
from surrokit.core.runtime.cautions import Caution
from tests.estimators import ESTIMATORS
from tests.helpers import estimate


def made(terms, values, errors, notes=()):
    return estimate(terms, values, np.diag(errors) ** 2, findings=[Caution(None, n) for n in notes])


RESULTS = {
    "A & <b>": made(["x_1", "50% | $y$"], [1.23456, -20.5], [0.1, 3.0], ["Mind #1."]),
    "B": made(["x_1"], [-0.5], [0.021]),
}


def test_a_frame_lines_terms_up_and_rounds_by_the_standard_error():
    frame = sk.table(RESULTS)
    assert frame.to_numpy().T.tolist() == [
        ["1.23", "(0.10)", "-20.5", "(3.0)", "9"],
        ["-0.500", "(0.021)", "", "", "9"],
    ]
    assert "Mind #1." in frame.attrs["notes"][1]
    assert sk.table(RESULTS, show="interval", digits=1, terms="x_1").iloc[1, 0] == "[1.0, 1.4]"


@pytest.fixture(scope="module")
def farms():
    trial = sk.datasets.remote_trial(600, 600, clusters=60, surveyed=0.3)
    data = trial.data.rename(columns={"treatment": "paid", "outcome": "burned"})
    roles = {"treatment": "paid", "outcome": "burned", "cluster": "cluster"}
    data["7 blocks"] = 1 + data.index % 2
    return data, sk.remote_effect(data, **roles, rsv=trial.rsv, sample_weight="7 blocks")


def counts(result):
    cells = sk.table(result).xs("count", level=1)["(1)"]
    return {label: int(text.replace(",", "")) for label, text in cells.items()}


def test_a_remote_table_ends_with_its_units_and_clusters(farms):
    data, result = farms
    assert counts(result) == {
        "Units in the experiment": data["paid"].count(),
        "Labelled units": data["burned"].count(),
        "Clusters": data["cluster"].nunique(),
    }
    surveyed = data.dropna(subset=["paid", "burned"])
    assert counts(result.benchmark) == {
        "Units in the experiment": len(surveyed),
        "Clusters": surveyed["cluster"].nunique(),
    }
    assert "\\midrule\nUnits in the experiment & 600" in sk.table(
        result, "latex", comparisons=False
    )
    assert len(sk.table(result, sizes=False, comparisons=False)) == 2 * len(result.terms)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("dynamic_effects", {"Units": 300, "Periods": 3}),
        ("series_effects", {"Dates": 599}),
        ("surrogate_index", {"Units in the experiment": 300, "Units in the history": 300}),
        ("proxy_metric", {"Treated arms": 150, "Experiments": 50}),
        ("bridge", {"Units": 6000, "Cells": 200, "Experiments": 50}),
    ],
)
def test_every_method_has_its_sample_sizes(name, expected):
    assert counts(ESTIMATORS[name].fit(ESTIMATORS[name].data())) == expected


def test_rows_are_in_the_users_words_unless_the_columns_differ(farms):
    result = farms[1]
    assert "| Effect of paid on burned |" in sk.table(result, "markdown")
    assert "| Average treatment effect |" in sk.table([result, result.benchmark], "markdown")
    assert "Effect of paid on burned" in result._repr_html_()


def test_the_report_says_where_it_went(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    sk.report(RESULTS["B"], "r.html")
    assert str(tmp_path / "r.html") in "".join(capsys.readouterr())


def test_names_stay_text():
    markdown, latex = sk.table(RESULTS, "markdown"), sk.table(RESULTS, "latex")
    assert "A &amp; &lt;b&gt;" in markdown and r"| 50% \| \$y\$ | -20.5 |" in markdown
    assert r"50\% {\textbar} \$y\$ & $-$20.5 &" in latex and r"x\_1" in latex and r"\#1" in latex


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


def test_a_remote_outcome_stands_above_common_practice_and_the_labels_alone(farms):
    result = farms[1]
    cells = sk.table(result, digits=4)["(1)"]
    others = {"Common practice": result.common_practice, "Labels alone": result.benchmark}
    for label, other in others.items():
        row = other.tidy().loc["ate"]
        assert list(cells[f"{label}: ate"]) == [f"{row.estimate:.4f}", f"({row.std_error:.4f})"]
    stage = result.relevance.tidy().iloc[0]
    f = (stage.estimate / stage.std_error) ** 2
    assert cells["First-stage F of the signal", "statistic"] == f"{f:,.1f}"
    assert "| Common practice |" in sk.table(result, "markdown")
    assert "Labels alone &" not in sk.table([result, result.benchmark], "latex")
    assert "Labels alone: mean_control" in sk.table(result, terms="mean_control").index


def test_an_instrument_has_its_own_first_stage():
    late = ESTIMATORS["remote_late"]
    stages = sk.table(late.fit(late.data())).xs("statistic", level=1)
    assert list(stages.index) == [f"First-stage F of the {w}" for w in ("signal", "instrument")]


@pytest.mark.slow
def test_maketables_sets_our_intervals_and_p_values_beside_pyfixests(farms):
    maketables, pyfixest = map(pytest.importorskip, ("maketables", "pyfixest"))
    data, result = farms
    theirs = pyfixest.feols("burned ~ paid", data.dropna())
    findings = [Allowance.of("a", "a bias", [3, 0]), Allowance.without_bound("b", "b", [0, 1])]
    wide = estimate(["paid", "lost"], [1.0, 2.0], np.eye(2) / 100, findings=findings)
    shown = maketables.ETable([theirs, result, wide]).df
    ate, paid = result.tidy().loc["ate"], wide.tidy().loc["paid"]
    assert shown.loc["coef", "ate"].iloc[1].startswith(f"{ate.estimate:.3f}")
    assert shown.loc["stats", "Observations"].iloc[1] == "600"
    # Ten standard errors from zero, but the allowance leaves no star.
    assert shown.loc["coef", "paid"].iloc[2].split() == ["1.000", "(0.100)"]
    assert shown.loc["coef", "lost"].iloc[2].split() == ["2.000", "(inf)"]
    assert shown.loc["stats", "95 percent interval of paid"].iloc[2].startswith("[-")
    ends = maketables.ETable([theirs, wide], coef_fmt="ci95l:.4f ci95u:.4f").df
    assert ends.loc["coef", "paid"].iloc[1] == f"{paid.conf_low:.4f} {paid.conf_high:.4f}"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dynamic_effects", "surrogate_index", "proxy_metric"])
def test_maketables_reads_every_method(name):
    result = ESTIMATORS[name].fit(ESTIMATORS[name].data())
    shown = pytest.importorskip("maketables").ETable([result]).df
    assert len(shown.loc["coef"]) == len(result.terms)


@pytest.mark.slow
def test_a_regression_on_a_remote_outcome_has_all_its_rows():
    maketables, rng = pytest.importorskip("maketables"), np.random.default_rng(0)
    z, noise, blur, error = rng.normal(size=(4, 900))
    data = pd.DataFrame({"z": z, "dose": z + noise, "site": np.arange(900) % 9})
    y = data["dose"] + error
    data = data.assign(signal=y + blur, y=y.where(data.index < 300))
    fit = sk.remote_outcome(data, outcome="y", rsv="signal", surveyed="random")
    result = fit.regress("y ~ 1 | site | dose ~ z")
    cells = sk.table(result)["(1)"]
    assert {"Common practice: dose", "Labels alone: dose"} < set(cells.index.get_level_values(0))
    assert cells["First-stage F of the instrument"].item() == f"{result.first_stage_f:,.1f}"
    assert cells["Units"].item() == "900" and cells["Labelled units"].item() == "300"
    shown = maketables.ETable([result]).df
    assert shown.columns[0][0] == "y" and list(shown.loc["fe"].index) == ["site"]
