"""Treatment effects on outcomes that the experiment did not measure."""

from typing import TYPE_CHECKING

from surrokit._lazy import exports
from surrokit._version import __version__ as __version__

if TYPE_CHECKING:
    from surrokit import datasets as datasets
    from surrokit import images as images
    from surrokit.charts.plotting import plot as plot
    from surrokit.charts.reporting import report as report
    from surrokit.charts.tables import table as table
    from surrokit.core.inference.confidence_set import ConfidenceSet as ConfidenceSet
    from surrokit.core.inference.diagnostic import Diagnostic as Diagnostic
    from surrokit.core.inference.estimate import Estimate as Estimate
    from surrokit.core.inputs.files.reading import read_table as read_table
    from surrokit.core.learning.neural import Neural as Neural
    from surrokit.core.runtime.errors import DataError as DataError
    from surrokit.core.runtime.monitoring import monitor as monitor
    from surrokit.core.runtime.notes import SurrokitWarning as SurrokitWarning
    from surrokit.dynamic.api import dynamic_effects as dynamic_effects
    from surrokit.dynamic.api import series_effects as series_effects
    from surrokit.dynamic.result.effects import DynamicEffects as DynamicEffects
    from surrokit.dynamic.result.series import SeriesEffects as SeriesEffects
    from surrokit.experiments.bridge.api import bridge as bridge
    from surrokit.experiments.bridge.result import Bridge as Bridge
    from surrokit.experiments.covariance.api import effect_covariance as effect_covariance
    from surrokit.experiments.covariance.result import EffectCovariance as EffectCovariance
    from surrokit.experiments.proxy.api import proxy_metric as proxy_metric
    from surrokit.experiments.proxy.result import ProxyMetric as ProxyMetric
    from surrokit.experiments.summaries.experiments import Experiments as Experiments
    from surrokit.remote.api.estimators import remote_did as remote_did
    from surrokit.remote.api.estimators import remote_effect as remote_effect
    from surrokit.remote.api.estimators import remote_late as remote_late
    from surrokit.remote.api.spillovers import near_opposite_arm as near_opposite_arm
    from surrokit.remote.result.effect import RemoteEffect as RemoteEffect
    from surrokit.storage.archive import load as load
    from surrokit.storage.archive import save as save
    from surrokit.surrogate.api import surrogate_index as surrogate_index
    from surrokit.surrogate.result.effect import LongTermEffect as LongTermEffect
    from surrokit.surrogate.result.index import SurrogateIndex as SurrogateIndex

_HOMES = {
    "Bridge": "experiments.bridge.result",
    "ConfidenceSet": "core.inference.confidence_set",
    "DataError": "core.runtime.errors",
    "Diagnostic": "core.inference.diagnostic",
    "DynamicEffects": "dynamic.result.effects",
    "EffectCovariance": "experiments.covariance.result",
    "Estimate": "core.inference.estimate",
    "Experiments": "experiments.summaries.experiments",
    "LongTermEffect": "surrogate.result.effect",
    "Neural": "core.learning.neural",
    "ProxyMetric": "experiments.proxy.result",
    "RemoteEffect": "remote.result.effect",
    "SeriesEffects": "dynamic.result.series",
    "SurrogateIndex": "surrogate.result.index",
    "SurrokitWarning": "core.runtime.notes",
    "bridge": "experiments.bridge.api",
    "datasets": None,
    "dynamic_effects": "dynamic.api",
    "effect_covariance": "experiments.covariance.api",
    "images": None,
    "load": "storage.archive",
    "monitor": "core.runtime.monitoring",
    "near_opposite_arm": "remote.api.spillovers",
    "plot": "charts.plotting",
    "proxy_metric": "experiments.proxy.api",
    "read_table": "core.inputs.files.reading",
    "remote_did": "remote.api.estimators",
    "remote_effect": "remote.api.estimators",
    "remote_late": "remote.api.estimators",
    "report": "charts.reporting",
    "save": "storage.archive",
    "series_effects": "dynamic.api",
    "surrogate_index": "surrogate.api",
    "table": "charts.tables",
}
__all__ = list(_HOMES)
__getattr__, __dir__ = exports(__name__, _HOMES)
