"""Forwards."""

from surrokit.remote.designs import NamedTerms as NamedTerms  # noqa
from surrokit.remote.designs import Term as Term  # noqa
