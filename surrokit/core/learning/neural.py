"""Forwards."""

from surrokit.core.learning.learners import Neural as Neural  # noqa
