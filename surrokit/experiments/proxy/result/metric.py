"""Forwards."""

from surrokit.experiments.proxy_metric import ProxyMetric as ProxyMetric  # noqa
