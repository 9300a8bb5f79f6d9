"""MOSAIKS against torchgeo's RCF, with the same filters."""

import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import surrokit as sk
from benchmarks.speed.measure import peak_gigabytes, row, seconds


def _embed(paths: list[Path]) -> None:
    sk.images.Mosaiks(4096).fit_transform(paths)


def embedding(scale: float) -> pd.DataFrame:
    import torch
    from PIL import Image
    from torchgeo.models import RCF

    images = sk.datasets.farmland(256, 0).rsv
    ours, peer = sk.images.Mosaiks(4096).fit(images), RCF(in_channels=3, features=4096)
    peer.weights.copy_(torch.from_numpy(ours.filters_))
    peer.biases.copy_(torch.from_numpy(ours.biases_))
    tensors = torch.from_numpy(images[:32]).permute(0, 3, 1, 2).float().contiguous()

    def theirs(batch: int) -> np.ndarray:
        with torch.no_grad():
            return torch.cat([peer(part) for part in tensors.split(batch)]).numpy()

    gap = np.abs(ours.transform(images[:32]) - theirs(1)).max()
    assert gap < 1e-4, gap
    tasks = partial(ours.transform, images), partial(theirs, 1), partial(theirs, 16)
    mine, single, batched = seconds(*tasks, repeats=max(round(5 * scale), 1))
    job = f"Embed a 64×64 RGB image, 4,096 features (outputs within {gap:.0e})"  # noqa: RUF001
    rows = [
        row(job, mine / 256, "torchgeo RCF, 16 at a time", batched / 32),
        row("The same", mine / 256, "torchgeo RCF, one at a time", single / 32),
    ]
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder) / f"{i}.png" for i in range(128)]
        for path, image in zip(paths, sk.datasets.farmland(128, 0, size=256).rsv, strict=True):
            Image.fromarray(image).save(path)
        (large,) = seconds(partial(ours.transform, paths))
        memory = peak_gigabytes(partial(_embed, paths))
    job = "Embed a 256×256 file, 4,096 features"  # noqa: RUF001
    return pd.DataFrame([*rows, row(job, large / len(paths), memory=memory)])


def arithmetic(scale: float) -> pd.DataFrame:
    """MOSAIKS's multiplications and additions a second, beside those of one large product."""
    import torch

    square = np.random.default_rng(0).random((4000, 4000), np.float32)
    tensor = torch.from_numpy(square)
    products = partial(np.matmul, square, square), partial(torch.mm, tensor, tensor)
    rng, rows = np.random.default_rng(0), []
    for bands, features in ((3, 1024), (3, 4096), (13, 1024)):
        images = rng.integers(1, 9000, (4 * 10**6 // features // bands, 64, 64, bands), np.uint16)
        images = (images // 36).astype(np.uint8) if bands == 3 else images
        embed = partial(sk.images.Mosaiks(features).fit(images).transform, images)
        # After a product, BLAS's threads spin for a while, and would slow whatever came next.
        rest = partial(time.sleep, 0.5)
        times = seconds(
            embed, products[0], rest, products[1], rest, repeats=max(round(9 * scale), 1)
        )
        mine, plain = times[0], times[1::2]
        rate = len(images) * 62**2 * 9 * bands * features / mine / 1e9
        machine = 2 * len(square) ** 3 / min(plain) / 1e9
        rows.append(
            {
                "Images": f"64×64, {bands} bands, {features:,} features",  # noqa: RUF001
                "Images a second": f"{len(images) / mine:,.0f}",
                "GFLOP/s": f"{rate:.0f}",
                "One large product, GFLOP/s": f"{machine:.0f}",
                "Share": f"{rate / machine:.0%}",
            }
        )
    return pd.DataFrame(rows)
