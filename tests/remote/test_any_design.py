"""`sk.remote_outcome`: against references, a plain version, truths, real data and bad input."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.preprocessing import FunctionTransformer

import surrokit as sk

pytestmark = pytest.mark.filterwarnings("ignore::surrokit.SurrokitWarning")
SCORE = "Resnet-18 MS+NL concat"
NUMBERS = ["estimate", "std_error", "conf_low", "conf_high"]


def plots(n=1500, seed=0, binary=False, share=0.3, noise=0.7):
    g = np.random.default_rng(seed)
    data = pd.DataFrame({"z": g.normal(size=n), "w": g.normal(size=n), "size": g.uniform(1, 2, n)})
    data = data.assign(a=g.integers(40, size=n), b=g.integers(25, size=n))
    data["x"] = data["z"] + g.normal(size=n)
    truth = 0.5 * data["x"] + np.sin(data["a"]) + g.normal(size=n)
    data["truth"] = (g.random(n) < expit(truth)) * 1.0 if binary else truth
    data["y"] = data["truth"].where(g.random(n) < share)
    return data.assign(r=2 + 0.8 * data["truth"] + g.normal(0, noise, n))


def panel(units=1500, seed=0, follows=1.0, times=(1, 4), noise=0.3):
    """An effect of 0.5. The signal follows changes `follows` times as strongly as levels."""
    g = np.random.default_rng(seed)
    data = pd.DataFrame({"unit": np.arange(4 * units) // 4, "time": np.arange(4 * units) % 4 + 1})
    level, start = g.normal(0, 2, units).repeat(4), g.choice([3, 4, np.nan], units).repeat(4)
    change = 0.5 * (data["time"] >= start) + 0.2 * data["time"] + g.normal(0, 0.7, len(data))
    data = data.assign(start=start, on=1.0 * (data["time"] >= start), truth=level + change)
    data["r"] = level + follows * change + 0.3 * data["time"] + g.normal(0, noise, len(data))
    return data.assign(y=data["truth"].where(data["time"].isin(times) & (data["unit"] % 3 == 0)))


def seen(data, **options):
    return sk.remote_outcome(data, **{"outcome": "y", "rsv": "r"} | options)


def exact():
    return pytest.importorskip("pyfixest").MapDemeaner(fixef_tol=1e-12)


def covers(result, term, truth):
    low, high = result.tidy(0.99).loc[term, ["conf_low", "conf_high"]]
    return low <= truth <= high


@pytest.mark.slow
@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize(
    ("formula", "cluster", "weights"),
    [
        ("y ~ x * w", False, None),
        ("y ~ x | a + b", "a", "size"),
        ("y ~ x + w | a", ["a", "b"], None),
    ],
)
def test_a_perfect_signal_or_a_census_gives_pyfixests_numbers(formula, cluster, weights, binary):
    data = plots(binary=binary)
    vcov = {"CRV1": "+".join(np.atleast_1d(cluster))} if cluster else "hetero"
    full = data.assign(y=data["truth"])
    theirs = pytest.importorskip("pyfixest").feols(
        formula, full, vcov=vcov, weights=weights, demeaner=exact()
    )
    expected = np.column_stack([theirs.coef(), theirs.se(), theirs.confint()])
    perfect = data.assign(r=3 - 2 * data["truth"])
    for table, surveyed in ((full, None), (perfect, None), (perfect, "random")):
        ours = seen(table, cluster=cluster, surveyed=surveyed).regress(formula, weights=weights)
        # A map that was right for every label may be wrong elsewhere, so intervals are wider.
        shown = 2 if surveyed and binary else 4
        found = ours.tidy().loc[theirs.coef().index, NUMBERS[:shown]]
        np.testing.assert_allclose(found, expected[:, :shown], atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["y ~ w | a | x ~ z", "x ~ y + w | a"])
def test_so_do_instruments_and_the_remote_variable_as_a_regressor(formula):
    data = plots()
    full = data.assign(y=data["truth"])
    theirs = pytest.importorskip("pyfixest").feols(
        formula, full, vcov={"CRV1": "b"}, demeaner=exact()
    )
    for table in (full, data.assign(r=1 + data["truth"])):
        ours = seen(table, cluster="b", surveyed="random").regress(formula).tidy()
        expected = np.column_stack([theirs.coef(), theirs.se()])
        np.testing.assert_allclose(ours.loc[theirs.coef().index, NUMBERS[:2]], expected, atol=1e-8)


def test_the_estimate_from_stability_and_its_error_are_the_plain_formulas():
    data = plots(3000).assign(study=lambda d: d["y"].isna())
    inside, known = data[data["study"]], data[~data["study"]]
    y = known["y"] - known["y"].mean()
    m = y @ known["r"] / (y @ y)
    implied = known["y"].mean() + (data["r"] - known["r"].mean()) / m
    x = np.column_stack([np.ones(len(inside)), inside["x"]])
    w, star = np.linalg.pinv(x), implied[data["study"]].to_numpy()
    own = w * (star - x @ w @ star)
    lever = w.sum(axis=1)[:, None] / len(y) + np.outer(w @ (star - known["y"].mean()), y / (y @ y))
    labels = lever * (implied[~data["study"]] - known["y"]).to_numpy()
    ours = seen(data, experimental="study").regress("y ~ x").tidy()
    np.testing.assert_allclose(ours["estimate"], w @ star)
    np.testing.assert_allclose(ours["std_error"] ** 2, (own**2).sum(1) + (labels**2).sum(1), 0.005)


def test_olofssons_area():
    """The map has a fortieth of their pixels, each forty times as large. Checking 640 of so few
    would shrink the error by a tenth of a percent, and drawing them adds a fifth of one."""
    sizes, checked = (
        np.array([200_000, 150_000, 3_200_000, 6_450_000]) // 40,
        np.array([75, 75, 165, 325]),
    )
    kind = np.arange(4).repeat(sizes)
    place = np.arange(len(kind)) - (sizes.cumsum() - sizes)[kind]
    y = np.where(place < checked[kind], place < np.array([66, 0, 1, 2])[kind], np.nan)
    data = pd.DataFrame({"y": y, "r": kind == 0, "chance": (checked / sizes)[kind], "ha": 3.6})
    area = seen(data, surveyed="chance").mean(total=True, weights="ha").tidy().loc["total"]
    assert round(area["estimate"]) == 21_158
    assert area["std_error"] == pytest.approx(3142, rel=0.005)


@pytest.mark.slow
def test_it_agrees_with_ppi_python_and_is_as_tight():
    ppi, ratios = pytest.importorskip("ppi_py"), []
    for seed in range(20):
        data = plots(4000, seed, share=0.2).assign(r=lambda d: (d["r"] - 2) / 0.8)
        known, rest = data[data["y"].notna()], data[data["y"].isna()]
        x, others = (np.column_stack([np.ones(len(d)), d["x"]]) for d in (known, rest))
        y, p, q = known["y"].to_numpy(), known["r"].to_numpy(), rest["r"].to_numpy()
        theirs = (
            ppi.ppi_mean_ci(y, p, q, alpha=0.05),
            ppi.ppi_ols_ci(x, y, p, others, q, alpha=0.05),
        )
        measured, (low, high) = seen(data, surveyed="random"), np.hstack(theirs)
        ours = pd.concat([measured.mean().tidy(), measured.regress("y ~ x").tidy()])
        assert (abs(ours["estimate"] - (low + high) / 2) < ours["std_error"]).all()
        ratios.append((ours["conf_high"] - ours["conf_low"]) / (high - low))
    # The two are the same in large samples. Our t quantiles and leverages add under half a percent.
    assert (np.mean(ratios, axis=0) < 1.005 + 2 * np.std(ratios, axis=0) / np.sqrt(20)).all()


def test_known_chances_hold_where_a_regressor_shows_in_the_signal():
    data = plots(6000).assign(r=lambda d: d["r"] + 0.3 * d["x"])
    data["chance"] = np.where(data["r"] > 2, 0.3, 0.1)
    data["y"] = data["truth"].where(np.random.default_rng(1).random(6000) < data["chance"])
    result = seen(data, surveyed="chance").regress("y ~ x | a")
    assert covers(result, "x", 0.5)
    assert not covers(result.common_practice, "x", 0.5)
    assert result.tidy().loc["x", "std_error"] < result.benchmark.tidy().loc["x", "std_error"]
    assert result.survey_test().p_value < 1e-6
    assert covers(seen(data).regress("y ~ x | a"), "x", 0.5)


def test_labels_that_look_random_overrule_a_signal_that_they_contradict():
    result = seen(plots(4000).assign(r=lambda d: d["r"] + 0.3 * d["x"])).regress("y ~ x")
    assert "survey-disagrees" in result.codes
    assert covers(result, "x", 0.5)


def test_a_regressor_that_shows_in_other_parts_of_the_signal_widens_its_term_alone():
    data = plots(6000).assign(study=lambda d: d["y"].isna())
    g = np.random.default_rng(1)
    data["s"] = data["truth"] + g.normal(size=6000) + 0.4 * data["study"] * data["x"]
    result = seen(data, rsv=["r", "s"], experimental="study").regress("y ~ x + w")
    assert "for 'x' allows" in result.allowances["signal-misleads"]
    assert covers(result, "x", 0.5)


def test_a_brighter_study_has_no_level_but_keeps_its_contrasts():
    data = plots(6000, binary=True, noise=0.25).assign(study=lambda d: d["y"].isna())
    shifted = data.assign(r=data["r"] + 0.4 * data["study"])
    result = seen(shifted, experimental="study").regress("y ~ x")
    assert np.isinf(result.tidy().loc["Intercept", "conf_high"])
    assert covers(result, "x", np.polyfit(data["x"], data["truth"], 1)[0])
    assert np.isfinite(result.tidy().loc["x", "conf_high"])


def test_a_useless_signal_is_unbounded_unless_the_labels_were_drawn():
    data = plots().assign(r=lambda d: d["w"])
    result = seen(data.assign(study=data["y"].isna()), experimental="study").regress("y ~ x")
    assert "no-signal" in result.codes
    assert not result.robust_interval().bounded
    assert np.isinf(result.tidy()["conf_high"]).all()
    assert covers(seen(data, surveyed="random").regress("y ~ x"), "x", 0.5)


def test_predictions_that_are_constant_in_each_fold_are_never_a_precise_zero():
    for seed in range(10):
        data = plots(400, seed).assign(study=lambda d: d["y"].isna(), fold=lambda d: d["a"] % 5)
        data["r"] = np.random.default_rng(seed).random(5)[data["fold"]]
        result = seen(data, representation="r", folds="fold", experimental="study").regress("y ~ x")
        assert np.isinf(result.tidy()["conf_high"]).all()


def test_the_robust_set_is_fiellers():
    data = plots(600, binary=True, noise=1).assign(study=lambda d: d["y"].isna())
    result = seen(data, representation="r", experimental="study").regress("y ~ x")
    m, error = result.relevance.tidy().iloc[0][:2]
    value, se = result.tidy().loc["x", NUMBERS[:2]]
    (ends,) = result.robust_interval().intervals
    top = (se * m) ** 2 - (value * error) ** 2
    t = [abs(m * (value - end)) / np.sqrt(top + (end * error) ** 2) for end in ends]
    np.testing.assert_allclose(t, 1.97, atol=0.01)
    assert ends[1] - value > value - ends[0]


def test_the_shares_of_classes_add_up():
    trial = sk.datasets.remote_trial(900, 900, outcome="classes", signal=3)
    data = trial.data.assign(study=trial.data["treatment"].notna())
    data["outcome"] = data["outcome"].map({0: "a", 1: "b", 2: "c"})
    measured = sk.remote_outcome(data, outcome="outcome", rsv=trial.rsv, experimental="study")
    shares, effects = measured.mean(), measured.regress("outcome ~ treatment")
    assert shares.tidy()["estimate"].sum() == pytest.approx(1)
    assert shares.vcov().to_numpy().sum() == pytest.approx(0, abs=1e-12)
    for k, name in enumerate("abc"):
        assert covers(effects, f"treatment[outcome={name}]", trial.truth[f"ate[outcome={k}]"])


def test_changes_have_their_own_link_where_units_are_labelled_twice():
    measured = seen(panel(follows=0.4), unit="unit", time="time")
    result = measured.event_study("start")
    assert result.relevance.terms == ("relevance[changes]",)
    assert covers(result, "att", 0.5)
    assert not covers(result.common_practice, "att", 0.5)
    assert result.pretrend_test().terms == ("att[-3]", "att[-2]")
    assert covers(measured.regress("y ~ on | unit + time"), "on", 0.5)


def test_a_signal_that_is_blind_to_change_bounds_levels_alone():
    data = panel(follows=0)
    measured = seen(data, unit="unit", time="time")
    assert np.isinf(measured.event_study("start").tidy()["conf_high"]).all()
    assert np.isfinite(measured.mean().tidy()["conf_high"]).all()


def test_labels_at_two_times_tell_a_direct_effect_from_a_lasting_difference():
    data = panel(3000)
    direct, lasting = (
        seen(data.assign(r=data["r"] + 0.4 * shown), unit="unit", time="time").event_study("start")
        for shown in (data["on"], data["start"].notna())
    )
    assert "survey-disagrees" in direct.allowances
    assert covers(direct, "att", 0.5)
    assert not lasting.warnings


@pytest.mark.slow
def test_images_are_a_signal_too():
    trial = sk.datasets.farmland(300, 300, size=32)
    embedder = sk.images.Mosaiks(32)
    measured = sk.remote_outcome(trial.data, outcome="burned", rsv=trial.rsv, embedder=embedder)
    assert covers(measured.regress("burned ~ paid"), "paid", trial.truth["ate"])


@pytest.mark.slow
def test_chips_that_show_their_neighbours_are_allowed_for():
    xr, g = pytest.importorskip("xarray"), np.random.default_rng(0)
    row, column = np.divmod(np.arange(1600), 40)
    d, inside = g.integers(2, size=1600), row < 28
    y = 1.0 * (g.random(1600) < np.where(inside, 0.3 + 0.4 * d, column / 40))
    grid = {"lat": 1 - np.arange(42) / 1e3, "lon": np.arange(42) / 1e3}
    image = xr.DataArray(np.pad(y.reshape(40, 40), 1), grid, ("lat", "lon"), "burn")
    data = pd.DataFrame({"d": np.where(inside, d, np.nan), "y": np.where(inside, np.nan, y)})
    data = data.assign(longitude=(column + 1) / 1e3, latitude=1 - (row + 1) / 1e3)
    mean = FunctionTransformer(lambda chips: np.array([[chip.mean()] for chip in chips]))
    result = seen(data, rsv=sk.images.chips(image, data, 3), embedder=mean).regress("y ~ d")
    assert "shared-signals" in result.allowances
    assert covers(result, "d", 0.4)


def test_labels_at_one_time_say_what_is_assumed():
    result = seen(panel(times=[4]), unit="unit", time="time", surveyed="random").event_study(
        "start"
    )
    assert any("labelled twice" in note for note in result.notes)
    assert any("no chance" in note for note in result.warnings)
    assert covers(result, "att", 0.5)


@pytest.mark.parametrize(("surveyed", "times"), [(None, [0, 1]), ("random", [0, 1]), (None, [1])])
def test_an_outcome_that_nobody_had_at_the_start(surveyed, times):
    g, n = np.random.default_rng(0), 5000
    data = pd.DataFrame({"unit": np.arange(2 * n) // 2, "time": np.arange(2 * n) % 2})
    park, checked = g.integers(2, size=n).repeat(2), (g.random(n) < 0.2).repeat(2)
    cleared = data["time"] * (g.random(2 * n) < 0.2 - 0.08 * park)
    data = data.assign(start=np.where(park, 1, np.nan), r=g.normal(cleared, 0.4))
    data["y"] = cleared.where(checked & data["time"].isin(times))
    result = seen(data, unit="unit", time="time", surveyed=surveyed).event_study("start")
    assert covers(result, "att", -0.08)
    assert result.tidy().loc["att", "conf_high"] < 0


def test_a_level_allows_for_the_scatter_between_regions():
    data = plots(6000).assign(district=lambda d: d["b"], study=lambda d: d["b"] == 0)
    data["r"] += np.random.default_rng(1).normal(0, 0.3, 25)[data["b"]]
    data["y"] = data["truth"].mask(data["study"])
    result = seen(data, experimental="study").regress("y ~ x")
    assert "for 'Intercept' allows" in result.allowances["other-regions"]
    low, high = result.tidy().loc["Intercept", ["conf_low", "conf_high"]]
    assert (high - low) / 4 == pytest.approx(0.3 / 0.8, rel=0.4)


@pytest.mark.slow
def test_groups_that_share_a_regressor_are_found_and_neighbours_too():
    data = plots().assign(x=lambda d: d["a"] % 2).rename(columns={"a": "village"})
    found, named = (seen(data, cluster=c).regress("y ~ x + w") for c in (None, "village"))
    assert "clustered" in found.codes
    pd.testing.assert_frame_equal(found.tidy(), named.tidy())
    placed = plots().assign(
        lon=lambda d: d["z"], lat=lambda d: d["w"], x=lambda d: np.sin(3 * d["z"])
    )
    assert "spatial" in seen(placed).regress("y ~ x").codes
    assert "spatial" not in seen(placed).regress("y ~ size").codes
    assert "spatial" in seen(placed, rsv=["r", "size"], cluster=sk.Nearby(50)).mean().codes


def test_a_dose_that_was_copied_to_a_villages_rows_shows_the_village():
    doses = np.random.default_rng(1).normal(size=40)
    data = plots().assign(x=lambda d: doses[d["a"]])
    found, named = seen(data.drop(columns="a")), seen(data, cluster="a")
    errors = [one.regress("y ~ x").tidy()["std_error"] for one in (found, named)]
    np.testing.assert_allclose(*errors)
    assert "clustered" not in seen(plots().round(1)).regress("y ~ x").codes


def test_effects_that_nest_in_the_clusters_cost_a_survey_no_precision():
    fit = seen(plots(), cluster="a", surveyed="random").regress("y ~ x | a")
    assert fit.tidy().loc["x", "std_error"] < fit.benchmark.tidy().loc["x", "std_error"]


def test_labels_without_a_regressor_are_from_elsewhere():
    data = plots().assign(study=lambda d: d["y"].isna(), x=lambda d: d["x"].where(d["study"]))
    found, told = (seen(data, experimental=e).regress("y ~ w + x") for e in (None, "study"))
    pd.testing.assert_frame_equal(found.tidy(), told.tidy())
    assert not found.warnings
    assert "(none among them)" in repr(found)


def test_unit_and_time_effects_show_a_panel():
    data, formula = panel(300, follows=0.4), "y ~ on | unit + time"
    found, told = seen(data).regress(formula), seen(data, unit="unit", time="time").regress(formula)
    pd.testing.assert_frame_equal(found.tidy(), told.tidy())
    assert any("read as a panel" in note for note in found.notes)
    assert not any("panel" in note for note in seen(data, cluster=False).regress(formula).notes)


@pytest.mark.parametrize(
    ("formula", "roles"),
    [
        ("y ~ on | unit + year", {}),
        ("y ~ on | unit + year", {"unit": "unit", "time": "year"}),
        ("y ~ on | district + year", {}),
        ("y ~ post * ever", {}),
    ],
)
def test_districts_that_adopt_together_are_found_in_an_unbalanced_panel(formula, roles):
    data = panel(600).rename(columns={"time": "year"}).sample(frac=0.8, random_state=0)
    data["district"] = data["unit"] % 30
    start = np.array([2, 3, 9])[data["district"] % 3]
    data = data.assign(on=data["year"] >= start, post=data["year"] > 2, ever=start < 9)
    found, told = (seen(data, cluster=c, **roles).regress(formula) for c in (None, "district"))
    pd.testing.assert_frame_equal(found.tidy(), told.tidy())


def villages(level):
    """Households that each have their village's score. The effect is 0.5."""
    g, village = np.random.default_rng(0), np.arange(200).repeat(15)
    x = g.integers(2, size=3000)[village if level == "village" else slice(None)]
    truth = 0.5 * x + g.normal(size=200)[village] + g.normal(size=3000)
    r = np.bincount(village, truth) / 15 + g.normal(0, 0.3, 200)
    return pd.DataFrame({"village": village, "x": x, "truth": truth, "r": r[village]})


@pytest.mark.parametrize("level", ["household", "village"])
def test_a_score_that_a_village_shares_is_allowed_for_or_gives_way_to_the_labels(level):
    data = villages(level).assign(study=lambda d: d["village"] >= 70)
    result = seen(data.assign(y=data["truth"].mask(data["study"])), experimental="study")
    assert "shared-signals" in (result := result.regress("y ~ x")).allowances
    assert covers(result, "x", 0.5)
    drawn = data.assign(y=data["truth"].where(np.random.default_rng(1).random(3000) < 0.2))
    told = seen(drawn, surveyed="random", cluster="village").regress("y ~ x")
    pd.testing.assert_frame_equal(seen(drawn).regress("y ~ x").tidy(), told.tidy())


def test_a_rounded_score_is_not_a_shared_one():
    data = plots().assign(r=lambda d: d["r"].round(1), village=lambda d: d["a"])
    assert set(seen(data).regress("y ~ x").codes) == {"stand-in"}


def test_villages_that_were_labelled_whole_are_clusters():
    data = plots().assign(y=lambda d: d["truth"].where(d["a"] % 2 == 0), village=lambda d: d["a"])
    data["r"] = data["w"]  # so that the labels look random, however they are grouped
    found, told = (seen(data, surveyed="random", cluster=c).mean() for c in (None, "village"))
    pd.testing.assert_frame_equal(found.tidy(), told.tidy())


def test_a_drift_between_labelled_times_is_allowed_for_at_the_others():
    data = panel()
    measured, truth = seen(data, unit="unit", time="time"), data.groupby("time")["truth"].mean()
    result = measured.mean("time")
    assert "for 'mean[time=2]', 'mean[time=3]' allow" in result.allowances["drift"]
    assert all(covers(result, f"mean[time={time}]", truth[time]) for time in truth.index)
    assert not measured.event_study("start").warnings
    steady = seen(data.assign(r=data["r"] - 0.3 * data["time"]), unit="unit", time="time")
    assert not steady.mean("time").allowances


def test_a_trend_from_labels_at_one_time_warns_that_a_drift_cannot_be_seen():
    result = seen(panel(300, times=[4]), unit="unit", time="time").regress("y ~ time | unit")
    assert any("does not drift" in warning for warning in result.warnings)


def test_a_regressor_in_a_panel_whose_times_have_nearly_equal_shares_of_labels():
    data = panel().assign(w=lambda d: d["truth"] + np.random.default_rng(1).normal(size=len(d)))
    data["y"] = data["truth"].where(np.random.default_rng(2).random(len(data)) < 0.3)
    assert covers(seen(data, surveyed="random").regress("w ~ y | unit + time"), "y", 1)


def test_the_instruments_first_stage_is_told_from_the_signals():
    assert "instrument's own first-stage F" in repr(seen(plots()).regress("y ~ w | x ~ z"))


def test_a_useless_signal_leaves_a_regressor_as_precise_as_the_labels_alone():
    result = seen(plots(), rsv=["w", "size"], surveyed="random").regress("x ~ y")
    ours, alone = (one.tidy().loc["y"] for one in (result, result.benchmark))
    assert ours["std_error"] <= alone["std_error"]
    assert abs(ours["estimate"] - alone["estimate"]) < alone["std_error"] / 2


@pytest.mark.slow
def test_a_saved_event_study_reads_and_draws_the_same(tmp_path):
    result = seen(panel(300), unit="unit", time="time").event_study("start")
    loaded = sk.load(sk.save(result, tmp_path / "study.surrokit"))
    assert repr(loaded) == repr(result)
    assert loaded.robust_interval() == result.robust_interval()
    assert sk.plot(loaded).to_dict()["datasets"] == sk.plot(result).to_dict()["datasets"]


def test_a_group_with_too_few_labels_is_unbounded():
    data = plots().assign(group=lambda d: d.index < 8)
    table = seen(data, surveyed="random").mean("group").tidy()
    assert list(np.isinf(table["conf_high"])) == [False, True]


def test_an_intercepts_few_negative_weights_need_no_labels():
    data = plots().assign(x=lambda d: 1.0 * (d["x"] > 0) + (d.index < 3) * 5)
    assert np.isfinite(seen(data, surveyed="random").regress("y ~ x").tidy()["conf_high"]).all()


def test_a_curved_signal_widens_a_level_far_from_the_labels():
    data = plots(8000, noise=0.2).assign(study=lambda d: d["x"] > 1.5)
    data = data.assign(r=np.exp(data["truth"] / 2), y=data["truth"].mask(data["study"]))
    result = seen(data, experimental="study").mean()
    assert "coarse-basis" in result.codes
    assert covers(result, "mean", data["truth"][data["study"]].mean())


def test_the_sensitivity_of_a_level_pivots_on_the_labels_mean():
    data = plots().assign(study=lambda d: d["y"].isna())
    result = seen(data, experimental="study").mean()
    value, anchor = result.tidy()["estimate"].iloc[0], data["y"].mean()
    halved = result.sensitivity().tidy().loc["response=0.5", "estimate"]
    assert halved == pytest.approx(anchor + 2 * (value - anchor))


@pytest.mark.parametrize(
    ("options", "ask", "said"),
    [
        ({"surveyed": "size"}, None, "'size'.*chance of being labelled"),
        ({"surveyed": "low"}, None, "do not look as surveyed='low'"),
        ({"surveyed": True}, None, "'random' or a column"),
        ({"surveyed": "flag"}, None, "no unlabelled row a chance"),
        ({"surveyed": "partial"}, None, "no unlabelled row a chance"),
        ({"surveyed": "randon"}, None, "no column 'randon'"),
        ({"outcome": "chosen", "surveyed": "random"}, None, "do not look as surveyed='random'"),
        ({"outcome": ["y", "x"]}, None, "one column"),
        ({"predictions": {"treatment": "r"}}, None, "only the outcome's"),
        ({"unit": "a", "cluster": "b"}, None, "changes within the units"),
        ({"experimental": "none"}, None, "No row is in the study"),
        ({"cluster": "none"}, lambda y: y.mean(), "only one cluster"),
        ({}, lambda y: y.regress("x ~ y"), "known chance"),
        ({"surveyed": "random"}, lambda y: y.regress("x ~ C(y)"), "not classes"),
        ({"surveyed": "uneven"}, lambda y: y.regress("x ~ y | a^b"), "coarser fixed effects"),
        ({}, lambda y: y.event_study("a"), "unit and time"),
        ({}, lambda y: y.mean(weights="x"), "negative"),
        ({}, lambda y: y.mean().pretrend_test(), "event study"),
    ],
)
def test_a_mistake_is_refused_with_its_mend(options, ask, said):
    data = plots().assign(low=0.05, none=False, chosen=lambda d: d["y"].where(d["r"] > 2))
    data = data.assign(flag=data["y"].notna(), partial=0 * data["y"] + 0.3)
    data["uneven"] = np.where(data["w"] > 0, 0.23, 0.37)
    with pytest.raises(sk.DataError, match=said):
        ask(seen(data, **options))


def test_the_event_study_reference(real_data):
    data = pd.read_csv(real_data / "minimum_wage.csv")
    data = data.assign(y=data["lemp"].where(data["countyreal"] % 3 == 0), r=data["lemp"] / 2)
    result = seen(data, unit="countyreal", time="year").event_study("first.treat").tidy()
    expected = [-0.077240, -0.019932, -0.050957, -0.137259, -0.100811]
    np.testing.assert_allclose(result["estimate"].iloc[[0, -4, -3, -2, -1]], expected, atol=5e-7)


@pytest.mark.slow
def test_wealth_in_towns_from_labels_drawn_by_the_map(real_data):
    data = pd.read_csv(real_data / "dhs_wealth.csv").astype({"urban": int})
    data["chance"] = np.where(data[SCORE] > data[SCORE].median(), 0.07, 0.03)
    data["y"] = data["label"].where(np.random.default_rng(0).random(len(data)) < data["chance"])
    measured = seen(data, rsv=SCORE, surveyed="chance", cluster=False)
    towns = measured.regress("y ~ urban | country")
    assert covers(measured.mean(), "mean", 0.055122)
    assert covers(towns, "urban", 1.161890)
    assert covers(towns.survey_test(), "urban", 1.567 - 1.162)
    assert covers(measured.regress("urban ~ y"), "y", 0.4212)


def test_the_change_in_tanzania_is_covered(real_data):
    data = sk.datasets.lsms_wealth()
    years = data.groupby("country")["year"]
    data = data.assign(
        late=data["year"] == years.transform("max"), early=data["year"] == years.transform("min")
    )
    data = data[data["late"] | data["early"]]
    inside = data["country"] == "tanzania"
    data = data.assign(y=data["wealthpooled"].mask(inside), after=1.0 * (inside & data["late"]))
    measured = seen(data, rsv="msnl_concat", unit="village", time="late", cluster=False)
    result = measured.regress("y ~ after | village + late")
    assert covers(result, "after", -0.359)
    assert not covers(result.common_practice, "after", -0.359)
