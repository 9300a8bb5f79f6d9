"""How today's classes map to the schema. A class that moves or renames a field is mended here."""

import importlib
from collections.abc import Callable, Mapping

from surrokit.storage.schema import FIELDS

# Only these classes can ever be made from a file.
_CLASSES = {
    "core.Allowance": "core.inference.record.Allowance",
    "core.ConfidenceSet": "core.inference.robust.ConfidenceSet",
    "core.Diagnostic": "core.inference.assumptions.Diagnostic",
    "core.Encoding": "core.inputs.encoding.Encoding",
    "core.Estimate": "core.inference.estimate.Estimate",
    "core.Factored": "core.inference.record.Factored",
    "core.Folds": "core.learning.folds.Folds",
    "core.Inference": "core.inference.record.Inference",
    "core.Neural": "core.learning.learners.Neural",
    "core.RobustSet": "core.inference.robust.RobustSet",
    "core.Sensitivity": "core.inference.assumptions.Sensitivity",
    "core.Statistic": "core.inference.influence.Statistic",
    "core.Variable": "core.inputs.encoding.Variable",
    "dynamic.DynamicEffects": "dynamic.result.DynamicEffects",
    "dynamic.Nuisance": "panels.nuisance.Nuisance",
    "dynamic.Panel": "panels.panel.Panel",
    "dynamic.SeriesEffects": "dynamic.series.SeriesEffects",
    "dynamic.Staying": "panels.equations.Staying",
    "dynamic.Study": "panels.model.PanelModel",
    "experiments.Arms": "experiments.arms.Arms",
    "experiments.Backtest": "experiments.backtest.Backtest",
    "experiments.Bridge": "experiments.bridge.Bridge",
    "experiments.Cells": "experiments.cells.Cells",
    "experiments.Curve": "experiments.curves.Curve",
    "experiments.Decisions": "experiments.backtest.Decisions",
    "experiments.EffectCovariance": "experiments.covariance.EffectCovariance",
    "experiments.Experiments": "experiments.summaries.Experiments",
    "experiments.Networks": "experiments.curves.Networks",
    "experiments.Powers": "experiments.curves.Powers",
    "experiments.PredictedEffect": "experiments.prediction.PredictedEffect",
    "experiments.ProxyMetric": "experiments.proxy.ProxyMetric",
    "experiments.Splines": "experiments.curves.Splines",
    "experiments.System": "experiments.scatter.NamedScatter",
    "experiments.WeightedSystem": "experiments.scatter.NamedWeightedScatter",
    "images.Backbone": "images.embedding.backbone.Backbone",
    "images.Checkpoint": "images.embedding.hub.Checkpoint",
    "images.Mosaiks": "images.embedding.mosaiks.Mosaiks",
    "images.Union": "sklearn.pipeline.FeatureUnion",
    "remote.Blocks": "remote.designs.Blocks",
    "remote.Fit": "remote.estimation.Fit",
    "remote.Named": "remote.designs.NamedTerms",
    "remote.Outcome": "remote.outcome.Outcome",
    "remote.Ratio": "remote.estimation.Ratio",
    "remote.RemoteEffect": "remote.result.RemoteEffect",
    "remote.RemoteEstimate": "remote.any_design.RemoteEstimate",
    "remote.Repeat": "remote.representation.Repeat",
    "remote.Representation": "remote.representation.Representation",
    "remote.Roles": "remote.study.Roles",
    "remote.Stability": "remote.diagnostics.Stability",
    "remote.Study": "remote.study.Study",
    "remote.Term": "remote.designs.Term",
    "surrogate.Layout": "surrogate.layout.Layout",
    "surrogate.LearnedHistory": "surrogate.history.LearnedHistory",
    "surrogate.LinearHistory": "surrogate.equations.LinearHistory",
    "surrogate.LongTerm": "surrogate.equations.LongTerm",
    "surrogate.LongTermEffect": "surrogate.effect.LongTermEffect",
    "surrogate.Support": "surrogate.history.Support",
    "surrogate.SurrogateIndex": "surrogate.index.SurrogateIndex",
}


# Fields that their class knows by another name.
_RENAMED = {
    "experiments.Bridge": {"_system": "_scatter"},
    "experiments.EffectCovariance": {"_system": "_scatter"},
    "experiments.Experiments": {"notes": "_notes"},
    "experiments.ProxyMetric": {"_system": "_scatter"},
    "remote.Roles": {"design": "estimand"},
}


def kind_of(value: object) -> str | None:
    """The value's kind in the schema, or None if it cannot be saved."""
    named = (kind for kind, path in _CLASSES.items() if path.endswith(f".{type(value).__name__}"))
    return next((kind for kind in named if _import_class(_CLASSES[kind]) is type(value)), None)


def to_fields(value: object, kind: str, units: bool) -> dict[str, object]:
    """The schema's fields of this object, without its units' rows unless `units`."""
    value = value._to_store(units) if hasattr(value, "_to_store") else value
    settings = value._stored_settings() if hasattr(value, "_stored_settings") else {}
    held, renamed = vars(value) | settings, _RENAMED.get(kind, {})
    present = [name for name in FIELDS[kind] if name in held or not name.endswith("_")]
    return {name: held[renamed.get(name, name)] for name in present}


def from_fields(kind: str, stored: Mapping[str, object]) -> object:
    if strays := stored.keys() - {*FIELDS[kind]}:
        raise KeyError(f"{kind} has no field {min(strays)}")
    given = {_RENAMED.get(kind, {}).get(name, name): part for name, part in stored.items()}
    learned = {name: given.pop(name) for name in stored if name.endswith("_")}
    value = _import_class(_CLASSES[kind])(**given)
    vars(value).update({name: part for name, part in learned.items() if part is not None})
    return value


def _import_class(path: str) -> Callable[..., object]:
    module, name = (path if path.startswith("sklearn.") else f"surrokit.{path}").rsplit(".", 1)
    return getattr(importlib.import_module(module), name)
