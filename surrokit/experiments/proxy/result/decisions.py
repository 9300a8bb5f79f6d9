"""Forwards."""

from surrokit.experiments.backtest import Decisions as Decisions  # noqa
