import pytest

import surrokit as sk
from benchmarks.stress import worlds
from tests.dynamic.common import (
    DATA,
    PANEL,
    REACTING,
    fit,
    ignore_cautions,
    reacting,
    within_errors,
)
from tests.helpers import assert_same


def test_a_final_outcome_may_be_on_the_last_row_or_repeated_on_all():
    last = fit(DATA.assign(outcome=DATA["outcome"].where(DATA["period"] == 3)))
    repeated = fit(DATA.assign(outcome=DATA.groupby("unit")["outcome"].transform("last")))
    assert_same(last, repeated)
    assert within_errors(last, list(PANEL.truth.values())) and "measured once" in repeated.notes[0]
    with pytest.raises(sk.DataError, match="in every period"):
        last.by_outcome()


def test_incomplete_units_can_be_left_out_or_cut_into_windows():
    gapped = DATA.drop(index=[4, 9])
    with pytest.warns(sk.SurrokitWarning, match=r"Left out .* 2 units \(1, 3\)"):
        assert_same(fit(gapped, drop_incomplete=True), fit(DATA[~DATA["unit"].isin([1, 3])]))
    assert_same(fit(window=3), fit())
    with pytest.warns(sk.SurrokitWarning, match="1,197 windows of 2 periods, leaving out 2 rows"):
        windows = fit(gapped, window=2, lags=0)
    # Each run of periods without a gap may as well be a unit of its own.
    runs = gapped.assign(run=(gapped.groupby("unit")["period"].diff() != 1).cumsum())
    with sk.monitor(ignore=["windows"]):
        assert_same(windows, fit(runs, unit="run", cluster="unit", window=2, lags=0))


def test_a_panel_that_starts_midstream_is_allowed_for_and_mended_by_baseline_periods():
    late = reacting().query("time >= 4")
    with pytest.warns(sk.SurrokitWarning, match="baseline_periods=lags"):
        plain = sk.dynamic_effects(late, **REACTING)
    first, errors = plain.tidy().iloc[0], plain.tidy()["std_error"]
    assert first.conf_low < 0.512 < first.conf_high
    assert ((plain.tidy()["conf_high"] - plain.tidy()["estimate"]) < 2 * errors)[1:].all()
    assert not within_errors(plain, [0.512, 0.64, 0.8, 1])
    mended = sk.dynamic_effects(late, **REACTING, baseline_periods=1)
    assert mended.periods == (5, 6, 7) and not mended.notes
    assert within_errors(mended, [0.64, 0.8, 1])
    windows = sk.dynamic_effects(reacting(1000, 7), **REACTING, baseline_periods=1, window=3)
    assert within_errors(windows, [0.64, 0.8, 1])
    with pytest.raises(sk.DataError, match="leaves none"):
        sk.dynamic_effects(late, **REACTING, baseline_periods=4)


def test_a_total_needs_the_outcome_in_every_period():
    frame = reacting(100, 3).assign(y=lambda f: f["y"].where(f["time"] == 2))
    with pytest.raises(sk.DataError, match="target='final'"):
        sk.dynamic_effects(frame, **REACTING, target="total")


def test_a_final_outcome_copied_to_every_row_is_noticed_despite_a_slip():
    frame = reacting(500, 3)
    copied = frame.assign(y=frame.groupby("unit")["y"].transform("last"))
    clean = sk.dynamic_effects(copied, **REACTING)
    copied.loc[0, "y"] += 1
    slipped = sk.dynamic_effects(copied, **REACTING)
    assert slipped.tidy().equals(clean.tidy()) and "differs only within" in slipped.notes[0]
    copied.loc[:9, "y"] += 1
    with pytest.raises(sk.DataError, match="outcome_is='once'"):
        sk.dynamic_effects(copied, **REACTING)
    last = copied.assign(y=copied["y"].where(copied["time"] == copied["time"].max()))
    told = sk.dynamic_effects(copied, **REACTING, outcome_is="once")
    assert_same(told, sk.dynamic_effects(last, **REACTING))


@ignore_cautions
def test_windows_overlap_and_each_has_its_history():
    data = reacting(500, 8)
    for window, truth in ((1, [1]), (3, [0.64, 0.8, 1])):
        found = sk.dynamic_effects(data, **REACTING, window=window)
        assert found.sample.startswith(f"{500 * (8 - window):,} windows")
        assert within_errors(found, truth)
        assert_same(found, sk.dynamic_effects(data, **REACTING, window=window, baseline_periods=1))


@pytest.mark.slow
@ignore_cautions
def test_clusters_do_not_pass_for_an_unseen_past():
    fits = [worlds.dynamic(seed, clusters=30)["last period"][0] for seed in range(40)]
    assert sum("unseen-past" in found.codes for found in fits) <= 2
