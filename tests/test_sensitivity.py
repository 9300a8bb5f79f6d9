"""Sensitivity analyses undo a failure that was planted."""

import numpy as np
import pandas as pd
import pytest

import surrokit as sk

pytestmark = pytest.mark.filterwarnings("ignore::surrokit.SurrokitWarning")
N = 200_000


def at(found, departure, size):
    rows = found.tidy().query("departure == @departure")
    return np.interp(size, rows["size"], rows["estimate"])


def remote(response=1.0, mark=0.0, effect=0.2, count=N, **options):
    rng = np.random.default_rng(0)
    inside, d = np.arange(count) % 2 == 0, np.arange(count) % 4 == 0
    y = rng.random(count) < 0.3 + effect * d
    h = np.where(inside, response, 1) * y + mark * d + 0.3 * rng.standard_normal(count)
    known = ~inside | (rng.random(count) < 0.002 * bool(options))
    data = pd.DataFrame({"d": np.where(inside, d, np.nan), "y": np.where(known, y, np.nan), "h": h})
    return sk.remote_effect(data, treatment="d", outcome="y", representation="h", **options)


@pytest.mark.parametrize(
    ("departure", "size", "options"),
    [("response", 0.7, {}), ("direct", 0.1, {}), ("direct", 0.1, {"surveyed": "random"})],
)
def test_the_true_departure_gives_the_true_remote_effect(departure, size, options):
    result = remote(*((size, 0) if departure == "response" else (1, size)), **options)
    assert abs(result.tidy().estimate["ate"] - 0.2) > 0.04
    assert at(result.sensitivity(), departure, size) == pytest.approx(0.2, abs=0.015)


@pytest.mark.parametrize("effect", [0.2, -0.2, 0])
def test_the_tipping_point_is_where_the_interval_reaches_zero(effect):
    result = remote(effect=effect, count=4000)
    found, row = result.sensitivity(0.9), result.tidy(0.9).loc["ate"]
    assert abs(at(found, "direct", found.tipping_point)) == pytest.approx(
        row.conf_high - row.estimate
    )
    assert ("includes zero" in found.conclusion) == (row.conf_low < 0 < row.conf_high)
    assert f"{found.tipping_point:+.3f}" in sk.plot(result, "sensitivity", level=0.9).to_json()


def test_an_unbounded_effect_stays_so():
    trial = sk.datasets.remote_trial(signal=0)
    result = sk.remote_effect(trial.data, treatment="treatment", outcome="outcome", rsv=trial.rsv)
    assert np.isinf(result.sensitivity().tidy().conf_high).all()
    assert "no conclusion" in sk.plot(result.sensitivity()).to_json()
    with pytest.raises(sk.DataError, match="term"):
        result.sensitivity(term="mean_treated")


@pytest.mark.parametrize("treated_history", [False, True])
def test_the_true_bypass_gives_the_true_long_term_effect(treated_history):
    """The treatment adds 2 through the surrogate, and takes 0.6 away beside it."""
    rng = np.random.default_rng(0)

    def sample(share):
        d = 1.0 * (rng.random(N) < share)
        s = 2 * d + rng.standard_normal(N)
        return pd.DataFrame({"d": d, "s": s, "y": s - 0.6 * d + rng.standard_normal(N)})

    past, new = sample(0.5 * treated_history), sample(0.5)
    effect = sk.surrogate_index(past, outcome="y", surrogates="s").effect(new, treatments="d")
    left = [new[c] - np.polyval(np.polyfit(new.s, new[c], 1), new.s) for c in "dy"]
    found = effect.sensitivity(treated_history=treated_history)
    assert effect.tidy().estimate.item() > 1.65
    assert at(found, "bypass", np.corrcoef(left)[0, 1]) == pytest.approx(1.4, abs=0.03)
    # Here even a perfect correlation would not undo the effect, if the index took up a part of it.
    assert found.tipping_point < 0 and np.isinf(found.tipping_point) == treated_history
