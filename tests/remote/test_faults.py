"""Faults that the data show: each gives the right answer, or an interval that holds it."""

import numpy as np
import pandas as pd
import pytest
from sklearn.preprocessing import FunctionTransformer

import surrokit as sk
from benchmarks.stress.faults import remote as worlds
from benchmarks.stress.faults.remote import EFFECT, LOADINGS
from tests.remote.common import ate

pytestmark = pytest.mark.filterwarnings("ignore::surrokit.SurrokitWarning")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def fit(data, rsv=None, **options):
    return sk.remote_effect(data, treatment="d", outcome="y", rsv=rsv, **options)


def is_right(result, term="ate", truth=EFFECT):
    """Near the truth, and with no more than its sampling error."""
    row = ate(result, term)
    narrow = row.conf_high - row.conf_low < 4.5 * row.std_error
    return narrow and abs(row.estimate - truth) < 3 * row.std_error


def holds(result, term="ate"):
    row = result.tidy(0.99).loc[term]
    return row.conf_low < EFFECT < row.conf_high


@pytest.mark.parametrize(
    ("world", "absent", "gross", "code"),
    [
        (worlds.brighter, 0, 0.5, "samples-differ"),
        (worlds.by_map, 1, 10, "labels-by-signal"),
        (worlds.zero_for_missing, 0, 1, "unused-labels"),
        (worlds.own_treatment, 0, 0.5, "labels-not-randomised"),
        (worlds.shared_images, 0, 1, "shared-signals"),
        (worlds.pixels, 1, 20, "shared-signals"),
    ],
)
def test_a_fault_that_can_be_undone_is(world, absent, gross, code):
    clean, mended = (world(np.random.default_rng(0), size)[0] for size in (absent, gross))
    assert not clean.codes and is_right(clean)
    assert code in mended.codes and abs(ate(mended).estimate - EFFECT) < 3 * ate(mended).std_error


@pytest.mark.parametrize(
    ("world", "gross", "code"),
    [
        (worlds.fainter, 0.4, "samples-differ"),
        (worlds.continuous(worlds.fainter), 0.4, "samples-differ"),
        (worlds.weaker_response, 0.5, "samples-differ"),
        (worlds.in_sample, 0.8, "samples-differ"),
        (worlds.zero_for_missing, 0.8, "survey-disagrees"),
        (worlds.baseline_image, 1, "signal-misleads"),
        (worlds.continuous(worlds.baseline_image), 1, "signal-misleads"),
        (worlds.direct_effect, 0.3, "signal-misleads"),
        (worlds.blind_to_change, 0.5, "signal-misleads"),
        (worlds.blind_to_change, 1, "signal-misleads"),
    ],
)
def test_any_other_is_allowed_for(world, gross, code):
    (clean, term, _), (doubted, *_) = (world(np.random.default_rng(0), size) for size in (0, gross))
    assert not clean.allowances and is_right(clean, term)
    assert code in doubted.allowances and holds(doubted, term)
    assert EFFECT in doubted.robust_interval(0.99)


def test_a_shift_leaves_the_effect_and_takes_the_means(rng):
    result = worlds.brighter(rng, 1)[0]
    assert is_right(result) and np.isinf(result.tidy().conf_high).tolist() == [False, True, True]


def test_labels_that_were_put_in_one_arm_are_taken_out_unless_the_user_says(rng):
    data, x, _ = worlds.trial(rng, share=0.6)
    coded = data.fillna({"d": 0}).assign(e=True)
    assert ate(fit(coded, x)).estimate == pytest.approx(ate(fit(data, x)).estimate)
    assert "3,000 experimental" in fit(coded, x, experimental="e").sample


def test_labels_that_were_drawn_by_a_yes_or_no_map_are_weighted(rng):
    result = worlds.by_map(rng, 10, classes=True)[0]
    units = result.units.dropna(subset="outcome")
    assert units.outcome.mean() > 0.7  # against 0.4 among all units
    assert "labels-by-signal" in result.codes and holds(result)
    row = ate(result, "mean_control")
    assert abs(row.estimate - 0.3) < 3 * row.std_error


@pytest.mark.parametrize("as_predictions", [True, False])
def test_useless_predictions_that_run_against_their_folds_give_no_bound(rng, as_predictions):
    data = worlds.trial(rng, labels=200)[0]
    fold = rng.integers(20, size=len(data))
    p = np.array([data.y[fold != k].mean() for k in range(20)])[fold]
    own = {"outcome": p, "treatment": 0 * p + 0.5, "experimental": 0 * p + 0.9}
    result = fit(data, predictions=own) if as_predictions else fit(data, representation=p)
    assert "reversed-predictions" in result.allowances and not result.robust_interval().bounded


def test_arms_that_do_not_overlap_are_refused(rng):
    assert is_right(worlds.no_overlap(rng, 2)[0])
    with pytest.raises(sk.DataError, match="do not overlap in the covariates 'x'"):
        worlds.no_overlap(rng, 100)


def test_a_weak_signal_has_the_robust_interval(rng):
    data, x, y = worlds.trial(rng)
    noise = x[:, -1] - pd.Series(x[:, -1]).groupby([y, data.y.isna()]).transform("mean")
    result = fit(data, representation=noise + 0.16 * y)  # so that F is about 6
    assert "weak-signal" in result.codes
    assert result.robust_interval().intervals[0] == pytest.approx(
        ate(result)[["conf_low", "conf_high"]].tolist()
    )


@pytest.mark.parametrize("design", ["effect", "late", "did"])
def test_groups_that_were_assigned_together_are_found(design):
    trial = getattr(sk.datasets, f"remote_{design}_trial".replace("_effect", ""))(clusters=60)
    roles = {"outcome": ("before", "after") if design == "did" else "outcome", "rsv": trial.rsv}
    roles |= {"instrument": "instrument"} if design == "late" else {}
    found, named, none = (
        getattr(sk, f"remote_{design}")(trial.data, treatment="treatment", **roles, cluster=one)
        for one in (None, "cluster", False)
    )
    pd.testing.assert_frame_equal(found.tidy(), named.tidy())
    assert "clustered" in found.codes and "clusters" not in none.sample


def test_shared_signals_are_clusters_but_a_coarse_score_is_not(rng):
    data, x, _ = worlds.trial(rng, 200, 150)
    rows, score = np.repeat(np.arange(350), 10), x @ LOADINGS
    assert "in 350 clusters" in fit(data.iloc[rows], score[rows], repeats=1).sample
    assert "clusters" not in fit(data.iloc[rows], x[rows], cluster=False, repeats=1).sample
    assert "clusters" not in fit(data, score.round() / 15, repeats=1).sample


@pytest.mark.slow
def test_chips_that_show_the_other_arm_are_allowed_for(rng):
    xr = pytest.importorskip("xarray")
    row, column = np.divmod(np.arange(900), 30)
    d, inside = rng.integers(2, size=900), row < 20
    y = 1.0 * (rng.random(900) < np.where(inside, 0.3 + EFFECT * d, 0.1 + column / 36))
    ground = np.pad(y.reshape(30, 30), 1).repeat(3, 0).repeat(3, 1) + rng.normal(0, 0.1, (96, 96))
    grid = {"lat": 1 - np.arange(96) / 1e3, "lon": np.arange(96) / 1e3}
    image = xr.DataArray(ground, grid, ("lat", "lon"), "burn")
    data = pd.DataFrame({"d": np.where(inside, d, np.nan), "y": np.where(inside, np.nan, y)})
    data = data.assign(longitude=(3 * column + 4) / 1e3, latitude=1 - (3 * row + 4) / 1e3)
    mean = FunctionTransformer(lambda chips: np.array([[chip.mean()] for chip in chips]))
    own, wide = (fit(data, sk.images.chips(image, data, size), embedder=mean) for size in (3, 9))
    assert is_right(own) and "shared-signals" in wide.allowances and holds(wide)


def test_a_score_needs_no_further_argument(rng):
    data, x = worlds.trial(rng)[0], rng.normal(size=(3000, 6))
    y = rng.binomial(5, 0.4 + EFFECT / 5 * (data.d == 1))
    data["y"] = np.where(data.d.isna(), y, np.nan)
    for options in ({"rsv": x[:, 0] + y}, {"representation": y + x[:, -1]}):
        result = fit(data, **options)
        assert "polynomial" in result.codes and is_right(result)
    assert "ate[y=5]" in fit(data, 4 * (y[:, None] == np.arange(6)) + x).terms


def test_folds_are_drawn_again_only_where_labels_are_few(rng):
    few, many = (worlds.trial(rng, labels=labels)[:2] for labels in (100, 1000))
    assert fit(*few).sample.endswith("10 repeats") and fit(*many).sample.endswith("5 folds")
    assert fit(*few, repeats=1).sample.endswith("5 folds")
