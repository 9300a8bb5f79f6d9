"""How today's classes map to the schema. A class that moves or renames a field is mended here."""

import importlib
from collections.abc import Callable, Mapping

from surrokit.storage.schema import FIELDS

# Only these classes can ever be made from a file.
_CLASSES = {
    "core.Allowance": "core.inference.record.Allowance",
    "core.ConfidenceSet": "core.inference.robust.ConfidenceSet",
    "core.Diagnostic": "core.inference.diagnostic.Diagnostic",
    "core.Encoding": "core.inputs.encoding.Encoding",
    "core.Estimate": "core.inference.estimate.Estimate",
    "core.Factored": "core.inference.record.Factored",
    "core.Folds": "core.learning.folds.Folds",
    "core.Inference": "core.inference.record.Inference",
    "core.Neural": "core.learning.neural.Neural",
    "core.RobustSet": "core.inference.robust.RobustSet",
    "core.Sensitivity": "core.inference.sensitivity.Sensitivity",
    "core.Statistic": "core.inference.influence.Statistic",
    "core.Variable": "core.inputs.encoding.Variable",
    "dynamic.DynamicEffects": "dynamic.result.effects.DynamicEffects",
    "dynamic.Nuisance": "panels.fit.nuisance.Nuisance",
    "dynamic.Panel": "panels.sample.panel.Panel",
    "dynamic.SeriesEffects": "dynamic.result.series.SeriesEffects",
    "dynamic.Staying": "panels.equations.dropout.Staying",
    "dynamic.Study": "panels.fit.model.PanelModel",
    "experiments.Arms": "experiments.summaries.arms.Arms",
    "experiments.Backtest": "experiments.proxy.result.backtest.Backtest",
    "experiments.Bridge": "experiments.bridge.result.Bridge",
    "experiments.Cells": "experiments.bridge.sample.Cells",
    "experiments.Curve": "experiments.bridge.fit.feature_maps.Curve",
    "experiments.Decisions": "experiments.proxy.result.decisions.Decisions",
    "experiments.EffectCovariance": "experiments.covariance.result.EffectCovariance",
    "experiments.Experiments": "experiments.summaries.experiments.Experiments",
    "experiments.Networks": "experiments.bridge.fit.feature_maps.Networks",
    "experiments.Powers": "experiments.bridge.fit.feature_maps.Powers",
    "experiments.PredictedEffect": "experiments.moments.result.PredictedEffect",
    "experiments.ProxyMetric": "experiments.proxy.result.metric.ProxyMetric",
    "experiments.Splines": "experiments.bridge.fit.feature_maps.Splines",
    "experiments.System": "experiments.moments.sample.NamedScatter",
    "experiments.WeightedSystem": "experiments.moments.sample.NamedWeightedScatter",
    "images.Backbone": "images.embedding.backbone.Backbone",
    "images.Checkpoint": "images.embedding.networks.checkpoint.Checkpoint",
    "images.Mosaiks": "images.embedding.mosaiks.Mosaiks",
    "images.Union": "sklearn.pipeline.FeatureUnion",
    "remote.Blocks": "remote.equations.blocks.Blocks",
    "remote.Fit": "remote.fit.estimates.Fit",
    "remote.Named": "remote.fit.terms.NamedTerms",
    "remote.Outcome": "remote.sample.outcome.Outcome",
    "remote.Ratio": "remote.fit.estimates.Ratio",
    "remote.RemoteEffect": "remote.result.effect.RemoteEffect",
    "remote.Repeat": "remote.fit.estimates.Repeat",
    "remote.Representation": "remote.fit.representation.Representation",
    "remote.Roles": "remote.sample.arguments.Roles",
    "remote.Stability": "remote.result.effect.Stability",
    "remote.Study": "remote.sample.study.Study",
    "remote.Term": "remote.fit.terms.Term",
    "surrogate.Layout": "surrogate.sample.Layout",
    "surrogate.LearnedHistory": "surrogate.fit.history.LearnedHistory",
    "surrogate.LinearHistory": "surrogate.equations.LinearHistory",
    "surrogate.LongTerm": "surrogate.equations.LongTerm",
    "surrogate.LongTermEffect": "surrogate.result.effect.LongTermEffect",
    "surrogate.Support": "surrogate.checks.Support",
    "surrogate.SurrogateIndex": "surrogate.result.index.SurrogateIndex",
}


def _in_full(path: str) -> str:
    return path if path.startswith("sklearn.") else f"surrokit.{path}"


# Fields that their class knows by another name.
_RENAMED = {
    "experiments.Bridge": {"_system": "_scatter"},
    "experiments.EffectCovariance": {"_system": "_scatter"},
    "experiments.Experiments": {"notes": "_notes"},
    "experiments.ProxyMetric": {"_system": "_scatter"},
    "remote.Roles": {"design": "estimand"},
}
# Fields that their class does without, and what is written for them.
_UNUSED: dict[str, dict[str, object]] = {
    "remote.Fit": {"faded": False},
    "remote.RemoteEffect": {"_call": None},
}
# The function with which a result is fitted again. A file holds no code, so it is given on loading.
_FITS = {
    "experiments.Bridge": "experiments.bridge.api.fit_bridge",
    "experiments.EffectCovariance": "experiments.covariance.api.effect_covariance",
    "experiments.ProxyMetric": "experiments.proxy.api.fit_proxy",
}


def kind_of(value: object) -> str | None:
    """The value's kind in the schema, or None if it cannot be saved."""
    named = (kind for kind, path in _CLASSES.items() if path.endswith(f".{type(value).__name__}"))
    return next((kind for kind in named if _imported(_CLASSES[kind]) is type(value)), None)


def to_fields(value: object, kind: str, units: bool) -> dict[str, object]:
    """The schema's fields of this object, without its units' rows unless `units`."""
    value = value._to_store(units) if hasattr(value, "_to_store") else value
    settings = value._stored_settings() if hasattr(value, "_stored_settings") else {}
    held, renamed = vars(value) | settings | _UNUSED.get(kind, {}), _RENAMED.get(kind, {})
    present = [name for name in FIELDS[kind] if name in held or not name.endswith("_")]
    return {name: held[renamed.get(name, name)] for name in present}


def from_fields(kind: str, stored: Mapping[str, object]) -> object:
    if strays := stored.keys() - {*FIELDS[kind]}:
        raise KeyError(f"{kind} has no field {min(strays)}")
    renamed, unused = _RENAMED.get(kind, {}), _UNUSED.get(kind, {})
    given = {renamed.get(name, name): part for name, part in stored.items() if name not in unused}
    learned = {name: given.pop(name) for name in stored if name.endswith("_")}
    if kind in _FITS:
        given["_fit"] = _imported(_FITS[kind])
    value = _imported(_CLASSES[kind])(**given)
    vars(value).update({name: part for name, part in learned.items() if part is not None})
    return value


def _imported(path: str) -> Callable[..., object]:
    module, name = _in_full(path).rsplit(".", 1)
    return getattr(importlib.import_module(module), name)
