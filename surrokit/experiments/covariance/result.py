"""Forwards."""

from surrokit.experiments.effect_covariance import EffectCovariance as EffectCovariance
from surrokit.experiments.effect_covariance import pair_effects as pair_effects
from surrokit.experiments.effect_covariance import pair_line as pair_line
from surrokit.experiments.effect_covariance import pair_noise as pair_noise
from surrokit.experiments.effect_covariance import true_variances as true_variances
