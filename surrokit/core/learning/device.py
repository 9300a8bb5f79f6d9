"""Forwards."""

from surrokit.core.learning.network import choose_device as choose_device  # noqa
from surrokit.core.learning.network import torch_seed as seeded_weights  # noqa
