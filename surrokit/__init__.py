"""Treatment effects on outcomes that the experiment did not measure."""

from typing import TYPE_CHECKING

from surrokit._lazy import exports
from surrokit._version import __version__ as __version__

if TYPE_CHECKING:
    from surrokit import datasets as datasets, images as images
    from surrokit.charts.plotting import plot as plot
    from surrokit.charts.reporting import report as report
    from surrokit.charts.tables import table as table
    from surrokit.core.inference.assumptions import Diagnostic as Diagnostic
    from surrokit.core.inference.estimate import Estimate as Estimate
    from surrokit.core.inference.robust import ConfidenceSet as ConfidenceSet
    from surrokit.core.inference.spatial import Nearby as Nearby
    from surrokit.core.inputs.reading import read_table as read_table
    from surrokit.core.inputs.suspects import real_values as real_values
    from surrokit.core.learning.learners import Neural as Neural
    from surrokit.core.runtime.cautions import (
        SurrokitWarning as SurrokitWarning,
        monitor as monitor,
    )
    from surrokit.core.runtime.errors import DataError as DataError
    from surrokit.dynamic.effects import dynamic_effects as dynamic_effects
    from surrokit.dynamic.result import DynamicEffects as DynamicEffects
    from surrokit.dynamic.series import (
        SeriesEffects as SeriesEffects,
        series_effects as series_effects,
    )
    from surrokit.experiments.backtest import Decisions as Decisions
    from surrokit.experiments.bridge import Bridge as Bridge, bridge as bridge
    from surrokit.experiments.covariance import (
        EffectCovariance as EffectCovariance,
        effect_covariance as effect_covariance,
    )
    from surrokit.experiments.proxy import ProxyMetric as ProxyMetric, proxy_metric as proxy_metric
    from surrokit.experiments.summaries import Experiments as Experiments
    from surrokit.remote.any_design import (
        RemoteEstimate as RemoteEstimate,
        RemoteOutcome as RemoteOutcome,
        remote_outcome as remote_outcome,
    )
    from surrokit.remote.api import (
        remote_did as remote_did,
        remote_effect as remote_effect,
        remote_late as remote_late,
    )
    from surrokit.remote.designs import near_opposite_arm as near_opposite_arm
    from surrokit.remote.planning import plan as plan
    from surrokit.remote.result import RemoteEffect as RemoteEffect
    from surrokit.storage.archive import load as load, save as save
    from surrokit.surrogate.effect import LongTermEffect as LongTermEffect
    from surrokit.surrogate.index import (
        SurrogateIndex as SurrogateIndex,
        surrogate_index as surrogate_index,
    )

__all__, __getattr__, __dir__ = exports(__name__)
