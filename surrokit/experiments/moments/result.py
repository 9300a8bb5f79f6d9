"""Forwards."""

from surrokit.experiments.prediction import PredictedEffect as PredictedEffect  # noqa
from surrokit.experiments.weights import SurrogateWeights as SurrogateWeights  # noqa
from surrokit.experiments.weights import by_method as by_method  # noqa
