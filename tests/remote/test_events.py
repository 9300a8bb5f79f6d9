"""The event study as weights, on an outcome that is observed."""

import numpy as np
import pandas as pd
import pytest

import surrokit as sk
from surrokit.core.inference.dependence import Clustered
from surrokit.core.inputs.table import Table
from surrokit.core.runtime.cautions import collect
from surrokit.remote.events import event_design


def make_panel(units=60):
    rng = np.random.default_rng(0)
    unit, year = np.indices((units, 6)).reshape(2, -1)
    start = rng.choice([2002, 2003, 2005, np.nan], units)[unit]
    data = pd.DataFrame({"unit": unit, "year": 2000 + year, "start": start})
    y = rng.standard_normal(len(unit)) + unit + (data.year >= start) * np.nan_to_num(start - 2000)
    return data.assign(y=y, size=rng.uniform(1, 3, units)[unit])


PANEL = make_panel()


def fit(data=PANEL, names=("unit", "year", "start"), y="y", **options):
    design = event_design(Table(data), *names, **options)
    found = design.fit(data[y].to_numpy()[design.rows])
    errors = Clustered(design.clusters[0], corrected=True).std_errors(found.rows)
    return pd.DataFrame({"estimate": found.point, "std_error": errors}, design.terms)


def plain(wide, start, size, controls):
    """Each cohort's effect in each year, averaged by the time since adoption."""
    sums, sizes = np.zeros((2, 11))
    for g in (2, 3, 5):
        for t in set(range(6)) - {g - 1}:
            change = wide[:, t] - wide[:, g - 1]
            later = (start > 2000 + max(t, g)) & (controls == "not_yet")
            groups = [
                rows & ~np.isnan(change) for rows in (start == 2000 + g, np.isnan(start) | later)
            ]
            treated, control = (np.average(change[rows], weights=size[rows]) for rows in groups)
            sums[t - g + 5] += size[groups[0]].sum() * (treated - control)
            sizes[t - g + 5] += size[groups[0]].sum()
    effects = sums[sizes > 0] / sizes[sizes > 0]
    return np.r_[effects[-4:].mean(), effects]


@pytest.mark.parametrize("controls", ["never", "not_yet"])
def test_an_unbalanced_weighted_panel_matches_a_plain_version_and_its_derivatives(controls):
    data = PANEL.sample(frac=0.9, random_state=0)
    with collect(quiet=True):
        ours = fit(data, controls=controls, weights=data["size"].to_numpy())
    wide = data.pivot(index="unit", columns="year", values="y").to_numpy()
    start, size = PANEL[::6][["start", "size"]].to_numpy().T
    point = plain(wide, start, size, controls)
    moved = [plain(wide, start, size * (1 + 1e-6 * one), controls) for one in np.eye(60)]
    np.testing.assert_allclose(ours.estimate, point, atol=1e-10)
    np.testing.assert_allclose(ours.std_error, np.linalg.norm(moved - point, axis=0) * 1e6, 1e-4)


def test_the_minimum_wage_study_gives_callaway_and_santannas_numbers(real_data):
    table = fit(sk.datasets.minimum_wage(), ("countyreal", "year", "first.treat"), "lemp")
    assert list(table.index) == ["att", *(f"att[{e}]" for e in (-4, -3, -2, 0, 1, 2, 3))]
    published = [-0.077240, -0.019932, -0.050957, -0.137259, -0.100811]
    np.testing.assert_allclose(table.estimate.iloc[[0, 4, 5, 6, 7]], published, atol=5e-7)


def date(years, day):
    return pd.to_datetime(years.map(lambda year: f"{year:.0f}-{day}", na_action="ignore"))


@pytest.mark.parametrize(
    "change",
    [
        {"start": PANEL.start.fillna(0)},
        {"start": PANEL.start.fillna(np.inf)},
        {"start": PANEL.start.fillna(9999).astype(int)},
        {"start": PANEL.start.astype("Int64")},
        {"start": PANEL.start - 0.5},
        {"start": date(PANEL.start, "06-15")},
        {"year": date(PANEL.year, "01-01")},
        {"year": date(PANEL.year, "07-20")},
        {"year": date(PANEL.year, "01-01"), "start": date(PANEL.start, "06-15")},
        {"year": date(PANEL.year, "07-20").astype(str), "start": date(PANEL.start, "03-01")},
        {"year": date(PANEL.year, "01-01").dt.to_period("Y")},
        {"year": PANEL.year - 2002, "start": PANEL.start - 2002},
        {"year": PANEL.year.astype(str), "unit": PANEL.unit.map("farm {}".format)},
    ],
)
def test_times_may_be_written_in_any_way(change):
    pd.testing.assert_frame_equal(fit(PANEL.assign(**change)[::-1]), fit())


def test_a_window_keeps_its_times_and_averages_those():
    whole, part = fit(), fit(window=(-2, 1))
    pd.testing.assert_frame_equal(part[1:], whole.loc[["att[-2]", "att[0]", "att[1]"]])
    assert part.estimate["att"] == pytest.approx(part.estimate[2:].mean())


def test_units_and_rows_without_a_comparison_are_named():
    with collect(quiet=True) as said:
        table = fit(PANEL.assign(start=PANEL.start.fillna(1990)))
    assert table.index[-1] == "att[2]"
    words = "treated from the first period", "not yet treated", "without a comparison"
    assert all(word in one for word, one in zip(words, said, strict=True))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (PANEL.assign(start=1 * (PANEL.year >= PANEL.start)), {}, "changes over time"),
        (PANEL.assign(start=PANEL.start.where(PANEL.year > 2001)), {}, "changes over time"),
        (PANEL.assign(start=np.nan), {}, "No unit is seen"),
        (PANEL.assign(start=2003), {}, "No unit is seen"),
        (PANEL.assign(start=1990), {}, "Nothing is left"),
        (PANEL.assign(start="soon"), {}, "must hold dates"),
        (
            PANEL.assign(year=PANEL.year - 2000, start=PANEL.start.fillna(2000) - 2000),
            {},
            "holds 0",
        ),
        (PANEL.dropna(), {"controls": "never"}, "controls='not_yet'"),
        (pd.concat([PANEL, PANEL[:1]]), {}, "duplicated"),
        (PANEL, {"controls": "all"}, "one of"),
        (PANEL, {"window": 3}, "window must"),
    ],
)
def test_a_bad_panel_is_explained(data, options, message):
    with pytest.raises(sk.DataError, match=message):
        fit(data, **options)


@pytest.mark.slow
def test_the_simulators_truth_is_its_outcomes_effect():
    trial = sk.datasets.staggered_panel(40_000)
    table = fit(trial.data.assign(y=trial.outcomes.burned), ("farm", "year", "ban_year"))
    assert (abs(table.estimate - pd.Series(trial.truth)) < 4 * table.std_error).all()
