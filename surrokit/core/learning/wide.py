"""Forwards."""

from surrokit.core.learning.linear import principal_axes as principal_axes  # noqa
