"""Forwards."""

from surrokit.experiments.proxy_metric import proxy_metric as fit_proxy  # noqa
from surrokit.experiments.proxy_metric import proxy_metric as proxy_metric  # noqa
