"""Forwards."""

from surrokit.surrogate.layout import Layout as Layout  # noqa
