"""Charts of effect covariances, proxy metrics and bridges."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import altair as alt
import numpy as np
import pandas as pd

from surrokit.charts import style
from surrokit.charts.intervals import Options, interval_sketch, is_unbounded
from surrokit.charts.scatter import HasCovariance, Plane, covariance_of
from surrokit.core.inference.estimate import Estimate, inference_of
from surrokit.core.runtime.cautions import monitor
from surrokit.core.runtime.errors import DataError
from surrokit.experiments.backtest import Backtest, Decisions
from surrokit.experiments.bridge import Bridge
from surrokit.experiments.covariance import EffectCovariance
from surrokit.experiments.proxy import ProxyMetric, assumes_noise
from surrokit.experiments.weights import SurrogateWeights, by_method

_NAIVE, _CORRECTED = "Naive: estimated effects", "Corrected: true effects"


def weights(result: SurrogateWeights, options: Options) -> style.Sketch:
    """Sketch each method's weights. On a free axis, another method's interval is left out if it
    would dwarf the rest, as LIML's can."""
    fits = by_method(result)
    tables = {m: fit.tidy(options.level) for m, fit in fits.items()}
    ours = next(method for method, fit in fits.items() if fit is result)

    def reach(method: str) -> float:
        record = inference_of(fits[method])
        return (np.abs(record.values) + 2 * np.nan_to_num(record.total_errors, posinf=0)).max()

    others = [] if options.limits else [m for m in fits if m in ("limlk", "liml") and m != ours]
    wild = [m for m in others if reach(m) > 5 * reach(ours)]
    methods = {style.method_name(m): (tables[m], style.METHODS[m]) for m in fits if m not in wild}
    reading = f"{options.reading} This fit's method is {style.method_name(ours)}."
    reading += f" {style.method_name(wild[0])} is off the scale." if wild else ""
    heading = f"Weights for {result.outcome!r}"
    axis = f"Weight of {result.terms[0]}" if len(result.terms) == 1 else "Weight"
    return interval_sketch(methods, result.terms, heading, reading, axis, options)


def matrix_cells(covariance: EffectCovariance) -> pd.DataFrame:
    """Correlations, with the standard deviation on the diagonal."""
    naive = covariance.naive
    spread = np.sqrt(np.diag(naive)).clip(1e-300)
    panels = {_NAIVE: (naive, naive / np.outer(spread, spread))}
    if covariance.method != "naive" and covariance.complete:
        panels[_CORRECTED] = covariance.matrix, covariance.correlation
    elif covariance.method != "naive":
        panels[_CORRECTED] = pd.DataFrame(np.diag(covariance.tidy()["estimate"])), naive * np.nan
    cells = []
    for panel, (matrix, correlation) in panels.items():
        for (i, j), value in np.ndenumerate(correlation.to_numpy()):
            label = "?" if np.isnan(value) else f"{value:z.2f}"
            if i == j:
                label, value = f"{np.sqrt(max(matrix.iat[i, i], 0)):#.2g}".rstrip("."), np.nan
            names = str(naive.index[i]), str(naive.index[j])
            cells.append((panel, i, j, *names, value, label))
    return pd.DataFrame(cells, columns=["panel", "i", "j", "row", "column", "value", "label"])


def heat_maps(
    covariance: EffectCovariance, width: int, chosen: tuple[str, ...] | None = None
) -> style.Sketch:
    """Sketch the matrices. With a `chosen` pair, which is outlined, the cells can be clicked."""
    cells = matrix_cells(covariance)
    if chosen is not None:
        pairs = zip(cells["column"], cells["row"], strict=True)
        cells["chosen"] = [pair == tuple(map(str, chosen)) for pair in pairs]
    settings = len(covariance.noise_share), width, chosen is not None
    return style.Sketch(_heat_maps, settings, {"cells": cells})


def _heat_maps(data: style.Frames, metrics: int, width: int, clicked: bool) -> Any:
    side = min(max(width // 2, 22 * metrics), 64 * metrics)
    axis: dict[str, Any] = {"title": None, "ticks": False, "domain": False, "labelLimit": 110}
    base = alt.Chart().encode(
        x=alt.X("column:N", sort=None, axis=alt.Axis(**axis, labelAngle=-35)),
        y=alt.Y("row:N", sort=None, axis=alt.Axis(**axis)),
    )
    legend = alt.Legend(title="Correlation", orient="right", gradientLength=min(side, 160))
    scale = alt.Scale(domain=[-1, 1], scheme="purpleorange")
    shade = alt.Color("value:Q", scale=scale, legend=legend)
    has_value = "datum.i != datum.j && datum.label != '?'"
    tiles = base.mark_rect(stroke="white", invalid=None).encode(
        color=alt.condition(has_value, shade, alt.value("#dcdcdc")),
        tooltip=["row:N", "column:N", "label:N"],
    )
    size = 11 if side > 40 * metrics else 8
    labels = base.mark_text(color=style.ink("value"), fontSize=size).encode(text="label:N")
    layers = [tiles, labels]
    if clicked:
        choose = alt.selection_point("cell", fields=["i", "j"], toggle=False)
        layers = [tiles.add_params(choose), labels, style.outline(base)]
    panels = alt.layer(*layers, width=side, height=side).facet(
        alt.Facet("panel:N", title=None, sort="descending"), data=data["cells"]
    )
    reading = "Off the diagonal, correlations across experiments; on it, standard deviations. "
    reading += "The scatter shows the framed pair; click another." if clicked else ""
    return panels.properties(title=style.title("How effects go together", reading, 2 * side + 120))


def matrices(result: HasCovariance, options: Options) -> style.Sketch:
    return heat_maps(covariance_of(result), options.width)


def backtest(result: ProxyMetric | Backtest, options: Options) -> Any:
    test = result if isinstance(result, Backtest) else result.backtest()
    points, caption = style.sample_points(test.predictions.reset_index(drop=True), 3000)
    inside = points["observed"].between(points["low"], points["high"])
    points["outcome"] = np.where(inside, "within its range", "outside")
    palette = {"within its range": style.GREY, "outside": style.ORANGE}
    x = alt.X("predicted:Q", title="Effect predicted from the other experiments")
    y, colour = alt.Y("observed:Q", title="Observed effect"), style.colours("outcome", palette)
    dots = alt.Chart(style.rows(points)).mark_circle(size=22, opacity=0.7).encode(x, y, colour)
    ends = pd.DataFrame({"end": [points["predicted"].min(), points["predicted"].max()]})
    line = alt.Chart(style.rows(ends)).mark_line(color=style.OURS).encode(x="end:Q", y="end:Q")
    reading = (
        f"{test.coverage:.0%} of observed effects lie within their 95% range. Both axes are noisy, "
        f"so even true weights leave the dots off the line of equality.{caption}"
    )
    heading = style.title("Backtest", reading, options.width + 40)
    return alt.layer(dots, line, width=options.width, height=260, title=heading)


def noise_curve(fit_at: Callable[[float], Estimate], level: float = 0.95) -> pd.DataFrame:
    """The weights at each noise correlation, for any way of assuming one."""
    tables = {}
    for value in np.linspace(-0.9, 0.9, 19).round(1).tolist():
        with suppress(DataError), monitor(warning=lambda _: None):  # no data could have it
            tables[value + 0.0] = fit_at(value).tidy(level)
    if not tables:
        raise DataError("No noise correlation from -0.9 to 0.9 agrees with those of the others.")
    return pd.concat(tables, names=["noise_correlation"])


def noise_pairs(result: HasCovariance) -> str:
    """In words, the pairs of metrics that one number sets."""
    names = covariance_of(result).noise_share.index
    if len(names) == 2:
        return f"{names[1]} and {names[0]}"
    tests = None if isinstance(result, Bridge) else result.experiments
    return "every pair" if tests is None or tests.has_covariances else "each unmeasured pair"


def sensitivity(result: ProxyMetric, options: Options) -> style.Sketch:
    """Sketch the weights against the noise correlation: of `options.pair`, if it was measured."""
    if options.pair is None or assumes_noise(result):
        curve, pairs = result.sensitivity(level=options.level), noise_pairs(result)
    else:
        pair = Plane.of(result, options.pair, whiten=False).pair
        curve = noise_curve(lambda r: result.refit(noise_correlation={pair: r}), options.level)
        pairs = f"{pair[0]} and {pair[1]}"
    return noise_sketch(curve, result.method, pairs, options)


def noise_sketch(
    curve: pd.DataFrame, method: str, pairs: str, options: Options, marked: float | None = None
) -> style.Sketch:
    rows = curve.reset_index()
    unbounded = is_unbounded(rows)
    rows.loc[unbounded, ["std_error", "conf_low", "conf_high"]] = np.nan
    reading = (
        f"Each weight and its {100 * options.level:g}% band, if the noise of {pairs} had that "
        "correlation."
    ) + " Where there is no band, the interval is unbounded." * bool(unbounded.any())
    frames = {"curve": rows}
    if marked is not None:
        reading += " The dashed line is the slider."
        frames["marked"] = pd.DataFrame({"noise_correlation": [marked]})
    settings = style.METHODS[method], reading, rows["term"].nunique(), options
    return style.Sketch(_noise, settings, frames)


def _noise(data: style.Frames, colour: str, reading: str, terms: int, options: Options) -> Any:
    scale = style.fixed_scale((-1, 1))
    x = alt.X("noise_correlation:Q", title="Assumed noise correlation", scale=scale)
    ends: dict[str, Any] = {"y": alt.Y("conf_low:Q", title="Weight"), "y2": "conf_high:Q"}
    layers = [
        alt.Chart().mark_area(opacity=0.2, color=colour).encode(x=x, **ends),
        alt.Chart().mark_line(color=colour).encode(x=x, y="estimate:Q"),
        alt.Chart().mark_rule(color=style.GREY).encode(y=alt.datum(0)),
    ]
    if "marked" in data:
        layers.append(alt.Chart(data["marked"]).mark_rule(strokeDash=[5, 4]).encode(x=x))
    columns = min(terms, max(options.width // 150, 1))
    width = options.width // columns
    names = alt.Facet("term:N", title=None, sort=None, header=alt.Header(labelLimit=width))
    panel = alt.layer(*layers, width=width, height=160)
    panels = panel.facet(names, data=data["curve"], columns=columns)
    heading = style.title("Sensitivity to the noise correlation", reading, options.width + 60)
    return panels.resolve_scale(y="independent").properties(title=heading)


_PROXY, _OTHER, _FACE = "The proxy", "Other rules", "Face value, with the winner's curse"


def gains(result: ProxyMetric | Decisions, options: Options) -> Any:
    """Draw what each launch rule would have earned."""
    decisions = result if isinstance(result, Decisions) else result.decisions()
    table = decisions.tidy(options.level).reset_index()
    table["kind"] = np.where(table.index == 0, _PROXY, _OTHER)
    table["face"] = _FACE
    table["rule"] = table["term"] + table["ship_rate"].map(" (ships {:.0%})".format)
    labels = alt.Axis(title=None, ticks=False, domain=False, labelPadding=8, labelLimit=280)
    base = alt.Chart().encode(y=alt.Y("rule:N", sort=None, axis=labels))
    palette = {_PROXY: style.OURS, _OTHER: style.GREY, _FACE: style.USUAL}
    colour = style.colours("kind", palette)
    across = f"Gain in {decisions.outcome} per tested arm"
    x = alt.X("estimate:Q", title=across, scale=alt.Scale(padding=16), axis=alt.Axis(tickCount=6))
    tips = ["term:N", *style.interval_tips(), alt.Tooltip("face_value:Q", format=".4g")]
    layers = [
        base.mark_rule(strokeWidth=3).encode(x="conf_low:Q", x2="conf_high:Q", color=colour),
        base.mark_circle(size=90, opacity=1).encode(x=x, color=colour, tooltip=tips),
        base.mark_tick(thickness=2, size=16, opacity=1).encode(
            x="face_value:Q", color=style.colours("face", palette)
        ),
        style.zero_line("x"),
    ]
    reading = (
        f"A rule ships an arm that wins by {decisions.threshold:g} standard errors. Dots estimate "
        f"true gains, with {100 * options.level:g}% intervals; ticks are what the shipped arms' "
        "own estimates claim."
    )
    known = {t: v for t, v in (options.truth or {}).items() if t in decisions.terms}
    if known and result is decisions:
        table["truth"] = table["term"].map(pd.Series(known))
        layers.append(base.mark_point(shape="diamond", size=70).encode(x="truth:Q"))
        reading += " Diamonds mark the truth."
    title = style.title("What each launch rule would have earned", reading, options.width + 100)
    rows, height = style.rows(table), 30 * len(table) + 6
    return alt.layer(*layers, data=rows, width=options.width, height=height, title=title)
