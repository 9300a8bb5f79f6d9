"""Forwards."""

from surrokit.experiments.effect_covariance import effect_covariance as effect_covariance  # noqa
