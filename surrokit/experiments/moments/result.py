"""Forwards."""

from surrokit.experiments.prediction import PredictedEffect as PredictedEffect
from surrokit.experiments.weights import SurrogateWeights as SurrogateWeights
from surrokit.experiments.weights import by_method as by_method
