"""Forwards."""

from surrokit.remote.study import Roles as Roles  # noqa
