"""Forwards."""

from surrokit.core.inputs.suspects import keep_real_values as keeping_real_values  # noqa
from surrokit.core.inputs.suspects import real_values as real_values
