"""`sk.plot`."""

from collections.abc import Mapping

import altair as alt

from surrokit.charts.catalogue import charts_of
from surrokit.charts.intervals import Options
from surrokit.charts.style import figure
from surrokit.core.inference.estimate import Estimate, critical_value
from surrokit.core.runtime.errors import DataError, listing, one_of, whole_number


def plot(
    result: Estimate,
    kind: str | None = None,
    *,
    level: float = 0.95,
    truth: float | Mapping[str, float] | None = None,
    width: int = 460,
    pair: tuple[str, str] | None = None,
) -> alt.VConcatChart:
    """An Altair chart of a result, which a notebook can show offline.

    `kind` picks among the result's charts; a wrong one lists them. `truth` draws the true value
    of the first term, or of several by name, for simulated data. `width` is the plotting area's.
    `pair` names the two metrics of a scatter of experiments, across and then up.
    """
    charts = charts_of(result)
    critical_value(level, 1)
    draw = charts[next(iter(charts)) if kind is None else one_of("kind", kind, list(charts))]
    if truth is not None and not isinstance(truth, Mapping):
        truth = {result.terms[0]: truth}
    if truth and not set(truth) & set(result.terms):
        raise DataError(f"truth names none of the terms {listing(result.terms)}.")
    options = Options(level, truth, whole_number("width", width, 100), pair)
    return figure(lambda: draw(result, options))
