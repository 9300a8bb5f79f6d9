"""Forwards."""

from surrokit.panels.model import PanelModel as PanelModel  # noqa
