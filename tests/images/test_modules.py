"""A user's own torch module as a backbone."""

import copy

import numpy as np
import pytest
import timm
import torch
from torch import nn

import surrokit as sk
from surrokit.images import Backbone

MOMENTS = {"mean": np.linspace(0.1, 0.4, 13), "std": np.linspace(0.5, 2, 13)}


def small(bands, seed=0):
    torch.manual_seed(seed)
    layers = nn.Conv2d(bands, 5, 3), nn.BatchNorm2d(5), nn.Dropout(), nn.ReLU()
    return nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1))


def by_hand(module, images):
    batch = torch.tensor(images, dtype=torch.float32).permute(0, 3, 1, 2).contiguous()
    with torch.no_grad():
        return copy.deepcopy(module).eval()(batch).flatten(1).numpy()


class Power(nn.Module):
    def __init__(self, power):
        super().__init__()
        self.power = power

    def forward(self, images):
        return (images**self.power).mean(dim=(2, 3))


@pytest.fixture
def counts():
    return np.random.default_rng(0).integers(1, 14_000, (6, 20, 24, 13), dtype=np.uint16)


def test_it_gets_every_band_normalised_and_unclipped_and_is_left_as_it_was(counts):
    module = small(13)
    found = Backbone(module, scale=10_000, preprocessing=MOMENTS).transform(counts)
    normalised = (counts / 10_000 - MOMENTS["mean"]) / MOMENTS["std"]
    np.testing.assert_allclose(found, by_hand(module, normalised), atol=1e-5)
    assert module.training and module[0].weight.is_contiguous()


def test_bands_are_chosen_in_order_and_a_size_joins_images_that_differ(counts):
    found = Backbone(Power(1), bands=[7, 2, 3, 0], scale=10_000).transform(counts)
    np.testing.assert_allclose(found, counts[..., [7, 2, 3, 0]].mean((1, 2)) / 10_000, atol=1e-5)
    flat = [np.full((20, 20, 2), 0.25), np.full((30, 40, 2), 0.5)]
    found = Backbone(Power(1), size=16).transform(flat)
    np.testing.assert_allclose(found, [[0.25, 0.25], [0.5, 0.5]], atol=1e-6)
    with pytest.raises(sk.DataError, match="differ in size"):
        Backbone(Power(1)).transform(flat)


def test_a_missing_band_leaves_the_others_and_an_empty_image_has_no_features(counts):
    images = counts / 14_000
    expected = (images.mean((1, 2)) - MOMENTS["mean"]) / MOMENTS["std"]
    images[0, :, :, 4], images[1] = np.nan, np.nan
    expected[0, 4], expected[1] = 0, np.nan
    with pytest.warns(sk.SurrokitWarning) as said:
        found = Backbone(Power(1), preprocessing=MOMENTS).transform(images)
    assert [warning.message.code for warning in said] == ["missing-pixels", "empty-images"]
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_one_that_cannot_have_its_channels_last_still_works(pixels):
    class Viewing(nn.Conv2d):
        def forward(self, images):
            return super().forward(images).view(len(images), -1)

    module = Viewing(3, 2, 3)
    found = Backbone(module).transform(pixels)
    np.testing.assert_allclose(found, by_hand(module, pixels / 255), atol=1e-5)


@pytest.mark.parametrize("bands", [3, 13])
def test_a_timm_model_brings_its_normalisation_only_for_colours(bands, counts):
    module = timm.create_model("test_resnet", in_chans=bands, num_classes=0)
    images, published = counts[..., :bands] / 14_000, module.pretrained_cfg
    seen = (images - published["mean"]) / published["std"] if bands == 3 else images
    np.testing.assert_allclose(Backbone(module).transform(images), by_hand(module, seen), atol=1e-5)


def test_the_cache_tells_weights_and_code_apart(pixels, tmp_path):
    for module in (small(3), small(3), small(3, seed=1), Power(1), Power(2), Power(2)):
        found = Backbone(module, cache=tmp_path).transform(pixels)
        np.testing.assert_allclose(found, by_hand(module, pixels / 255), atol=1e-5)
    assert len(list(tmp_path.iterdir())) == 4


def test_a_saved_one_has_its_weights_and_asks_for_its_code(counts, tmp_path):
    backbone = Backbone(small(13), scale=10_000, preprocessing=MOMENTS)
    loaded = sk.load(sk.save(sk.load(sk.save(backbone, tmp_path / "a")), tmp_path / "b"))
    with pytest.raises(sk.DataError, match=r"set_params\(model=module\)"):
        loaded.transform(counts)
    loaded.set_params(model=small(13, seed=1))
    np.testing.assert_array_equal(loaded.transform(counts), backbone.transform(counts))


def test_a_copy_is_fine_tuned():
    trial = sk.datasets.remote_trial(100, 200)
    images = np.random.default_rng(0).uniform(0, 0.5, (300, 8, 8, 5))
    images[trial.outcomes["outcome"] == 1, :, :, 4] += 0.4
    module = small(5)
    learner = sk.Neural(Backbone(module), epochs=10, batch_size=32, learning_rate=0.03)
    roles = {"treatment": "treatment", "outcome": "outcome"}
    result = sk.remote_effect(trial.data, **roles, rsv=images, learner=learner, folds=2)
    assert np.corrcoef(result.units["predicted_outcome"], trial.outcomes["outcome"])[0, 1] > 0.9
    assert torch.equal(module[0].weight, small(5)[0].weight)


@pytest.mark.parametrize(
    ("backbone", "said"),
    [
        (Backbone(small(13)), r"cannot take images of shape \(3, 20, 24\).*bands="),
        (Backbone(nn.Conv2d(3, 2, 3)), r"a vector for each image.*\(1, 2, 18, 22\)"),
        (Backbone(small), "model must be a name"),
        (Backbone(small(3), bands=[0, 1, 5]), "positions from 0 to 2"),
        (Backbone(small(3), "absent.pt"), "a file that exists"),
        (Backbone(small(3), small(4).state_dict()), "do not fit the module"),
        (Backbone(small(3), preprocessing=MOMENTS), "each of the 3 bands"),
        (Backbone(small(3), preprocessing={"mean": 0, "std": 0}), "std above 0"),
        (Backbone(small(3), preprocessing="DEFAULT"), "preprocessing must be"),
        (Backbone("resnet18", preprocessing=MOMENTS), "preprocessing must be"),
    ],
)
def test_what_cannot_work_is_refused_in_words(backbone, said, pixels):
    with pytest.raises(sk.DataError, match=said):
        backbone.transform(pixels)
