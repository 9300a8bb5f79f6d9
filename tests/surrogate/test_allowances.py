"""Biases widen intervals by name, and stay out of the standard errors."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

import surrokit as sk
from benchmarks.panels import ROLES, customers
from tests.helpers import assert_same

pytestmark = pytest.mark.filterwarnings("ignore::surrokit.SurrokitWarning")

HISTORY = customers(np.random.default_rng(0), 60, 14, traits=1.0)
NOISE = pd.DataFrame(np.random.default_rng(1).normal(size=(400, 20))).add_prefix("z")
NEW = customers(np.random.default_rng(5), 200, 2, new=True).join(NOISE)


def index(**options):
    return sk.surrogate_index(
        HISTORY, **ROLES, surrogates="s", horizon=3, **{"fixed_effects": False} | options
    )


@pytest.mark.parametrize(
    ("fitted", "asked", "names"),
    [
        ({}, {}, set()),
        ({"fixed_effects": True}, {}, {"fixed-effects"}),
        ({"fixed_effects": None}, {}, {"confounded-history"}),
        ({}, {"covariates": list(NOISE)}, {"many-controls"}),
        (
            {"learner": Ridge(alpha=1000), "overlap": True},
            {"method": "index"},
            {"index-shrinkage"},
        ),
    ],
)
def test_each_bias_is_named_in_every_answer(fitted, asked, names):
    effect = index(**fitted).effect(NEW, treatments="d", **asked)
    for answer in (effect, effect.by_horizon(), effect.between(0, 1), effect.sensitivity()):
        assert set(answer.allowances) == names
    row = effect.tidy().iloc[0]
    assert_same(effect.between(0, 1), effect.contrast({"d": 1}, "effect"))
    unmoved = effect.sensitivity().tidy().query("size == 0").iloc[0]
    assert unmoved.conf_low == pytest.approx(row.conf_low)


def test_a_saved_index_keeps_the_bias_of_its_fixed_effects(tmp_path):
    fitted = index(fixed_effects=True)
    loaded = sk.load(sk.save(fitted, tmp_path / "index.surrokit"))
    first, second = (one.effect(NEW, treatments="d") for one in (fitted, loaded))
    assert_same(first, second)
    assert first.allowances == second.allowances != {}


def test_an_effect_keeps_the_cautions_from_reading_both_tables(tmp_path):
    text = HISTORY.assign(place="Málaga").to_csv(index=False)
    (tmp_path / "past.csv").write_bytes(text.encode("cp1252"))
    fitted = sk.surrogate_index(tmp_path / "past.csv", **ROLES, surrogates="s", horizon=3)
    coded = NEW.assign(zip=(NEW["unit"] % 5).astype(str))
    effect = fitted.effect(coded, treatments="d", covariates="zip")
    assert {"guessed-encoding", "codes-as-groups"} <= {*effect.codes}
    assert "codes-as-groups" not in fitted.codes
