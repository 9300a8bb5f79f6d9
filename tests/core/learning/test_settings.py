"""scikit-learn's global settings change no result."""

import numpy as np
import pytest
import sklearn
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import Normalizer, StandardScaler

import surrokit as sk


def learned_effects(learner):
    panel = sk.datasets.dynamic_panel(300, 2, covariates=2, heterogeneity=0.5)
    roles = {"unit": "unit", "time": "period", "treatments": "treatment", "outcome": "outcome"}
    return sk.dynamic_effects(
        panel.data,
        **roles,
        covariates=panel.covariates,
        heterogeneity="size",
        effect_learner=learner,
    )


def from_images():
    trial = sk.datasets.farmland(200, 200, size=12, quality=1)
    embedder = make_pipeline(sk.images.Mosaiks(16), Normalizer())
    return sk.remote_effect(
        trial.data, treatment="paid", outcome="burned", rsv=trial.rsv, embedder=embedder
    )


@pytest.mark.filterwarnings("ignore::surrokit.SurrokitWarning")
@pytest.mark.parametrize(
    "fit",
    [
        lambda: learned_effects("ridge"),
        lambda: learned_effects(make_pipeline(StandardScaler(), Ridge())),
        from_images,
    ],
)
def test_with_routing_and_frames_as_output(fit):
    usual = fit().tidy()["estimate"]
    with sklearn.config_context(enable_metadata_routing=True, transform_output="pandas"):
        np.testing.assert_allclose(fit().tidy()["estimate"], usual, rtol=1e-5)
