import io

import numpy as np
import pandas as pd
import pytest
from PIL import Image

import surrokit as sk
from surrokit.images import Images


def saved(image, path, **options):
    (image if isinstance(image, Image.Image) else Image.fromarray(image)).save(path, **options)
    return path


@pytest.mark.parametrize("name", ["a.png", "b.BMP", "c.tif", "é 1.tiff"])
def test_lossless_files_give_the_arrays_pixels(pixels, tmp_path, name):
    np.testing.assert_array_equal(Images([str(saved(pixels[0], tmp_path / name))])[0], pixels[0])


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_alpha_is_a_mask_and_no_band(pixels, tmp_path, suffix):
    alpha = np.full((20, 24), 255, np.uint8)
    alpha[:5] = 0
    paths = [
        saved(np.dstack([pixels[0], alpha]), tmp_path / f"a.{suffix}"),
        saved(pixels[1], tmp_path / "b.png"),
    ]
    masked, whole = Images(paths)
    assert np.isnan(masked[:5]).all() and whole.shape == masked.shape
    np.testing.assert_array_equal(masked[5:], pixels[0, 5:])


def test_a_fourth_band_mistaken_for_alpha_is_a_band(pixels, write_raster):
    four = np.dstack([pixels[0], pixels[1, :, :, 0]])
    with pytest.warns(sk.SurrokitWarning, match="marked as transparency"):
        np.testing.assert_array_equal(Images([write_raster("a.tif", four)])[0], four)
    np.testing.assert_array_equal(
        Images([write_raster("b.tif", four, photometric="MINISBLACK")])[0], four
    )


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_palettes_become_colours(pixels, tmp_path, suffix):
    indexed = Image.fromarray(pixels[0]).quantize(32)
    found = Images([saved(indexed, tmp_path / f"a.{suffix}")])[0]
    np.testing.assert_array_equal(found, np.asarray(indexed.convert("RGB")))


def test_greyscale_of_8_and_16_bits(pixels, tmp_path):
    for grey in (pixels[0, :, :, 0], pixels[0, :, :, 0].astype(np.uint16) * 200):
        np.testing.assert_array_equal(
            Images([saved(grey, tmp_path / "a.png")])[0], grey[:, :, None]
        )


@pytest.mark.parametrize(
    ("dtype", "nodata"),
    [("uint16", 0), ("int16", -9999), ("float32", np.nan), ("float32", -np.inf)],
)
def test_nodata_becomes_nan(write_raster, dtype, nodata):
    image = np.random.default_rng(0).integers(1, 9000, (10, 10, 13)).astype(dtype)
    image[2, 3] = nodata
    found = Images([write_raster("a.tif", image, nodata=nodata)])[0]
    assert np.isnan(found[2, 3]).all() and np.isnan(found).sum() == 13
    np.testing.assert_array_equal(found[3:], image[3:])


@pytest.mark.parametrize("damage", ["missing", "empty", "text", "cut"])
@pytest.mark.parametrize("suffix", ["jpg", "png", "tif"])
def test_an_unreadable_image_is_named(pixels, tmp_path, damage, suffix):
    paths = [saved(image, tmp_path / f"{i}.{suffix}") for i, image in enumerate(pixels)]
    content = paths[4].read_bytes()
    paths[4].write_bytes(
        {"text": b"<html>", "cut": content[: len(content) * 3 // 4]}.get(damage, b"")
    )
    if damage == "missing":
        paths[4].unlink()
    with pytest.raises(sk.DataError, match=rf"Cannot read image 4 \(.*4\.{suffix}\)"):
        sk.images.Mosaiks(8).fit_transform(paths)


def test_images_must_agree_in_bands_and_scale_but_not_in_size(pixels):
    embed = sk.images.Mosaiks(8).fit_transform
    assert embed([pixels[0], pixels[1, :9, :7]]).shape == (2, 8)
    with pytest.raises(sk.DataError, match="different bands: image 1 has 1, and image 0 has 3"):
        embed([pixels[0], pixels[1, :, :, 0]])
    with pytest.raises(sk.DataError, match="different scales"):
        embed([pixels[0], pixels[1] / 255])


def test_the_thirteen_band_chips_run_from_file_to_embedding(real_data):
    paths = sorted((real_data / "eurosat_13band").glob("*/*.tif"))
    model = sk.images.Mosaiks(256)
    features = model.fit_transform(paths)
    assert features.shape == (60, 256) and model.filters_.shape[1] == 13
    z = (features - features.mean(axis=0)) / features.std(axis=0)
    distances = np.linalg.norm(z[:, None] - z, axis=2) + np.diag(np.full(60, np.inf))
    classes = np.array([path.parent.name for path in paths])
    assert (classes[distances.argmin(axis=1)] == classes).mean() > 0.3  # chance is 0.08
    assert np.asarray(Image.open(io.BytesIO(Images(paths).thumbnail(0)))).std() > 20


def test_water_and_land_are_on_one_scale_in_every_band(real_data):
    chips = np.stack(list(Images(sorted((real_data / "eurosat_13band").glob("*/*.tif")))))
    for bands in ([10], [11], [12], [3, 2, 1], [12, 7, 3]):
        features = sk.images.Mosaiks(2).fit_transform(chips[..., bands])
        assert np.isfinite(features).all()


@pytest.fixture(scope="module")
def farms():
    return sk.datasets.farmland(200, 300, quality=1, size=32)


def fit(data, rsv, embedder=None, **options):
    embedder = embedder or sk.images.Mosaiks(64)
    return sk.remote_effect(
        data, treatment="paid", outcome="burned", rsv=rsv, embedder=embedder, **options
    )


@pytest.mark.slow
def test_every_form_of_images_gives_one_estimate(farms, tmp_path):
    paths = [saved(image, tmp_path / f"{i}.png") for i, image in enumerate(farms.rsv)]
    model = sk.images.Mosaiks(64)
    expected = fit(farms.data, farms.rsv, model)
    assert not hasattr(model, "filters_")
    np.testing.assert_array_equal(expected.images[7], farms.rsv[7])
    data = farms.data.assign(file=[str(path) for path in paths])
    for rsv in (paths, "file", data["file"].tolist(), list(farms.rsv)):
        pd.testing.assert_frame_equal(fit(data, rsv).tidy(), expected.tidy())
    features = model.fit_transform(farms.rsv)
    plain = sk.remote_effect(data, treatment="paid", outcome="burned", rsv=features)
    pd.testing.assert_frame_equal(plain.tidy(), expected.tidy())


def test_an_empty_image_is_left_out_with_a_word(farms):
    images = farms.rsv.astype(np.float32)
    images[3] = np.nan
    with pytest.warns(sk.SurrokitWarning, match=r"Left out 1 row \(at 3\) whose images"):
        result = fit(farms.data, images)
    assert result.units["sample"][3] == "left out" and result.sample.startswith("199 experimental")


@pytest.mark.slow
def test_a_convolutional_network_learns_from_pixels_alike_each_time():
    rng = np.random.default_rng(0)
    trial = sk.datasets.remote_trial(300, 300)
    images = rng.normal(0, 1, (600, 32, 32, 2))
    images[trial.outcomes["outcome"] == 1, 8:24, 8:24, 1] += 1
    data = trial.data.rename(columns={"treatment": "paid", "outcome": "burned"})
    first, second = (
        fit(data, images, learner=sk.Neural("convolutional", epochs=8), folds=2) for _ in range(2)
    )
    assert np.corrcoef(first.units["predicted_outcome"], trial.outcomes["outcome"])[0, 1] > 0.9
    pd.testing.assert_frame_equal(first.tidy(), second.tidy())


@pytest.mark.slow
def test_a_backbone_is_fine_tuned(resnet):
    trial = sk.datasets.remote_trial(100, 200)
    images = np.random.default_rng(0).uniform(0, 0.5, (300, 16, 16, 3))
    images[trial.outcomes["outcome"] == 1, :, :, 0] += 0.4
    data = trial.data.rename(columns={"treatment": "paid", "outcome": "burned"})
    learner = sk.Neural(sk.images.Backbone("resnet18", resnet[1], size=16), epochs=3, batch_size=32)
    result = fit(data, images, learner=learner, folds=2)
    assert np.corrcoef(result.units["predicted_outcome"], trial.outcomes["outcome"])[0, 1] > 0.9
