"""The settings of the neural learner. Torch is loaded only when it is fitted."""

from dataclasses import dataclass
from typing import Any

from surrokit.core.runtime.errors import DataError, number_within, whole_number


@dataclass(frozen=True)
class Neural:
    """One network with a shared trunk and a head for each prediction.

    `trunk` is "dense" (on features or embeddings; what `learner="neural"` means), "convolutional"
    (a small network on the pixels), or an `sk.images.Backbone` to fine-tune on the pixels.
    Training stops after `epochs`, or once no head has improved on held-out clusters for
    `patience` of them. `learning_rate` defaults to 0.003, or 0.0003 for a backbone. `device` is a
    torch device; by default a GPU where there is one.
    """

    trunk: Any = "dense"
    epochs: int = 60
    patience: int = 6
    batch_size: int = 64
    learning_rate: float | None = None
    device: str | None = None

    def __post_init__(self) -> None:
        if self.trunk not in ("dense", "convolutional") and not hasattr(self.trunk, "_as_trunk"):
            raise DataError(
                "trunk must be 'dense', 'convolutional' or an sk.images.Backbone; "
                f"got {self.trunk!r}."
            )
        for name in ("epochs", "patience", "batch_size"):
            whole_number(name, getattr(self, name), 1)
        if self.learning_rate is not None:
            number_within("learning_rate", self.learning_rate, 1e-9, 1)

    @property
    def on_pixels(self) -> bool:
        return self.trunk != "dense"
