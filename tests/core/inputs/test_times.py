"""Periods come in the order of time, or are refused."""

import pandas as pd
import pytest

import surrokit as sk
from surrokit.core.inputs.table import Table
from surrokit.panels.timeline import read_timeline


def periods(data):
    return read_timeline(Table(data), "unit", "t").periods


def sources(names, folder):
    frame = pd.DataFrame({"unit": 1, "t": pd.Categorical(names, ordered=True)})
    frame.to_stata(folder / "t.dta", write_index=False)
    return frame, folder / "t.dta"


@pytest.mark.parametrize(
    "names",
    [
        ["baseline", "midline", "endline"],
        ["before", "after"],
        ["pre", "post"],
        ["wave 1", "wave 2", "wave 10"],
        ["Jan", "Feb", "Mar"],
        ["Feb", "Mar", "Apr"],
        ["Q4 2020", "Q1 2021", "Q2 2021"],
        ["first", "second", "third", "fourth"],
        ["t-2", "t-1", "t0"],
        ["FY98", "FY99", "FY00"],
        ["Dec-23", "Jan-24", "Feb-24"],
    ],
)
def test_the_alphabet_is_not_time(names, tmp_path):
    for data in sources(names, tmp_path):
        with pytest.raises(sk.DataError, match=r"'t' \(time\).*order"):
            periods(data)
        with sk.real_values({"t": sorted(names)}):
            assert periods(data) == sorted(names)
    assert periods(pd.DataFrame({"unit": 1, "t": pd.Categorical(names, names, True)})) == names


@pytest.mark.parametrize(
    "names",
    [
        ["baseline", "endline"],
        ["baseline", "month 3", "month 6"],
        ["baseline", "follow-up 1", "follow-up 2"],
        ["wave1", "wave2", "wave3"],
        ["2020q4", "2021q1"],
        ["A", "B", "C"],
        ["Dec", "Jan"],
        ["Dec-23", "Jan-24"],
    ],
)
def test_names_may_be_in_both_orders_at_once(names, tmp_path):
    frame, path = sources(names, tmp_path)
    assert periods(frame) == names
    assert periods(path) == (names if len(names) > 2 else [0, 1])


@pytest.mark.parametrize(
    "names",
    [["harvest", "sowing", "weeding"], ["fall", "spring"], ["Q1 21", "Q4 20"], ["dry", "wet"]],
)
def test_names_that_leave_their_order_open_are_asked_about(names, tmp_path):
    frame, path = sources(names, tmp_path)
    for data in (frame, path) if len(names) > 2 else (frame,):
        with pytest.raises(sk.DataError, match=r"alphabetical.*real_values"):
            periods(data)
        with sk.real_values({"t": names}):
            assert periods(data) == names


def written(times, folder):
    pd.DataFrame({"unit": 1, "t": times}).to_csv(folder / "t.csv", index=False)
    return pd.DataFrame({"unit": 1, "t": times}), folder / "t.csv"


@pytest.mark.parametrize(("mark", "month"), [("-", 11), ("/", 11), (".", 11), ("-", 1)])
def test_a_year_that_may_come_first_is_asked_about(mark, month, tmp_path):
    days = pd.date_range(f"2021-{month}-01", periods=4, freq="MS")
    for data in written(days.strftime(f"%y{mark}%m{mark}%d"), tmp_path):
        with pytest.raises(sk.DataError, match="yearfirst"):
            periods(data)
    assert sk.read_table(data, yearfirst=True)["t"].tolist() == days.tolist()


@pytest.mark.parametrize(
    ("start", "step", "style"),
    [
        ("2023-11-30", "ME", "%d-%m-%y"),
        ("2023-12-20", "W", "%d/%m/%y"),
        ("1999-10-01", "MS", "%y-%m-%d"),
        ("1965-12-31", "10YE", "%m/%d/%y"),
        ("1965-12-31", "10YE", "%d %b %y"),
    ],
)
def test_two_digit_years_that_can_be_read_one_way_are(start, step, style, tmp_path):
    days = pd.date_range(start, periods=5, freq=step)
    frame, path = written(days.strftime(style), tmp_path)
    assert periods(path) == days.tolist()
    assert periods(frame) == frame["t"].tolist()


def test_bare_years_of_two_digits_do_not_turn_the_century():
    for years in ([96, 98, 0, 2], [99, 1]):
        with pytest.raises(sk.DataError, match="four digits"):
            periods(pd.DataFrame({"unit": 1, "t": years}))
    for days in ([0, 7, 14, 90], [0, 96]):
        with sk.monitor(ignore="uneven-times"):
            assert periods(pd.DataFrame({"unit": 1, "t": days})) == days
