import numpy as np
import pandas as pd
import pytest

import surrokit as sk
from tests.experiments.simulated import ROLES, experiments_of, units
from tests.helpers import assert_same


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::surrokit.SurrokitWarning")
def test_a_bridge_on_few_experiments_covers_under_direct_effects():
    covered = []
    for seed in range(200):
        fit = sk.bridge(
            units(15, 200, direct=0.5, seed=seed), **ROLES, cell="arm", experiment="test"
        )
        covered.append(fit.tidy().eval("conf_low <= 1 <= conf_high").item())
    assert np.mean(covered) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 200)


def test_pooling_noise_that_varies_with_size_warns():
    frame = units(100, np.tile([20, 400], 50))
    frame.loc[frame["test"] % 2 == 0, ["s", "y"]] *= 2
    with pytest.warns(sk.SurrokitWarning, match="same unit-level variance"):
        sk.proxy_metric(experiments_of(frame), **ROLES, method="total")


@pytest.mark.parametrize("method", ["total", "limlk"])
def test_pooling_does_not_make_weak_experiments_look_strong(method, real_data):
    numbers = (1, 2, 4)
    with sk.monitor(warning=lambda _: None):
        tests = sk.Experiments.from_arms(
            sk.datasets.asos(),
            **{role: role for role in ("experiment", "arm", "control", "count")},
            means={f"m{i}": f"mean_{i}" for i in numbers},
            variances={f"m{i}": f"variance_{i}" for i in numbers},
            drop_incomplete=True,
        )
        roles = {"outcome": "m4", "surrogates": ["m1", "m2"], "noise_correlation": 0.5}
        fit = sk.proxy_metric(tests, **roles, method=method)
    assert {"pooled-noise", "weak-experiments"} <= set(fit.codes)
    assert np.isinf(fit.tidy()["conf_high"]).all()


def test_a_shock_that_a_day_gives_all_cells_is_not_taken_for_noise():
    frame = units(60, 100).assign(day=lambda f: f.index // 2 % 5)
    roles = ROLES | {"cell": "arm", "experiment": "test", "folds": "day"}
    calm = sk.bridge(frame, **roles)
    assert not calm.notes
    shocks = np.random.default_rng(1).normal(size=(60, 5))[frame["test"], frame["day"]]
    mild, wild = (frame.assign(s=frame["s"] + size * shocks) for size in (0.4, 4))
    fit = sk.bridge(mild, **roles)
    assert "shared shocks" in fit.notes[0]
    assert abs(fit.weights - calm.weights).item() < calm.tidy()["std_error"].item() / 2
    assert_same(sk.bridge(wild, **roles), fit)
    daily = wild.groupby(["test", "arm", "day"], as_index=False).mean().assign(n=20)
    assert_same(sk.bridge(daily, **roles, count="n"), fit)


def test_ridge_does_not_bound_the_weight_of_a_surrogate_that_no_test_moves():
    frame = units(60, 100).assign(idle=np.random.default_rng(1).normal(size=12_000))
    roles = {"outcome": "y", "surrogates": ["s", "idle"], "model": "ridge"}
    with pytest.warns(sk.SurrokitWarning, match="only weakly"):
        found = sk.bridge(experiments_of(frame, "idle"), **roles)
    assert found.tidy().conf_high["idle"] == np.inf
    assert "leaving out 'idle'" in found.notes[found.codes.index("unbounded")]


def test_control_rows_among_effects_are_refused():
    frame = pd.DataFrame({"test": [1, 1, 2, 2], "s": [0, 0.1, 0, 0.3], "y": [0, 0.2, 0, 0.1]})
    with pytest.raises(sk.DataError, match="look like control arms"):
        sk.Experiments.from_effects(
            frame, experiment="test", metrics=["s", "y"], n_treated=9, n_control=9, noise=np.eye(2)
        )


def test_single_values_stand_for_lists_and_an_unlabelled_noise_order_is_stated():
    fit = sk.proxy_metric(experiments_of(units(60, 100)), **ROLES)
    assert fit.refit(leave_out=None).tidy().equals(fit.tidy())
    assert len(fit.sensitivity(0.3)) == 1
    assert any(
        "in the order 's' and 'y'" in note.replace("', '", "' and '")
        for note in fit.refit(noise=np.diag([2.0, 3.0])).notes
    )
