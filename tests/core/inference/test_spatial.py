"""Spatial errors and two-way clusters, against slow plain versions, pyfixest and known truth."""

import numpy as np
import pandas as pd
import pytest

import surrokit as sk
from surrokit.core.distances import kilometres
from surrokit.core.inference import spatial
from surrokit.core.inference.dependence import Clustered
from surrokit.core.inference.spatial import Nearby, Spatial
from surrokit.core.inputs.table import Table
from surrokit.core.learning.folds import Splitter
from surrokit.core.places import choose_dependence, first_cluster, nearby_groups
from surrokit.core.runtime.cautions import collect


def country(seed=0, n=1200, regions=60):
    """Units whose treatment `d` and part of whose outcome belong to their region."""
    rng = np.random.default_rng(seed)
    at = rng.uniform(0, 8, (n, 2))
    region = np.linalg.norm(at[:, None] - at[:regions], axis=2).argmin(axis=1)
    columns = {"lon": at[:, 0], "lat": at[:, 1], "coin": rng.integers(2, size=n)}
    y = rng.normal(size=regions)[region] + rng.normal(size=n)
    return pd.DataFrame(columns).assign(d=rng.permutation(regions)[region] % 2, y=y)


def regress(data, *names):
    x = np.column_stack([np.ones(len(data)), *(data[name] for name in names)])
    weights, y = np.linalg.pinv(x).T, data["y"].to_numpy()
    return weights, weights * (y - x @ (y @ weights))[:, None]


def fit(data, cluster=None, names=("d",), table=None):
    weights, rows = regress(data, *names)
    plain = Clustered(np.arange(len(data)))
    with collect() as notes:
        chosen = choose_dependence(Table(data if table is None else table), cluster, plain, weights)
    return chosen, rows, notes


def errors(*args, **options):
    chosen, rows, _ = fit(*args, **options)
    return chosen.of_terms().std_errors(rows)


def test_the_variance_is_conleys_with_its_correction_and_degrees():
    data = country(n=400)
    chosen, rows, notes = fit(data, Nearby(km=200))
    lon, lat = data["lon"].to_numpy(), data["lat"].to_numpy()
    kernel = (1 - kilometres(lon[:, None], lat[:, None], lon, lat) / 200).clip(0)
    sizes = np.abs(rows) / np.abs(rows).sum(axis=0)
    scaled = rows / np.sqrt(1 - 2 * np.diag(sizes.T @ kernel @ sizes))
    expected = scaled.T @ kernel @ scaled + rows.T @ rows / 399
    assert chosen.covariance(rows) == pytest.approx(expected, rel=1e-8)
    degrees = 0.5 / np.diag(sizes.T @ kernel**2 @ sizes)
    assert chosen.degrees(rows) == pytest.approx(degrees, rel=0.01)
    assert "200 km" in notes[0]


def test_merging_places_into_cells_hardly_moves_the_error(monkeypatch):
    exact = errors(country(), Nearby(km=250))
    monkeypatch.setattr(spatial, "_MOST_PAIRS", 1)  # the coarsest cells that are ever used
    assert errors(country(), Nearby(km=250)) == pytest.approx(exact, rel=0.03)


@pytest.mark.slow
def test_regional_treatments_are_covered_and_coins_cost_nothing():
    from scipy import stats

    covered, plain, changed = [], [], []
    for seed in range(60):
        data = country(seed, n=600, regions=40)
        chosen, rows, _ = fit(data)
        estimate = abs(data["y"] @ regress(data, "d")[0][:, 1])
        critical = stats.t.ppf(0.975, chosen.degrees(rows[:, 1:]))
        covered.append(estimate < critical * chosen.std_errors(rows)[1])
        plain.append(estimate < 1.96 * np.linalg.norm(rows[:, 1]))
        changed.append(isinstance(fit(data, Nearby(), ["coin"])[0], Spatial))
    assert np.mean(covered) >= 0.9 and np.mean(plain) < 0.7 and sum(changed) <= 2


def test_a_randomised_term_pays_nothing_for_a_regional_control():
    data, names = country(), ["coin", "d"]
    ours, plain = (errors(data, cluster, names) for cluster in (None, False))
    assert ours[1] == pytest.approx(plain[1]) and ours[2] > 2 * plain[2]
    chosen, rows, _ = fit(data, None, names)
    assert chosen.of_terms().degrees(rows)[1] == len(data) - 1
    assert np.linalg.eigvalsh(chosen.of_terms().covariance(rows)).min() >= 0


def test_a_mean_changes_only_if_asked():
    data = country()
    assert fit(data, None, [])[2] == []
    chosen, rows, notes = fit(data, Nearby(), [])
    assert "no contrast" in notes[0] and 3 < chosen.degrees(rows)[0] < 6
    assert "not needed" in fit(data, Nearby(), ["coin"])[2][0]


def test_a_kernel_wider_than_the_map_gives_no_false_precision():
    data = country()
    assert (errors(data, Nearby(km=20_000)) > 1.5 * errors(data, False)).all()


def test_order_units_and_wrapping_longitudes_change_nothing():
    data = country()
    expected = errors(data)
    assert errors(data.sample(frac=1, random_state=0)) == pytest.approx(expected)
    assert errors(data.assign(y=1e9 * data["y"], d=1e-6 * data["d"]))[1] == pytest.approx(
        1e15 * expected[1]
    )
    east = data.assign(lon=data["lon"] + 176)
    wrapped = east.assign(lon=(east["lon"] + 180) % 360 - 180)
    assert errors(wrapped) == pytest.approx(errors(east))
    assert errors(wrapped, Nearby(300)) == pytest.approx(errors(data, Nearby(300)))


@pytest.mark.slow
def test_places_come_from_any_table_and_crs(tmp_path):
    geopandas, polars = map(pytest.importorskip, ("geopandas", "polars"))
    data = country()
    points = geopandas.GeoSeries.from_xy(data["lon"], data["lat"], crs=4326).to_crs(32631)
    frame = geopandas.GeoDataFrame(data[["y"]], geometry=points)
    frame.to_parquet(tmp_path / "places.parquet")
    plots = frame.set_geometry(points.buffer(30))
    for table in (frame, plots, tmp_path / "places.parquet", polars.from_pandas(data)):
        assert errors(data, table=table) == pytest.approx(errors(data), rel=1e-3)
    with pytest.raises(sk.DataError, match="has a CRS"):
        fit(data, Nearby(), table=frame.set_crs(None, allow_override=True))


def test_a_panels_changes_get_the_errors_of_their_cross_section():
    data = country()
    weights, rows = (part[:, 1:] for part in regress(data, "d"))
    panel, unit = Table(pd.concat([data, data])), Clustered(np.tile(np.arange(len(data)), 2))
    both, periods = np.vstack([-weights, weights]), np.repeat([0, 1], len(data))
    chosen = choose_dependence(panel, None, unit, both, periods=periods)
    assert chosen.std_errors(np.vstack([rows, rows]) / 2) == pytest.approx(errors(data)[1])
    assert isinstance(choose_dependence(panel, Nearby(), unit, both), Spatial)


@pytest.mark.parametrize("place", [np.nan, 40.0])
def test_labels_from_elsewhere_keep_their_variance_wherever_they_lie(place):
    data, rng = country(), np.random.default_rng(1)
    weights, rows = (part[:, 1:] for part in regress(data, "d"))
    labels = pd.DataFrame(place + rng.normal(0, 0.01, (300, 2)), columns=["lon", "lat"])
    own = rng.normal(0, 0.02, (300, 1))
    own -= own.mean()
    table, plain = Table(pd.concat([data, labels])), Clustered(np.arange(1500))
    chosen = choose_dependence(table, Nearby(), plain, np.vstack([weights, 0 * own]))
    added = chosen.covariance(np.vstack([rows, own])) - errors(data)[1] ** 2
    assert 0.99 < added.item() / (own**2).sum() < (1.01 if np.isnan(place) else 6)


def test_folds_keep_neighbours_together_and_spread_a_small_group():
    data = country(n=3000)
    corner = ((data["lon"] < 2) & (data["lat"] < 2)).to_numpy()
    groups, units = {"labelled": corner, "others": ~corner}, np.arange(len(data))
    area = nearby_groups(Table(data), units, groups.values())
    fold = Splitter(area, groups).draw(5, 1, 0)[0].fold
    at = data[["lon", "lat"]].to_numpy()
    nearest = np.argsort(np.linalg.norm(at[:300, None] - at, axis=2))[:, 1]
    assert (fold[nearest] == fold[:300]).mean() > 0.85
    assert np.bincount(fold[corner]).min() > corner.sum() / 8
    backwards = nearby_groups(Table(data[::-1]), units, [corner[::-1], ~corner[::-1]])
    assert (backwards[::-1] == area).all()
    twice = nearby_groups(Table(data.round()), units, groups.values())
    assert (pd.Series(twice).groupby([data["lon"].round(), data["lat"].round()]).std() == 0).all()


@pytest.mark.slow
def test_two_way_clusters_equal_pyfixests():
    pyfixest, data = pytest.importorskip("pyfixest"), country()
    data = data.assign(a=(data["lon"] * 3).astype(int), b=(data["lat"] * 2).astype(int))
    weights, rows = regress(data, "d", "coin")
    chosen = choose_dependence(Table(data), ["a", "b"], Clustered(data["a"].to_numpy()), weights)
    theirs = pyfixest.feols("y ~ d + coin", data, vcov={"CRV1": "a+b"})
    assert chosen.covariance(rows) * 1199 / 1197 == pytest.approx(theirs._vcov, rel=1e-10)
    assert chosen.degrees(rows) == theirs._df_t == 15


def test_two_way_variances_are_never_negative():
    a, b = np.divmod(np.arange(16), 4)
    table, rng = Table(pd.DataFrame({"a": a, "b": b})), np.random.default_rng(0)
    chosen = choose_dependence(table, ["a", "b"], Clustered(a), np.ones((16, 1)))
    rows = rng.normal(size=(16, 30))
    rows -= rows.mean(axis=0)
    one, other, both = (
        Clustered(way, corrected=True).covariance(rows) for way in (a, b, 4 * a + b)
    )
    usual, ours = np.diag(one + other - both), chosen.covariance(rows) * 3 / 4
    assert usual.min() < 0 and np.linalg.eigvalsh(ours).min() > -1e-9
    larger = np.maximum(one, other).diagonal()
    assert ours.diagonal() == pytest.approx(np.where(usual > 0, usual, larger))


def test_bad_input():
    data = country(n=300, regions=10)
    gaps = data.assign(lat=data["lat"].mask(data.index < 3))
    assert "without a place (3)" in fit(gaps)[2][0]
    for call, words in [
        (lambda: Nearby(km=0), "km must be"),
        (lambda: Nearby(km="far"), "km must be"),
        (lambda: fit(data.drop(columns="lon"), Nearby()), "needs places"),
        (lambda: fit(data.assign(lat=1e6 * data["lat"]), Nearby()), "degrees"),
        (lambda: fit(gaps, Nearby()), "none in 3 rows"),
        (lambda: fit(data.assign(lon=1, lat=1), Nearby()), "one place"),
        (lambda: first_cluster(["a", "b", "c"]), "one column or two"),
        (lambda: fit(data.assign(b=1), ["d", "b"]), "two values"),
        (lambda: fit(gaps, ["d", "lat"]), "missing in 3 rows"),
        (lambda: fit(data)[0].bootstrap(None, 1, 100, 0), "cannot allow for spatial"),
    ]:
        with pytest.raises(sk.DataError, match=words):
            call()
