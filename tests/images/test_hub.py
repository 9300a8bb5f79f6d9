"""Networks by their names on Hugging Face: with published weights, and tiny ones from folders."""

import json
import shutil
import socket
import subprocess
import sys
import time
from fnmatch import fnmatch
from unittest.mock import MagicMock, Mock

import huggingface_hub
import numpy as np
import pytest
import timm
import torch
from PIL import Image
from safetensors.torch import load_file, save_file
from sklearn.base import clone

import surrokit as sk
from surrokit.images import Backbone
from surrokit.images.embedding.hub import Checkpoint

RESNET, DINO = "timm/resnet18.a1_in1k", "facebook/dinov2-small"
TINY = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 8}
TINY |= {"image_size": 32, "patch_size": 8}
PREPROCESSOR = {"image_mean": [0.5, 0.4, 0.3], "image_std": [0.2, 0.3, 0.4], "size": 32}
PREPROCESSOR |= {"crop_size": 32, "crop_pct": 1.0}


@pytest.fixture
def transformers():
    return pytest.importorskip("transformers")


@pytest.fixture
def scenes():
    """Short of black and white, where resizing in eight bits would clip. DINOv2's crop leaves an
    even margin: torchvision and transformers split an odd one differently, by a pixel."""
    return np.random.default_rng(0).integers(70, 186, (2, 40, 50, 3), dtype=np.uint8)


def published(name):
    try:
        Backbone(name, size=112).transform(np.ones((1, 8, 8, 3), np.uint8))
    except sk.DataError as error:
        if "Could not get" not in str(error):
            raise
        pytest.skip(f"needs Hugging Face. {error}")


def seen_by(backbone, images):
    """The batch that reaches the network's first layer."""
    batches = []
    with torch.nn.modules.module.register_module_forward_pre_hook(
        lambda layer, given: batches.extend(
            x for x in given if getattr(x, "shape", ())[:2] == (2, 3)
        )
    ):
        backbone.transform(images)
    return batches[-1].clone()


def assert_same_but_for_rounding(ours, theirs):
    """The libraries round to eight bits after resizing each axis; the least std is 0.224."""
    np.testing.assert_allclose(ours, theirs, atol=1.5 / 255 / 0.224)


@pytest.mark.slow
def test_timm_by_name_equals_timm_itself(scenes):
    published(RESNET)
    model = timm.create_model(f"hf-hub:{RESNET}", pretrained=True, num_classes=0).eval()
    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(model))
    batch = seen_by(Backbone(RESNET), scenes)
    assert_same_but_for_rounding(batch, [transform(Image.fromarray(s)).numpy() for s in scenes])
    with torch.no_grad():
        np.testing.assert_allclose(Backbone(RESNET).transform(scenes), model(batch), atol=1e-4)


@pytest.mark.slow
def test_dinov2_by_name_equals_transformers_itself(transformers, scenes):
    published(DINO)
    processor = transformers.AutoImageProcessor.from_pretrained(DINO)
    batch = seen_by(Backbone(DINO), scenes)
    assert_same_but_for_rounding(batch, processor(list(scenes), return_tensors="pt").pixel_values)
    with torch.no_grad():
        output = transformers.AutoModel.from_pretrained(DINO, use_kernels=False)(batch)
    expected = torch.cat([output.pooler_output, output.last_hidden_state[:, 1:].mean(1)], 1)
    np.testing.assert_allclose(Backbone(DINO).transform(scenes), expected, atol=1e-3)


@pytest.mark.slow
def test_once_downloaded_or_saved_it_needs_no_network(scenes, tmp_path, monkeypatch):
    published(RESNET)
    monkeypatch.setattr(huggingface_hub, "snapshot_download", None)
    backbone = Backbone(RESNET, size=32, cache=tmp_path / "cache")
    expected, path = backbone.transform(scenes), sk.save(backbone, tmp_path / "saved")
    monkeypatch.setattr(huggingface_hub, "try_to_load_from_cache", None)
    loaded = clone(sk.load(path))
    np.testing.assert_array_equal(loaded.transform(scenes), expected)
    loaded.set_params(cache=tmp_path / "cache").transform(scenes)
    assert len(list((tmp_path / "cache").iterdir())) == 1
    loaded.set_params(preprocessing={"mean": 0, "std": 1}).transform(scenes)
    assert len(list((tmp_path / "cache").iterdir())) == 2


@pytest.mark.slow
@pytest.mark.parametrize("name", [RESNET, DINO])
def test_it_loads_where_nothing_has_imported_the_libraries(name, transformers):
    published(name)
    embed = f"sk.images.Backbone({name!r}, size=112).transform(sk.datasets.farmland(4, 0).rsv)"
    subprocess.run([sys.executable, "-c", f"import surrokit as sk; {embed}"], check=True)


@pytest.mark.slow
def test_published_weights_are_fine_tuned():
    published(RESNET)
    trial = sk.datasets.remote_trial(100, 200)
    images = np.random.default_rng(0).uniform(0, 0.5, (300, 16, 16, 3))
    images[trial.outcomes["outcome"] == 1, :, :, 0] += 0.4
    learner = sk.Neural(Backbone(RESNET, size=16), epochs=3, batch_size=32)
    roles = {"treatment": "treatment", "outcome": "outcome"}
    result = sk.remote_effect(trial.data, **roles, rsv=images, learner=learner, folds=2)
    assert np.corrcoef(result.units["predicted_outcome"], trial.outcomes["outcome"])[0, 1] > 0.9


@pytest.fixture
def no_hub(tmp_path, monkeypatch):
    """An empty cache, and in the hub's place a port of ours that takes no connection."""
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        address = f"http://127.0.0.1:{ours.getsockname()[1]}"
        monkeypatch.setattr(huggingface_hub.constants, "ENDPOINT", address)
        monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path))
        monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", False)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        huggingface_hub.close_session()
        yield
        huggingface_hub.close_session()


def test_no_connection_is_said_without_a_wait(no_hub, pixels, monkeypatch):
    waits = []
    monkeypatch.setattr(time, "sleep", waits.append)
    with pytest.raises(sk.DataError, match=r"check the network connection.*folder as weights"):
        Backbone(RESNET).transform(pixels)
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", True)
    with pytest.raises(sk.DataError, match="HF_HUB_OFFLINE is set"):
        Backbone(RESNET).transform(pixels)
    assert not waits


@pytest.mark.parametrize(
    ("kind", "said"),
    [
        ("RepositoryNotFoundError", "check its spelling"),
        ("GatedRepoError", "accept its terms"),
    ],
)
def test_the_hubs_refusals_are_explained(kind, said, no_hub, pixels, monkeypatch):
    error = getattr(huggingface_hub.errors, kind)
    refuse = Mock(side_effect=error("no", response=MagicMock()))
    monkeypatch.setattr(huggingface_hub, "snapshot_download", refuse)
    with pytest.raises(sk.DataError, match=said):
        Backbone(RESNET).transform(pixels)


@pytest.mark.parametrize(
    ("library", "extra"), [("timm", "images"), ("transformers", "transformers")]
)
def test_a_missing_library_is_named_with_its_extra(library, extra, pixels, monkeypatch):
    config = {"architecture": "resnet18"} if library == "timm" else {"model_type": "vit"}
    files = Checkpoint(json.dumps(config), "{}", {})
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ImportError, match=rf"needs {library}.*pip install .*\[{extra}\]"):
        Backbone("some/model", files).transform(pixels)


def timm_folder(folder, architecture, bands=3):
    model = timm.create_model(architecture, in_chans=bands).eval()
    settings = {key: model.pretrained_cfg[key] for key in ("fixed_input_size", "first_conv")}
    settings |= {"input_size": [bands, 160, 160], "crop_pct": 1.0}
    settings |= {"mean": [0.2] * bands, "std": [0.5] * bands}
    config = {"architecture": architecture, "num_classes": 1000, "pretrained_cfg": settings}
    (folder / "config.json").write_text(json.dumps(config))
    save_file(model.state_dict(), folder / "model.safetensors")
    return model


def test_a_timm_model_of_more_bands_from_a_folder(tmp_path):
    model = timm_folder(tmp_path, "test_resnet", bands=6)
    images = np.random.default_rng(0).random((2, 160, 160, 6), np.float32)
    with torch.no_grad():
        maps = model.forward_features(torch.tensor((images - 0.2) / 0.5).permute(0, 3, 1, 2))
    backbone = Backbone("anyone/six", tmp_path)
    np.testing.assert_allclose(backbone.transform(images), maps.mean((2, 3)), atol=1e-5)
    with pytest.raises(sk.DataError, match="takes 6 bands, and was given 4"):
        backbone.transform(images[..., :4])


def test_a_vision_transformer_takes_any_size_that_its_patches_fill(pixels, tmp_path):
    width = timm_folder(tmp_path, "test_vit").num_features
    assert Backbone("timm/vit", tmp_path, size=32).transform(pixels).shape == (6, width)
    with pytest.raises(sk.DataError, match=r"patches of 16 pixels.*such as 48"):
        Backbone("timm/vit", tmp_path, size=40).transform(pixels)


def transformers_folder(folder, model, shard="1GB", **settings):
    model.save_pretrained(folder, max_shard_size=shard)
    config = json.loads((folder / "config.json").read_text())
    (folder / "config.json").write_text(json.dumps(config | settings))
    (folder / "preprocessor_config.json").write_text(json.dumps(PREPROCESSOR))
    return model.eval()


@pytest.fixture
def vit(transformers):
    return transformers.ViTForImageClassification(transformers.ViTConfig(**TINY))


@pytest.mark.parametrize("family", ["vit", "clip", "resnet"])
def test_families_of_transformers_from_a_folder_and_saved(family, transformers, vit, tmp_path):
    if family == "vit":
        model, inner = vit, vit.vit
    elif family == "clip":
        config = transformers.CLIPConfig(text_config=TINY, vision_config=TINY)
        inner = (model := transformers.CLIPModel(config)).vision_model
    else:
        config = transformers.ResNetConfig(embedding_size=4, hidden_sizes=[8], depths=[1])
        inner = (model := transformers.ResNetForImageClassification(config)).resnet
    transformers_folder(tmp_path, model)
    images = np.random.default_rng(0).random((2, 32, 32, 3))
    normalised = (images - PREPROCESSOR["image_mean"]) / PREPROCESSOR["image_std"]
    with torch.no_grad():
        states = inner(torch.tensor(normalised).float().permute(0, 3, 1, 2)).last_hidden_state
    parts = [states.mean((2, 3))] if family == "resnet" else [states[:, 0], states[:, 1:].mean(1)]
    backbone = sk.load(sk.save(Backbone("some/model", tmp_path), tmp_path / "saved"))
    np.testing.assert_allclose(backbone.transform(images), torch.cat(parts, 1), atol=1e-5)
    assert np.isfinite(backbone.set_params(size=48).transform(images)).all()


def test_special_tokens_stay_out_of_the_mean(transformers, tmp_path):
    model = transformers_folder(tmp_path, transformers.DeiTModel(transformers.DeiTConfig(**TINY)))
    images, backbone = np.random.default_rng(0).random((2, 32, 32, 3)), Backbone("a/deit", tmp_path)
    with torch.no_grad():
        states = model(seen_by(backbone, images)).last_hidden_state
    np.testing.assert_allclose(backbone.transform(images)[:, 8:], states[:, 2:].mean(1), atol=1e-5)
    loaded = sk.load(sk.save(backbone, tmp_path / "saved"))
    np.testing.assert_array_equal(loaded.transform(images), backbone.transform(images))


@pytest.mark.parametrize("nested", [False, True])
def test_the_processors_defaults_hold_wherever_its_settings_lie(
    nested, transformers, vit, scenes, tmp_path
):
    transformers_folder(tmp_path, vit)
    (tmp_path / "preprocessor_config.json").unlink()
    settings = {"image_processor": {"size": 32}} if nested else {"size": 32}
    file = "processor_config.json" if nested else "preprocessor_config.json"
    (tmp_path / file).write_text(json.dumps(settings))
    expected = transformers.ViTImageProcessor(size=32)(list(scenes), return_tensors="pt")
    backbone = Backbone("some/model", tmp_path)
    for one in (backbone, sk.load(sk.save(backbone, tmp_path / "saved"))):
        assert_same_but_for_rounding(seen_by(one, scenes), expected.pixel_values)


def test_a_saved_one_keeps_the_settings_that_it_was_saved_with(vit, scenes, tmp_path):
    """Files of format 5 hold a processor's file as published, and were resized bicubically."""
    transformers_folder(tmp_path, vit)
    state = {key: value.numpy() for key, value in load_file(tmp_path / "model.safetensors").items()}
    files = Checkpoint((tmp_path / "config.json").read_text(), json.dumps(PREPROCESSOR), state)
    loaded = sk.load(sk.save(Backbone("some/model", files, size=32), tmp_path / "saved"))
    (tmp_path / "preprocessor_config.json").write_text(json.dumps(PREPROCESSOR | {"resample": 3}))
    expected = Backbone("some/model", tmp_path, size=32).transform(scenes)
    np.testing.assert_array_equal(loaded.transform(scenes), expected)


def test_shards_are_downloaded_resumed_and_saved_and_nothing_else(
    vit, no_hub, pixels, tmp_path, monkeypatch
):
    remote, local = tmp_path / "remote", tmp_path / "local"
    transformers_folder(tmp_path / "whole", vit)
    transformers_folder(remote, vit, shard="4KB")
    (remote / "modeling.py").touch()
    local.mkdir()
    shutil.copy(min(remote.glob("model-*")), local)

    def download(name, allow_patterns):
        for path in remote.iterdir():
            if any(fnmatch(path.name, pattern) for pattern in allow_patterns):
                shutil.copy(path, local)
        return local

    monkeypatch.setattr(huggingface_hub, "snapshot_download", download)
    expected = Backbone("some/model", tmp_path / "whole").transform(pixels)
    for one in (Backbone("some/model"), sk.load(sk.save(Backbone("some/model"), tmp_path / "a"))):
        np.testing.assert_allclose(one.transform(pixels), expected, atol=1e-5)
    assert not (local / "modeling.py").exists()
    (remote / "preprocessor_config.json").unlink()
    (local := tmp_path / "text").mkdir()
    with pytest.raises(sk.DataError, match=r"has no preprocessor_config\.json"):
        Backbone("some/model").transform(pixels)
    assert not list(local.glob("*.safetensors"))


def test_code_that_a_models_files_name_is_never_run(vit, pixels, tmp_path):
    (tmp_path / "own.py").write_text("raise SystemExit")
    code = {"AutoConfig": "own.Config", "AutoModel": "own.Model"}
    transformers_folder(tmp_path, vit, auto_map=code, attn_implementation="no such kernel")
    processor = PREPROCESSOR | {"auto_map": {"AutoImageProcessor": "own.Processor"}}
    (tmp_path / "preprocessor_config.json").write_text(json.dumps(processor))
    assert Backbone("some/model", tmp_path).transform(pixels).shape == (6, 16)
    transformers_folder(tmp_path, vit, auto_map=code, model_type="own")
    with pytest.raises(sk.DataError, match="code from the hub is never run"):
        Backbone("some/model", tmp_path).transform(pixels)


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"num_hidden_layers": 2}, "Random weights are never used"),
        ({"intermediate_size": 16}, "Random weights are never used"),
        ({"hidden_size": "wide"}, "config.json of some/model cannot be used"),
        ({"model_type": "bert"}, "not a model of images"),
        ({"backbone": "resnet50"}, "built on another model"),
    ],
)
def test_settings_that_do_not_fit_are_refused(settings, said, vit, pixels, tmp_path):
    transformers_folder(tmp_path, vit, **settings)
    with pytest.raises(sk.DataError, match=said):
        Backbone("some/model", tmp_path).transform(pixels)


def test_bad_names_and_files_are_refused(pixels, tmp_path):
    def refused(said, name="timm/small", weights=tmp_path):
        with pytest.raises(sk.DataError, match=said):
            Backbone(name, weights).transform(pixels)

    refused("not a Hugging Face name", "timm/models/small", "DEFAULT")
    refused("leave weights out", weights=None)
    refused("has no config.json")
    timm_folder(tmp_path, "test_resnet")
    weights = tmp_path / "model.safetensors"
    save_file({k: v.clone() for k, v in load_file(weights).items() if "bn1" not in k}, weights)
    refused("The weights do not fit")
    weights.write_bytes(b"<html>")
    refused("not a file of weights")
    (tmp_path / "config.json").write_text('{"architecture": "unheard_of"}')
    refused("does not know the architecture")
    (tmp_path / "config.json").write_text("<html>")
    refused("does not hold a model's settings")
