"""Forwards."""

from surrokit.experiments.scatter import NamedScatter as NamedScatter  # noqa
from surrokit.experiments.scatter import NamedWeightedScatter as NamedWeightedScatter  # noqa
