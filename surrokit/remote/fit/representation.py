"""Forwards."""

from surrokit.remote.representation import Representation as Representation  # noqa
