"""Forwards."""

from surrokit.dynamic.series import SeriesEffects as SeriesEffects  # noqa
