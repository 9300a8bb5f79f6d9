"""What image files and arrays leave unsaid is read right, or named."""

import io

import numpy as np
import pytest
import rasterio
import rioxarray
import torch
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from sklearn.preprocessing import FunctionTransformer

import surrokit as sk
from surrokit.images.embedding import mosaiks
from surrokit.images.embedding.embedder import embed_with
from tests.images.ground import COUNTS, write

Images, IMAGE = sk.images.Images, COUNTS.transpose(1, 2, 0)
NAMES = ["blue", "green", "red", "nir"]


def embed(images):
    return sk.images.Mosaiks(8).fit_transform(images)


@pytest.mark.parametrize(
    "shape", [(4, 32, 32), (3, 8, 8), (3, 20, 30), (13, 12, 12), (137, 32, 32), (1, 9, 9)]
)
@pytest.mark.parametrize("form", [list, np.asarray, torch.tensor])
def test_bands_first_is_refused_until_it_is_declared(shape, form):
    images = np.random.default_rng(0).random((2, *shape))
    with pytest.raises(sk.DataError, match="bands_first=True"):
        embed(form(images))
    assert_allclose(
        list(Images(form(images), bands_first=True)), images.transpose(0, 2, 3, 1), 1e-6
    )
    assert Images(form(images), bands_first=False)[0].shape == shape


@pytest.mark.parametrize("shape", [(8, 8, 13), (4, 4, 137), (9, 10, 13), (20, 13, 13), (3, 3, 3)])
def test_small_chips_with_many_bands_pass_quietly(shape):
    assert Images(np.random.default_rng(0).random((2, *shape)))[0].shape == shape


def test_bands_first_plots_of_different_sizes_are_refused():
    with pytest.raises(sk.DataError, match="bands first"):
        embed([COUNTS[:, :9, :3], COUNTS[:, :7, :12]])


def test_files_datasets_and_labelled_arrays_give_physical_units_by_name(tmp_path):
    upwards = rasterio.Affine(10, 0, 0, 0, 10, 0)
    first = write(tmp_path / "a.tif", COUNTS, names=NAMES, scales=[1e-4] * 4)
    encoded = {"scales": [1e-4] * 4, "offsets": [-0.1] * 4, "transform": upwards}
    second = write(tmp_path / "b.tif", COUNTS[::-1, ::-1] + 1000, names=NAMES[::-1], **encoded)
    with rasterio.open(second) as dataset:
        found = list(Images([first, second, dataset, rioxarray.open_rasterio(second)]))
    assert_allclose(found, [IMAGE / 1e4] * 4, atol=1e-6)


def test_a_fitted_embedder_matches_bands_by_name_and_keeps_them_when_saved(tmp_path, resnet):
    first = [write(tmp_path / "a.tif", COUNTS, names=NAMES)]
    second = [write(tmp_path / "b.tif", COUNTS[::-1], names=["B08", "B04", "B03", "B02"])]
    model = sk.load(sk.save(sk.images.Mosaiks(8).fit(first), tmp_path / "model"))
    assert_array_equal(model.transform(second), model.transform(first))
    with pytest.raises(sk.DataError, match="different bands"):
        model.transform([write(tmp_path / "c.tif", COUNTS, names=[*NAMES[:3], "swir16"])])
    backbone = sk.images.Backbone("resnet18", resnet[1], size=32, scale=5000)
    by_name = backbone.transform(second)
    assert_array_equal(backbone.set_params(bands=(2, 1, 0)).transform([IMAGE]), by_name)
    assert_array_equal(
        backbone.set_params(bands=("red", "green", "blue")).transform(first), by_name
    )


@pytest.mark.parametrize("bands", [2, 3, 4])
def test_a_16_bit_png_keeps_its_depth(bands, tmp_path):
    planes = COUNTS[:bands].copy()
    planes[[1, 3][bands > 2] :] = 65535  # alpha
    path = write(tmp_path / "a.png", planes, driver="PNG")
    assert_array_equal(Images([path])[0], IMAGE[:, :, : 1 if bands == 2 else 3])
    tiff = write(tmp_path / "a.tif", COUNTS[:3], photometric="rgb")
    for opened in (path, io.BytesIO(path.read_bytes()), tiff):
        with pytest.raises(sk.DataError, match="lost its detail"):
            Images([Image.open(opened)])[0]


def test_pages_are_bands_and_frames_are_refused(tmp_path, pixels):
    first, *rest = map(Image.fromarray, pixels[0].transpose(2, 0, 1))
    for name, others in {
        "a.tif": rest,
        "a.gif": rest,
        "a.png": rest,
        "small.tif": [first.resize((6, 5))],
        "odd.tif": [first.resize((30, 30))],
    }.items():
        first.save(tmp_path / name, save_all=True, append_images=others)
    assert_array_equal(Images([tmp_path / "a.tif"])[0], pixels[0])
    assert_array_equal(Images([tmp_path / "small.tif"])[0], pixels[0, :, :, :1])
    for item in (
        tmp_path / "a.gif",
        tmp_path / "a.png",
        Image.open(tmp_path / "a.tif"),
        tmp_path / "odd.tif",
    ):
        with pytest.raises(sk.DataError, match="pages"):
            Images([item])[0]


@pytest.mark.parametrize(
    "code", [-9999, -32768, np.finfo("f4").min, np.finfo("f8").min, 9.96921e36]
)
def test_an_undeclared_fill_is_a_gap_with_one_warning(code):
    clean = np.stack([IMAGE / 1e4] * 40)
    clean[5::10, :8], clean[7, :, :, 2] = np.nan, np.nan
    images = np.where(np.isnan(clean), code, clean)
    with pytest.warns(sk.SurrokitWarning, match="looks like a fill") as caught:
        found = sk.images.Mosaiks(8).fit(clean).transform(images)
    assert [w.category for w in caught].count(sk.SurrokitWarning) == 1
    assert_allclose(found, embed(clean), atol=1e-6)
    assert_allclose(embed(Images(images, nodata=code)), found, atol=1e-6)


def test_patches_of_zero_in_a_measurement_are_gaps_unless_declared_real():
    collar, burned = (
        IMAGE * (np.arange(48) > 9)[:, None],
        IMAGE[:, :, :1] / 1e4 * (IMAGE[:1, :, :1] > 3000),
    )
    with pytest.warns(sk.SurrokitWarning, match="read as a gap"):
        assert_array_equal(np.isnan(Images([collar])[0]), collar == 0)
    with pytest.warns(sk.SurrokitWarning, match="read as a gap.*nodata=False"):
        assert_array_equal(np.isnan(Images([burned])[0]), burned == 0)
    assert_allclose(Images([burned], nodata=False)[0], burned, 1e-6)


def test_a_fitted_embedder_refuses_another_scale():
    for fitted, given in ((IMAGE, IMAGE / 1e4), (IMAGE / 1e4, IMAGE)):
        model = sk.images.Mosaiks(8).fit([fitted])
        with pytest.raises(sk.DataError, match=r"was fitted on values.*scale=1"):
            model.transform([given])
        assert model.transform(Images([given], scale=1)).shape == (1, 8)


def test_embedders_get_physical_units_and_say_if_they_expect_stored_numbers(resnet, tmp_path):
    path = write(tmp_path / "a.tif", COUNTS[:3], scales=[1e-4] * 3)
    stored = IMAGE[None, :, :, :3]
    backbone = sk.images.Backbone("resnet18", resnet[1], scale=5000, size=32)
    expected = backbone.transform(stored)
    for embedder in (backbone, sk.images.Mosaiks(8).fit(stored)):
        with pytest.raises(sk.DataError, match=r"have values of about 0.4"):
            embedder.transform([path])
    assert_allclose(backbone.set_params(scale=0.5).transform([path]), expected, atol=1e-3)


def test_a_value_can_be_declared_real():
    image = np.where(IMAGE > 4000, -9999.0, IMAGE)
    assert_array_equal(Images([image], nodata=False)[0], image)


def test_images_on_two_scales_are_refused():
    counts, fractions = IMAGE, IMAGE / 1e4
    for other in (counts, counts + 0.5, fractions * 255):
        with pytest.raises(sk.DataError, match=r"different scales.*scale=\["):
            embed([fractions, other])
    assert_allclose(*embed(Images([fractions, counts], scale=[1, 1e-4])), atol=1e-5)


@pytest.mark.parametrize(("low", "high"), [(1, 255), (1, 100), (255, 10_000)])
@pytest.mark.parametrize("embedder", [sk.images.Mosaiks(8), FunctionTransformer(np.ravel)])
def test_many_images_show_two_scales_though_they_vary_in_brightness(low, high, embedder):
    rng = np.random.default_rng(0)
    images = rng.uniform(0.2, 0.7, (40, 1, 1, 1)) * rng.uniform(0.5, 1, (40, 6, 6, 3))
    with pytest.raises(sk.DataError, match="different scales"):
        embed_with(embedder, Images(images * np.repeat([low, high], 20).reshape(-1, 1, 1, 1)))


def test_night_lights_are_on_one_scale():
    rng = np.random.default_rng(0)
    for count in [12, 40, 200] * 5:
        lights = rng.lognormal(0, 2, (count, 1, 1, 1)) * rng.lognormal(size=(count, 5, 5, 1))
        assert np.isfinite(embed(lights)).all()


def test_bands_with_other_names_are_matched_only_if_a_year_is_all_that_differs(tmp_path):
    def named(pattern):
        return write(tmp_path / f"{pattern[:9]}.tif", COUNTS, names=[*map(pattern.format, "abcd")])

    assert_array_equal(*Images([named("wet_2020_{}"), named("wet_2021_{}")]))
    with pytest.raises(sk.DataError, match=r"different bands.*by position"):
        list(Images([named("wet_2020_{}"), named("dry_2020_{}")]))


def test_a_cloudy_date_does_not_cost_an_image_its_others():
    images = np.stack([IMAGE / 1e4] * 4)
    images[0, :, :, 1] = images[1, :25, :, 0] = images[1, 15:, :, 3] = np.nan
    model = sk.images.Mosaiks(16).fit(images)
    filled = np.where(np.isnan(images), model.band_means_, images)
    assert_allclose(model.transform(images), model.transform(filled), atol=1e-5)
    assert np.isfinite(embed(images[:2])).all()


def test_the_gpus_arithmetic_agrees_with_the_processors(monkeypatch, pixels):
    model = sk.images.Mosaiks(200).fit(pixels)
    expected = model.transform(pixels)
    monkeypatch.setattr(mosaiks, "_find_gpu", lambda _: torch.device("cpu"))
    assert_allclose(model.transform(pixels), expected, atol=1e-5)


def test_a_cube_is_no_list_of_images(tmp_path):
    trial = sk.datasets.remote_trial()
    cube = sk.images.cube(write(tmp_path / "a.tif", COUNTS))
    with pytest.raises(sk.DataError, match=r"summaries\(cube, places\)"):
        sk.remote_effect(trial.data, treatment="treatment", outcome="outcome", rsv=cube)
