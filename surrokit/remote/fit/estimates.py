"""Forwards."""

from surrokit.remote.estimation import Fit as Fit  # noqa
from surrokit.remote.estimation import Ratio as Ratio  # noqa
from surrokit.remote.representation import Repeat as Repeat  # noqa
