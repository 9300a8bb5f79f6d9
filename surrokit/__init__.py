"""Treatment effects on outcomes that the experiment did not measure."""

from typing import TYPE_CHECKING

from surrokit._lazy import exports

if TYPE_CHECKING:
    from surrokit import datasets as datasets
    from surrokit import images as images
    from surrokit.charts.plotting import plot as plot
    from surrokit.charts.reporting import report as report
    from surrokit.charts.tables import table as table
    from surrokit.core.confidence_set import ConfidenceSet as ConfidenceSet
    from surrokit.core.diagnostic import Diagnostic as Diagnostic
    from surrokit.core.errors import DataError as DataError
    from surrokit.core.errors import SurrokitWarning as SurrokitWarning
    from surrokit.core.estimate import Estimate as Estimate
    from surrokit.core.monitoring import monitor as monitor
    from surrokit.core.neural import Neural as Neural
    from surrokit.dynamic.effects import dynamic_effects as dynamic_effects
    from surrokit.dynamic.result import DynamicEffects as DynamicEffects
    from surrokit.dynamic.series import SeriesEffects as SeriesEffects
    from surrokit.dynamic.series import series_effects as series_effects
    from surrokit.experiments.bridges import Bridge as Bridge
    from surrokit.experiments.bridges import bridge as bridge
    from surrokit.experiments.covariance import EffectCovariance as EffectCovariance
    from surrokit.experiments.covariance import effect_covariance as effect_covariance
    from surrokit.experiments.experiments import Experiments as Experiments
    from surrokit.experiments.proxy import ProxyMetric as ProxyMetric
    from surrokit.experiments.proxy import proxy_metric as proxy_metric
    from surrokit.files.reading import read_table as read_table
    from surrokit.files.saving import load as load
    from surrokit.files.saving import save as save
    from surrokit.remote.estimators import remote_did as remote_did
    from surrokit.remote.estimators import remote_effect as remote_effect
    from surrokit.remote.estimators import remote_late as remote_late
    from surrokit.remote.result import RemoteEffect as RemoteEffect
    from surrokit.remote.spillovers import near_opposite_arm as near_opposite_arm
    from surrokit.surrogate.fitting import surrogate_index as surrogate_index
    from surrokit.surrogate.index import SurrogateIndex as SurrogateIndex
    from surrokit.surrogate.result import LongTermEffect as LongTermEffect

__version__ = "0.1.0"

_HOMES = {
    "Bridge": "experiments.bridges",
    "ConfidenceSet": "core.confidence_set",
    "DataError": "core.errors",
    "Diagnostic": "core.diagnostic",
    "DynamicEffects": "dynamic.result",
    "EffectCovariance": "experiments.covariance",
    "Estimate": "core.estimate",
    "Experiments": "experiments.experiments",
    "LongTermEffect": "surrogate.result",
    "Neural": "core.neural",
    "ProxyMetric": "experiments.proxy",
    "RemoteEffect": "remote.result",
    "SeriesEffects": "dynamic.series",
    "SurrogateIndex": "surrogate.index",
    "SurrokitWarning": "core.errors",
    "bridge": "experiments.bridges",
    "datasets": None,
    "dynamic_effects": "dynamic.effects",
    "effect_covariance": "experiments.covariance",
    "images": None,
    "load": "files.saving",
    "monitor": "core.monitoring",
    "near_opposite_arm": "remote.spillovers",
    "plot": "charts.plotting",
    "proxy_metric": "experiments.proxy",
    "read_table": "files.reading",
    "remote_did": "remote.estimators",
    "remote_effect": "remote.estimators",
    "remote_late": "remote.estimators",
    "report": "charts.reporting",
    "save": "files.saving",
    "series_effects": "dynamic.series",
    "surrogate_index": "surrogate.fitting",
    "table": "charts.tables",
}
__all__ = list(_HOMES)
__getattr__, __dir__ = exports(__name__, _HOMES)
