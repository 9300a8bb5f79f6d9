"""Estimates with their intervals, one method beside another."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import altair as alt
import numpy as np
import pandas as pd

from surrokit.charts import style
from surrokit.charts.style import Frames, Texts
from surrokit.charts.words import term_words
from surrokit.core.inference.assumptions import Diagnostic
from surrokit.core.inference.display import format_column, is_unbounded as is_unbounded
from surrokit.core.inference.estimate import Estimate

_MOST_TERMS = 60
_NARROW = 400  # pixels; long labels would leave such a chart no room
_LINES = "split(datum.value, '\\n')"
_NUMBERS = ["estimate", "std_error", "conf_low", "conf_high"]

Methods = Mapping[str, tuple[Estimate | pd.DataFrame, str]]


@dataclass(frozen=True)
class Options:
    """What `plot` passes to every chart. A view also fixes the `limits` of the axis of values, so
    that it stays put as the rows change."""

    level: float = 0.95
    truth: Mapping[str, float] | None = None
    width: int = 460
    pair: tuple[str, str] | None = None
    limits: style.Range | None = None
    height: int | None = None

    @property
    def reading(self) -> str:
        return f"Lines are {100 * self.level:g}% intervals."


def intervals(
    methods: Methods, terms: Sequence[str], heading: str, reading: str, axis: str, options: Options
) -> Any:
    return interval_sketch(methods, terms, heading, reading, axis, options).chart()


def interval_sketch(
    methods: Methods, terms: Sequence[str], heading: str, reading: str, axis: str, options: Options
) -> style.Sketch:
    """Sketch the terms' intervals. `methods` maps a label to its result (or `tidy()`) and colour.
    One term gets a row for each method."""
    if len(terms) > _MOST_TERMS:
        reading += f" The first {_MOST_TERMS} of {len(terms):,} terms are shown."
    terms = terms[:_MOST_TERMS]
    first = next(iter(methods.values()))[0]
    words = term_words(first) if isinstance(first, Estimate) else {}
    letters = 30 if options.width < _NARROW else 60  # in one line of a label
    words = {term: _wrap_label(words.get(term, term), letters) for term in terms}
    records = []
    for label, (result, _) in methods.items():
        tidy = result.tidy(options.level) if isinstance(result, Estimate) else result
        found = dict(zip(tidy.index, zip(*(tidy[n] for n in _NUMBERS), strict=True), strict=True))
        records += [
            (words[term], label, *found[term])
            for term in terms
            if term in found and not np.isnan(found[term]).all()
        ]
    frames = {"intervals": _place_marks(records, options.limits)}
    truth = options.truth or {}
    if known := [(words[term], truth[term]) for term in terms if term in truth]:
        reading += " The dashed line is the truth." if len(terms) == 1 else " Ticks mark the truth."
        frames["truth"] = pd.DataFrame(known, columns=["term", "truth"])
    palette = {label: colour for label, (_, colour) in methods.items()}
    lines = max((text.count("\n") + 1 for text in words.values()), default=1)
    texts, shape = (heading, reading, axis), (len(terms), len(records), lines)
    return style.Sketch(_draw, (palette, texts, shape, options), frames)


def _wrap_label(label: str, letters: int) -> str:
    return label if len(label) <= letters else textwrap.fill(label, letters, break_long_words=False)


def _place_marks(records: list[tuple[Any, ...]], limits: style.Range | None) -> pd.DataFrame:
    """The rows with where each mark goes. An arrow stands where an interval leaves the axis."""
    table = pd.DataFrame(records, columns=["term", "method", *_NUMBERS])
    bounded = ~is_unbounded(table).to_numpy()
    value, error, low, high = (table[name].to_numpy(float) for name in _NUMBERS)
    least, most = limits or (-np.inf, np.inf)
    return table.assign(
        bounded=bounded,
        label=format_column(np.where(bounded, value, np.nan), np.where(bounded, error, np.nan)),
        dot=np.where((least <= value) & (value <= most), value, np.nan),
        low=low.clip(least, most),
        high=high.clip(least, most),
        below=np.fmin(low, value) < least,
        above=np.fmax(high, value) > most,
    )


def _draw(
    data: Frames,
    palette: Mapping[str, str],
    texts: Texts,
    shape: tuple[int, int, int],
    options: Options,
) -> Any:
    (heading, reading, axis), (terms, rows, lines) = texts, shape
    by_method = terms == 1 and len(palette) > 1
    grouped = not by_method and len(palette) > 1
    axis_style = alt.Axis(
        title=None,
        ticks=False,
        domain=False,
        grid=False,
        labelPadding=10,
        labelLimit=340,
        labelExpr=_LINES,
        labelOffset=alt.expr(f"6.5 * (1 - length({_LINES}))"),
    )
    y = alt.Y("method:N" if by_method else "term:N", sort=None, axis=axis_style)
    place: dict[str, Any] = {"y": y}
    if grouped:
        place["yOffset"] = alt.YOffset("method:N", scale=alt.Scale(domain=list(palette)))
    plain = alt.Chart().encode(**place)
    base = plain.encode(color=style.colours("method", palette, legend=grouped))
    bounded, unbounded = (base.transform_filter(f"{sign}datum.bounded") for sign in ("", "!"))
    scale = style.fixed_scale(options.limits) if options.limits else alt.Scale(padding=12)
    x = alt.X("dot:Q", title=axis, scale=scale, axis=alt.Axis(tickCount=options.width // 70 + 1))
    tips = [alt.Tooltip("term:N", title="Term"), *style.interval_tips()]
    left, right = alt.XValue(0), alt.XValue("width")
    layers = [
        # The numbers also keep the rows in order, whichever are bounded.
        plain.mark_text(dx=52, align="right").encode(x=right, text="label:N"),
        style.zero_line("x"),
        bounded.mark_rule(strokeWidth=3).encode(x="low:Q", x2="high:Q"),
        bounded.mark_circle(size=90, opacity=1).encode(x=x, tooltip=tips),
        unbounded.mark_rule(strokeWidth=2, strokeDash=[2, 4]).encode(
            x=left, x2=alt.X2Value("width")
        ),
        unbounded.mark_text(text="unbounded", dy=-8),
    ]
    if options.limits:
        for side, way, end in (("below", "left", left), ("above", "right", right)):
            cut = bounded.transform_filter(f"datum.{side}")
            arrow = cut.mark_point(shape=f"triangle-{way}", filled=True, size=120, opacity=1)
            layers.append(arrow.encode(x=end, tooltip=tips))
    if "truth" in data:
        truth = alt.Chart(data["truth"])
        line = truth.mark_rule(strokeDash=[5, 4], strokeWidth=1.5).encode(x="truth:Q")
        ticks = truth.mark_tick(thickness=2, size=26, opacity=1).encode(x="truth:Q", y=y)
        layers.append(line if terms == 1 else ticks)
    height = rows * (16 if grouped else 30) + (12 * terms if grouped else 6)
    height = options.height or max(height, 0 if by_method else terms * (13 * lines + 8))
    title = style.title(heading, reading, options.width + 100)
    return alt.layer(
        *layers, data=data["intervals"], width=options.width, height=height, title=title
    )


def estimates(result: Estimate, options: Options) -> Any:
    """The chart for any result that has no better one."""
    return estimate_sketch(result, options).chart()


def estimate_sketch(result: Estimate, options: Options) -> style.Sketch:
    reading = options.reading
    if isinstance(result, Diagnostic):
        reading = f"{result.conclusion} {reading}"
    methods = {"estimate": (result, style.OURS)}
    return interval_sketch(methods, result.terms, result.title, reading, "Estimate", options)
