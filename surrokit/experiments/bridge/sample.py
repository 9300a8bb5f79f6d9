"""Forwards."""

from surrokit.experiments.cells import Cells as Cells  # noqa
