"""Forwards."""

from surrokit.experiments.backtest import Backtest as Backtest
from surrokit.experiments.backtest import Decisions as Decisions
from surrokit.experiments.proxy_metric import ProxyMetric as ProxyMetric
from surrokit.experiments.proxy_metric import assumes_noise as assumes_noise
