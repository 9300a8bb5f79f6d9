"""scikit-learn's transformers as embedders."""

import numpy as np
import pytest
import xarray as xr
from scipy import sparse
from sklearn.base import clone
from sklearn.decomposition import PCA
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import FunctionTransformer, Normalizer, StandardScaler

import surrokit as sk
from surrokit.images.embedding.embedder import embed_with

FLAT = FunctionTransformer(lambda images: images.reshape(len(images), -1))
MOSAIKS = sk.images.Mosaiks(8)


@pytest.mark.parametrize(
    "embedder",
    [
        make_pipeline(MOSAIKS, Normalizer()),
        make_pipeline(MOSAIKS, "passthrough"),
        make_pipeline(make_pipeline(MOSAIKS, StandardScaler()), FunctionTransformer(np.tanh)),
        make_union(MOSAIKS, FLAT),
        make_pipeline(FLAT, PCA(2), Normalizer()),
    ],
)
def test_an_unfitted_one_is_fitted_as_a_copy_and_a_fitted_one_is_kept(embedder, pixels):
    images, embedder = sk.images.Images(pixels), clone(embedder)
    values = np.stack(list(images))
    expected = clone(embedder).fit_transform(values)
    np.testing.assert_allclose(embed_with(embedder, images).features, expected, atol=1e-4)
    assert not any(hasattr(part, "filters_") for part in embedder.get_params().values())
    expected = embedder.fit(values[:3]).transform(values)
    np.testing.assert_allclose(embed_with(embedder, images).features, expected, atol=1e-4)


@pytest.mark.slow
def test_a_union_of_embedders_sees_bands_by_name_and_can_be_saved(resnet, pixels, tmp_path):
    named = xr.DataArray(
        pixels[..., ::-1], {"band": ["blue", "green", "red"]}, ("unit", "y", "x", "band")
    )
    backbone = sk.images.Backbone("resnet18", resnet[1], size=32)
    expected = np.hstack([backbone.transform(pixels), 2 * clone(MOSAIKS).fit_transform(named)])
    union = make_union(backbone, clone(MOSAIKS)).set_params(transformer_weights={"mosaiks": 2})
    found = embed_with(union, sk.images.Images(named)).features
    np.testing.assert_allclose(found, expected, atol=1e-5)
    loaded = sk.load(sk.save(union.fit(named), tmp_path / "union"))
    np.testing.assert_allclose(loaded.transform(named), expected, atol=1e-5)
    with pytest.raises(sk.DataError, match="FunctionTransformer: a saved file holds data"):
        sk.save(make_union(MOSAIKS, FLAT), tmp_path / "code")


def test_a_plain_object_with_sparse_features(pixels):
    class Means:
        def transform(self, images):
            return sparse.csr_array(images.mean(axis=(1, 2)))

    assert embed_with(Means(), sk.images.Images(pixels)).features.shape == (6, 3)


def test_what_cannot_work_is_refused_in_words(pixels):
    cloudy = pixels / 255
    cloudy[0, 0, 0] = np.nan
    for embedder, images, said in [
        (FunctionTransformer(), pixels, "a row of features for each"),
        (FLAT, [pixels[0], pixels[1, :9]], "differ in size"),
        (make_pipeline(FLAT, PCA(2)), cloudy, "missing in 1 image"),
    ]:
        with pytest.raises(sk.DataError, match=said):
            embed_with(embedder, sk.images.Images(images))
