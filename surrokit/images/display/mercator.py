"""Forwards."""

from surrokit.images.display import Frame as Frame
