"""Charts of effect covariances, proxy metrics and bridges."""

from typing import Any

import altair as alt
import numpy as np
import pandas as pd

from surrokit.charts import style
from surrokit.charts.intervals import Options, intervals
from surrokit.charts.scatter import HasCovariance, covariance_of
from surrokit.experiments.covariance.result import EffectCovariance, true_variances
from surrokit.experiments.moments.result import SurrogateWeights, by_method
from surrokit.experiments.proxy.result import Backtest, ProxyMetric

_NAIVE, _CORRECTED = "Naive: estimated effects", "Corrected: true effects"


def weights(result: SurrogateWeights, options: Options) -> Any:
    """Another method's interval is left out if it would dwarf the rest, as LIML's can."""
    fits = by_method(result)
    tables = {m: fit.tidy() for m, fit in fits.items()}
    reach = {
        m: t["estimate"].abs() + 2 * t["std_error"].replace(np.inf, 0) for m, t in tables.items()
    }
    ours = next(method for method, fit in fits.items() if fit is result)
    wild = [
        m
        for m in fits
        if m in ("limlk", "liml") and m != ours and reach[m].max() > 5 * reach[ours].max()
    ]
    methods = {m: (fit, style.METHODS[m]) for m, fit in fits.items() if m not in wild}
    reading = f"Lines are {100 * options.level:g}% intervals; this fit is {ours}."
    reading += f" {wild[0]} is off the scale." if wild else ""
    return intervals(
        methods, result.terms, f"Weights for {result.outcome!r}", reading, "Weight", options
    )


def matrix_cells(covariance: EffectCovariance) -> pd.DataFrame:
    """Correlations, with the standard deviation on the diagonal."""
    naive = covariance.naive
    spread = np.sqrt(np.diag(naive)).clip(1e-300)
    panels = {_NAIVE: (naive, naive / np.outer(spread, spread))}
    if covariance.method != "naive" and covariance.complete:
        panels[_CORRECTED] = covariance.matrix, covariance.correlation
    elif covariance.method != "naive":
        panels[_CORRECTED] = pd.DataFrame(np.diag(true_variances(covariance))), naive * np.nan
    cells = []
    for panel, (matrix, correlation) in panels.items():
        for (i, j), value in np.ndenumerate(correlation.to_numpy()):
            label = "?" if np.isnan(value) else f"{value:z.2f}"
            if i == j:
                label, value = f"{np.sqrt(max(matrix.iat[i, i], 0)):.2g}", np.nan
            names = str(naive.index[i]), str(naive.index[j])
            cells.append((panel, i, j, *names, value, label))
    return pd.DataFrame(cells, columns=["panel", "i", "j", "row", "column", "value", "label"])


def heat_maps(
    cells: style.Data, metrics: int, width: int, choose: alt.Parameter | None = None
) -> Any:
    """`choose` is a point selection, for a widget."""
    side = min(max(width // 2, 22 * metrics), 64 * metrics)
    axis: dict[str, Any] = {"title": None, "ticks": False, "domain": False, "labelLimit": 110}
    base = alt.Chart().encode(
        x=alt.X("column:N", sort=None, axis=alt.Axis(**axis, labelAngle=-35)),
        y=alt.Y("row:N", sort=None, axis=alt.Axis(**axis)),
    )
    legend = alt.Legend(title="Correlation", orient="right", gradientLength=min(side, 160))
    shade = alt.Color(
        "value:Q", scale=alt.Scale(domain=[-1, 1], scheme="purpleorange"), legend=legend
    )
    has_value = "datum.i != datum.j && datum.label != '?'"
    tiles = base.mark_rect(stroke="white", invalid=None).encode(
        color=alt.condition(has_value, shade, alt.value("#dcdcdc")),
        tooltip=["row:N", "column:N", "label:N"],
    )
    size = 11 if side > 40 * metrics else 8
    labels = base.mark_text(color=style.ink("value"), fontSize=size).encode(text="label:N")
    layers = [tiles if choose is None else tiles.add_params(choose), labels]
    panels = alt.layer(*layers, width=side, height=side).facet(
        alt.Facet("panel:N", title=None, sort="descending"), data=cells
    )
    reading = "Off the diagonal, correlations across experiments; on it, standard deviations. "
    reading += "Click a cell to see its scatter." if choose is not None else ""
    return panels.properties(title=style.title("How effects go together", reading, 2 * side + 120))


def matrices(result: HasCovariance, options: Options) -> Any:
    covariance = covariance_of(result)
    return heat_maps(
        style.rows(matrix_cells(covariance)), len(covariance.noise_share), options.width
    )


def backtest(result: ProxyMetric | Backtest, options: Options) -> Any:
    test = result if isinstance(result, Backtest) else result.backtest()
    points, caption = style.drawn_sample(test.predictions.reset_index(drop=True), 3000)
    points["outcome"] = np.where(
        points["observed"].between(points["low"], points["high"]), "within its range", "outside"
    )
    palette = {"within its range": style.GREY, "outside": style.ORANGE}
    dots = (
        alt.Chart(style.rows(points))
        .mark_circle(size=22, opacity=0.7)
        .encode(
            x=alt.X("predicted:Q", title="Effect predicted from the other experiments"),
            y=alt.Y("observed:Q", title="Observed effect"),
            color=style.colours("outcome", palette),
        )
    )
    ends = pd.DataFrame({"end": [points["predicted"].min(), points["predicted"].max()]})
    line = alt.Chart(style.rows(ends)).mark_line(color=style.OURS).encode(x="end:Q", y="end:Q")
    reading = (
        f"{test.coverage:.0%} of observed effects lie within their 95% range. Both axes are noisy, "
        f"so even true weights leave the dots off the line.{caption}"
    )
    heading = style.title("Backtest", reading, options.width + 40)
    return alt.layer(dots, line, width=options.width, height=260, title=heading)


def sensitivity(result: ProxyMetric, options: Options) -> Any:
    curve = result.sensitivity(level=options.level).reset_index()
    unbounded = np.isinf(curve["conf_high"])
    curve.loc[unbounded, ["std_error", "conf_low", "conf_high"]] = np.nan
    x = alt.X("noise_correlation:Q", title="Assumed noise correlation")
    colour = style.METHODS[result.method]
    band = (
        alt.Chart()
        .mark_area(opacity=0.2, color=colour)
        .encode(x=x, y=alt.Y("conf_low:Q", title="Weight"), y2="conf_high:Q")
    )
    line = alt.Chart().mark_line(color=colour).encode(x=x, y="estimate:Q")
    zero = alt.Chart().mark_rule(color=style.GREY).encode(y=alt.datum(0))
    columns = min(len(result.terms), 3)
    panels = alt.layer(band, line, zero, width=options.width // columns, height=160).facet(
        alt.Facet("term:N", title=None, sort=None), data=style.rows(curve), columns=columns
    )
    reading = (
        f"Each weight and its {100 * options.level:g}% band, if the noise of each pair had that "
        "correlation."
    ) + " Where there is no band, the interval is unbounded." * bool(unbounded.any())
    heading = style.title("Sensitivity to the noise correlation", reading, options.width + 60)
    return panels.resolve_scale(y="independent").properties(title=heading)
