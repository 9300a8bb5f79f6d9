"""Forwards."""

from surrokit.core.learning.learners import Target as Target  # noqa
