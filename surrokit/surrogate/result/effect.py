"""Forwards."""

from surrokit.surrogate.effect import LongTermEffect as LongTermEffect  # noqa
