"""Forwards."""

from surrokit.remote.study import Study as Study  # noqa
