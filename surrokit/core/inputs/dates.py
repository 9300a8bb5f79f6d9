"""Forwards."""

from surrokit.core.inputs.times import as_dates as as_dates  # noqa
from surrokit.core.inputs.times import is_uneven as is_uneven
from surrokit.core.inputs.times import period_name as period_name
