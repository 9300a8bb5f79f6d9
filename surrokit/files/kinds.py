"""The kinds of object in a saved file. A kind's name and fields are part of the format: change
one only together with a new format version and a migration."""

import importlib
from typing import Any

_HOMES = {
    "core.confidence_set": ["ConfidenceSet"],
    "core.diagnostic": ["Diagnostic"],
    "core.encoding": ["Encoding", "Variable"],
    "core.estimate": ["Estimate", "Factored"],
    "core.folds": ["Folds"],
    "core.influence": ["Statistic"],
    "core.neural": ["Neural"],
    "dynamic.panel": ["Panel"],
    "dynamic.result": ["DynamicEffects"],
    "dynamic.series": ["SeriesEffects"],
    "dynamic.solve": ["Nuisance"],
    "dynamic.study": ["Study"],
    "experiments.arms": ["Arms"],
    "experiments.backtest": ["Backtest"],
    "experiments.bridges": ["Bridge", "Cells"],
    "experiments.covariance": ["EffectCovariance"],
    "experiments.curves": ["Curve", "Networks", "Powers", "Splines"],
    "experiments.experiments": ["Experiments"],
    "experiments.predictions": ["PredictedEffect"],
    "experiments.proxy": ["ProxyMetric"],
    "experiments.system": ["System"],
    "images.embedding.backbone": ["Backbone"],
    "images.embedding.mosaiks": ["Mosaiks"],
    "remote.designs": ["Named", "Term"],
    "remote.fit": ["Fit", "Ratio", "Repeat"],
    "remote.outcome": ["Outcome"],
    "remote.representation": ["Representation"],
    "remote.result": ["RemoteEffect"],
    "remote.stability": ["Stability"],
    "remote.study": ["Roles", "Study"],
    "surrogate.adjustment": ["LongTerm"],
    "surrogate.history": ["LearnedHistory", "LinearHistory"],
    "surrogate.index": ["SurrogateIndex"],
    "surrogate.layout": ["Layout"],
    "surrogate.overlap": ["Support"],
    "surrogate.result": ["LongTermEffect"],
}
_KINDS = {
    f"{home.split('.')[0]}.{name}": (f"surrokit.{home}", name)
    for home, names in _HOMES.items()
    for name in names
}
_NAMES = {place: kind for kind, place in _KINDS.items()}


def kind_of(value: object) -> str | None:
    return _NAMES.get((type(value).__module__, type(value).__name__))


def class_of(kind: str) -> Any:
    """Only these classes can ever be made from a file."""
    module, name = _KINDS[kind]
    return getattr(importlib.import_module(module), name)
