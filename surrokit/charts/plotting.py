"""`sk.plot`, and the charts that each kind of result has."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import altair as alt

from surrokit.charts import any_design, dynamic, experiments, remote, scatter, sensitivity
from surrokit.charts.intervals import Options, estimates
from surrokit.charts.style import figure
from surrokit.core.inference.assumptions import Sensitivity
from surrokit.core.inference.estimate import Estimate
from surrokit.core.inference.record import critical_value
from surrokit.core.runtime.errors import DataError, listing, one_of, whole_number
from surrokit.dynamic.result import DynamicEffects
from surrokit.dynamic.series import SeriesEffects
from surrokit.experiments.backtest import Backtest, Decisions
from surrokit.experiments.bridge import Bridge
from surrokit.experiments.covariance import EffectCovariance
from surrokit.experiments.proxy import ProxyMetric
from surrokit.remote.any_design import RemoteEstimate
from surrokit.remote.diagnostics import Stability
from surrokit.remote.result import RemoteEffect
from surrokit.surrogate.effect import LongTermEffect

Draw = Callable[[Any, Options], Any]

_OF_COVARIANCE: dict[str, Draw] = {
    "matrix": experiments.matrices,
    "scatter": scatter.experiments_scatter,
    "whitened": partial(scatter.experiments_scatter, whiten=True),
}
_CHARTS: dict[type, dict[str, Draw]] = {
    RemoteEffect: {
        "effect": remote.effect,
        "strata": remote.strata,
        "degrees": lambda result, options: estimates(result.by_degree(), options),
        "relevance": lambda result, options: estimates(result.relevance, options),
        "specification": lambda result, options: estimates(result.specification_test(), options),
        "stability": remote.stability,
        "survey": lambda result, options: estimates(result.survey_test(), options),
        "sensitivity": sensitivity.curves,
        "predictions": remote.predictions,
        "representation": remote.representation,
    },
    RemoteEstimate: {
        "effect": any_design.effect,
        "relevance": lambda result, options: estimates(result.relevance, options),
        "survey": lambda result, options: estimates(result.survey_test(), options),
        "sensitivity": sensitivity.curves,
    },
    Stability: {"stability": remote.stability},
    EffectCovariance: _OF_COVARIANCE,
    ProxyMetric: {
        "weights": experiments.weights,
        **_OF_COVARIANCE,
        "backtest": experiments.backtest,
        "decisions": experiments.gains,
        "sensitivity": experiments.sensitivity,
    },
    Bridge: {"weights": experiments.weights, **_OF_COVARIANCE},
    Backtest: {"backtest": experiments.backtest},
    Decisions: {"decisions": experiments.gains},
    DynamicEffects: {
        "effects": dynamic.effects,
        "table": dynamic.table,
        "cumulative": dynamic.cumulative,
        "subgroups": dynamic.subgroups,
        "static": dynamic.static,
    },
    SeriesEffects: {"effects": dynamic.series},
    LongTermEffect: {
        "effect": dynamic.long_term,
        "horizon": dynamic.horizon,
        "variance": dynamic.variance,
        "sensitivity": sensitivity.curves,
    },
    Sensitivity: {"sensitivity": sensitivity.curves},
    Estimate: {},
}


def charts_of(result: object) -> dict[str, Draw]:
    for kind in type(result).__mro__:
        if kind in _CHARTS:
            return _CHARTS[kind] | {"estimates": estimates}
    raise DataError(
        f"This takes a result of surrokit, such as that of sk.remote_effect; got a "
        f"{type(result).__name__}."
    )


def plot(
    result: Estimate,
    kind: str | None = None,
    *,
    level: float = 0.95,
    truth: float | Mapping[str, float] | None = None,
    width: int = 460,
    pair: tuple[str, str] | None = None,
) -> alt.VConcatChart:
    """Draw a result as an Altair chart, which a notebook can show offline.

    Parameters
    ----------
    result : Estimate
        Any result of surrokit.
    kind : str, optional
        Which of the result's charts to draw; a wrong one lists them. By default the first.
    level : float
        The confidence level of the intervals.
    truth : float or dict, optional
        For simulated data, the true value of the first term, or of several by name, to draw in.
    width : int
        The width of the plotting area, in pixels.
    pair : tuple of str, optional
        The two metrics of a scatter of experiments, across and then up.

    Returns
    -------
    altair.VConcatChart
        The chart. Its `save` writes it to a file.

    References
    ----------
    docs/results.md lists each result's kinds of chart.

    Examples
    --------
    >>> import surrokit as sk
    >>> tests = sk.datasets.ab_tests(500).experiments
    >>> proxy = sk.proxy_metric(tests, outcome="outcome", surrogates="s1")
    >>> chart = sk.plot(proxy, "weights", truth=-0.4)
    >>> chart.vconcat[0].title.text
    ["Weights for 'outcome'"]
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
