"""Forwards."""

from surrokit.experiments.experiments import Experiments as Experiments  # noqa
from surrokit.experiments.experiments import moment_name as moment_name  # noqa
