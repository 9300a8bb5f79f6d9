import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

import surrokit as sk
from tests.dynamic.common import ROLES, reacting

SERIES = sk.datasets.dynamic_series(601, covariates=2).data


SERIES_ROLES = {name: value for name, value in ROLES.items() if name != "unit"} | {"horizon": 3}
SERIES_ROLES |= {"overlap": False}


def test_a_series_is_predicted_from_its_past_alone():
    seen = []

    class Spy(LinearRegression):
        def fit(self, x, y):
            self.latest_ = x[:, 0].max()
            return super().fit(x, y)

        def predict(self, x):
            seen.append((self.latest_, x[:, 0].max()))
            return super().predict(x)

    data, roles = SERIES.assign(clock=SERIES["period"]), {"covariates": ["clock", "x1", "x2"]}
    found = sk.series_effects(data, **SERIES_ROLES | roles, learner=Spy())
    assert "drift" in found.codes
    # In each of three periods, three stretches of about 100 periods are predicted.
    assert max(latest for latest, _ in seen) < 505
    assert len({newest for latest, newest in seen if latest + 80 < newest}) == 9
    # The other folds' models predict only the past, whose last block they may have held out.
    assert all(newest <= latest + 3 or latest + 80 < newest for latest, newest in seen)
    assert found.sample.startswith("100 blocks of 3 periods, after a burn-in of 100")
    assert found.discounted(0.5).tidy()["estimate"].item() == pytest.approx(
        found.tidy()["estimate"] @ [1, 0.5, 0.25]
    )


@pytest.mark.parametrize(
    ("data", "said"),
    [
        (SERIES[:40], "too short"),
        (pd.concat([SERIES] * 2), "duplicated time"),
        (SERIES.drop(index=9), "gap after 9"),
    ],
)
def test_a_bad_series(data, said):
    with pytest.raises(sk.DataError, match=said):
        sk.series_effects(data, **SERIES_ROLES)


@pytest.mark.slow
def test_a_series_whose_treatment_stops_in_the_burn_in_is_refused():
    frame = reacting(1, 400).assign(d=lambda f: f["d"] * (f["time"] < 150))
    with pytest.raises(sk.DataError, match="after the burn-in"):
        sk.series_effects(frame, time="time", treatments="d", outcome="y", horizon=2, overlap=False)


def test_a_series_with_a_rare_treatment_warns():
    frame = reacting(1, 730).assign(d=lambda f: 1.0 * (f["time"] % 40 == 0))
    with sk.monitor(warning=lambda _: None):
        found = sk.series_effects(
            frame, time="time", treatments="d", outcome="y", horizon=3, overlap=False
        )
    assert "rests on about 3" in " ".join(found.notes)
