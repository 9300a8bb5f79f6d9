import numpy as np
import pytest

import surrokit as sk


@pytest.mark.parametrize("outcome", ["binary", "classes", "several", "continuous"])
@pytest.mark.parametrize("confounder", [None, "discrete", "continuous"])
def test_the_stated_truth_is_the_true_outcomes_effect(outcome, confounder):
    trial = sk.datasets.remote_trial(300_000, 0, outcome=outcome, confounder=confounder)
    d, y = trial.data["treatment"], trial.outcomes.iloc[:, 0]
    propensity = (
        1 / (1 + np.exp(-0.8 * trial.data["covariate"])) if confounder else np.full(len(d), 0.5)
    )
    effect = np.average(y, weights=d / propensity) - np.average(
        y, weights=(1 - d) / (1 - propensity)
    )
    assert effect == pytest.approx(next(iter(trial.truth.values())), abs=0.015)


@pytest.mark.slow
def test_farmland_is_seeded_and_hard_enough_to_mislead_common_practice():
    trial = sk.datasets.farmland(size=32)
    assert trial.rsv.shape == (3000, 32, 32, 3) and trial.rsv.dtype == np.uint8
    np.testing.assert_array_equal(*(sk.datasets.farmland(8, 0, seed=3).rsv for _ in range(2)))
    result = sk.remote_effect(
        trial.data,
        treatment="paid",
        outcome="burned",
        rsv=trial.rsv,
        embedder=sk.images.Mosaiks(128),
    )
    ours, usual = result.tidy(0.999).loc["ate"], result.common_practice.tidy(0.999).loc["ate"]
    assert ours.conf_low < trial.truth["ate"] < min(ours.conf_high, usual.conf_low)


def test_villages_share_their_treatment():
    data = sk.datasets.farmland(120, 30, villages=12, size=8).data
    assert data.groupby("village")["paid"].nunique().value_counts().to_dict() == {1: 12, 0: 3}


def test_semi_synthetic_gives_each_unit_its_own_item_of_its_class():
    labels = np.arange(6000) % 3 == 0
    trial = sk.datasets.semi_synthetic(list(range(6000)), labels)
    assert len(set(trial.rsv)) == 3000
    np.testing.assert_array_equal(labels[trial.rsv], trial.outcomes["outcome"])
    assert (trial.data["treatment"].isna() == trial.data["outcome"].notna()).all()
    with pytest.raises(sk.DataError, match="different images labelled 0"):
        sk.datasets.semi_synthetic(np.arange(600), labels[:600])


@pytest.mark.parametrize(("share", "alike"), [(0, False), (1, True)])
def test_a_villages_farms_burn_alike_if_they_share_all_of_the_urge(share, alike):
    trial = sk.datasets.farmland(400, 0, villages=10, village_share=share, size=8)
    kinds = trial.outcomes["burned"].groupby(trial.data["village"]).nunique()
    assert ((kinds == 1) == alike).all()
