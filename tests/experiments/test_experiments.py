import shutil

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import surrokit as sk
from surrokit.core.inputs import engines
from surrokit.experiments import units as unit_rows
from tests.helpers import assert_same

METRICS = ["revenue.usd", "clicks per visit", "bought"]
KEYS = {"experiment": "test", "arm": "arm", "control": "c"}


@pytest.fixture(scope="module")
def units():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((3000, 3)) @ np.triu(np.ones((3, 3)))
    columns = 1e6 + x[:, 0], (10 * x[:, 1]).astype(int) + 2**31, x[:, 2] > 0
    keys = {
        "test": rng.choice(["007", "7", "1e3", "b"], 3000),
        "arm": rng.choice(["c", "t1", "t2"], 3000),
    }
    return pd.DataFrame(keys | dict(zip(METRICS, columns, strict=True)))


def assert_summarises(frame, units, **options):
    made = sk.Experiments.from_units(frame, **KEYS, metrics=METRICS, **options)
    groups = units.astype(dict.fromkeys(METRICS, float)).groupby(["test", "arm"])
    assert made.arms.index.tolist() == list(groups.groups)
    np.testing.assert_array_equal(made.arms["count"], groups.size())
    np.testing.assert_allclose(made._arms.means, groups.mean(), rtol=1e-14)
    expected = [np.cov(rows[METRICS], rowvar=False) for _, rows in groups]
    np.testing.assert_allclose(made._arms.covariances, expected, rtol=1e-7, atol=1e-8)


def dask_frame(units):
    import dask.dataframe

    return dask.dataframe.from_pandas(units, npartitions=3)


ENGINES = {
    "pandas": lambda units: units.astype({"arm": pd.CategoricalDtype(["c", "t1", "t2", "unused"])}),
    "polars": pl.from_pandas,
    "polars, lazy": lambda units: pl.from_pandas(units).lazy(),
    "arrow": pa.Table.from_pandas,
    "duckdb": lambda units: duckdb.from_arrow(pa.Table.from_pandas(units)),
    "dask": dask_frame,
}


@pytest.fixture(scope="module")
def far_apart(units):
    """One shift for all rows cannot keep the precision here."""
    return units.assign(**{METRICS[0]: units[METRICS[0]] + 1e8 * (units["test"] == "b")})


@pytest.mark.parametrize("engine", ENGINES)
def test_every_engine_gives_the_same_summaries(engine, units, far_apart):
    for data in (units, far_apart):
        assert_summarises(ENGINES[engine](data), data)


def assert_averages(convert, units):
    """Each unit gets from one to three rows, whose mean is its own value."""
    log = units.assign(who=[f"u{i}" for i in units.index]).loc[
        units.index.repeat(1 + units.index % 3)
    ]
    rows = log.groupby("who").cumcount()
    log[METRICS[1]] += 2 * rows - log.index % 3
    log = log.sample(frac=1, random_state=0).reset_index(drop=True).assign(row=range(len(log)))
    assert_summarises(convert(log), units)
    assert_summarises(convert(log), units, unit="who")
    assert_summarises(convert(log), log.drop(columns=["who", "row"]), unit=False)


@pytest.mark.parametrize(
    "engine", [*list(ENGINES)[:-1], pytest.param("dask", marks=pytest.mark.slow)]
)
def test_every_engine_averages_the_rows_of_a_unit(engine, units):
    assert_averages(ENGINES[engine], units)
    gap = units.assign(who=units.index // 2, bought=(units.bought * 1.0).mask(units.index == 5))
    with pytest.raises(sk.DataError, match=r"'bought'.*missing"):
        sk.Experiments.from_units(ENGINES[engine](gap), **KEYS, metrics=METRICS, unit="who")


@pytest.mark.slow
def test_a_streamed_file_shows_its_units_too(units, tmp_path, monkeypatch):
    monkeypatch.setattr(engines, "_STREAMED_BYTES", 0)
    assert_averages(
        lambda log: log.to_csv(tmp_path / "log.csv", index=False) or tmp_path / "log.csv", units
    )


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("java"), reason="Spark needs Java")
def test_spark_gives_the_same_summaries(units, far_apart, tmp_path, monkeypatch):
    from pyspark.sql import SparkSession

    monkeypatch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
    settings = {
        "ui.enabled": "false",
        "sql.shuffle.partitions": 2,
        "driver.host": "127.0.0.1",
        "sql.warehouse.dir": tmp_path,
    }
    builder = SparkSession.builder.master("local[1]").config(
        map={f"spark.{k}": str(v) for k, v in settings.items()}
    )
    with builder.getOrCreate() as spark:
        for i, data in enumerate((units, far_apart)):
            data.to_parquet(tmp_path / f"{i}.parquet")
            assert_summarises(spark.read.parquet(str(tmp_path / f"{i}.parquet")), data)


def test_paths_and_pieces_give_the_same_summaries(units, tmp_path, monkeypatch):
    units.to_parquet(tmp_path / "it's [a].parquet")
    units.to_csv(tmp_path / "units.csv.gz", index=False)
    (tmp_path / "parts").mkdir()
    for i in range(2):
        units[i::2].to_parquet(tmp_path / "parts" / f"{i}.parquet", index=False)
    for name in ("it's [a].parquet", "units.csv.gz", "parts"):
        assert_summarises(tmp_path / name, units)
    monkeypatch.setattr(engines, "_STREAMED_BYTES", 0)
    assert_summarises(tmp_path / "units.csv.gz", units)
    monkeypatch.setattr(unit_rows, "_NUMBERS_AT_ONCE", 5000)
    assert_summarises(units, units)


@pytest.mark.parametrize("engine", ["pandas", "polars, lazy", "duckdb"])
@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda u: u[(u.test != "b") | (u.arm != "c")], "no control arm 'c' in 1 experiment: 'b'"),
        (lambda u: u[(u.test != "b") | (u.arm == "c")], "no treated arm in 1 experiment: 'b'"),
        (
            lambda u: u.assign(test=u.test.mask(u.index < 2)),
            r"'test' \(experiment\) is missing in 2 rows",
        ),
        (lambda u: u.assign(bought=(u.bought * 1.0).mask(u.index == 5)), "'bought'.*missing"),
        (
            lambda u: u.assign(bought=(u.bought * 1.0).mask(u.index == 5, np.inf)),
            "'bought'.*infinite",
        ),
        (lambda u: u.assign(bought="x"), "'bought'.*must hold numbers"),
        (lambda u: u.drop(columns="bought"), "no column 'bought'"),
    ],
)
def test_bad_unit_rows(units, engine, change, said):
    with pytest.raises(sk.DataError, match=said):
        sk.Experiments.from_units(ENGINES[engine](change(units)), **KEYS, metrics=METRICS)


TESTS = sk.datasets.ab_tests(60, 10**6, arms=2, unequal=0.3)
NAMES = ["outcome", "s1", "s2"]


def from_arms(data=TESTS.data, **options):
    roles = {"experiment": "experiment", "arm": "arm", "control": "control", "count": "count"}
    columns = {
        role: {name: f"{prefix}_{name}" for name in NAMES}
        for role, prefix in (("means", "mean"), ("variances", "var"))
    }
    return sk.Experiments.from_arms(data, **roles | columns | options)


def apply_changes(column, value, row=4):
    return TESTS.data.assign(**{column: TESTS.data[column].mask(TESTS.data.index == row, value)})


@pytest.mark.parametrize(
    ("data", "options", "said"),
    [
        (pd.concat([TESTS.data, TESTS.data[4:5]]), {}, "more than once, in 2 rows.*duplicated"),
        (TESTS.data[1:], {}, "no control arm 'control' in 1 experiment: 0"),
        (apply_changes("count", 0), {}, r"(count|Count).*positive"),
        (
            apply_changes("var_s1", np.nan),
            {},
            r"Missing variances of 's1'.*\(1, 'treated 1'\).*drop_incomplete=True",
        ),
        (
            apply_changes("var_s2", -1),
            {},
            r"Negative variances of 's2'.*\(1, 'treated 1'\).*drop_incomplete=True",
        ),
        (
            apply_changes("cov_s1_s2", 1e3),
            {"covariances": {("s1", "s2"): "cov_s1_s2"}},
            "not positive definite in 1 arm",
        ),
        (TESTS.data, {"covariances": {"s1": "cov_s1_s2"}}, "pairs of different metrics"),
        (TESTS.data, {"noise_correlation": -0.9}, "not positive definite"),
        (TESTS.data, {"noise_correlation": 2}, "from -1 to 1"),
        (TESTS.data, {"variances": {"s1": "var_s1"}}, "the same metrics"),
    ],
)
def test_bad_arm_summaries(data, options, said):
    with pytest.raises(sk.DataError, match=said):
        from_arms(data, **options)


def test_incomplete_arms_can_be_left_out_with_a_word():
    with pytest.warns(sk.SurrokitWarning, match="Left out 3 arms"):
        made = from_arms(apply_changes("var_s1", np.nan, row=3), drop_incomplete=True)
    assert 1 not in made.experiments and "Left out 3 arms" in sk.effect_covariance(made).notes[0]


def test_variances_alone_give_the_diagonal_and_refuse_the_rest():
    made = from_arms()
    found, full = (
        sk.effect_covariance(one, method="jackknife") for one in (made, TESTS.experiments)
    )
    pd.testing.assert_frame_equal(found.tidy(), full.tidy()[:3])
    roles = {"outcome": "outcome", "surrogates": ["s1", "s2"]}
    for call in (
        lambda: found.matrix,
        lambda: found.correlation,
        lambda: sk.proxy_metric(made, **roles),
        lambda: sk.bridge(made, **roles),
    ):
        with pytest.raises(sk.DataError, match="noise_correlation"):
            call()
    assumed = sk.proxy_metric(made, **roles, noise_correlation=0.5)
    assert "assumed, not measured" in assumed.notes[1]
    for same in (
        0.5,
        0.5 + 0.5 * np.eye(3),
        {("outcome", "s1"): 0.5, ("s2", "outcome"): 0.5, ("s1", "s2"): 0.5},
    ):
        assert_same(sk.proxy_metric(from_arms(noise_correlation=same), **roles), assumed)
    curve = sk.proxy_metric(from_arms(noise_correlation=0), **roles).sensitivity()
    pd.testing.assert_frame_equal(curve.loc[0.5].drop(columns="k"), assumed.tidy())
    assert curve.index[0][0] == -0.5  # three metrics cannot all be correlated by less


def test_an_assumed_correlation_leaves_measured_pairs_alone():
    made = from_arms(covariances={("s2", "s1"): "cov_s1_s2"}, noise_correlation=0.3).arms
    np.testing.assert_array_equal(made["cov[s1, s2]"], TESTS.data["cov_s1_s2"])
    np.testing.assert_allclose(
        made["cov[outcome, s1]"], 0.3 * np.sqrt(made["var[outcome]"] * made["var[s1]"])
    )


def test_effects_with_a_noise_matrix_equal_arms_with_that_matrix():
    noise = pd.DataFrame(np.diag([25, 10, 0.01]) + 0.005, NAMES[::-1], NAMES[::-1])
    counts = TESTS.experiments.arms["count"]
    effects = (
        TESTS.experiments.effects.assign(n=counts)
        .join(counts.xs("control", level="arm"))
        .reset_index()
    )
    options = {
        "experiment": "experiment",
        "metrics": NAMES,
        "n_treated": "n",
        "n_control": "count",
        "noise": noise,
    }
    made = sk.Experiments.from_effects(effects[::-1], **options)
    assert_same(
        sk.effect_covariance(made, method="jackknife"),
        sk.effect_covariance(TESTS.experiments, method="total", noise=noise),
    )
    for data, changes, said in [
        (effects, {"noise": np.ones((3, 3))}, "not positive definite"),
        (effects, {"noise": np.eye(2)}, "a row and a column for each"),
        (effects, {"n_control": "n"}, "n_control differs"),
        (pd.concat([effects, effects[:1]]), {}, "duplicated"),
    ]:
        with pytest.raises(sk.DataError, match=said):
            sk.Experiments.from_effects(data, **options | changes)


def test_subsets():
    chosen = TESTS.experiments.select(range(10), metrics=["s2", "outcome"], leave_out=3)
    pd.testing.assert_frame_equal(
        chosen.effects, TESTS.experiments.effects.loc[[0, 1, 2, *range(4, 10)], ["s2", "outcome"]]
    )
    with pytest.raises(sk.DataError, match="no experiment 99"):
        chosen.select([99])
    with pytest.raises(sk.DataError, match="no metric 's1'"):
        chosen.select(metrics="s1")
