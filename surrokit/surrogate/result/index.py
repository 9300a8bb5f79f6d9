"""Forwards."""

from surrokit.surrogate.index import SurrogateIndex as SurrogateIndex  # noqa
