"""Forwards."""

from surrokit.experiments.arms import Arms as Arms  # noqa
