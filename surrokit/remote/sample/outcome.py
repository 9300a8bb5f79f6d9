"""Forwards."""

from surrokit.remote.outcome import Outcome as Outcome  # noqa
