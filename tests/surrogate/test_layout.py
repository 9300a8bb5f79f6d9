import numpy as np
import pandas as pd
import pytest

import surrokit as sk
from tests.helpers import assert_same

MADE = sk.datasets.surrogate_history(800, 600, horizon=3, surrogates=3)
HISTORY, UNIT = MADE.history, MADE.history["unit"]
OWN = HISTORY["outcome"].where(HISTORY["period"] > HISTORY["period"].min())
TOTAL, LAST = OWN.groupby(UNIT).transform("sum"), HISTORY["period"] == HISTORY["period"].max()


def index(history=HISTORY, **options):
    roles = {"unit": "unit", "time": "period", "outcome": "outcome", "surrogates": MADE.surrogates}
    return sk.surrogate_index(history, **roles | options)


def effect(fitted, experiment=MADE.experiment, **options):
    return fitted.effect(experiment, treatments=MADE.new_treatments, **options)


@pytest.mark.parametrize("treatments", [(), MADE.treatments])
def test_a_total_on_every_row_or_on_the_last_is_not_summed_again(treatments):
    summed = effect(index(treatments=treatments)).tidy()
    once = effect(index(HISTORY.assign(outcome=TOTAL.where(LAST)), treatments=treatments))
    with pytest.warns(sk.SurrokitWarning, match="not summed"):
        copied = index(HISTORY.assign(outcome=TOTAL), treatments=treatments)
    assert_same(effect(copied), once)
    # Only the later effects' errors differ, which are a small part of the whole.
    gap = (once.tidy()["estimate"] - summed["estimate"]).abs() / summed["std_error"]
    assert gap.max() < (0.5 if treatments else 1e-8)


@pytest.mark.parametrize(
    ("outcome", "said"),
    [
        (TOTAL + (HISTORY.index == 1), "not summed"),
        ((OWN - OWN.min()).groupby(UNIT).cumsum(), "running"),
    ],
)
def test_outcomes_that_look_like_totals_warn(outcome, said):
    with pytest.warns(sk.SurrokitWarning, match=said):
        index(HISTORY.assign(outcome=outcome))


def test_a_total_with_many_slips_is_asked_about():
    slipped = HISTORY.assign(outcome=TOTAL + (HISTORY.index % 400 == 1))
    with pytest.raises(sk.DataError, match="outcome_is='once'"):
        index(slipped)
    last = HISTORY.assign(outcome=TOTAL.where(LAST))
    assert_same(effect(index(slipped, outcome_is="once")), effect(index(last)))


def test_a_fee_that_is_fixed_for_the_horizon_is_summed_once_that_is_said():
    history = HISTORY.assign(outcome=(TOTAL / 3).where(OWN.notna(), 0))
    with pytest.raises(sk.DataError, match="outcome_is='own'"):
        index(history)
    fees = index(history, outcome_is="own")
    np.testing.assert_allclose(effect(fees).tidy()["estimate"], effect(index()).tidy()["estimate"])


def test_an_experiment_is_clustered_as_its_history_was(tmp_path):
    fitted = sk.load(
        sk.save(index(HISTORY.assign(store=UNIT % 40), cluster="store"), tmp_path / "i")
    )
    stores = MADE.experiment.assign(store=MADE.experiment["unit"] % 50)
    assert_same(effect(fitted, stores), effect(fitted, stores, cluster="store"))
    assert "clusters" not in effect(fitted, stores, cluster=False).sample.split(";")[0]
    for experiment in (MADE.experiment, stores.assign(store=1)):
        with pytest.raises(sk.DataError, match=r"no such column.*cluster=False"):
            effect(fitted, experiment)


def test_postcodes_match_whether_or_not_the_experiments_have_leading_zeros():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.normal(size=(600, 3)), columns=["s", "y", "d"]).eval("y = y + s")
    rows["zip"] = rng.choice(["02130", "10001", "94110"], 600)
    fitted = sk.surrogate_index(
        rows.astype({"zip": "category"}), outcome="y", surrogates="s", covariates="zip"
    )
    west = rows[rows["zip"] != "02130"]
    assert_same(*(fitted.effect(new, treatments="d") for new in (west, west.astype({"zip": int}))))


def test_features_may_read_the_baselines_surrogates_but_not_the_treated_rows():
    fitted, rows = index(), MADE.experiment
    before = rows.assign(before=rows.groupby("unit")["s1"].shift())

    def by(column):
        def features(f):
            return {"dose": f["new_1"], "both": f["new_1"] * f[column]}

        return fitted.effect(before, treatments="new_1", features=features)

    assert_same(by("s1_lag1"), by("before"))
    with pytest.raises(sk.DataError, match="measured after the treatment"):
        by("s1")
