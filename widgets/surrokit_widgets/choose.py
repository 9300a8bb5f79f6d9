"""`sw.explore`."""

from typing import Any

import ipywidgets as widgets

import surrokit as sk
from surrokit.charts.sensitivity import Sensitivity
from surrokit_widgets.chart import Chart
from surrokit_widgets.covariance import CovarianceView
from surrokit_widgets.decisions import DecisionsView
from surrokit_widgets.dynamic import DynamicView
from surrokit_widgets.long_term import LongTermView
from surrokit_widgets.remote import RemoteView
from surrokit_widgets.sensitivity import SensitivityView

_VIEWS: dict[type, Any] = {
    sk.RemoteEffect: RemoteView,
    sk.EffectCovariance: CovarianceView,
    sk.ProxyMetric: CovarianceView,
    sk.Bridge: CovarianceView,
    sk.Decisions: DecisionsView,
    sk.DynamicEffects: DynamicView,
    sk.LongTermEffect: LongTermView,
    Sensitivity: SensitivityView,
}


def explore(result: sk.Estimate | sk.Experiments, **options: Any) -> widgets.DOMWidget:
    """Show the linked views that fit this result, or its chart if it has none.

    Parameters
    ----------
    result : Estimate or Experiments
        Any result of surrokit. Experiments are shown by their effect covariance.
    options : keywords
        For a remote effect, what `RemoteView` takes, such as the `places` and `imagery` of its map.

    Returns
    -------
    ipywidgets.DOMWidget
        The view for this kind of result, such as a `RemoteView`, or else a `Chart`.

    References
    ----------
    docs/views.md describes each view.

    Examples
    --------
    >>> import surrokit as sk
    >>> import surrokit_widgets as sw
    >>> view = sw.explore(sk.datasets.ab_tests(100).experiments)
    >>> type(view).__name__, view.pair
    ('CovarianceView', ('s1', 'outcome'))
    >>> view.close()
    """
    if options and not isinstance(result, sk.RemoteEffect):
        raise sk.DataError(
            f"Only the view of a remote effect takes {', '.join(options)}; got a "
            f"{type(result).__name__}."
        )
    if isinstance(result, sk.Experiments):
        view = CovarianceView(sk.effect_covariance(result))
        view._given = result
        return view
    return (
        _VIEWS[type(result)](result, **options)
        if type(result) in _VIEWS
        else Chart(sk.plot(result))
    )
