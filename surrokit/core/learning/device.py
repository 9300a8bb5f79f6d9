"""Forwards."""

from surrokit.core.learning.network import choose_device as choose_device  # noqa
