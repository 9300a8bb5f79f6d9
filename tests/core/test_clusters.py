import numpy as np
import pandas as pd
import polars as pl
import pytest

import surrokit as sk
from surrokit.core.checks import allow_for, harmful
from surrokit.core.clusters import choose_cluster
from surrokit.core.inference.record import Inference
from surrokit.core.inputs.table import Table
from surrokit.core.runtime.cautions import collect


def trial(groups=40, size=25, seed=0):
    rng = np.random.default_rng(seed)
    group = rng.permutation(np.repeat(np.arange(groups), size))
    d = (rng.permutation(groups) % 2)[group]
    return pd.DataFrame({"x": rng.normal(size=len(d)), "g": group, "d": d})


def chosen(data, cluster=None, **options):
    return choose_cluster(Table(data), cluster, np.asarray(data["d"]), skip=["d"], **options)


@pytest.mark.parametrize(
    "stored",
    [
        lambda data: data,
        lambda data: data.assign(g=data.g.map("v{}".format)),
        lambda data: data.assign(g=data.g.astype("category")),
        lambda data: data.assign(g=np.sqrt(data.g)),
        lambda data: data.set_index("g"),
        lambda data: data.assign(nested=[[1]] * len(data)),
        pl.from_pandas,
    ],
)
def test_groups_that_share_a_treatment_are_found_however_they_are_stored(stored):
    with collect() as cautions:
        assert chosen(stored(trial())) == "g"
    assert [one.code for one in cautions] == ["clustered"]


def test_the_user_decides():
    assert chosen(trial(), "x") == "x" and chosen(trial(), False) is None


@pytest.mark.parametrize(("groups", "size"), [(12, 200), (100, 2), (100_000, 2)])
def test_large_and_small_groups_are_found(groups, size):
    assert chosen(trial(groups, size)) == "g"


def test_a_few_miscoded_units_do_not_hide_the_groups():
    data = trial()
    data.loc[:4, "d"] ^= 1
    assert chosen(data) == "g"


def test_the_coarsest_groups_win_but_not_by_a_coincidence():
    data = trial()
    twins = data.query("d == 1").g.unique()[:2]
    data = data.assign(home=data.g * 10 + data.index % 5, people=data.g.replace(*twins))
    assert chosen(data) == "g"


@pytest.mark.parametrize("share", [0.5, 0.02])
def test_units_that_were_assigned_one_by_one_get_no_cluster(share):
    for seed in range(30):
        rng = np.random.default_rng(seed)
        d = 1 * (rng.random(400) < share)
        data = pd.DataFrame({f"c{k}": rng.integers(k, size=400) for k in (2, 20, 300, 3000, 10**5)})
        data["arm"], data["took_up"] = np.where(d, "cash", "control"), d * (rng.random(400) < 0.98)
        data["paid"], data["date"] = d * rng.integers(1, 50, 400), np.where(d, data.c20, np.nan)
        assert chosen(data.assign(d=d, village=data.c20)) is None


def test_a_panel_counts_each_unit_once():
    data = trial(1000, 1).loc[np.repeat(np.arange(1000), 6)]
    assert chosen(data, units=data.g.to_numpy()) is None


@pytest.mark.parametrize(
    "data",
    [trial(6), trial(2).rename(columns={"g": "state"}), trial().replace({"g": {0: np.nan}})],
)
def test_doubtful_groups_are_asked_about(data):
    with pytest.raises(sk.DataError, match=r"cluster='.*cluster=False"):
        chosen(data)


def test_villages_that_are_numbered_within_districts_are_asked_about():
    data = trial().eval("district = g // 8").eval("village = g % 8").drop(columns="g")
    with pytest.raises(sk.DataError, match=r"'district'.*'village'.*cluster=False"):
        chosen(data)
    assert chosen(data.assign(d=np.random.default_rng(0).permutation(data.d))) is None


def test_a_move_counts_if_it_is_both_sure_and_large():
    move = Inference.of([1.0, 0.04, 1.0], np.diag([0.1, 0.001, 1.0]) ** 2, 100)
    assert harmful(move, np.full(3, 0.1)).tolist() == [True, False, False]
    assert allow_for("name", "reason", move).biases[0, 2] == pytest.approx(2**0.5)
