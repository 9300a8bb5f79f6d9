"""Forwards."""

from surrokit.remote.designs import near_opposite_arm as near_opposite_arm  # noqa
