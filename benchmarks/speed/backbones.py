"""Backbones against a bare torch loop over the same images."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import timm
import torch
import transformers
from threadpoolctl import threadpool_limits
from torch.nn.functional import interpolate

import surrokit as sk
from benchmarks.speed.measure import seconds

Network = Callable[[torch.Tensor], torch.Tensor]
MEAN = torch.tensor([0.485, 0.456, 0.406])[:, None, None]
STD = torch.tensor([0.229, 0.224, 0.225])[:, None, None]


def _of_timm(name: str) -> Network:
    network = timm.create_model(f"hf-hub:{name}", pretrained=True, num_classes=0)
    return network.eval().to(memory_format=torch.channels_last)


def _of_transformers(name: str) -> Network:
    model = transformers.AutoModel.from_pretrained(name, use_kernels=False).eval()

    def features(batch: torch.Tensor) -> torch.Tensor:
        states = model(batch).last_hidden_state
        return torch.cat([states[:, 0], states[:, 1:].mean(dim=1)], dim=1)

    return features


def _bare(load: Callable[[], Network], images: np.ndarray, size: int) -> np.ndarray:
    network, features = load(), []
    with torch.inference_mode():
        for batch in torch.from_numpy(images).permute(0, 3, 1, 2).split(64):
            batch = (batch / 255 - MEAN) / STD
            if size != batch.shape[2]:
                batch = interpolate(batch, size, mode="bicubic", antialias=True)
            features.append(network(batch))
    return torch.cat(features).numpy()


def backbones(scale: float) -> pd.DataFrame:
    rows, threads = [], torch.get_num_threads()
    for name, size, count, load in (
        ("timm/resnet18.a1_in1k", 64, 1024, _of_timm),
        ("facebook/dinov2-small", 70, 384, _of_transformers),
    ):
        images = sk.datasets.farmland(count, 0).rsv
        ours = sk.images.Backbone(name, size=size, device="cpu").transform
        bare = partial(_bare, partial(load, name), size=size)
        np.testing.assert_allclose(ours(images[:16]), bare(images[:16]), atol=1e-3)
        with threadpool_limits(1):
            torch.set_num_threads(1)
            tasks = partial(ours, images), partial(bare, images), partial(load, name)
            mine, theirs, loading = seconds(
                *tasks, repeats=max(round(3 * scale), 1), clock=time.process_time
            )
            torch.set_num_threads(threads)
        rows.append(
            {
                "Network": f"`{name}` at {size} pixels",
                "Images": f"{count:,}",
                "surrokit": f"{mine:.2f} s",
                "Bare loop": f"{theirs:.2f} s",
                "surrokit ÷ bare loop": f"{mine / theirs:.2f}",
                "With the loop's network loaded beforehand": f"{mine / (theirs - loading):.2f}",
            }
        )
    return pd.DataFrame(rows)
