"""From a full-size Sentinel-2 tile to summaries and embeddings, beside the same jobs by hand."""

import tempfile
from functools import partial
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import shapely

import surrokit as sk
from benchmarks.speed.measure import peak_gigabytes, row, seconds

CRS, WEST, NORTH = "EPSG:32643", 500_000, 3_400_000
BANDS = ["blue", "green", "red", "nir"]


def write_tile(path: Path, side: int) -> Path:
    """Fields with noise, which compress about as real reflectances do."""
    rng = np.random.default_rng(0)
    layout = {"tiled": True, "blockxsize": 512, "blockysize": 512, "num_threads": "all_cpus"}
    grid = {"crs": CRS, "transform": rasterio.Affine(10, 0, WEST, 0, -10, NORTH), "nodata": 0}
    packing = {"dtype": "uint16", "compress": "deflate", "predictor": 2, "zlevel": 1}
    with rasterio.open(path, "w", "GTiff", side, side, 4, **layout, **grid, **packing) as file:
        file.descriptions = BANDS
        for _, window in file.block_windows():
            fields = rng.integers(500, 4000, (4, 16, 16), np.uint16).repeat(32, 1).repeat(32, 2)
            block = fields + rng.integers(0, 200, fields.shape, np.uint16)
            file.write(block[:, : window.height, : window.width], window=window)
    return path


def scattered_plots(count: int, side: int) -> gpd.GeoDataFrame:
    """Of about three hectares each, in no order."""
    rng = np.random.default_rng(1)
    centres = rng.uniform(40, side - 40, (count, 1, 2))
    corners = (centres + rng.uniform(-12, 12, (count, 8, 2))) * (10, -10) + (WEST, NORTH)
    return gpd.GeoDataFrame(geometry=shapely.convex_hull(shapely.multipoints(corners)), crs=CRS)


def _summaries(path: Path, plots: gpd.GeoDataFrame) -> pd.DataFrame:
    return sk.images.summaries(sk.images.cube(path), plots)


def _by_hand(path: Path, plots: gpd.GeoDataFrame, strategy: str) -> pd.DataFrame:
    from exactextract import exact_extract

    return exact_extract(str(path), plots, "mean", output="pandas", strategy=strategy)


def _embed_chips(path: Path, plots: gpd.GeoDataFrame, model: sk.images.Mosaiks) -> np.ndarray:
    return model.transform(sk.images.chips(path, plots))


def _from_memory(path: Path, plots: gpd.GeoDataFrame, model: sk.images.Mosaiks) -> np.ndarray:
    with rasterio.open(path) as file:
        scene = file.read()
        rows, columns = rasterio.transform.rowcol(
            file.transform, plots.centroid.x, plots.centroid.y
        )
    chips = [scene[:, r - 32 : r + 32, c - 32 : c + 32] for r, c in zip(rows, columns, strict=True)]
    return model.transform(np.stack(chips).transpose(0, 2, 3, 1))


def imagery(scale: float) -> pd.DataFrame:
    side, count, repeats = round(10_980 * scale**0.5), round(5000 * scale), 3
    with tempfile.TemporaryDirectory() as folder:
        path, plots = write_tile(Path(folder) / "tile.tif", side), scattered_plots(count, side)
        ours = partial(_summaries, path, plots)
        peers = [partial(_by_hand, path, plots, f"{by}-sequential") for by in ("feature", "raster")]
        np.testing.assert_allclose(ours(), peers[0](), rtol=1e-6)
        mine, *theirs = seconds(ours, *peers, repeats=repeats)
        job = f"`cube` and `summaries`: {count:,} plots"
        rows = [row(job, mine, "exactextract by hand", min(theirs), peak_gigabytes(ours))]

        model = sk.images.Mosaiks(256).fit(sk.images.chips(path, plots[:50]))
        task, floor = (partial(road, path, plots, model) for road in (_embed_chips, _from_memory))
        np.testing.assert_allclose(task(), floor(), atol=1e-5)
        least, time = seconds(floor, task, repeats=repeats)
        job = "`chips` of the file, and 256 features of each"
        peer = "One decoding, then embedding from memory"
        rows.append(row(job, time, peer, least, peak_gigabytes(task)))
    return pd.DataFrame(rows)


def summaries_job(folder: str, plots: int, dates: int) -> partial[pd.DataFrame]:
    """For the table of growth: a tile of 2,048 pixels a side, under several dates' names."""
    own = Path(folder) / f"{plots}-{dates}"
    own.mkdir(exist_ok=True)
    tile = write_tile(Path(folder) / "tile.tif", 2048)
    for date in pd.date_range("2020-01-01", periods=dates, freq="5D"):
        (own / f"{date:%F}.tif").symlink_to(tile)
    return partial(sk.images.summaries, own, scattered_plots(plots, 2048), every="date")
