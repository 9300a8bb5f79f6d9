"""Forwards."""

from surrokit.images.embedding.hub import Checkpoint as Checkpoint  # noqa
