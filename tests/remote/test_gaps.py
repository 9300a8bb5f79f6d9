import numpy as np
import pandas as pd
import pytest
from sklearn.preprocessing import FunctionTransformer

import surrokit as sk
from benchmarks.calibration import gaps
from benchmarks.calibration.replicate import replicate
from benchmarks.stress.faults import images as faults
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
    plain = summary.filter(like="*", axis=0)
    assert (plain.bias.abs() > 2 * plain.sd).all()
    if name.startswith(("30%", "The same", "The outcome")):
        assert rate_is_plausible(summary.loc[gaps.WARNED], 0.01)


def test_gaps_that_the_outcome_causes_are_left_alone():
    hidden = 0.1 + 0.5 * TRIAL.outcomes.to_numpy() > LUCK
    features = np.where(hidden, np.nan, TRIAL.rsv)
    with sk.monitor(ignore="units-without-signal"):
        result = fit(TRIAL, rsv=features)
    assert_same(result, fit(TRIAL, rsv=np.where(hidden, np.nanmean(features, axis=0), features)))


def test_units_and_samples_without_any_value_are_named():
    features = TRIAL.rsv.copy()
    features[3] = np.nan
    with pytest.warns(sk.SurrokitWarning, match=r"missing altogether in 1 row \(at 3\)"):
        assert fit(TRIAL, rsv=features).sample.startswith("2,000 experimental")
    with pytest.raises(sk.DataError, match="No feature of rsv has values in both arms"):
        fit(TRIAL, rsv=np.where(np.isnan(ARM), np.nan, features))


def assert_unbiased(world, runs=12):
    with sk.monitor(warning=lambda _: None):
        fits = [world(np.random.default_rng(seed))[0] for seed in range(runs)]
    ate = pd.DataFrame([one.tidy().loc["ate"] for one in fits])
    assert abs(ate.estimate.mean() - faults.EFFECT) < 3 * ate.std_error.mean() / np.sqrt(runs)
    assert ate.std_error.median() < faults.EFFECT / 3
    return np.mean(["gaps-evened" in one.codes for one in fits])


@pytest.mark.parametrize("cause", ["covariate", "outcome"])
def test_only_the_gaps_that_are_not_explained_are_evened_out(cause):
    assert assert_unbiased(lambda rng: faults.cloudier_features(cause, rng, 0.5)) == 1
    assert assert_unbiased(lambda rng: faults.cloudier_features(cause, rng, 0)) < 0.25


@pytest.mark.slow
@pytest.mark.parametrize("others", [np.s_[:0], np.s_[2:]])
def test_images_are_evened_out_by_how_much_they_lack_and_where(others):
    def world(rng):
        data, y, inside = faults.trial(rng, 600, 400)
        images = rng.normal(0.3, 0.05, (len(y), 4, 4, 3))
        images[:, :2] += 0.1 * y[:, None, None, None]
        cloudy = rng.random(len(y)) < 0.4
        images[cloudy & inside, :2] = images[cloudy & ~inside, others] = np.nan
        before = images.copy()
        made = faults.fit(data, images, embedder=FunctionTransformer(faults.mean_colours))
        np.testing.assert_array_equal(images, before)
        return made

    assert assert_unbiased(world, 6) == 1


def test_images_that_the_outcome_empties_are_not_left_out():
    assert_unbiased(lambda rng: faults.spoilt_images("smoke", rng, 0.7))


@pytest.mark.slow
@pytest.mark.parametrize("learner", ["ridge", sk.Neural("convolutional", epochs=1)])
def test_evened_images_reach_any_learner_and_the_result_shows_the_originals(learner):
    farms = sk.datasets.farmland(100, 60, quality=1, size=16)
    images = list(farms.rsv.astype(np.float32))
    for k in np.flatnonzero(farms.data["paid"] == 1):
        images[k] = images[k][:12]
        images[k][:5] = np.nan
    options = {"embedder": sk.images.Mosaiks(16), "learner": learner, "folds": 2}
    with sk.monitor(warning=lambda _: None):
        result = sk.remote_effect(
            farms.data, treatment="paid", outcome="burned", rsv=images, **options
        )
        assert_same(result.refit(), result)
    assert "gaps-evened" in result.codes
    np.testing.assert_array_equal(result.images[159], images[159])


@pytest.mark.slow
def test_the_modis_design_covers(real_data):
    from benchmarks.calibration.images import modis_cases

    for case in modis_cases().values():
        ate = replicate(case, 30).loc["ate"]
        assert rate_is_plausible(ate, 0.95) and abs(ate.bias) < 3.5 * ate.sd / np.sqrt(30)


def test_a_given_representation_cannot_be_mended_and_is_refused():
    features = np.where((LUCK < 0.3) & (ARM == 1), np.nan, TRIAL.rsv)
    with pytest.raises(sk.DataError, match=r"gaps differ.*leave out rsv"):
        fit(TRIAL, rsv=features, representation=TRIAL.rsv[:, 0])


def test_gaps_that_differ_in_opposite_ways_in_two_strata():
    stratum = np.arange(len(ARM)) % 2
    cloudy = np.isnan(ARM) == stratum[:, None]
    features = np.where((LUCK < 0.3) & cloudy, np.nan, TRIAL.rsv)
    with pytest.warns(sk.SurrokitWarning, match="hidden at random"):
        fit(TRIAL, TRIAL.data.assign(zone=stratum), rsv=features, strata="zone")
