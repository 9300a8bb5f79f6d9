"""Forwards."""

from surrokit.core.inference.robust import ConfidenceSet, values_in  # noqa
