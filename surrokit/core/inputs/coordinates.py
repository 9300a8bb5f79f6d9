"""Forwards."""

from surrokit.core.inputs.table import coordinates as coordinates  # noqa
from surrokit.core.inputs.table import find_coordinates as located  # noqa
