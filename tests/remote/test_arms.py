"""Named arms, a baseline, subgroups, known chances and places, in the three designs."""

import numpy as np
import pandas as pd
import pytest

import surrokit as sk
from tests.helpers import assert_same
from tests.remote.common import ate

EFFECTS = {"none": 0, "cash": 0.1, "food": 0.25}


def world(seed=0, n=3000, labels=1000):
    """Three arms, whose effects are twice as large in the south; and labels from elsewhere."""
    rng, inside = np.random.default_rng(seed), np.arange(n + labels) < n
    arm, region = rng.choice([*EFFECTS], n + labels), rng.choice(["north", "south"], n + labels)
    start = rng.normal(size=n + labels)
    lift = pd.Series(arm).map(EFFECTS) * (1 + (region == "south")) * inside
    y = 1.0 * (rng.random(n + labels) < 0.05 + 0.4 * (start > 0) + lift)
    data = pd.DataFrame({"arm": arm, "region": region, "start": start}).where(
        np.tile(inside, (3, 1)).T
    )
    h, noise = rng.normal(y, 0.4), rng.normal(size=len(y))
    return data.assign(true=y, y=y.where(~inside), h=h, noise=noise, block=np.arange(len(y)) % 7)


DATA = world()
TRIAL = DATA[DATA.arm.notna()]


def fit(data=DATA, **options):
    roles = {"treatment": "arm", "outcome": "y", "control": "none"}
    signal = {} if "rsv" in options else {"representation": "h"}
    return sk.remote_effect(data, **roles | signal | options)


def numbers(result, terms):
    return result.tidy().loc[terms, ["estimate", "std_error"]].to_numpy()


def test_each_arm_is_compared_as_in_a_trial_of_two():
    result = fit()
    means = "mean_treated[cash]", "mean_treated[food]", "mean_control"
    assert result.terms == (*result.effects, *means) and result.effects == (
        "ate[cash]",
        "ate[food]",
    )
    for arm, other in (("cash", "food"), ("food", "cash")):
        alone = fit(DATA[DATA.arm != other])
        np.testing.assert_allclose(numbers(result, [f"ate[{arm}]"]), numbers(alone, ["ate"]))
    between = result.contrast({"ate[food]": 1, "ate[cash]": -1})
    direct = fit(DATA[DATA.arm != "none"], control="cash")
    np.testing.assert_allclose(numbers(between, ["contrast"]), numbers(direct, ["ate"]))


def test_two_named_arms_are_as_zero_and_one():
    two = DATA[DATA.arm != "food"]
    named = fit(two.replace({"none": "Control"}), control=None, rsv=["h", "noise"])
    coded = fit(
        two.assign(arm=two.arm.map({"none": 0, "cash": 1})), control=None, rsv=["h", "noise"]
    )
    assert_same(named, coded)
    assert "against 'Control'" in named.title


def test_a_perfect_signal_gives_each_subgroups_difference_in_means():
    result = fit(representation="true", by="region")
    cells = TRIAL.groupby(["region", "arm"])["true"]
    mean, sem = cells.mean()["south"], cells.sem()["south"]
    expected = mean["food"] - mean["none"], np.hypot(sem["food"], sem["none"])
    np.testing.assert_allclose(numbers(result, "ate[food, region=south]"), expected)
    np.testing.assert_allclose(
        numbers(result, [*fit().terms]), numbers(fit(representation="true"), [*fit().terms])
    )


def test_the_subgroup_test_sees_a_difference_and_invents_none():
    test = fit(by="region").subgroup_test()
    assert test.p_value < 0.01 and "differs" in test.conclusion
    assert abs(ate(test, "difference[food, region=south less region=north]").estimate - 0.25) < 0.12
    assert fit(by="block").subgroup_test().p_value > 0.05
    with pytest.raises(sk.DataError, match="by="):
        fit().subgroup_test()


def test_subgroups_that_are_strata_too_have_one_term_each():
    data = DATA.assign(half=DATA.index % 2)
    result = fit(data, strata="half", by="half")
    assert_same(result, fit(data, strata="half"), 1e-3)
    assert len(result.subgroup_test().terms) == 2


def test_a_subgroup_whose_labels_show_another_response_is_widened():
    data = world(n=9000).iloc[:9000]
    faint = data.h - 0.5 * data.true * (data.region == "south")
    data = data.assign(h=faint, y=data.true.where(data.index % 12 == 0))
    with pytest.warns(sk.SurrokitWarning) as caught:
        row = ate(fit(data, by="region"), "ate[food, region=south]")
    assert any("pass the column as strata" in str(one.message) for one in caught)
    assert row.conf_low < 0.5 < row.conf_high


def test_a_baseline_of_one_column_is_lins_regression_and_never_enters_h():
    result = fit(representation="true", baseline="start")
    lines = {name: np.polyfit(g.start, g.true, 1) for name, g in TRIAL.groupby("arm")}
    expected = np.polyval(lines["food"] - lines["none"], TRIAL.start.mean())
    assert ate(result, "ate[food]").estimate == pytest.approx(expected)
    plain, adjusted = (fit(rsv=["h", "noise"], baseline=b) for b in (None, ["start", "block"]))
    pd.testing.assert_series_equal(plain.units.representation, adjusted.units.representation)
    assert ate(adjusted, "ate[food]").std_error < 0.98 * ate(plain, "ate[food]").std_error


def test_gaps_in_a_baseline_are_filled_with_a_word():
    result = fit(DATA.assign(start=DATA.start.mask(DATA.index < 9)), baseline="start")
    assert "baseline (gaps filled in 9 units)" in result.sample


@pytest.mark.filterwarnings("ignore::surrokit.SurrokitWarning")
def test_a_baseline_halves_the_error_for_real_villages(real_data):
    visits = sk.datasets.lsms_wealth().sort_values("year").groupby("village")
    first, last = (one[visits.size() > 1] for one in (visits.first(), visits.last()))
    rng = np.random.default_rng(0)
    data = last.assign(paid=rng.integers(2, size=len(last)))[["paid", "msnl_concat"]]
    data["y"] = last.wealthpooled.where(rng.random(len(last)) < 0.3)
    before = first[["wealthpooled", "msnl_concat"]]
    roles = {"treatment": "paid", "outcome": "y", "rsv": "msnl_concat"}
    plain, adjusted = (ate(sk.remote_effect(data, **roles, baseline=b)) for b in (None, before))
    assert adjusted.std_error < plain.std_error / 2 and adjusted.conf_low < 0 < adjusted.conf_high


def test_the_order_of_rows_and_the_units_of_a_baseline_change_nothing():
    options = {"rsv": ["h", "noise"], "baseline": ["start", "block"], "by": "region"}
    other = DATA.assign(start=5 + 1000 * DATA.start).sample(frac=1, random_state=0)
    assert_same(fit(other, **options), fit(**options))


def test_blocks_compare_several_arms_within_them():
    result = fit(representation="true", blocks="block")
    means = TRIAL.pivot_table("true", "block", "arm")
    expected = np.average(means.food - means.none, weights=TRIAL.groupby("block").size())
    assert ate(result, "ate[food]").estimate == pytest.approx(expected)
    plain = ate(fit(representation="true"), "ate[food]")
    assert ate(result, "ate[food]").std_error == pytest.approx(plain.std_error, 0.02)


def test_labels_drawn_by_map_class_need_their_chances():
    data = world(n=9000).iloc[:9000]
    chance = np.where(data.h > 0.5, 0.4, 0.05)
    data = data.assign(
        chance=chance, y=data.true.where(np.random.default_rng(1).random(9000) < chance)
    )
    with pytest.raises(sk.DataError, match="give as surveyed the column"):
        fit(data, surveyed="random")
    result = fit(data, surveyed="chance", by="region", baseline="start")
    for one in (result, result.prediction_powered, result.benchmark):
        row = ate(one, "ate[food]")
        assert abs(row.estimate - 0.375) < 3 * row.std_error
    known = data.dropna(subset="y")
    slope = np.polyfit(known.y, known.h, 1, w=known.chance**-0.5)[0]
    assert result.relevance.tidy().estimate.item() == pytest.approx(slope)
    with pytest.raises(sk.DataError, match="missing or 0"):
        fit(data.assign(chance=data.chance.mask(data.index == 0)), surveyed="chance")


def test_a_subgroup_without_surveyed_units_keeps_its_remote_estimate():
    data = DATA.assign(y=DATA.y.fillna(DATA.true[DATA.index % 10 < 3]), few=DATA.index % 10 == 9)
    data["h"] -= (data.h - data.true).groupby(data.arm, dropna=False).transform("mean")  # no luck
    pooled, remote = (fit(data, by="few", surveyed=s) for s in ("random", None))
    assert ate(pooled, "ate[food]").std_error < ate(remote, "ate[food]").std_error
    term = "ate[food, few=True]"
    np.testing.assert_allclose(numbers(pooled, term), numbers(remote, term), 0.01)


def test_direct_effects_give_each_arm_its_own_link():
    data = TRIAL.assign(y=TRIAL.true.where(TRIAL.index % 2 == 0))
    shown = data.assign(h=data.h * np.where(data.arm == "cash", 2, 1) + (data.arm == "food"))
    fits = [fit(one, direct_effects=True) for one in (data, shown)]
    np.testing.assert_allclose(*(numbers(one, [*one.terms]) for one in fits))


def test_a_direct_effect_of_the_second_arm_alone_is_noticed():
    shown = DATA.assign(noise=DATA.noise + DATA.true + (DATA.arm == "food"))
    with pytest.warns(sk.SurrokitWarning):
        result = fit(shown, rsv=["h", "noise"])
    assert "signal-misleads" in result.codes


def test_an_instrument_takes_the_same_options():
    took = DATA.arm.map({"none": 0, "cash": 1, "food": 1}) * (DATA.index % 3 > 0)
    roles = {"instrument": "arm", "treatment": "took", "outcome": "y", "representation": "h"}
    options = {"control": "none", "by": "region", "baseline": "start"}
    value = sk.remote_late(DATA.assign(took=took), **roles, **options).tidy().estimate
    part = "[food, region=south]"
    itt = ate(fit(**options), f"ate{part}").estimate
    assert value[f"late{part}"] * value[f"take_up{part}"] == pytest.approx(itt)


def test_two_periods_when_nobody_had_the_outcome_at_the_start():
    roles = {"treatment": "arm", "control": "none", "by": "region", "outcome": ("y0", "y")}
    with pytest.warns(sk.SurrokitWarning, match="earlier signal was not used"):
        result = sk.remote_did(DATA.assign(y0=0 * DATA.y), **roles, representation=("noise", "h"))
    expected = numbers(fit(by="region"), ["ate[food]", "ate[cash, region=north]"])
    np.testing.assert_allclose(numbers(result, ["att[food]", "att[cash, region=north]"]), expected)
    assert "mean_control[period=after]" in result.terms


def on_a_map(regional):
    rng = np.random.default_rng(0)
    east, north = 5 * rng.random((2, 3000))
    square = (2 * east).astype(int) * 10 + (2 * north).astype(int)
    d = rng.integers(2, size=100)[square] if regional else rng.integers(2, size=3000)
    y = 1.0 * (rng.random(3000) < rng.uniform(0.1, 0.9, 100)[square])
    data = pd.DataFrame({"longitude": east, "latitude": north, "arm": d, "h": rng.normal(y, 0.4)})
    return data.assign(y=np.where(rng.random(3000) < 0.2, y, np.nan))


def test_neighbours_that_share_their_treatment_get_spatial_errors(tmp_path):
    data = on_a_map(regional=True)
    found, plain = (fit(data, control=None, rsv="h", cluster=c) for c in (None, False))
    assert "spatial" in found.codes and ate(found).std_error > 1.5 * ate(plain).std_error
    assert_same(found, fit(data, control=None, rsv="h", cluster=sk.Nearby()))
    sk.save(found, tmp_path / "fit.surrokit", units=True)
    loaded = sk.load(tmp_path / "fit.surrokit")
    assert_same(loaded.common_practice, found.common_practice)
    for result in (found, loaded):
        with pytest.raises(sk.DataError, match="spatial errors"):
            result.bootstrap()
    data = on_a_map(regional=False)
    assert_same(*(fit(data, control=None, cluster=c) for c in (sk.Nearby(), False)))


def test_the_means_allow_for_the_scatter_between_regions():
    country = np.where(DATA.arm.isna(), DATA.index % 10, 10)
    data = DATA.assign(
        country=country, h=DATA.h + np.random.default_rng(0).normal(0, 0.1, 11)[country]
    )
    result = fit(data)
    table = result.tidy()
    reach = (table.conf_high - table.estimate) / table.std_error
    assert "other-regions" in result.allowances
    assert reach["mean_control"] > 5 and reach["ate[food]"] < 2


@pytest.mark.slow
@pytest.mark.parametrize("units", [False, True])
def test_it_is_saved_drawn_and_reported(units, tmp_path):
    data = DATA.assign(y=DATA.y.fillna(DATA.true[DATA.index % 5 == 0]))
    result = fit(data, rsv=["h", "noise"], by="region", baseline="start")
    sk.save(result, tmp_path / "fit.surrokit", units=units)
    loaded = sk.load(tmp_path / "fit.surrokit")
    for ask in ("subgroup_test", "specification_test", "stability", "survey_test", "sensitivity"):
        assert_same(getattr(loaded, ask)(), getattr(result, ask)())
    sk.report(loaded, tmp_path / "report.html")
    assert "between the subgroups" in (tmp_path / "report.html").read_text()
    if units:
        drawn = loaded.bootstrap(300).tidy().std_error
        np.testing.assert_allclose(drawn, result.tidy().std_error, 0.15)


@pytest.mark.parametrize(
    ("changes", "options", "said"),
    [
        ({}, {"control": None}, "arms 'cash', 'food'.*as control"),
        ({}, {"control": "nil"}, "none is the control 'nil'"),
        ({}, {"treatment": "start"}, "For a dose"),
        ({"arm": DATA.arm.mask(DATA.index < 40, "Cash")}, {}, "two ways"),
        ({}, {"by": "start"}, "Cut a continuous column"),
        ({}, {"by": "arm"}, "0 units in the"),
        ({"region": DATA.region.mask(DATA.index == 3)}, {"by": "region"}, r"\(by\) is missing"),
        ({}, {"baseline": "strat"}, "baseline.*Did you mean"),
        ({}, {"baseline": ["start", "h"]}, "holds a column of the signal"),
        ({}, {"baseline": "true"}, "after the treatment"),
        ({}, {"blocks": "block", "block_weights": "fixed_effects"}, "several arms"),
    ],
)
def test_bad_input(changes, options, said):
    with pytest.raises(sk.DataError, match=said):
        fit(DATA.assign(**changes), **options)
