import os
from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn.base import clone
from sklearn.linear_model import RidgeClassifierCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import surrokit as sk
from surrokit.images.embedding import mosaiks


def plain(model, image):
    """A convolution in double precision, averaged over the positions without NaN."""
    tensor = torch.tensor(np.array(image, float)).permute(2, 0, 1)[None]
    z = torch.nn.functional.conv2d(
        tensor, torch.tensor(model.filters_), torch.tensor(model.biases_), model.stride
    )[0]
    return torch.cat([z.clamp(min=0), (-z).clamp(min=0)]).nanmean(dim=(1, 2)).numpy()


@pytest.mark.parametrize(("bands", "size", "level"), [(1, 3, 0), (3, 4, 0), (13, 3, 30_000)])
def test_it_equals_a_plain_convolution(bands, size, level):
    images = np.random.default_rng(0).integers(
        level, level + 200, (3, 41, 70, bands), dtype=np.uint16
    )
    model = sk.images.Mosaiks(1200, patch_size=size).fit(images)
    np.testing.assert_allclose(
        model.transform(images), [plain(model, i) for i in images], atol=1e-5
    )


@pytest.mark.parametrize("stride", [2, 3, 500])
def test_a_stride_equals_a_strided_convolution(stride):
    images = np.random.default_rng(0).random((3, 141, 150, 3))
    images[0, 20:29] = np.nan
    model = sk.images.Mosaiks(16, stride=stride).fit(images)
    expected = [plain(model, image) for image in images]
    np.testing.assert_allclose(model.transform(images), expected, atol=1e-5)


def test_a_stride_is_saved_and_has_a_cache_of_its_own(pixels, tmp_path):
    model = sk.load(Path(__file__).parents[1] / "storage/saved/format_1/mosaiks.surrokit")
    every = model.set_params(cache=tmp_path / "cache").transform(pixels)
    strided = model.set_params(stride=2).transform(pixels)
    assert not np.allclose(strided, every)
    loaded = sk.load(sk.save(model, tmp_path / "saved"))
    np.testing.assert_array_equal(loaded.transform(pixels), strided)


def test_positions_that_touch_nodata_are_left_out(pixels):
    images = pixels.astype(float)
    images[0, :9], images[1, 4, 4, 1], images[2] = np.nan, np.nan, np.nan
    model = sk.images.Mosaiks(32).fit(images)
    with pytest.warns(sk.SurrokitWarning, match=r"no usable pixels in 1 image \(at 2\)") as said:
        found = model.transform(np.ma.masked_array(pixels, np.isnan(images)))
    np.testing.assert_allclose(found, [plain(model, image) for image in images], atol=1e-5)
    assert "at 2" not in said[0].message.args[0].without_units
    np.testing.assert_allclose(found[0], model.transform([pixels[0, 9:]])[0], atol=1e-5)


def test_an_embedding_depends_on_its_own_image_alone_and_keeps_brightness(pixels):
    many = np.tile(pixels, (20, 1, 1, 1))
    model, threads = sk.images.Mosaiks(32).fit(pixels), torch.get_num_threads()
    np.testing.assert_allclose(
        model.transform(many)[::-1][:6], model.transform(pixels[::-1]), atol=1e-6
    )
    assert np.abs(model.transform(pixels // 2) - model.transform(pixels)).max() > 0.1
    assert torch.get_num_threads() == threads


def test_the_bands_units_change_nothing_and_the_seed_does(pixels):
    first = sk.images.Mosaiks(32).fit_transform(pixels)
    rescaled = pixels * np.array([1e-3, 1, 40]) + [0.5, 7, 1000]
    np.testing.assert_allclose(sk.images.Mosaiks(32).fit_transform(rescaled), first, atol=1e-3)
    assert not np.allclose(clone(sk.images.Mosaiks(32, seed=1)).fit_transform(pixels), first)


def test_a_constant_band_is_harmless(pixels):
    pixels[..., 1] = 9
    assert np.isfinite(sk.images.Mosaiks(32).fit_transform(pixels)).all()


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda x: sk.images.Mosaiks(7).fit(x), "must be even"),
        (lambda x: sk.images.Mosaiks(8, stride=0).fit(x), "stride must be"),
        (lambda x: sk.images.Mosaiks(8).transform(x), "Call fit"),
        (lambda x: sk.images.Mosaiks(8).fit(x).transform(x[..., :2]), "different bands"),
        (lambda x: sk.images.Mosaiks(8).fit(x[:, :2]), "No image has a patch"),
        (lambda x: sk.images.Mosaiks(8).fit(x[0]), r"use \[image\]"),
        (lambda x: sk.images.Mosaiks(8).fit(np.zeros((5, 3, 32, 32))), "bands first"),
        (lambda x: sk.images.Mosaiks(8).fit([]), "no images"),
        (lambda x: sk.images.Mosaiks(8).fit(x * np.inf), "infinite values in image"),
        (lambda x: sk.images.Mosaiks(8, device="abacus").fit_transform(x), "device='abacus'"),
    ],
)
def test_bad_input(pixels, call, said):
    with pytest.raises(sk.DataError, match=said):
        call(pixels)


@pytest.mark.slow
def test_it_classifies_eurosat(real_data):
    chips = sk.datasets.eurosat().groupby("land_use").head(400).sample(frac=1, random_state=0)
    model = make_pipeline(
        sk.images.Mosaiks(512), StandardScaler(), RidgeClassifierCV(np.logspace(-1, 2, 4))
    )
    model.fit(chips["path"][:3200], chips["land_use"][:3200])
    assert model.score(chips["path"][3200:], chips["land_use"][3200:]) > 0.8


class TestCache:
    @pytest.fixture
    def embedded(self, monkeypatch):
        """Counts the images that are really embedded, and can interrupt."""
        state, real = {"count": 0, "stop": np.inf}, mosaiks._mean_responses

        def counting(weights, gpu, strips, images):
            if state["count"] >= state["stop"]:
                raise KeyboardInterrupt
            state["count"] += len(images)
            return real(weights, gpu, strips, images)

        monkeypatch.setattr(mosaiks, "_mean_responses", counting)
        return state

    def test_an_interrupted_run_resumes(self, embedded, tmp_path):
        images = np.random.default_rng(0).random((40, 8, 8, 3))
        expected = sk.images.Mosaiks(8).fit_transform(images)
        embedded.update(count=0, stop=16)
        with pytest.raises(KeyboardInterrupt):
            sk.images.Mosaiks(8, cache=tmp_path).fit_transform(images)
        embedded.update(count=0, stop=np.inf)
        np.testing.assert_array_equal(
            sk.images.Mosaiks(8, cache=tmp_path).fit_transform(images), expected
        )
        assert embedded["count"] == 24

    def test_a_damaged_entry_is_never_read(self, embedded, tmp_path, pixels):
        model = sk.images.Mosaiks(8, cache=tmp_path)
        expected = model.fit_transform(pixels)
        short, empty, zeroed, *_ = sorted(tmp_path.glob("*/*/*"))
        short.write_bytes(short.read_bytes()[:40])
        empty.write_bytes(b"")
        zeroed.write_bytes(bytes(zeroed.stat().st_size))
        np.testing.assert_array_equal(model.transform(pixels), expected)
        assert embedded["count"] == 6 + 3

    def test_other_pixels_or_settings_miss(self, embedded, tmp_path, pixels):
        model = sk.images.Mosaiks(8, cache=tmp_path).fit(pixels)
        model.transform(pixels)
        pixels[0, 0, 0, 0] ^= 1
        model.transform(pixels[::-1])
        assert embedded["count"] == 7
        model.set_params(seed=1).fit_transform(pixels)
        assert embedded["count"] == 13


def test_on_windows_a_cached_entry_that_is_open_elsewhere_stays(pixels, tmp_path, monkeypatch):
    replace, refused = os.replace, []

    def unless_open(draft, entry):
        if os.path.exists(entry):
            refused.append(entry)
            raise PermissionError(13, "Access is denied", str(draft))
        replace(draft, entry)

    monkeypatch.setattr(os, "replace", unless_open)
    twins = sk.images.Mosaiks(8, cache=tmp_path).fit_transform(pixels[[0, 0]])
    np.testing.assert_array_equal(twins, sk.images.Mosaiks(8).fit_transform(pixels[[0, 0]]))
    assert [path for path in tmp_path.rglob("*") if path.is_file()] == refused


def test_a_cache_that_cannot_be_written_is_named(pixels, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "replace", full)
    with pytest.raises(sk.DataError, match=r"The cache .* cannot be written: No space"):
        sk.images.Mosaiks(8, cache=tmp_path).fit_transform(pixels)
