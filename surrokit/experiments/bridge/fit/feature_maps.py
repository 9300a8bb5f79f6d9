"""Forwards."""

from surrokit.experiments.curves import Curve as Curve
from surrokit.experiments.curves import Networks as Networks
from surrokit.experiments.curves import Powers as Powers
from surrokit.experiments.curves import Splines as Splines
