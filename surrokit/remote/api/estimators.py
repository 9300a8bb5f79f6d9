"""Forwards."""

from surrokit.remote.estimators import remote_did as remote_did  # noqa
from surrokit.remote.estimators import remote_effect as remote_effect  # noqa
from surrokit.remote.estimators import remote_late as remote_late  # noqa
