"""Forwards."""

from surrokit.charts.rendering import json_values as json_values  # noqa
