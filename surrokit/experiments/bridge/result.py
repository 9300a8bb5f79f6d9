"""Forwards."""

from surrokit.experiments.bridge_function import Bridge as Bridge  # noqa
