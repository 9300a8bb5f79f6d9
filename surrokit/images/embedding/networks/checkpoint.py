"""A model's published files, as data."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """The text of config.json and of preprocessor_config.json (timm has none), and the weights
    under their published names, which outlast a library's renaming of its layers."""

    config: str = field(repr=False)
    preprocessor: str | None = field(repr=False)
    state: dict[str, np.ndarray] = field(repr=False)
