"""Forwards."""

from surrokit.remote.designs import Blocks as Blocks  # noqa
