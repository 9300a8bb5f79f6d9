import pickle
import warnings

import numpy as np
import pytest

import surrokit as sk

FEW = sk.datasets.ab_tests(20, 10**6).experiments


def fit():
    return sk.proxy_metric(FEW, outcome="outcome", surrogates="s1")


def test_a_warning_and_its_note_have_one_code_that_survives_pickling():
    with pytest.warns(sk.SurrokitWarning) as caught:
        result = pickle.loads(pickle.dumps(fit()))
    warning = pickle.loads(pickle.dumps(caught[0].message))
    assert caught[0].category is sk.SurrokitWarning
    assert (warning.code,) == result.codes == ("few-clusters",)
    assert str(warning) == f"{result.notes[0]} [few-clusters]" and type(result.notes[0]) is str
    assert result.contrast({"s1": 2}).codes == result.effect(FEW).codes == result.codes


def test_an_ignored_code_raises_nothing_in_its_block_and_stays_in_the_notes():
    heard = []
    with sk.monitor(ignore=["few-clusters"]), sk.monitor(warning=heard.append, ignore="drift"):
        assert fit().codes == ("few-clusters",)
    with sk.monitor(warning=heard.append, ignore="drift"):
        fit()
    assert [note.code for note in heard] == ["few-clusters"]


def test_an_ignored_caution_about_images_stays_in_the_notes_too():
    farms = sk.datasets.farmland(100, 100, size=8)
    images = np.stack(list(farms.rsv)).astype(np.float32)
    images[::3, :3] = -9999
    roles = {"treatment": "paid", "outcome": "burned", "embedder": sk.images.Mosaiks(8)}
    with warnings.catch_warnings(record=True) as caught, sk.monitor(ignore="fill-as-gap"):
        warnings.simplefilter("always")
        result = sk.remote_effect(farms.data, **roles, rsv=images)
    assert "fill-as-gap" in result.codes
    assert "fill-as-gap" not in [getattr(one.message, "code", "") for one in caught]


def test_a_mistyped_code_is_refused():
    with (
        pytest.raises(sk.DataError, match="Did you mean 'few-clusters'"),
        sk.monitor(ignore="few_clusters"),
    ):
        fit()
