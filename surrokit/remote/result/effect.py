"""Forwards."""

from surrokit.remote.diagnostics import Stability as Stability  # noqa
from surrokit.remote.results import RemoteEffect as RemoteEffect  # noqa
from surrokit.remote.results import ground_of as ground_of  # noqa
from surrokit.remote.results import has_units as has_units  # noqa
from surrokit.remote.results import measured_of as measured_of  # noqa
from surrokit.remote.results import roles_of as roles_of  # noqa
