"""Forwards."""

from surrokit.experiments import networks as networks  # noqa
