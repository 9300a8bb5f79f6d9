"""Forwards."""

from surrokit.panels.panel import Panel as Panel  # noqa
