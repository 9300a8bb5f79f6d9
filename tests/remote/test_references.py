"""Values from the authors' replication code and R package, on their data."""

import numpy as np
import pandas as pd
import pytest

import surrokit as sk
from surrokit.remote.equations import Predictions, count_marginals, representation
from tests.remote.common import ate

PREDICTIONS = {
    "outcome": "pred_Y",
    "treatment": "pred_D",
    "experimental": "pred_S_e",
    "observational": "pred_S_o",
}


def unadjusted_error(result, data, cluster, groups):
    """The cluster standard error with the small-sample factors taken out again."""
    rows = result.units["influence"].copy()
    for members in groups:
        count = data.loc[members, cluster].nunique()
        rows[members] *= np.sqrt((count - 1) / count)
    return np.sqrt((rows.groupby(data[cluster]).sum() ** 2).sum())


@pytest.fixture(scope="module")
def plots(real_data):
    plots = sk.datasets.crop_burning()
    return plots[plots["experimental"] | plots["Y"].notna()]


def crop_fit(plots, **options):
    roles = {
        "treatment": "D",
        "outcome": "Y",
        "experimental": "experimental",
        "cluster": "village_id",
    }
    return sk.remote_effect(plots, **roles, **options)


@pytest.mark.parametrize(
    ("column", "estimate", "error"), [("R_max", 0.139846, 0.0713), ("R_bal", 0.110714, 0.0756)]
)
def test_crop_burning(plots, column, estimate, error):
    result = crop_fit(plots, representation=column)
    assert ate(result).estimate == pytest.approx(estimate, abs=5e-7)
    groups = [plots.experimental & (v == plots.D) for v in (0, 1)] + [v == plots.Y for v in (0, 1)]
    assert unadjusted_error(result, plots, "village_id", groups) == pytest.approx(error, abs=5e-5)
    assert error < ate(result).std_error < 1.02 * error


def test_crop_burning_numerator_and_denominator(plots):
    result = crop_fit(plots, representation="R_max")
    assert ate(result.common_practice).estimate == pytest.approx(0.075209, abs=5e-7)
    assert result.relevance.tidy().estimate.item() == pytest.approx(0.537796, abs=5e-7)


def test_crop_burning_within_its_blocks(plots):
    blocks = [
        "district",
        "rabovemed",
        "baseline_complete",
        "listing_not_complete",
        "vill_added_back",
    ]
    with pytest.warns(sk.SurrokitWarning, match="one arm"):
        result = crop_fit(
            plots, representation="R_max", blocks=blocks, block_weights="fixed_effects"
        )
    assert ate(result.common_practice).estimate == pytest.approx(0.079023, abs=5e-7)
    assert ate(result).estimate == pytest.approx(0.146938, abs=5e-7)


@pytest.mark.slow
def test_crop_burning_learned_is_within_the_spread_of_folds_of_the_authors_run(plots):
    runs = pd.DataFrame(
        [ate(crop_fit(plots, rsv="R_prob", seed=seed, repeats=1)) for seed in range(20)]
    )
    assert abs(runs.estimate.mean() - 0.142) < 2 * runs.estimate.std() < 0.04
    assert abs(runs.std_error.mean() - 0.078) < 2 * runs.std_error.std() < 0.012


@pytest.mark.slow
def test_crop_burning_hardly_depends_on_the_seed_by_default(plots):
    runs = pd.DataFrame([ate(crop_fit(plots, rsv="R_prob", seed=seed)) for seed in range(4)])
    assert np.ptp(runs.estimate) < runs.std_error.mean() / 4


def test_a_wealth_map_that_misses_changes_gives_way_to_the_survey(real_data):
    visits = sk.datasets.lsms_wealth().sort_values("year").groupby("village")
    first, last = (one[visits.size() > 1] for one in (visits.first(), visits.last()))
    data = pd.DataFrame({"tanzania": first.country.str.lower() == "tanzania"})
    data = data.assign(y0=first.wealthpooled, y1=last.wealthpooled)
    data[np.random.default_rng(0).random(len(data)) > 0.3] = data.assign(y0=np.nan, y1=np.nan)
    rsv = first.msnl_concat, last.msnl_concat
    with pytest.warns(sk.SurrokitWarning, match="contradict"):
        result = sk.remote_did(data, treatment="tanzania", outcome=("y0", "y1"), rsv=rsv)
    assert result.title.endswith("from the survey")
    assert abs(ate(result, "att").estimate + 0.359) < 3 * ate(result, "att").std_error < 0.15


@pytest.fixture(scope="module")
def villages(real_data):
    return pd.read_parquet(real_data / "smartcards_predictions.parquet")


def smartcards_fit(villages, **options):
    """The authors fitted their predictions in sample, which the fit sees."""
    with pytest.warns(sk.SurrokitWarning) as caught:
        result = sk.remote_effect(
            villages, treatment="D", outcome="Y", cluster="clusters", **options
        )
    assert any("saw the same units" in str(warning.message) for warning in caught)
    return result


@pytest.fixture(scope="module")
def from_predictions(villages):
    return smartcards_fit(villages, predictions=PREDICTIONS)


def test_smartcards(from_predictions):
    result = from_predictions
    assert ate(result).estimate == pytest.approx(-0.013364, abs=5e-7)
    # The factors are between 1 and 1.005 here, and the reference has three digits.
    assert 0.02515 < ate(result).std_error < 0.02525 * 1.005
    assert ate(result.bootstrap()).std_error == pytest.approx(0.0252, rel=0.07)


def test_smartcards_equals_the_r_package_given_its_start(villages):
    y, d, e, o = (
        villages[PREDICTIONS[name]].to_numpy()
        for name in ("outcome", "treatment", "experimental", "observational")
    )
    arm, known = (villages[name].to_numpy(float, na_value=np.nan) for name in "DY")
    count = count_marginals(arm, ~np.isnan(arm), (known == 1) * 1, ~np.isnan(known))
    h = representation(np.array([-0.03220447]), Predictions(np.c_[1 - y, y], d, e, o), count)
    result = ate(smartcards_fit(villages, representation=h))
    assert result.estimate == pytest.approx(-0.01350975, abs=5e-9)
    assert 0.02505 < result.std_error < 0.02515 * 1.005


@pytest.mark.slow
def test_eurosat_from_files_to_an_estimate(real_data):
    chips = sk.datasets.eurosat()
    trial = sk.datasets.semi_synthetic(chips["path"], chips["farmland"])
    embedder = sk.images.Mosaiks(128)
    result = sk.remote_effect(
        trial.data, treatment="treatment", outcome="outcome", rsv=trial.rsv, embedder=embedder
    )
    assert abs(ate(result).estimate - 0.15) < 3 * ate(result).std_error < 3 * 0.033
    assert ate(result.common_practice).estimate < 0.75 * ate(result).estimate
