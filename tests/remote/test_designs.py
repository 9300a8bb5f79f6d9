"""Blocks and sampling weights, against regressions and derivatives; and the spillover buffer."""

import numpy as np
import pandas as pd
import pytest

import surrokit as sk
from benchmarks.calibration.surveys import BLOCKED, blocked_trial
from surrokit.remote.designs import AVERAGING, weigh_blocks
from tests.helpers import assert_calibrated, assert_same
from tests.remote.common import ROLES, ate

DATA, RSV, _ = blocked_trial(0, informative=True)
DATA["h"] = RSV[:, 0]


def fit(data=DATA, **options):
    return sk.remote_effect(data, **ROLES | {"representation": "h"} | options)


def plain(w, averaging):
    """The estimate, as a function of every unit's weight."""
    y, d, h = DATA.outcome.to_numpy(), DATA.treatment.to_numpy(), DATA.h.to_numpy()
    block = DATA.block.to_numpy()

    def gap(rows, of):
        return np.subtract(
            *(np.average(h[r], weights=w[r]) for r in (rows & (of == 1), rows & (of == 0)))
        )

    contrasts = [gap(block == b, d) for b in range(12)]
    n0, n1 = (np.bincount(block[d == v].astype(int), w[d == v]) for v in (0, 1))
    counts = n0 + n1 if averaging == "size" else n0 * n1 / (n0 + n1)
    return np.average(contrasts, weights=counts) / gap(np.isnan(d), y)


@pytest.mark.parametrize("averaging", AVERAGING)
def test_the_estimate_is_the_plain_one_and_the_influence_its_derivative(averaging):
    result = fit(blocks="block", block_weights=averaging, sample_weight="weight")
    w = DATA.weight.to_numpy()
    value = plain(w, averaging)
    assert ate(result).estimate == pytest.approx(value)
    units = np.arange(0, 2000, 23)
    slopes = [
        (plain(w * (1 + 1e-6 * (np.arange(2000) == i)), averaging) - value) / 1e-6 for i in units
    ]
    found = result.units.influence[units]  # with small-sample factors of a few per cent
    assert np.linalg.norm(found - slopes) < 0.04 * np.linalg.norm(slopes)


def test_a_block_of_like_clusters_has_an_unbiased_variance():
    """With g clusters in each arm, residuals hold (g - 1) / g of it and the block's term 1 / 2g."""
    d = np.arange(6) % 2
    blocks, weights, _ = weigh_blocks(0 * d, 1.0 * d, np.arange(6), np.ones(6), "size")
    np.testing.assert_allclose([weights / 2, 3 * blocks.of_cell, 6 * blocks.of_block], 1)
    np.testing.assert_allclose(blocks.factor**2 * 2 / 3 + 1 / 6, 1)


def test_matched_pairs_get_the_paired_standard_error():
    data, rsv, _ = blocked_trial(0, blocks=600)
    result = fit(data.assign(h=rsv[:, 0]), blocks="block")
    pairs = result.units.assign(block=data.block).pivot_table(
        "predicted_outcome", "block", "treatment"
    )
    assert ate(result.common_practice).std_error == pytest.approx((pairs[1] - pairs[0]).sem())


def test_whole_weights_are_copies_and_their_scale_is_nothing():
    data = DATA.assign(weight=np.arange(2000) % 3 + 1)
    copies = fit(data.loc[data.index.repeat(data.weight)], cluster="cluster")
    weighted = fit(data, sample_weight="weight")
    np.testing.assert_allclose(weighted.tidy().iloc[:, :2], copies.tidy().iloc[:, :2], rtol=1e-9)
    assert_same(weighted, fit(data.assign(weight=1e6 * data.weight), sample_weight="weight"))
    assert_same(fit(data.assign(weight=7), sample_weight="weight"), fit())
    assert ate(weighted.bootstrap()).std_error == pytest.approx(ate(weighted).std_error, 0.08)


@pytest.mark.filterwarnings("ignore::surrokit.SurrokitWarning")
@pytest.mark.parametrize("role", ["strata", "covariates"])
def test_weights_reach_the_average_over_strata_and_covariates(role):
    data = DATA.assign(weight=1 + 3 * (np.arange(2000) % 2), x=np.arange(2000) % 2)
    copies = fit(data.loc[data.index.repeat(data.weight)], cluster="cluster", **{role: "x"})
    weighted = fit(data, sample_weight="weight", **{role: "x"})
    np.testing.assert_allclose(weighted.tidy().iloc[:, :2], copies.tidy().iloc[:, :2], rtol=1e-6)


def test_labels_and_order_change_nothing():
    renamed = DATA.assign(block=("b" + (20 - DATA.block).astype(str)).where(DATA.block.notna()))
    order = np.random.default_rng(0).permutation(2000)
    learned = {"representation": None, "blocks": "block", "sample_weight": "weight"}
    assert_same(fit(renamed.iloc[order], rsv=RSV[order], **learned), fit(rsv=RSV, **learned))


def test_one_armed_blocks_and_zero_weights_are_left_out_with_a_word():
    extra = DATA[DATA.treatment == 1][:7].assign(block=99)
    with pytest.warns(sk.SurrokitWarning, match="7 rows.*one arm"):
        found = fit(pd.concat([DATA, extra], ignore_index=True), blocks="block")
    assert_same(found, fit(blocks="block"))
    assert "in-neither-sample" not in found.codes
    found = fit(DATA.assign(weight=DATA.weight.mask(DATA.index < 5, 0)), sample_weight="weight")
    assert_same(found, fit(DATA[5:], sample_weight="weight"))
    assert "zero-weights" in found.codes


def test_an_instrument_and_two_periods_take_weights():
    late, did = sk.datasets.remote_late_trial(), sk.datasets.remote_did_trial()
    for estimator, trial, roles in (
        (sk.remote_late, late, {"instrument": "instrument"} | ROLES),
        (sk.remote_did, did, ROLES | {"outcome": ("before", "after")}),
    ):
        rsv = np.column_stack([one.sum(axis=1) for one in trial.rsv]) if trial is did else trial.rsv
        data = trial.data.assign(h=rsv[:, 0], g=rsv[:, 1], w=trial.data.index % 3 + 1)
        roles["representation"] = ("h", "g") if trial is did else "h"
        weighted = estimator(data, **roles, sample_weight="w")
        copies = estimator(
            data.loc[data.index.repeat(data.w)].rename_axis("i"), **roles, cluster="i"
        )
        np.testing.assert_allclose(weighted.tidy().iloc[:, :2], copies.tidy().iloc[:, :2], 1e-8)


@pytest.mark.parametrize(
    "name", ["12 blocks, 20% to 80% treated", "Blocks and informative weights"]
)
@pytest.mark.slow
def test_coverage(name):
    assert_calibrated(BLOCKED[name], 60)


@pytest.mark.parametrize(
    ("changes", "options", "said"),
    [
        (
            {"weight": DATA.weight.mask(DATA.index == 3, -2)},
            {"sample_weight": "weight"},
            "negative",
        ),
        ({"weight": DATA.weight.mask(DATA.index == 3)}, {"sample_weight": "weight"}, "missing"),
        ({"weight": DATA.weight.mask(DATA.index == 1500)}, {"sample_weight": "weight"}, "missing"),
        ({"weight": 0}, {"sample_weight": "weight"}, "zero throughout"),
        (
            {"block": DATA.block.mask(DATA.index == 3)},
            {"blocks": "block"},
            r"\(blocks\) is missing",
        ),
        ({}, {"blocks": "cluster"}, "No block of 'cluster' holds both arms"),
        ({}, {"block_weights": "fixed_effects"}, "needs blocks"),
        ({}, {"blocks": "blok"}, "block"),
    ],
)
def test_bad_input(changes, options, said):
    with pytest.raises(sk.DataError, match=said):
        fit(DATA.assign(**changes), **options)


def test_the_bootstrap_does_not_ignore_blocks():
    with pytest.raises(sk.DataError, match="regardless of their blocks"):
        fit(blocks="block").bootstrap()


@pytest.mark.filterwarnings("ignore:.*because 67% of all units are treated")
def test_the_spillover_buffer_measures_along_the_ground():
    # A degree of longitude is 111.2 km at the equator and half that at 60 degrees north.
    places = pd.DataFrame(
        {
            "longitude": [179.5, -179.5, 10, 11, 50, 50.1, 50.2],
            "latitude": [0, 0, 60, 60, 0, 0, 0],
            "d": [1, 0, 1, 0, 1, 1, None],
        }
    )
    for radius, marked in ((55, []), (56, [2, 3]), (112, [0, 1, 2, 3])):
        near = sk.near_opposite_arm(places, treatment="d", radius_km=radius)
        assert np.flatnonzero(near).tolist() == marked
    with pytest.raises(sk.DataError, match="swapped"):
        sk.near_opposite_arm(
            places, treatment="d", radius_km=1, longitude="latitude", latitude="longitude"
        )


def test_the_spillover_buffer_warns_unless_half_are_treated():
    places = pd.DataFrame(
        np.random.default_rng(0).random((900, 2)), columns=["longitude", "latitude"]
    )
    assert sk.near_opposite_arm(places.assign(d=places.index % 2), treatment="d", radius_km=2).any()
    with pytest.warns(sk.SurrokitWarning, match="how many neighbours"):
        sk.near_opposite_arm(places.assign(d=places.index % 3 > 0), treatment="d", radius_km=2)


def test_the_buffer_marks_both_arms_and_no_unit_outside_them():
    east = [0, 0.01, 0.02, 0.04, 0.041]  # a hundredth of a degree is 1.1 km
    places = pd.DataFrame({"d": [1, 0, 0, 1, None], "longitude": east, "latitude": 0})
    near = sk.near_opposite_arm(places, treatment="d", radius_km=2)
    assert near.tolist() == [True, True, False, False, False]
