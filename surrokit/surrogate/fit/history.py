"""Forwards."""

from surrokit.surrogate.history import LearnedHistory as LearnedHistory  # noqa
