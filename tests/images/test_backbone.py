import copy
import socket
from urllib.error import URLError

import numpy as np
import pytest
import torch
from torchvision import models

import surrokit as sk


def expected(model, images, weights=models.ResNet18_Weights.DEFAULT):
    headless = copy.deepcopy(model)
    headless.fc = torch.nn.Identity()
    with torch.no_grad():
        return headless(
            weights.transforms()(torch.tensor(images).permute(0, 3, 1, 2) / 255)
        ).numpy()


@pytest.mark.slow
def test_a_local_file_with_the_published_preprocessing(resnet, pixels):
    found = sk.images.Backbone("resnet18", weights=resnet[1]).transform(pixels)
    np.testing.assert_allclose(found, expected(resnet[0], pixels), atol=1e-4)


def test_weights_by_name_come_through_torchvisions_cache(pixels, tmp_path, monkeypatch):
    model = models.resnet18().eval()
    (tmp_path / "hub/checkpoints").mkdir(parents=True)
    torch.save(
        model.state_dict(),
        tmp_path / "hub/checkpoints" / models.ResNet18_Weights.DEFAULT.url.split("/")[-1],
    )
    monkeypatch.setenv("TORCH_HOME", str(tmp_path))
    monkeypatch.setattr(torch.hub, "download_url_to_file", None)
    found = sk.images.Backbone("resnet18", "IMAGENET1K_V1").transform(pixels[:2])
    np.testing.assert_allclose(found, expected(model, pixels[:2]), atol=1e-4)


@pytest.mark.parametrize(
    ("error", "said"),
    [
        (URLError("offline"), "offline"),
        (RuntimeError("invalid hash value"), "invalid hash"),
        (ValueError("proxy URL with no authority: me:hush@proxy"), r"\(ValueError\)"),
    ],
)
def test_a_failed_download_is_an_error_not_random_weights(
    error, said, pixels, tmp_path, monkeypatch
):
    def fail(url, path, checksum, **_):
        assert checksum and socket.getdefaulttimeout()
        raise error

    monkeypatch.setenv("TORCH_HOME", str(tmp_path))
    monkeypatch.setattr(torch.hub, "download_url_to_file", fail)
    with pytest.raises(sk.DataError, match=f"published weights.*{said}.*pass its path"):
        sk.images.Backbone("resnet18").transform(pixels)
    assert socket.getdefaulttimeout() is None


def test_an_unusable_cache_is_named_before_any_download(pixels, tmp_path, monkeypatch):
    (tmp_path / "cache").touch()
    monkeypatch.setenv("TORCH_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(torch.hub, "download_url_to_file", None)
    with pytest.raises(sk.DataError, match=r"The cache .* cannot be used.*TORCH_HOME"):
        sk.images.Backbone("resnet18").transform(pixels)


def test_bands_and_scale(resnet, pixels):
    sentinel = np.zeros((6, 20, 24, 13), np.uint16)
    sentinel[..., [3, 2, 1]] = pixels * np.uint16(10)
    backbone = sk.images.Backbone("resnet18", resnet[1], size=32)
    plain = backbone.transform(pixels)
    with pytest.raises(sk.DataError, match="13 bands"):
        backbone.transform(sentinel)
    with pytest.raises(sk.DataError, match="which value is white"):
        backbone.set_params(bands=(3, 2, 1)).transform(sentinel)
    np.testing.assert_allclose(
        backbone.set_params(scale=2550).transform(sentinel), plain, atol=1e-4
    )


@pytest.mark.parametrize(
    ("name", "width"), [("squeezenet1_1", 512), ("mobilenet_v3_small", 1024), ("googlenet", 1024)]
)
def test_other_families_lose_their_last_layer(name, width, pixels, tmp_path):
    options = {"init_weights": False} if name == "googlenet" else {}
    state = {f"module.{k}": v for k, v in models.get_model(name, **options).state_dict().items()}
    torch.save({"state_dict": state}, tmp_path / "w.pt")
    assert sk.images.Backbone(name, tmp_path / "w.pt", size=64).transform(pixels[..., 0]).shape == (
        6,
        width,
    )


@pytest.mark.slow
def test_the_cache_tells_settings_apart(resnet, pixels, tmp_path):
    backbone = sk.images.Backbone("resnet18", resnet[1], size=32, cache=tmp_path)
    first = backbone.transform(pixels)
    np.testing.assert_array_equal(backbone.transform(pixels), first)
    backbone.set_params(size=48).transform(pixels)
    backbone.set_params(bands=(2, 1, 0)).transform(pixels)
    assert len(list(tmp_path.iterdir())) == 3


@pytest.mark.slow
def test_a_saved_one_needs_no_file_and_finds_its_cache(resnet, pixels, tmp_path):
    (path := tmp_path / "weights.pt").write_bytes(resnet[1].read_bytes())
    backbone = sk.images.Backbone("resnet18", path, size=32, cache=tmp_path / "cache")
    expected, saved = backbone.transform(pixels), sk.save(backbone, tmp_path / "saved")
    path.unlink()
    np.testing.assert_array_equal(sk.load(saved).transform(pixels), expected)
    sk.load(saved).set_params(cache=tmp_path / "cache").transform(pixels)
    assert len(list((tmp_path / "cache").iterdir())) == 1


def test_bad_weights_are_refused(resnet, pixels, tmp_path):
    (tmp_path / "text.pt").write_text("not weights")
    torch.save(resnet[0], tmp_path / "whole.pt")
    for model, weights, said in [
        ("resnet18", None, "Random weights are never used"),
        ("resnet18", tmp_path / "absent.pt", "file that exists"),
        ("resnet18", tmp_path / "text.pt", "not a file of weights"),
        ("resnet18", tmp_path / "whole.pt", "not a file of weights"),
        ("resnet34", resnet[1], "does not hold weights of resnet34"),
        ("resnet19", resnet[1], "no classifier"),
    ]:
        with pytest.raises(sk.DataError, match=said):
            sk.images.Backbone(model, weights).transform(pixels)


def test_an_mnasnet_loads_without_the_metadata_that_tells_its_layout(pixels):
    state = {f"_orig_mod.{key}": value for key, value in models.mnasnet0_5().state_dict().items()}
    assert sk.images.Backbone("mnasnet0_5", state, size=32).transform(pixels).shape == (6, 1280)


def test_a_vision_transformer_is_built_for_the_size_of_its_weights(pixels, monkeypatch):
    def small(name, weights, image_size=224):
        return models.VisionTransformer(image_size, 16, 1, 2, 8, 8)

    monkeypatch.setattr(models, "get_model", small)
    backbone = sk.images.Backbone("vit_b_16", small("", None, 384).state_dict())
    assert backbone.transform(pixels[:1]).shape == (1, 8)
    with pytest.raises(sk.DataError, match="only images of 384 pixels"):
        backbone.set_params(size=64).transform(pixels)


def test_a_size_too_small_for_the_network_is_refused(pixels):
    backbone = sk.images.Backbone("squeezenet1_0", models.squeezenet1_0().state_dict(), size=16)
    with pytest.raises(sk.DataError, match="too small for squeezenet1_0"):
        backbone.transform(pixels)


@pytest.mark.parametrize("content", [b"", b"<html>", b"PK\x03\x04"])
def test_damaged_weights_in_the_cache_are_named(content, pixels, tmp_path, monkeypatch):
    (folder := tmp_path / "hub/checkpoints").mkdir(parents=True)
    (folder / models.SqueezeNet1_1_Weights.DEFAULT.url.split("/")[-1]).write_bytes(content)
    monkeypatch.setenv("TORCH_HOME", str(tmp_path))
    monkeypatch.setattr(torch.hub, "download_url_to_file", None)
    with pytest.raises(sk.DataError, match="Remove the file"):
        sk.images.Backbone("squeezenet1_1").transform(pixels)
