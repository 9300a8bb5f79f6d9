"""Experiments' effects on two metrics, with their noise and each method's slope."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import altair as alt
import numpy as np
import pandas as pd

from surrokit.charts import style
from surrokit.charts.intervals import Options
from surrokit.core.matrices import collinear
from surrokit.core.runtime.errors import DataError, listing
from surrokit.core.types import Floats
from surrokit.experiments.bridge.result import Bridge
from surrokit.experiments.covariance.result import EffectCovariance, pair_line, pair_noise
from surrokit.experiments.proxy.result import ProxyMetric

HasCovariance = EffectCovariance | ProxyMetric | Bridge

_MOST_POINTS = 3000
_MOST_ELLIPSES = 30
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

    @property
    def _transform(self) -> Floats:
        noise = pair_noise(self.covariance, self.pair)[0]
        return np.linalg.inv(np.linalg.cholesky(noise)) if self.whiten else np.eye(2)

    def points(self) -> pd.DataFrame:
        effects = self.covariance.effects
        points = effects[[*self.pair]].to_numpy() @ self._transform.T
        names = [str(arm) if pd.isna(e) else f"{e}: {arm}" for e, arm in effects.index]
        return pd.DataFrame(points, columns=["x", "y"]).assign(name=names)

    def outlines(self) -> pd.DataFrame:
        """One standard error around some of the points: crosses, where only variances are known."""
        points, transform = self.points()[["x", "y"]].to_numpy(), self._transform
        noise = pair_noise(self.covariance, self.pair)[1]
        chosen = np.random.default_rng(0).permutation(len(points))[:_MOST_ELLIPSES]
        if self.covariance.complete:
            spectrum, axes = np.linalg.eigh(noise[chosen])
            shapes = transform @ (axes * np.sqrt(spectrum.clip(0))[:, None, :]) @ _CIRCLE
        else:
            shapes = np.sqrt(noise[chosen] * np.eye(2)) @ _CROSS
        x, y = (points[chosen, :, None] + shapes).transpose(1, 0, 2).reshape(2, -1)
        return pd.DataFrame(
            {"x": x, "y": y, "shape": chosen.repeat(shapes.shape[2]), "order": range(len(x))}
        )

    @property
    def methods(self) -> list[str]:
        if self.covariance.experiments is None:
            return ["2sls", "jive", "liml"]
        return ["naive", "jackknife", "limlk"] if self.covariance.complete else ["naive"]

    def lines(self, fitted: EffectCovariance | None = None) -> pd.DataFrame:
        """Each method's regression for this pair alone, on the `fitted` experiments."""
        fitted = fitted or self.covariance
        points, transform, rows = self.points()[["x", "y"]].to_numpy(), self._transform, []
        for method in self.methods:
            with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                mean, slope = pair_line(fitted, self.pair, method)
                centre, direction = transform @ mean, transform @ [1, slope]
                reach = np.sort(
                    (np.array([points.min(axis=0), points.max(axis=0)]) - centre) / direction,
                    axis=0,
                )
                for step in (np.nanmax(reach[0]), np.nanmin(reach[1])):
                    rows.append((method, *(centre + step * direction)))
        return pd.DataFrame(rows, columns=["method", "x", "y"])

    def chart(
        self,
        points: style.Data,
        outlines: style.Data,
        lines: style.Data,
        width: int,
        caption: str = "",
        brush: alt.Parameter | None = None,
    ) -> Any:
        """The points may have a column `out`, to be drawn faintly."""
        what = "Cell mean of" if self.covariance.experiments is None else "Effect on"
        across, up = (f"{what} {name}" for name in self.pair)
        reading = (
            "Outlines show one standard error of noise. Where it leans, it drags the usual slope "
            "along."
        )
        if self.whiten:
            across, up = f"{across}, in standard errors", f"{up}, less the shared noise"
            reading = (
                "The noise is now round, so it only flattens the usual slope; LIML is the long "
                "axis."
            )
        if not self.covariance.complete:
            reading = (
                "Crosses show one standard error. How the noise leans is unknown, so there is no "
                "corrected slope."
            )
        scale, axis = alt.Scale(zero=False, nice=False, padding=6), alt.Axis(tickCount=6)
        x = alt.X("x:Q", title=across, scale=scale, axis=axis)
        y = alt.Y("y:Q", title=up, scale=scale, axis=axis)
        faint = alt.expr("datum.out ? 0.1 : 0.55")
        dots = alt.Chart(points).mark_circle(size=22, color=style.GREY, opacity=faint)
        dots = dots.encode(x, y, tooltip="name:N")
        dots = dots if brush is None else dots.add_params(brush)
        rings = alt.Chart(outlines).mark_line(color=style.GREY, strokeWidth=1)
        rings = rings.encode(x, y, detail="shape:N", order="order:Q")
        palette = {method: style.METHODS[method] for method in self.methods}
        # LIML often lies on top of the default, which shows through its gaps.
        liml = alt.FieldOneOfPredicate(field="method", oneOf=["limlk", "liml"])
        dashes = alt.when(liml).then(alt.value([6, 6])).otherwise(alt.value([1, 0]))
        slopes = alt.Chart(lines).mark_line(strokeWidth=2.5)
        slopes = slopes.encode(x, y, color=style.colours("method", palette), strokeDash=dashes)
        title = "Estimated effects, whitened" if self.whiten else "Estimated effects"
        heading = style.title(title, reading + caption, width + 40)
        return alt.layer(dots, rings, slopes, width=width, height=int(0.7 * width), title=heading)


def _drawn(plane: Plane, options: Options) -> Any:
    points, caption = style.drawn_sample(plane.points(), _MOST_POINTS)
    outlines, lines = style.rows(plane.outlines()), style.rows(plane.lines())
    return plane.chart(style.rows(points), outlines, lines, options.width, caption)


def plain(result: HasCovariance, options: Options) -> Any:
    return _drawn(Plane.of(result, options.pair, whiten=False), options)


def whitened(result: HasCovariance, options: Options) -> Any:
    return _drawn(Plane.of(result, options.pair, whiten=True), options)
