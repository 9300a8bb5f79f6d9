from html.parser import HTMLParser

import numpy as np
import pytest
import vl_convert

import surrokit as sk

ODD = "a.b[0] \"q\" 'x' \\ <img src=x> $y$"


class Page(HTMLParser):
    def __init__(self, markup):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(markup)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


def drawn(chart):
    return Page(vl_convert.vegalite_to_svg(chart.to_dict())).text


@pytest.fixture(scope="module")
def result():
    trial = sk.datasets.remote_trial(surveyed=0.4, confounder="discrete")
    data = trial.data.rename(columns={"outcome": ODD}).assign(
        s=trial.data["covariate"].map({-1: "<i>", 0: "a.b", 1: "'"})
    )
    return sk.remote_effect(data, treatment="treatment", outcome=ODD, rsv=trial.rsv, strata="s")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "shown"),
    [
        ("effect", "Common practice"),
        ("strata", "(s=<i>)"),
        ("relevance", "strong enough"),
        ("specification", "extreme predictions"),
        ("stability", f"{ODD}=1"),
        ("predictions", "Predicted outcome"),
        ("representation", "Representation H"),
        ("estimates", f"Mean {ODD}, with treatment"),
    ],
)
def test_each_chart_is_valid_and_draws_its_labels_as_text(result, kind, shown):
    assert shown in drawn(sk.plot(result, kind))


def test_the_chart_holds_the_results_numbers(result):
    spec = sk.plot(result, level=0.8, truth=0.2).to_dict()
    rows = next(rows for rows in spec["datasets"].values() if "conf_low" in rows[0])
    expected = [
        r.tidy(0.8).at["ate", "conf_low"]
        for r in (result, result.common_practice, result.benchmark)
    ]
    assert [row["conf_low"] for row in rows] == expected


def test_a_notebook_gets_a_picture_that_needs_no_network(result):
    shown, _ = sk.plot(result).properties(padding=9)._repr_mimebundle_()
    assert set(shown) == {"image/png", "text/plain"}


@pytest.mark.slow
def test_the_report_has_every_check_and_keeps_names_as_text(result, tmp_path):
    page = Page(sk.report(result, tmp_path / "r.html").read_text(encoding="utf-8"))
    assert not page.tags & {"img", "i", "script"}
    assert all(text in page.text for text in ("Check 1", "Check 2", "Check 3", ODD, "(s=<i>)"))


@pytest.mark.slow
def test_an_unbounded_result_is_drawn_as_such(tmp_path):
    trial = sk.datasets.remote_trial(200, 200)
    with pytest.warns(sk.SurrokitWarning):
        lost = sk.remote_effect(
            trial.data, treatment="treatment", outcome="outcome", rsv=np.ones(400)
        )
    assert "unbounded" in drawn(sk.plot(lost))
    assert "the whole line" in sk.report(lost, tmp_path / "r.html").read_text(encoding="utf-8")


def test_bad_input(result, tmp_path):
    with pytest.raises(sk.DataError, match="kind must be one of 'effect'"):
        sk.plot(result, "pie")
    with pytest.raises(sk.DataError, match="got a DataFrame"):
        sk.plot(result.tidy())
    with pytest.raises(sk.DataError, match="is missing"):
        sk.report(result.relevance, tmp_path / "absent" / "r.html")
