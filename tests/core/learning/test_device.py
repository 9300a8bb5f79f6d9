"""GPUs, of which the processor plays the part."""

import threading
import time

import joblib
import numpy as np
import pytest
import torch
from torchvision import models

import surrokit as sk
from surrokit.core.learning import network
from surrokit.core.runtime import progress
from surrokit.experiments import networks
from surrokit.images.embedding import mosaiks as patches, network as backbones

IMAGES = np.random.default_rng(0).integers(1, 256, (300, 8, 8, 3), dtype=np.uint8)


@pytest.fixture(params=["cuda", "mps"])
def too_old(request, monkeypatch):
    """It is available, but torch has no code for it."""
    ones = torch.ones

    def on_device(*shape, device=None, **options):
        if device == request.param:
            raise RuntimeError("no kernel image is available for execution on the device\nMore")
        return ones(*shape, device=device, **options)

    monkeypatch.setattr(torch.cuda, "is_available", lambda: request.param == "cuda")
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: request.param == "mps")
    monkeypatch.setattr(torch, "ones", on_device)
    return request.param


def test_a_gpu_that_cannot_compute_gives_way_to_the_processor(too_old):
    with pytest.warns(sk.SurrokitWarning, match=r"no kernel image.*the CPU is used") as said:
        features = sk.images.Mosaiks(8).fit_transform(IMAGES[:9])
    assert [warning.message.code for warning in said] == ["gpu-unusable"]
    expected = sk.images.Mosaiks(8, device="cpu").fit_transform(IMAGES[:9])
    np.testing.assert_array_equal(features, expected)


def test_it_is_refused_if_it_was_asked_for(too_old):
    with pytest.raises(sk.DataError, match="no kernel image"):
        network.choose_device(too_old)


class Gpu(str):
    type = "mps"


class Crowd:
    """Notes how many threads are in a function at once."""

    def __init__(self, monkeypatch, owner, name):
        self.inside, self.sizes, original = set(), [], getattr(owner, name)

        def watched(*arguments, **options):
            self.inside.add(threading.get_ident())
            time.sleep(0.01)
            self.sizes.append(len(self.inside))
            result = original(*arguments, **options)
            self.inside.remove(threading.get_ident())
            return result

        monkeypatch.setattr(owner, name, watched)


def mosaiks():
    sk.images.Mosaiks(8).fit_transform(IMAGES)


def pretrained():
    state = models.squeezenet1_1().state_dict()
    sk.images.Backbone("squeezenet1_1", state, size=20).transform(IMAGES[:130])


def remote_networks():
    trial, learner = sk.datasets.remote_trial(300, 300), sk.Neural(epochs=1)
    sk.remote_effect(
        trial.data, treatment="treatment", outcome="outcome", rsv=trial.rsv, learner=learner
    )


def bridge_networks():
    cells, model = sk.datasets.curved_cells(40, 20).data, sk.Neural(epochs=1)
    sk.bridge(
        cells,
        cell="cell",
        experiment="experiment",
        outcome="outcome",
        surrogates="usage",
        model=model,
    )


@pytest.mark.filterwarnings("ignore::surrokit.SurrokitWarning")
@pytest.mark.parametrize(
    ("job", "owner", "name"),
    [
        (mosaiks, patches, "_mean_responses"),
        (pretrained, backbones.Network, "embed"),
        (remote_networks, network, "_train"),
        (bridge_networks, networks._Batch, "risk"),
    ],
)
def test_threads_never_share_a_gpu(job, owner, name, monkeypatch):
    for module in (network, networks, backbones):
        monkeypatch.setattr(module, "choose_device", lambda name: Gpu("cpu"))
    crowd = Crowd(monkeypatch, owner, name)
    with joblib.parallel_config("threading", n_jobs=3):
        job()
    assert len(crowd.sizes) > 1 and max(crowd.sizes) == 1


@pytest.mark.parametrize("on_gpu", [False, True])
def test_only_a_gpu_keeps_batches_in_the_callers_thread(on_gpu):
    used = set(progress.run_all(lambda _: threading.get_ident(), range(8), "", 4, on_gpu))
    assert (used == {threading.get_ident()}) == on_gpu
