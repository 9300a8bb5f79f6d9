"""Forwards."""

from surrokit.core.runtime.cautions import monitor, on_step  # noqa
