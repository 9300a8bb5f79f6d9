"""Forwards."""

from surrokit.remote.planning import plan as plan  # noqa
