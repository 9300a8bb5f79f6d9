"""The final step against a slow, plain version with weights on the units.

Its derivative by each unit's weight is that unit's influence, which checks the analytic rows; and
whole-number weights are a bootstrap draw.
"""

import numpy as np
import pytest

import surrokit as sk
from surrokit.core.inference import influence
from surrokit.remote.estimation import Fit
from tests.remote.common import ate, fit


def weighted_fit(design, y, rows, w, fold):
    parts = [rows & (fold == v) for v in np.unique(fold)]
    return np.mean(
        [np.linalg.solve(design[p].T * w[p] @ design[p], design[p].T * w[p] @ y[p]) for p in parts],
        axis=0,
    )


def plain_mean(study, outcome, h, fold, w, arm):
    """One arm's mean of the first quantity, a unit at a time. Without an outcome, of h itself."""
    total = 0
    for stratum in np.unique(study.stratum):
        here, first = study.stratum == stratum, study.levels.shape[1]
        means = weighted_fit(
            study.levels, h, here & study.experimental & (study.arm == arm), w, fold
        )
        if outcome is not None:
            labelled = (
                here & outcome.labelled & ((study.arm == arm) | (not study.roles.direct_effects))
            )
            design = np.hstack(
                [study.levels, *(b[:, None] * study.slopes for b in outcome.basis.T)]
            )
            line = weighted_fit(design, h, labelled, w, fold)
            with_one = np.column_stack([np.ones(len(w)), outcome.basis])
            values = weighted_fit(with_one, outcome.observed[:, 0], outcome.labelled, w, 0 * fold)
        for i in np.flatnonzero(here & study.population):
            mean = study.levels[i] @ means
            if outcome is not None:
                m = [study.slopes[i] @ part for part in np.split(line[first:], h.shape[1])]
                mean = [
                    values
                    @ [1, *np.linalg.solve(np.array(m).T, mean - study.levels[i] @ line[:first])]
                ]
            total += w[i] * mean[0]
    return total / w[study.population].sum()


def plain_effect(result, w):
    study, (repeat,) = result._fit.study, result._fit.repeats

    def gap(outcome, h):
        return np.subtract(*(plain_mean(study, outcome, h, repeat.fold, w, arm) for arm in (1, 0)))

    gaps = [gap(o, h.values) for o, h in zip(study.outcomes, repeat.representations, strict=True)]
    if study.take_up is not None:
        return gaps[0] / gap(None, study.take_up[:, None])
    return gaps[0] if len(gaps) == 1 else gaps[1] - gaps[0]


def trial(**options):
    return sk.datasets.remote_trial(400, 600, signal=3, **options)


def late():
    t = sk.datasets.remote_late_trial(500, 400)
    data = t.data.assign(s=np.arange(900) % 2)
    roles = {name: name for name in ("instrument", "treatment", "outcome")}
    return sk.remote_late(data, **roles, rsv=t.rsv, strata="s")


def did():
    t = sk.datasets.remote_did_trial(400, 600)
    data = t.data.assign(x=np.random.default_rng(0).random(1000))
    return sk.remote_did(
        data, treatment="treatment", outcome=("before", "after"), rsv=t.rsv, covariates="x"
    )


DESIGNS = {
    "binary, overlapping": lambda: fit(trial(surveyed=0.4)),
    "classes": lambda: fit(trial(outcome="classes")),
    "bins": lambda: fit(trial(outcome="continuous"), bins=3),
    "sieve": lambda: fit(trial(outcome="continuous"), degree=2),
    "strata": lambda: fit(trial(confounder="discrete"), strata="covariate"),
    "covariates": lambda: fit(
        trial(confounder="continuous", outcome="classes"), covariates="covariate", folds=2
    ),
    "direct": lambda: fit(trial(surveyed=0.6, direct_effect=1), direct_effects=True),
    "late with strata": late,
    "did with covariates": did,
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::surrokit.SurrokitWarning")
@pytest.mark.parametrize("design", DESIGNS)
def test_estimate_influence_and_bootstrap_draw(design, monkeypatch):
    monkeypatch.setattr(influence, "_small_sample", lambda cluster, *_: np.ones(len(cluster)))
    result = DESIGNS[design]()
    result = result.refit(repeats=1) if result.learned else result
    rows, rng = result.units["influence"].to_numpy(), np.random.default_rng(0)
    ones = np.ones(len(rows))
    assert result.tidy().estimate.iloc[0] == pytest.approx(plain_effect(result, ones), abs=1e-9)
    for direction in rng.standard_normal((3, len(ones))):
        up, down = (plain_effect(result, ones + step * direction) for step in (1e-5, -1e-5))
        assert rows @ direction == pytest.approx((up - down) / 2e-5, abs=1e-7)
    drawn = rng.integers(1, 4, len(ones)).astype(float)
    again = Fit.run(result._fit.study, result._fit.repeats, np.array([ones, drawn]))
    assert again.estimates[0].statistic.values[1, 0] == pytest.approx(
        plain_effect(result, drawn), abs=1e-9
    )


def test_the_binary_case_from_the_units_table_alone():
    made = sk.datasets.remote_trial(clusters=60)
    result = fit(made, cluster="cluster")
    u = result.units.assign(cluster=made.data["cluster"])
    q1, q0, r1, r0 = ((u[c] == v).mean() for c in ("treatment", "outcome") for v in (1, 0))
    p_y, p_d, p_e = (u[f"predicted_{c}"] for c in ("outcome", "treatment", "experimental"))
    e, o = p_e * (p_d / q1 - (1 - p_d) / q0), (1 - p_e) * (p_y / r1 - (1 - p_y) / r0)
    start = (e * o).sum() / (o * o).sum()
    s2 = p_e * (p_d / q1**2 + (1 - p_d) / q0**2) + start**2 * (1 - p_e) * (
        p_y / r1**2 + (1 - p_y) / r0**2
    )
    np.testing.assert_allclose(u["representation"], o / s2)

    def contrast(column):
        groups = u.groupby(["fold", column])
        h, g = groups["representation"], groups["cluster"].transform("nunique")
        rows = (
            (2 * u[column] - 1) * (u["representation"] - h.transform("mean")) / h.transform("size")
        )
        means = h.mean().unstack()
        return (means[1] - means[0]).sum(), (rows * np.sqrt(g / (g - 1))).fillna(0).groupby(
            u["cluster"]
        ).sum()

    (delta, of_delta), (m, of_m) = contrast("treatment"), contrast("outcome")
    assert ate(result).estimate == pytest.approx(delta / m)
    assert ate(result).std_error == pytest.approx(np.linalg.norm(of_delta - delta / m * of_m) / m)
    assert result.relevance.tidy().std_error.item() == pytest.approx(
        2**0.5 * np.linalg.norm(of_m) / 5
    )
    critical = (ate(result).conf_high - ate(result).estimate) / ate(result).std_error
    for end in result.robust_interval().intervals[0]:
        assert abs(delta - end * m) / np.linalg.norm(of_delta - end * of_m) == pytest.approx(
            critical
        )
