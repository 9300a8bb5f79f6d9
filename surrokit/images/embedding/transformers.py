"""Forwards."""

from surrokit.images.embedding.embedder import embed_with as embed_with  # noqa
