"""Forwards."""

from surrokit.core.inputs.reading import read_table as read_table
