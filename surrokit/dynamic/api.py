"""Forwards."""

from surrokit.dynamic.effects import dynamic_effects as dynamic_effects  # noqa
from surrokit.dynamic.series import series_effects as series_effects  # noqa
