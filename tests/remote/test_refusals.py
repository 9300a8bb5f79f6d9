import numpy as np
import pytest

import surrokit as sk
from tests.remote.common import ROLES, fit

TRIAL = sk.datasets.remote_trial(300, 300)
DATA, ROW = TRIAL.data, np.arange(600)
D, Y, NOISE = DATA["treatment"], DATA["outcome"], TRIAL.rsv[:, 5]
THREE = Y.mask((ROW % 3 == 0) & Y.notna(), 2)
HALF = np.full(600, 0.5)
OWN = {"outcome": HALF, "treatment": HALF, "experimental": HALF}

CASES = [
    ({}, {"treatment": "treatmnt"}, "no column 'treatmnt'.*Did you mean 'treatment'"),
    ({}, {"treatment": D}, "name of one column"),
    ({}, {"outcome": "treatment"}, "given twice"),
    ({"treatment": D.mask(ROW == 0, 2)}, {}, "arms 0.*1.*2.*as control"),
    ({"treatment": D.map({0: "A", 1: "B"})}, {}, "does not guess"),
    ({"treatment": D * 0}, {}, "The treated arm is empty"),
    ({"outcome": Y * 0}, {}, "other class is empty"),
    ({"outcome": np.nan}, {}, "No unit is labelled"),
    ({"outcome": Y.mask(ROW == 599, np.inf)}, {}, r"infinite values in 1 row \(at 599\)"),
    ({"outcome": Y.fillna(-99)}, {}, "code for a missing value"),
    ({"outcome": Y.map({0: "no", 1: "yes"}).fillna("NA")}, {}, "code for a missing value"),
    ({"outcome": Y.fillna(99)}, {}, "99 looks like a code"),
    ({"outcome": (Y + NOISE).fillna(-999)}, {"bins": 3}, "-999 looks like a code"),
    ({"outcome": THREE.map({0: "green", 1: "burned", 2: "Burned "})}, {}, "one class in two ways"),
    ({"z": Y + NOISE}, {"outcome": ["outcome", "z"]}, "taken as continuous.*bins=4"),
    ({"outcome": Y + NOISE}, {"bins": 3, "degree": 2}, "not both"),
    ({"outcome": Y + NOISE}, {"bins": [0, 1, 2]}, "Widen the outer edges"),
    ({"outcome": Y + NOISE}, {"bins": [2, 1, 0]}, "increasing order"),
    ({}, {"degree": 2}, "degree can be 1 at most"),
    (
        {"outcome": Y.mask(ROW == 599, 2).astype("category")},
        {},
        "only 1 unit among the labelled units with outcome=2",
    ),
    ({}, {"rsv": TRIAL.rsv[1:]}, "rsv has 599 rows but the table has 600"),
    ({}, {"rsv": np.zeros((599, 8, 8, 3))}, "rsv has 599 rows"),
    ({}, {"rsv": np.where(ROW == 4, np.inf, NOISE)}, r"rsv has infinite values in 1 row \(at 4\)"),
    ({}, {"rsv": None}, "rsv is missing"),
    ({}, {"embedder": sk.images.Mosaiks()}, "embedder is for images"),
    ({}, {"learner": sk.Neural("convolutional")}, "rsv must be images"),
    ({"g": ROW // 150}, {"cluster": "g"}, "too few clusters for the folds"),
    ({"g": ROW % 4}, {"cluster": "g"}, "too few clusters for the folds: 4 for folds=5"),
    ({"g": np.where(ROW, ROW, np.nan)}, {"cluster": "g"}, r"'g' \(cluster\) is missing"),
    ({}, {"folds": 1}, "folds must be a whole number of at least 2"),
    ({}, {"seed": None}, "seed must be a whole number"),
    ({"f": ROW % 3}, {"folds": "f", "repeats": 2}, "repeats"),
    ({"e": True}, {"experimental": "e"}, r"'treatment' \(treatment\) is missing in 300 rows"),
    (
        {"s": (D == 1) & (ROW % 2 == 0)},
        {"strata": "s"},
        "no untreated experimental units in stratum s=True",
    ),
    (
        {"s": (Y != 1) & (ROW % 2 == 0)},
        {"strata": "s"},
        "no labelled units with outcome=1 in stratum s=True",
    ),
    ({"s": NOISE}, {"strata": "s"}, "Pass continuous columns as covariates"),
    (
        {"x": NOISE, "z": 2 * NOISE},
        {"covariates": ["x", "z"]},
        "covariate 'z' is constant, or a linear",
    ),
    ({"x": D.fillna(0)}, {"covariates": "x"}, "do not overlap"),
    ({"treatment": D.fillna(0)}, {"direct_effects": True}, "needs treated labelled units"),
    ({}, {"direct_effects": "no"}, "True or False"),
    ({"outcome": THREE.astype("category")}, {"representation": NOISE}, "rank 1, which is too low"),
    (
        {"outcome": THREE.astype("category")},
        {"representation": np.c_[NOISE, 1 - NOISE]},
        "rank 1, which is too low",
    ),
    ({}, {"representation": TRIAL.rsv}, "too high"),
    ({}, {"predictions": {"outcome": HALF}}, "needs a column under 'treatment', 'experimental'"),
    ({"outcome": Y.mask(ROW < 9, 1)}, {"predictions": OWN}, "samples overlap"),
    ({}, {"predictions": OWN | {"outcome": NOISE}}, "must hold probabilities"),
    ({}, {"predictions": OWN, "representation": NOISE}, "not both"),
]


@pytest.mark.parametrize(
    ("columns", "options", "said"), CASES, ids=[case[2][:40] for case in CASES]
)
def test_the_error_names_the_cause(columns, options, said):
    with pytest.raises(sk.DataError, match=said):
        fit(TRIAL, DATA.assign(**columns), **options)


def test_an_instrument_that_moves_nobody():
    with pytest.raises(sk.DataError, match="'offer' moves nobody"):
        sk.remote_late(
            DATA.assign(offer=D, treatment=0), instrument="offer", **ROLES, rsv=TRIAL.rsv
        )


def test_did_needs_pairs():
    with pytest.raises(sk.DataError, match="outcome must be a pair"):
        sk.remote_did(DATA, **ROLES, rsv=(NOISE, NOISE))
    with pytest.raises(sk.DataError, match="rsv must be a pair"):
        sk.remote_did(DATA.assign(y=Y), treatment="treatment", outcome=("y", "outcome"), rsv=NOISE)


def test_checks_that_these_data_do_not_allow_say_why():
    result = fit(TRIAL, rsv=None, representation=(TRIAL.rsv[:, 0] > 0.7) * 1.0)
    for call, said in [
        (result.stability, "Measure the outcome for some units"),
        (result.specification_test, "only one representation"),
        (lambda: result.specification_test(result), "same representation"),
        (
            lambda: result.specification_test(fit(sk.datasets.remote_trial(300, 300, seed=1))),
            "same rows",
        ),
        (result.by_degree, "Fit with degree"),
    ]:
        with pytest.raises(sk.DataError, match=said):
            call()


@pytest.mark.filterwarnings("ignore::surrokit.SurrokitWarning")
def test_the_bootstrap_refuses_folds_of_very_few_clusters():
    made = sk.datasets.remote_trial(clusters=30)
    data = made.data.assign(s=made.data.cluster % 3)
    with pytest.raises(sk.DataError, match="too few clusters for the bootstrap"):
        fit(made, data, cluster="cluster", strata="s").bootstrap()
