"""Experiments' effects on two metrics, with their noise and each method's slope."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import altair as alt
import numpy as np
import pandas as pd

from surrokit.charts import style
from surrokit.charts.intervals import Options
from surrokit.charts.style import Frames, Texts
from surrokit.core.matrices import collinear
from surrokit.core.runtime.errors import DataError, listing, tally
from surrokit.core.types import Floats, Mask
from surrokit.experiments.bridge import Bridge
from surrokit.experiments.covariance import EffectCovariance, pair_line, pair_noise
from surrokit.experiments.proxy import ProxyMetric

HasCovariance = EffectCovariance | ProxyMetric | Bridge
Window = tuple[style.Range, style.Range]  # across and up

_MOST_POINTS = 5000
_MOST_ELLIPSES = 12
_SMALLEST_CIRCLE = 5  # its radius, in pixels
_CIRCLE = np.array([np.cos(angles := np.linspace(0, 2 * np.pi, 33)), np.sin(angles)])
_CROSS = np.array([[-1, 1, 0, 0, 0], [0, 0, 0, 1, -1]])


def covariance_of(result: HasCovariance) -> EffectCovariance:
    return result if isinstance(result, EffectCovariance) else result.covariance


@dataclass(frozen=True, eq=False)
class Plane:
    """Two metrics, as they are drawn. Whitened, the noise has variance 1 in every direction."""

    covariance: EffectCovariance
    pair: tuple[str, str]
    whiten: bool

    @classmethod
    def of(cls, result: HasCovariance, pair: tuple[str, str] | None, whiten: bool) -> "Plane":
        covariance = covariance_of(result)
        names = list(covariance.naive.columns)
        pair = (names[min(1, len(names) - 1)], names[0]) if pair is None else pair
        if isinstance(pair, str) or len({*pair}) != 2 or not {*pair} <= {*names}:
            raise DataError(
                f"A scatter needs a pair of the metrics {listing(names, 12)}; got {pair!r}."
            )
        plane = cls(covariance, (pair[0], pair[1]), whiten)
        if whiten and collinear(covariance.noise.loc[[*pair], [*pair]].to_numpy(), pair):
            raise DataError(
                f"The noise of {listing(pair)} lies on a line, so it cannot be made round."
            )
        return plane

    @cached_property
    def effects(self) -> pd.DataFrame:
        return self.covariance.effects[[*self.pair]].dropna()

    @cached_property
    def transform(self) -> Floats:
        if not self.whiten:
            return np.eye(2)
        return np.linalg.inv(np.linalg.cholesky(pair_noise(self.covariance, self.pair)[0]))

    @cached_property
    def _places(self) -> Floats:
        return self.effects.to_numpy() @ self.transform.T

    @cached_property
    def points(self) -> pd.DataFrame:
        names = [str(arm) if pd.isna(e) else f"{e}: {arm}" for e, arm in self.effects.index]
        return pd.DataFrame(self._places, columns=["x", "y"]).assign(name=names)

    def window(self, width: int, height: int, margin: float = 0.04) -> Window:
        """Axes around all the points. Whitened, both have one scale, so that circles are round."""
        low, high = self._places.min(axis=0), self._places.max(axis=0)
        half = np.where(high > low, (0.5 + margin) * (high - low), 1.0)
        if self.whiten:
            half = (half / (width, height)).max() * np.array([width, height])
        (left, bottom), (right, top) = (((low + high) / 2 + s * half).tolist() for s in (-1, 1))
        return (left, right), (bottom, top)

    def fits(self, window: Window) -> bool:
        low, high = np.transpose(window)
        return bool(((low <= self._places) & (self._places <= high)).all())

    def outlines(self, errors: float = 1) -> pd.DataFrame:
        """Ellipses of noise around some points; or crosses, where only variances are known."""
        points, transform = self._places, self.transform
        noise = errors**2 * pair_noise(self.covariance, self.pair)[1]
        chosen = np.random.default_rng(0).permutation(len(points))[:_MOST_ELLIPSES]
        if self.covariance.complete:
            spectrum, axes = np.linalg.eigh(noise[chosen])
            shapes = transform @ (axes * np.sqrt(spectrum.clip(0))[:, None, :]) @ _CIRCLE
        else:
            shapes = np.sqrt(noise[chosen] * np.eye(2)) @ _CROSS
        x, y = (points[chosen, :, None] + shapes).transpose(1, 0, 2).reshape(2, -1)
        shape = chosen.repeat(shapes.shape[2])
        return pd.DataFrame({"x": x, "y": y, "shape": shape, "order": range(len(x))})

    @property
    def methods(self) -> list[str]:
        if self.covariance.experiments is None:
            return ["2sls", "jive", "liml"]
        if not self.covariance.complete:
            return ["naive"]
        return ["naive", "jackknife", "reml" if self.covariance.method == "reml" else "limlk"]

    def lines(self, window: Window, fitted: EffectCovariance) -> pd.DataFrame:
        """Each method's regression for this pair alone, on the `fitted` experiments."""
        rows = []
        for method in self.methods:
            with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                mean, slope = pair_line(fitted, self.pair, method)
                centre, direction = self.transform @ mean, self.transform @ [1, slope]
                reach = np.sort((np.transpose(window) - centre) / direction, axis=0)
                for step in (np.fmax.reduce(reach[0]), np.fmin.reduce(reach[1])):
                    rows.append((style.method_name(method), *(centre + step * direction)))
        return pd.DataFrame(rows, columns=["method", "x", "y"])

    def sketch(
        self,
        options: Options,
        window: Window | None = None,
        fitted: EffectCovariance | None = None,
        out: Mask | None = None,
    ) -> style.Sketch:
        """Sketch the scatter. With `out`, the points to draw faintly, it takes a brush."""
        size = options.width, options.height or int(0.7 * options.width)
        window = window or self.window(*size)
        points = self.points if out is None else self.points.assign(out=out)
        points, caption = style.sample_points(points, _MOST_POINTS)
        what = "Cell mean of" if self.covariance.experiments is None else "Effect on"
        across, up = (f"{what} {name}" for name in self.pair)
        title, errors = "Estimated effects", 1
        reading = "Outlines show one standard error of noise, which biases the uncorrected slope."
        if self.whiten:
            pixel = np.ptp(window[0]) / size[0]
            errors = int(style.round_up(max(_SMALLEST_CIRCLE * pixel, 1)))
            title += ", whitened"
            across, up = f"{across}, in standard errors", f"{up}, less the shared noise"
            reading = (
                f"The average noise is now round; outlines show {tally(errors, 'standard error')}."
            ) + " LIML follows the cloud's long axis." * ("reml" not in self.methods)
        if not self.covariance.complete:
            reading = (
                "Crosses show one standard error. The noise correlation is unknown, so there is no "
                "corrected slope."
            )
        reading += " Slopes are for this pair alone." * (len(self.covariance.noise_share) > 2)
        if lacking := len(self.covariance.effects) - len(self.effects):
            reading += f" Not drawn: {lacking:,} that lack one of the two."
        frames = {
            "points": points,
            "outlines": self.outlines(errors),
            "lines": self.lines(window, fitted or self.covariance),
        }
        texts = title, reading + caption, across, up
        return style.Sketch(_draw, (texts, self.methods, window, size, out is not None), frames)


def _draw(
    data: Frames,
    texts: Texts,
    methods: list[str],
    window: Window,
    size: tuple[int, int],
    brushed: bool,
) -> Any:
    title, reading, across, up = texts
    axis = alt.Axis(tickCount=5, labelFlush=False)
    x = alt.X("x:Q", title=across, scale=style.fixed_scale(window[0]), axis=axis)
    y = alt.Y("y:Q", title=up, scale=style.fixed_scale(window[1]), axis=axis)
    faint = alt.expr("datum.out ? 0.1 : 0.55")
    points = alt.Chart(data["points"])
    dots = points.mark_circle(size=22, color=style.GREY, opacity=faint, clip=True)
    dots = dots.encode(x, y, tooltip="name:N")
    if brushed:
        brush = alt.selection_interval("brush", encodings=["x", "y"], mark=style.BRUSH)
        dots = dots.add_params(brush)
    rings = alt.Chart(data["outlines"]).mark_line(color=style.GREY, strokeWidth=1, clip=True)
    rings = rings.encode(x, y, detail="shape:N", order="order:Q")
    palette = {style.method_name(method): style.METHODS[method] for method in methods}
    # LIML often lies on top of the default, which shows through its gaps.
    liml = alt.FieldOneOfPredicate(field="method", oneOf=["LIMLK", "LIML"])
    dashes = alt.when(liml).then(alt.value([6, 6])).otherwise(alt.value([1, 0]))
    slopes = alt.Chart(data["lines"]).mark_line(strokeWidth=2.5, clip=True)
    slopes = slopes.encode(x, y, color=style.colours("method", palette), strokeDash=dashes)
    heading = style.title(title, reading, size[0] + 40)
    return alt.layer(dots, rings, slopes, width=size[0], height=size[1], title=heading)


def experiments_scatter(
    result: HasCovariance, options: Options, whiten: bool = False
) -> style.Sketch:
    return Plane.of(result, options.pair, whiten).sketch(options)
