"""Forwards."""

from surrokit.surrogate.history import Support as Support  # noqa
