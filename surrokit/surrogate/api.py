"""Forwards."""

from surrokit.surrogate.index import surrogate_index as surrogate_index  # noqa
