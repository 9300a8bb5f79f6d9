"""Forwards."""

from surrokit.experiments.bridge_function import bridge as bridge  # noqa
from surrokit.experiments.bridge_function import fit_bridge as fit_bridge  # noqa
