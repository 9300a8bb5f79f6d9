import numpy as np
import pandas as pd
import pytest

import surrokit as sk
from benchmarks.calibration import gaps
from benchmarks.calibration.replicate import replicate
from tests.helpers import assert_same, rate_is_plausible
from tests.remote.common import fit

TRIAL = sk.datasets.remote_trial(signal=3)
LUCK = np.random.default_rng(7).random(TRIAL.rsv.shape)
ARM = TRIAL.data["treatment"].to_numpy()[:, None]


def test_gaps_count_as_means_in_every_form_and_no_unit_is_lost():
    features = np.where(LUCK < 0.2, np.nan, TRIAL.rsv)
    expected = fit(TRIAL, rsv=np.where(LUCK < 0.2, np.nanmean(features, axis=0), features))
    frame = pd.DataFrame(features).add_prefix("r")
    masked = np.ma.masked_array(TRIAL.rsv, LUCK < 0.2)
    for rsv in (
        features,
        frame,
        frame.convert_dtypes(),
        masked,
        list(frame),
        frame.assign(never=np.nan),
    ):
        result = fit(TRIAL, TRIAL.data.join(frame), rsv=rsv)
        assert_same(result, expected)
        assert result.sample == expected.sample and "Every unit was kept" in result.notes[0]
    assert np.isnan(features).sum() == (LUCK < 0.2).sum()


@pytest.mark.parametrize(("cloudy", "between"), [(ARM == 1, "arms"), (np.isnan(ARM), "samples")])
def test_gaps_that_differ_are_evened_out_whatever_the_rows_order(cloudy, between):
    features = np.where((LUCK < 0.3) & cloudy, np.nan, TRIAL.rsv)
    order = np.random.default_rng(0).permutation(len(features))
    with pytest.warns(sk.SurrokitWarning, match="gaps differ between the .*hidden at random"):
        first = fit(TRIAL, rsv=features)
        second = fit(TRIAL, TRIAL.data.iloc[order], rsv=1000 * features[order] + 5)
    assert_same(first, second, 1e-6)
    assert any(f"between the {between}" in note for note in first.notes)


@pytest.mark.parametrize("name", gaps.CASES)
@pytest.mark.slow
def test_bias_and_coverage(name):
    summary = replicate(gaps.CASES[name], 40)
    ate = summary.loc["ate"]
    assert rate_is_plausible(ate, 0.95) and abs(ate.bias) < 3.5 * ate.sd / np.sqrt(40)
    assert (summary.rate.filter(like="*") < 0.5).all()
    if name.startswith(("30%", "The same")):
        assert rate_is_plausible(summary.loc[gaps.WARNED], 0.01)


def test_gaps_that_the_outcome_causes_are_left_alone():
    hidden = 0.1 + 0.5 * TRIAL.outcomes.to_numpy() > LUCK
    features = np.where(hidden, np.nan, TRIAL.rsv)
    with pytest.warns(sk.SurrokitWarning) as caught:
        result = fit(TRIAL, rsv=features)
    assert any("if the outcome can explain" in str(one.message) for one in caught)
    assert_same(result, fit(TRIAL, rsv=np.where(hidden, np.nanmean(features, axis=0), features)))


def test_units_and_samples_without_any_value_are_named():
    features = TRIAL.rsv.copy()
    features[3] = np.nan
    with pytest.warns(sk.SurrokitWarning, match=r"missing altogether in 1 row \(at 3\)"):
        assert fit(TRIAL, rsv=features).sample.startswith("2,000 experimental")
    with pytest.raises(sk.DataError, match="No feature of rsv has values in both arms"):
        fit(TRIAL, rsv=np.where(np.isnan(ARM), np.nan, features))


@pytest.mark.slow
def test_images_whose_gaps_differ_are_pointed_out():
    farms = sk.datasets.farmland(200, 200, quality=1, size=24)
    images = farms.rsv.astype(np.float32)
    images[farms.data["paid"] == 1, :6] = np.nan
    roles = {"treatment": "paid", "outcome": "burned", "embedder": sk.images.Mosaiks(64)}
    with pytest.warns(sk.SurrokitWarning, match="images' gaps differ.*25% among the treated units"):
        sk.remote_effect(farms.data, **roles, rsv=images)


@pytest.mark.slow
def test_the_modis_design_covers(real_data):
    from benchmarks.calibration.images import modis_cases

    for case in modis_cases().values():
        ate = replicate(case, 30).loc["ate"]
        assert rate_is_plausible(ate, 0.95) and abs(ate.bias) < 3.5 * ate.sd / np.sqrt(30)


def test_no_correction_is_claimed_for_a_representation_that_was_given():
    features = np.where((LUCK < 0.3) & (ARM == 1), np.nan, TRIAL.rsv)
    with pytest.warns(sk.SurrokitWarning, match="interval does not allow"):
        fit(TRIAL, rsv=features, representation=TRIAL.rsv[:, 0])


def test_gaps_that_differ_in_opposite_ways_in_two_strata():
    stratum = np.arange(len(ARM)) % 2
    cloudy = np.isnan(ARM) == stratum[:, None]
    features = np.where((LUCK < 0.3) & cloudy, np.nan, TRIAL.rsv)
    with pytest.warns(sk.SurrokitWarning, match="hidden at random"):
        fit(TRIAL, TRIAL.data.assign(zone=stratum), rsv=features, strata="zone")
