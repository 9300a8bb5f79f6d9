"""An interval without an end is called unbounded, whichever end that is."""

import re

import numpy as np
import pandas as pd
import pytest

import surrokit as sk
from surrokit.charts import dynamic, rendering, style
from surrokit.charts.intervals import Options
from surrokit.core.inference.estimate import Estimate
from tests.helpers import estimate

TIDY = pd.DataFrame(
    {
        "estimate": 2.0,
        "std_error": [0.123, 0.123, 0.123, 0.5],
        "conf_low": [-np.inf, 1.5, -np.inf, 1],
        "conf_high": [np.inf, np.inf, 2.5, 3],
        "p_value": [np.nan, 0.01, 0.2, 0.04],
    },
    pd.Index(["both", "above", "below", "neither"], name="term"),
)


@pytest.fixture
def result(monkeypatch):
    monkeypatch.setattr(Estimate, "tidy", lambda self, level=0.95: TIDY)
    return estimate(TIDY.index, TIDY["estimate"], np.eye(4))


def test_tables(result):
    assert sk.table(result, sizes=False).iloc[1::2, 0].tolist() == ["(unbounded)"] * 3 + ["(0.50)"]
    intervals = ["(unbounded)", "[1.50, unbounded)", "(unbounded, 2.50]", "[1.00, 3.00]"]
    assert sk.table(result, show="interval", sizes=False).iloc[1::2, 0].tolist() == intervals
    for format in ("markdown", "latex"):
        for show in ("std_error", "interval"):
            text = sk.table(result, format, show=show)
            assert text.count("unbounded") == 3 and not re.search(r"\binf|0\.12", text)


def test_the_report_and_its_chart(result, tmp_path):
    chart, table = sk.report(result, tmp_path / "r.html").read_text("utf-8").split("<table")
    assert chart.count(">unbounded</text>") == 3
    assert np.reshape(re.findall("<td>(.*)</td>", table), (4, 5)).tolist() == [
        ["2.00", "", "unbounded", "unbounded", ""],
        ["2.00", "", "1.50", "unbounded", "0.010"],
        ["2.00", "", "unbounded", "2.50", "0.200"],
        ["2.00", "0.50", "1.00", "3.00", "0.040"],
    ]


def test_a_curve_marks_where_its_band_has_no_end():
    points = dynamic.curve_rows(TIDY.assign(period=range(4), treatment="t"), "period", "ours")
    chart = dynamic.curves(points, {"ours": style.OURS}, ("Title", "", "x", "y"), Options())
    svg = rendering.svg(chart.chart().to_dict())
    assert "is unbounded" in svg and svg.count('stroke-dasharray="2,4"') == 3
