"""Input as people really hold it gives the tidy input's result."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from PIL import Image

import surrokit as sk
from tests.helpers import assert_same

PANEL = sk.datasets.dynamic_panel(400, 3, binary=True, covariates=2)
ARMS = {"experiment": "experiment", "arm": "cell", "metrics": ["outcome", "clicks"]}


def dynamic(data):
    roles = {"unit": "unit", "time": "period", "treatments": "treatment", "outcome": "outcome"}
    return sk.dynamic_effects(data, **roles, covariates=PANEL.covariates)


def test_a_named_index_counts_as_columns():
    assert_same(dynamic(PANEL.data.set_index(["unit", "period"])), dynamic(PANEL.data))


def test_a_polars_enum_gives_the_order_of_periods():
    months = {1: "Nov", 2: "Dec", 3: "Jan"}
    period = pl.col("period").replace_strict(months, return_dtype=pl.Enum([*months.values()]))
    found = dynamic(pl.from_pandas(PANEL.data).with_columns(period)).tidy()
    assert found["period"].tolist() == ["Nov", "Dec", "Jan"]
    np.testing.assert_allclose(found["estimate"], dynamic(PANEL.data).tidy()["estimate"])


def test_a_policy_may_say_yes_and_no():
    found = dynamic(PANEL.data.assign(treatment=PANEL.data["treatment"].map({0: "no", 1: "yes"})))
    assert_same(found.policy_value(["yes", "no", "no"], "no"), found.policy_value([1, 0, 0], 0))
    with pytest.raises(sk.DataError, match="policy gave None"):
        found.policy_value(lambda state: None)


def test_a_metric_may_say_yes_and_no():
    data = sk.datasets.surrogate_paradox().data
    kept = data["outcome"] > 0
    words, booleans = (
        sk.Experiments.from_units(data.assign(outcome=outcome), **ARMS, control=0)
        for outcome in (kept.map({True: "yes", False: "no"}), kept)
    )
    pd.testing.assert_frame_equal(words.effects, booleans.effects)


def test_a_control_that_is_spelled_in_two_ways_is_refused():
    data = sk.datasets.surrogate_paradox().data
    cell = np.where(data["cell"] > 0, "new", np.where(data.index % 5, "control", "Control"))
    with pytest.raises(sk.DataError, match="'Control', 'control'"):
        sk.Experiments.from_units(data.assign(cell=cell), **ARMS, control="control")


@pytest.mark.parametrize(
    "held_as",
    [pl.from_pandas, lambda noise: noise.reset_index(), lambda noise: noise.reset_index(drop=True)],
    ids=["polars", "a column of names", "no row names"],
)
def test_a_noise_matrix_is_read_by_its_names(held_as):
    tests, names = sk.datasets.ab_tests().experiments, ["s1", "outcome"]
    noise = sk.effect_covariance(tests).noise.loc[names, names] * 10_000
    roles = {"outcome": "outcome", "surrogates": "s1", "method": "total"}
    found, expected = (sk.proxy_metric(tests, **roles, noise=n) for n in (held_as(noise), noise))
    assert_same(found, expected)


@pytest.mark.slow
def test_pillow_images_are_images():
    trial, embedder = sk.datasets.farmland(300, 300, size=16, quality=1), sk.images.Mosaiks(32)
    pictures = [Image.fromarray(image).convert("RGBA") for image in trial.rsv]
    roles = {"treatment": "paid", "outcome": "burned", "embedder": embedder}
    with sk.monitor(warning=lambda _: None):
        assert_same(*(sk.remote_effect(trial.data, **roles, rsv=r) for r in (pictures, trial.rsv)))
