"""Forwards."""

from surrokit.panels.timeline import read_timeline as read_timeline  # noqa
