"""Trials whose signal is an image: drawn farmland, or real labelled images."""

from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtri

from surrokit.core.inputs.table import Table
from surrokit.core.runtime.errors import DataError, number_within, whole_number
from surrokit.core.runtime.progress import progress
from surrokit.core.types import FilePath, Floats, Ints, Mask
from surrokit.datasets.simulation import Trial, generator, half_of_clusters, layout

if TYPE_CHECKING:
    from surrokit.images import Images

Items: TypeAlias = "Images | np.ndarray | list[FilePath | np.ndarray] | pd.Series | pd.DataFrame"

_BATCH = 64
_STRIPS = 10
# Young crop, dense crop, fresh stubble, dry stubble, bare soil and wet ploughed soil.
_COVER = np.array(
    [[98, 128, 72], [58, 94, 58], [172, 154, 104], [186, 172, 134], [146, 122, 96], [96, 82, 70]],
    dtype=np.float32,
)
_COVER_SHARES = (0.17, 0.13, 0.26, 0.19, 0.15, 0.10)
_STUBBLE = (2, 3)
_ASH, _TREE, _ROAD, _HAZE, _CLOUD = np.array(
    [[50, 45, 45], [38, 62, 42], [190, 184, 170], [168, 180, 196], [242, 243, 246]], np.float32
)


def farmland(
    experimental: int = 2000,
    labelled: int = 1000,
    *,
    effect: float = -0.25,
    baseline: float = 0.55,
    villages: int | None = None,
    village_share: float = 0.05,
    surveyed: float = 0.0,
    quality: float = 0.7,
    size: int = 64,
    seed: int = 0,
) -> Trial:
    """Simulate paying farmers not to burn their stubble, with a drawn satellite chip of each farm.

    Parameters
    ----------
    experimental : int
        The farms in the experiment. Half of them are paid.
    labelled : int
        The farms elsewhere, of which it is known whether they burned.
    effect : float
        How far payment moves the chance of burning.
    baseline : float
        The chance of burning without payment.
    villages : int, optional
        The experiment's farms then lie in this many villages, and payment is randomised by village.
    village_share : float
        The share of the variance in the urge to burn that a village's farms have in common.
    surveyed : float
        The share of the experiment's farms of which it is also known whether they burned.
    quality : float
        From 0 (scars cannot be seen) to 1 (clear skies).
    size : int
        The side of a chip, in pixels.
    seed : int
        The same seed gives the same data.

    Returns
    -------
    Trial
        `data` has the columns paid, burned, village, longitude and latitude. `rsv` holds the
        images. `truth` has each term's true value, and `outcomes` every unit's outcome, measured or
        not.

    References
    ----------
    Rambachan, Singh and Viviano (2025), "Program Evaluation with Remotely Sensed Outcomes",
    https://arxiv.org/abs/2411.10959. See docs/remote.md.

    Examples
    --------
    >>> import surrokit as sk
    >>> trial = sk.datasets.farmland(40, 20, size=16)
    >>> trial
    <simulated trial of 60 units; true ate = -0.25>
    >>> trial.rsv.shape
    (60, 16, 16, 3)
    """
    rng = generator(seed)
    inside, village = layout(experimental, labelled, villages)
    paid = half_of_clusters(village, inside, rng)
    chance = _chances(baseline, effect)[paid * 1]
    shared, farm = rng.standard_normal(village.max() + 1)[village], rng.standard_normal(len(paid))
    share = number_within("village_share", village_share, 0, 1)
    burned = np.sqrt(share) * shared + np.sqrt(1 - share) * farm < ndtri(chance)
    known = ~inside | (rng.random(len(paid)) < number_within("surveyed", surveyed, 0, 1))
    centres = rng.uniform((74.6, 30.0), (75.6, 30.8), (village.max() + 1, 2))[village]
    places = centres + rng.normal(0, 0.008, centres.shape) + np.outer(~inside, (1.15, 0))
    data = pd.DataFrame({"paid": np.where(inside, paid, np.nan)})
    data = data.assign(burned=np.where(known, burned, np.nan), village=village)
    data[["longitude", "latitude"]] = places.round(5)
    size, quality = whole_number("size", size, 8), number_within("quality", quality, 0, 1)
    outcomes = pd.DataFrame({"burned": burned.astype(int)})
    return Trial(data, _draw_scenes(burned, size, quality, rng), _truth(baseline, effect), outcomes)


def semi_synthetic(
    rsv: Items,
    labels: ArrayLike,
    experimental: int = 2000,
    labelled: int = 1000,
    *,
    effect: float = 0.15,
    baseline: float = 0.25,
    seed: int = 0,
) -> Trial:
    """Make a trial with a known effect from any labelled images, or from their features.

    Outcomes are drawn first. Then each unit gets a different item of `rsv` whose label is its
    outcome.

    Parameters
    ----------
    rsv : array, list, Series, DataFrame or Images
        The remotely sensed variable: images, their paths or their features, one for each label.
    labels : array
        Each item's label, 0 or 1.
    experimental : int
        The units in the experiment. Half of them are treated.
    labelled : int
        The units elsewhere, whose outcome is measured.
    effect : float
        What treatment adds to the chance that the outcome is 1.
    baseline : float
        The chance that the outcome is 1 without treatment.
    seed : int
        The same seed gives the same data.

    Returns
    -------
    Trial
        `data` has the columns treatment, outcome and source (the item's position in `rsv`). `rsv`
        holds the units' items. `truth` has each term's true value, and `outcomes` every unit's
        outcome, measured or not.

    References
    ----------
    Rambachan, Singh and Viviano (2025), "Program Evaluation with Remotely Sensed Outcomes",
    https://arxiv.org/abs/2411.10959. See docs/remote.md.

    Examples
    --------
    >>> import surrokit as sk
    >>> paths = [f"chip_{i}.png" for i in range(200)]
    >>> trial = sk.datasets.semi_synthetic(paths, [0, 1] * 100, 40, 20)
    >>> trial
    <simulated trial of 60 units; true ate = 0.15>
    >>> trial.data["source"].is_unique
    True
    """
    is_one = Table(pd.DataFrame({"labels": np.asarray(labels)})).binary("labels", "labels") == 1
    if len(rsv) != len(is_one):
        raise DataError(f"rsv has {len(rsv):,} items but there are {len(is_one):,} labels.")
    rng = generator(seed)
    inside, unit = layout(experimental, labelled, None)
    treated = half_of_clusters(unit, inside, rng)
    outcome = rng.random(len(unit)) < _chances(baseline, effect)[treated * 1]
    source = _distinct_items(is_one, outcome, rng)
    data = pd.DataFrame({"treatment": np.where(inside, treated, np.nan)})
    data = data.assign(outcome=np.where(inside, np.nan, outcome), source=source)
    if isinstance(rsv, pd.Series | pd.DataFrame):
        chosen = rsv.iloc[source].reset_index(drop=True)
    else:
        chosen = [rsv[i] for i in source] if isinstance(rsv, list | tuple) else rsv[source]
    outcomes = pd.DataFrame({"outcome": outcome.astype(int)})
    return Trial(data, chosen, _truth(baseline, effect), outcomes)


def _distinct_items(is_one: Mask, outcome: Mask, rng: np.random.Generator) -> Ints:
    source = np.zeros(len(outcome), dtype=int)
    for value in (0, 1):
        pool, needed = np.flatnonzero(is_one == value), (outcome == value).sum()
        if len(pool) < needed:
            raise DataError(
                f"This trial needs {needed:,} different images labelled {value}, and there are "
                f"{len(pool):,}. Ask for fewer experimental or labelled units."
            )
        source[outcome == value] = rng.choice(pool, needed, replace=False)
    return source


def _chances(baseline: float, effect: float) -> np.ndarray:
    baseline = number_within("baseline", baseline, 0, 1)
    return np.array([baseline, baseline + number_within("effect", effect, -baseline, 1 - baseline)])


def _truth(baseline: float, effect: float) -> dict[str, float]:
    return {"ate": effect, "mean_treated": baseline + effect, "mean_control": baseline}


def _draw_scenes(
    burned: Mask, size: int, quality: float, rng: np.random.Generator
) -> NDArray[np.uint8]:
    """One scene for each farm. Only `burned` ties a scene to its unit, so the signal is stable."""
    images = np.empty((len(burned), size, size, 3), np.uint8)
    for start in progress(range(0, len(burned), _BATCH), "Drawing scenes"):
        painter = _Painter(len(burned[start : start + _BATCH]), size, rng)
        painter.paint_land(burned[start : start + _BATCH], quality)
        painter.paint_sky(quality)
        images[start : start + _BATCH] = painter.scene.clip(0, 255).transpose(1, 2, 3, 0)
    return images


class _Painter:
    """Paints farmland from above: fields, roads, trees, burn scars, cloud and lighting.

    It holds a batch of scenes, as floats of shape (3, scenes, size, size).
    """

    def __init__(self, count: int, size: int, rng: np.random.Generator) -> None:
        self.count, self.size, self.rng = count, size, rng
        self.scene: Floats = np.empty(0)

    def paint_land(self, burned: Mask, quality: float) -> None:
        rng, shape = self.rng, (self.count, _STRIPS**2)
        field, across, along, to_edge = self._fields()
        home = (_STRIPS // 2) * (_STRIPS + 1)
        cover = rng.choice(len(_COVER), shape, p=_COVER_SHARES)
        cover[:, home] = rng.choice(_STUBBLE, self.count)
        # A farm that burns does so on several fields. Its neighbours sometimes burn regardless.
        alight = rng.random(shape) < np.where(burned, 0.45, 0.06)[:, None]
        alight[:, home] = burned
        fresh = rng.uniform(0.6, 1, shape) * self._uniform(0.6, 1.1)[:, 0] * min(1, 1.6 * quality)
        scar = (alight & np.isin(cover, _STUBBLE)) * fresh

        def paint(values: Floats) -> Floats:
            return values.astype(np.float32).ravel()[field]

        colours = _COVER[cover] * rng.normal(1, 0.06, (*shape, 1)) + rng.normal(0, 3, (*shape, 3))
        self.scene = np.stack([paint(colours[..., band]) for band in range(3)])
        rows = np.where(paint(rng.random(shape)) < 0.5, across, along)
        furrows = np.sin(rows * paint(rng.uniform(1.2, 2.4, shape)))
        patches = self._noise(9)
        self.scene *= 1 + paint(rng.uniform(0, 0.04, shape)) * furrows + 0.035 * patches
        ragged = (0.85 + 0.3 * self._noise(14) + 0.12 * furrows).clip(0, 1)
        self._blend(_ASH, paint(scar) * ragged * to_edge.clip(0, 1))
        self.scene *= 1 - 0.16 * (1.1 - to_edge).clip(0, 1)
        road = np.abs(across - self._uniform(-70, 70) + 1.2 * np.sin(along / 17))
        self._blend(_ROAD, 0.85 * (1.3 - road).clip(0, 1))
        self._blend(_TREE, (2 * (self._noise(26) - 1.25 - 0.55 * to_edge)).clip(0, 0.9))

    def paint_sky(self, quality: float) -> None:
        murk = 1 - quality
        billows = self._noise(4) + 0.4 * self._noise(10) + 0.15 * self._noise(24)
        cloudy = self._uniform(0, 1) < 0.15 + 0.6 * murk
        cloud = (0.7 * (billows - self._uniform(0.1, 1.5))).clip(0, 0.95) * cloudy
        offset = max(self.size // 10, 1)
        shadow = np.pad(cloud, ((0, 0), (offset, 0), (offset, 0)), "edge")[:, :-offset, :-offset]
        self.scene *= 1 - 0.5 * shadow
        self._blend(_CLOUD, cloud)
        self._blend(_HAZE, self._uniform(0, 0.12 + 0.4 * murk))
        tint = self.rng.normal(1, 0.025, (3, self.count, 1, 1)).astype(np.float32)
        self.scene *= self._uniform(0.8, 1.15) * tint
        self.scene += (1.5 + 5 * murk) * self.rng.standard_normal(self.scene.shape, np.float32)

    def _fields(self) -> tuple[np.ndarray, Floats, Floats, Floats]:
        """Each pixel's field, its place in the turned strips, and its distance to an edge."""
        axis = np.linspace(-32, 32, self.size, dtype=np.float32)
        angle = self._uniform(-0.7, 0.7)
        across = np.cos(angle) * axis + np.sin(angle) * axis[:, None]
        along = np.cos(angle) * axis[:, None] - np.sin(angle) * axis
        width = self._uniform(13, 20)
        wobble = 0.2 * np.sin(across / 9 + self._uniform(0, 6.3))
        place = across / width + wobble + (_STRIPS + 1) / 2
        strip = place.astype(int) + _STRIPS * np.arange(self.count)[:, None, None]
        length, shift = (
            self.rng.uniform(low, high, self.count * _STRIPS).astype(np.float32)[strip]
            for low, high in ((13, 28), (0.15, 0.85))
        )
        step = along / length + shift + _STRIPS // 2
        to_side = width * np.abs(place - np.rint(place))
        to_edge = np.minimum(to_side, length * np.abs(step - np.rint(step)))
        return strip * _STRIPS + step.astype(int), across, along, to_edge

    def _uniform(self, low: float, high: float) -> Floats:
        return self.rng.uniform(low, high, (self.count, 1, 1)).astype(np.float32)

    def _noise(self, waves: int) -> Floats:
        """Smooth noise of variance 1, with about `waves` bumps across."""
        gap = np.linspace(0, waves, self.size)[:, None] - np.arange(-1, waves + 2)
        kernel = np.exp(-(gap**2)).astype(np.float32)
        kernel /= np.linalg.norm(kernel, axis=1, keepdims=True)
        coarse = self.rng.standard_normal((self.count, waves + 3, waves + 3), np.float32)
        return kernel @ coarse @ kernel.T

    def _blend(self, colour: Floats, opacity: Floats) -> None:
        self.scene *= 1 - opacity
        for band in range(3):
            self.scene[band] += colour[band] * opacity
