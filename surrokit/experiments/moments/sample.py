"""Forwards."""

from surrokit.experiments.scatter import NamedScatter as NamedScatter
from surrokit.experiments.scatter import NamedWeightedScatter as NamedWeightedScatter
