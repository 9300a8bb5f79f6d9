"""Pictures of farmland from above: fields, roads, trees, burn scars, cloud and lighting."""

import numpy as np
from numpy.typing import NDArray

from surrokit.core.runtime.progress import progress
from surrokit.core.types import Floats, Mask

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


def render(burned: Mask, size: int, quality: float, rng: np.random.Generator) -> NDArray[np.uint8]:
    """One scene for each farm. Only `burned` ties a scene to its unit, so the signal is stable."""
    images = np.empty((len(burned), size, size, 3), np.uint8)
    for start in progress(range(0, len(burned), _BATCH), "Drawing scenes"):
        painter = _Painter(len(burned[start : start + _BATCH]), size, rng)
        painter.land(burned[start : start + _BATCH], quality)
        painter.sky(quality)
        images[start : start + _BATCH] = painter.scene.clip(0, 255).transpose(1, 2, 3, 0)
    return images


class _Painter:
    """A batch of scenes, as floats of shape (3, scenes, size, size)."""

    def __init__(self, count: int, size: int, rng: np.random.Generator) -> None:
        self.count, self.size, self.rng = count, size, rng
        self.scene: Floats = np.empty(0)

    def land(self, burned: Mask, quality: float) -> None:
        rng, shape = self.rng, (self.count, _STRIPS**2)
        field, across, along, to_edge = self._fields()
        home = (_STRIPS // 2) * (_STRIPS + 1)
        cover = rng.choice(len(_COVER), shape, p=_COVER_SHARES)
        cover[:, home] = rng.choice(_STUBBLE, self.count)
        # A farm that burns does so on several fields. Its neighbours sometimes burn regardless.
        alight = rng.random(shape) < np.where(burned, 0.45, 0.06)[:, None]
        alight[:, home] = burned
        fresh = rng.uniform(0.6, 1, shape) * self._each(0.6, 1.1)[:, 0] * min(1, 1.6 * quality)
        scar = (alight & np.isin(cover, _STUBBLE)) * fresh

        def painted(values: Floats) -> Floats:
            return values.astype(np.float32).ravel()[field]

        colours = _COVER[cover] * rng.normal(1, 0.06, (*shape, 1)) + rng.normal(0, 3, (*shape, 3))
        self.scene = np.stack([painted(colours[..., band]) for band in range(3)])
        rows = np.where(painted(rng.random(shape)) < 0.5, across, along)
        furrows = np.sin(rows * painted(rng.uniform(1.2, 2.4, shape)))
        patches = self._noise(9)
        self.scene *= 1 + painted(rng.uniform(0, 0.04, shape)) * furrows + 0.035 * patches
        ragged = (0.85 + 0.3 * self._noise(14) + 0.12 * furrows).clip(0, 1)
        self._blend(_ASH, painted(scar) * ragged * to_edge.clip(0, 1))
        self.scene *= 1 - 0.16 * (1.1 - to_edge).clip(0, 1)
        road = np.abs(across - self._each(-70, 70) + 1.2 * np.sin(along / 17))
        self._blend(_ROAD, 0.85 * (1.3 - road).clip(0, 1))
        self._blend(_TREE, (2 * (self._noise(26) - 1.25 - 0.55 * to_edge)).clip(0, 0.9))

    def sky(self, quality: float) -> None:
        murk = 1 - quality
        billows = self._noise(4) + 0.4 * self._noise(10) + 0.15 * self._noise(24)
        cloudy = self._each(0, 1) < 0.15 + 0.6 * murk
        cloud = (0.7 * (billows - self._each(0.1, 1.5))).clip(0, 0.95) * cloudy
        offset = max(self.size // 10, 1)
        shadow = np.pad(cloud, ((0, 0), (offset, 0), (offset, 0)), "edge")[:, :-offset, :-offset]
        self.scene *= 1 - 0.5 * shadow
        self._blend(_CLOUD, cloud)
        self._blend(_HAZE, self._each(0, 0.12 + 0.4 * murk))
        tint = self.rng.normal(1, 0.025, (3, self.count, 1, 1)).astype(np.float32)
        self.scene *= self._each(0.8, 1.15) * tint
        self.scene += (1.5 + 5 * murk) * self.rng.standard_normal(self.scene.shape, np.float32)

    def _fields(self) -> tuple[np.ndarray, Floats, Floats, Floats]:
        """Each pixel's field, its place in the turned strips, and its distance to an edge."""
        axis = np.linspace(-32, 32, self.size, dtype=np.float32)
        angle = self._each(-0.7, 0.7)
        across = np.cos(angle) * axis + np.sin(angle) * axis[:, None]
        along = np.cos(angle) * axis[:, None] - np.sin(angle) * axis
        width = self._each(13, 20)
        place = across / width + 0.2 * np.sin(across / 9 + self._each(0, 6.3)) + (_STRIPS + 1) / 2
        strip = place.astype(int) + _STRIPS * np.arange(self.count)[:, None, None]
        length, shift = (
            self.rng.uniform(low, high, self.count * _STRIPS).astype(np.float32)[strip]
            for low, high in ((13, 28), (0.15, 0.85))
        )
        step = along / length + shift + _STRIPS // 2
        to_edge = np.minimum(
            width * np.abs(place - np.rint(place)), length * np.abs(step - np.rint(step))
        )
        return strip * _STRIPS + step.astype(int), across, along, to_edge

    def _each(self, low: float, high: float) -> Floats:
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
