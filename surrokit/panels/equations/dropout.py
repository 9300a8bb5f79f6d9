"""Forwards."""

from surrokit.panels.equations import Staying as Staying  # noqa
