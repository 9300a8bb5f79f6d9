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


def weighted_fit(design, y, rows, w):
    z = design[rows]
    return np.linalg.solve(z.T * w[rows] @ z, z.T * w[rows] @ y[rows])


def plain_stand_in(study, outcome, h, fold, w, labelled):
    """The first quantity as each unit's H implies it, a unit at a time."""
    z = np.hstack([study.levels[:, : study.link_terms], np.eye(fold.max() + 1)[fold, 1:]])
    design = np.hstack([z, *(b[:, None] * study.slopes for b in outcome.basis.T)])
    c, line = np.split(weighted_fit(design, h, labelled, w), [z.shape[1]])
    values = weighted_fit(outcome.regressors, outcome.observed[:, 0], outcome.labelled, w)
    m = np.stack([study.slopes @ part for part in np.split(line, h.shape[1])], axis=2)
    return np.array([values @ [1, *np.linalg.solve(m[i], h[i] - z[i] @ c)] for i in range(len(h))])


def plain_mean(study, outcome, h, fold, w, arm):
    """One arm's mean of the first quantity. Without an outcome, of h itself."""
    total, x = 0, study.levels if study.baseline is None else np.c_[study.levels, study.baseline]
    for stratum in np.unique(study.stratum):
        here, y = study.stratum == stratum, h[:, 0]
        if outcome is not None:
            own = (study.arm == arm) | (not study.roles.direct_effects)
            y = plain_stand_in(study, outcome, h, fold, w, here & outcome.labelled & own)
        slopes = weighted_fit(x, y, here & study.experimental & (study.arm == arm), w)
        total += (w * (x @ slopes))[here & study.population].sum()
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
    "baseline": lambda: fit(made := trial(), baseline=made.rsv[:, :1] ** 3 % 0.01),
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

    fold, y, d = u["fold"], u["outcome"].dropna(), u["treatment"].dropna()
    h = u["representation"]
    about = y - y.groupby(fold).transform("mean")
    m = (about @ h[y.index]) / (about @ about)
    left = h - m * y
    implied = (h - fold.map(left.groupby(fold).mean())) / m
    arms = implied[d.index].groupby(d)
    assert ate(result).estimate == pytest.approx(arms.mean().diff()[1])
    assert result.relevance.tidy().estimate.item() == pytest.approx(m)
    g = u["cluster"][d.index].groupby(d).transform("nunique")
    rows = (2 * d - 1) * (arms.obj - arms.transform("mean")) / arms.transform("size")
    np.testing.assert_allclose(u["influence"][d.index], rows * np.sqrt(g / (g - 1)))
    errors = u["influence"].groupby(u["cluster"]).sum()
    assert ate(result).std_error == pytest.approx(np.linalg.norm(errors))


def test_the_robust_set_is_fiellers():
    made = sk.datasets.remote_trial()
    data = made.data.assign(h=made.rsv[:, 0])
    result = fit(made, data, rsv=None, representation="h")
    groups = [data.groupby(column)["h"] for column in ("treatment", "outcome")]
    (delta, of_delta), (m, of_m) = ((g.mean().diff()[1], (g.sem() ** 2).sum()) for g in groups)
    critical = (ate(result).conf_high - ate(result).estimate) / ate(result).std_error
    for end in result.robust_interval().intervals[0]:
        assert abs(delta - end * m) / np.sqrt(of_delta + end**2 * of_m) == pytest.approx(critical)
