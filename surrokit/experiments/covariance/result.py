"""Forwards."""

from surrokit.experiments.effect_covariance import EffectCovariance as EffectCovariance  # noqa
from surrokit.experiments.effect_covariance import pair_effects as pair_effects  # noqa
from surrokit.experiments.effect_covariance import pair_line as pair_line  # noqa
from surrokit.experiments.effect_covariance import pair_noise as pair_noise  # noqa
from surrokit.experiments.effect_covariance import true_variances as true_variances  # noqa
