"""Forwards."""

from surrokit.experiments.backtest import Backtest as Backtest  # noqa
from surrokit.experiments.backtest import Decisions as Decisions  # noqa
from surrokit.experiments.proxy_metric import ProxyMetric as ProxyMetric  # noqa
from surrokit.experiments.proxy_metric import assumes_noise as assumes_noise  # noqa
