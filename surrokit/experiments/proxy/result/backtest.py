"""Forwards."""

from surrokit.experiments.backtest import Backtest as Backtest  # noqa
