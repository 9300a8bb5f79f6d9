"""Forwards."""

from surrokit.panels.nuisance import Nuisance as Nuisance  # noqa
