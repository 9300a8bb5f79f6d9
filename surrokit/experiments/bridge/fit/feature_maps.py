"""Forwards."""

from surrokit.experiments.curves import Curve as Curve  # noqa
from surrokit.experiments.curves import Networks as Networks  # noqa
from surrokit.experiments.curves import Powers as Powers  # noqa
from surrokit.experiments.curves import Splines as Splines  # noqa
