"""A torchvision classifier as a frozen embedder."""

from collections.abc import Callable, Mapping, Sequence
from enum import Enum
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from surrokit.core.runtime.errors import DataError, listing, number_within, whole_number
from surrokit.core.runtime.extras import require
from surrokit.core.runtime.notes import warn
from surrokit.core.runtime.progress import GPU_LOCK
from surrokit.core.types import FilePath, Floats
from surrokit.images.embedding.cache import digest
from surrokit.images.embedding.embedder import Embedder, Prepared
from surrokit.images.sources.collection import Images, ImagesLike
from surrokit.images.sources.names import colour_bands, common_name

if TYPE_CHECKING:
    from torch import Tensor, nn

# A published name, the path of a saved `state_dict`, or the `state_dict` itself.
Weights = FilePath | Enum | Mapping[str, ArrayLike]


class Backbone(Embedder):
    """Embeds images by what a torchvision classifier feeds to its last layer.

    Images are resized, cropped and normalised as the weights were published. Missing pixels are
    shown as the mean colour.

    Parameters
    ----------
    model : str
        torchvision's name for the classifier.
    weights : str or path
        torchvision's name for them (downloaded on first use), or the path of a saved `state_dict`.
    bands : list of str or int, optional
        The names, or the positions from 0, of red, green and blue (or of one band, shown as grey).
        Bands that are named so are found without it.
    scale : float, optional
        The pixel value of white. It is 255 for 8-bit images and 1 for values from 0 to 1 unless you
        say otherwise, and is required for others.
    size : int, optional
        Resize to this many pixels instead, which is far quicker for small chips. ViT and MaxViT
        take only the size that they were trained on.
    preprocessing : str, optional
        For a local file, the published weights whose preprocessing it takes. By default the model's
        default ones.
    cache : str or path, optional
        A folder that keeps embeddings between runs.
    device : str, optional
        A torch device; by default a GPU where there is one.

    Returns
    -------
    Backbone
        A scikit-learn transformer. Its `transform` gives a row of features for each image.

    References
    ----------
    docs/images.md, under "Embedders" and "Networks".

    Examples
    --------
    >>> import surrokit as sk
    >>> backbone = sk.images.Backbone("resnet18", size=64)
    >>> backbone
    Backbone(size=64)
    >>> images = sk.datasets.farmland(4, 0).rsv
    >>> backbone.transform(images).shape  # doctest: +SKIP
    (4, 512)
    """

    def __init__(
        self,
        model: str = "resnet18",
        weights: Weights = "DEFAULT",
        *,
        bands: Sequence[int | str] | None = None,
        scale: float | None = None,
        size: int | None = None,
        preprocessing: str | None = None,
        cache: FilePath | None = None,
        device: str | None = None,
    ) -> None:
        self.model = model
        self.weights = weights
        self.bands = bands
        self.scale = scale
        self.size = size
        self.preprocessing = preprocessing
        self.cache = cache
        self.device = device

    def fit(self, images: "ImagesLike | None" = None, y: ArrayLike | None = None) -> Self:
        """There is nothing to learn."""
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return True

    def _as_trunk(self, images: Images) -> tuple[Images, Any, partial[Any]]:
        """The images as the network is to see them, the network, and the function from one image to
        its input. `sk.Neural` fine-tunes it."""
        require("torchvision", "images")
        from surrokit.images.embedding.weights import load, preparation

        bands = self._bands(images._format.bands, images._format.names)
        if self.scale is not None:
            white = number_within("scale", self.scale, 1e-9, 1e12)
            images = images._seen_as(None, white)
        else:
            white = 255.0 if images._format.stored_in_a_byte else 1.0
            images = images._changed(_as_stored=white == 255 and images._format.rescaled)
        network, published = load(self.model, self.weights, self.preprocessing)
        size = None if self.size is None else whole_number("size", self.size, 16)
        transform = preparation(self.model, network, published, size)
        return images, network, partial(_input, transform, bands, white, self.scale is None)

    def _stored_settings(self) -> dict[str, Any]:
        """With the weights themselves, so that it needs neither their file nor a download."""
        require("torchvision", "images")
        from surrokit.images.embedding.weights import load

        network, published = load(self.model, self.weights, self.preprocessing)
        weights = {key: tensor.numpy() for key, tensor in network.state_dict().items()}
        return super()._stored_settings() | {"weights": weights, "preprocessing": published.name}

    def _bands(self, count: int, names: Sequence[str] | None) -> list[int]:
        if self.bands is None and (colours := colour_bands(names)):
            return colours
        if self.bands is None and count not in (1, 3):
            raise DataError(
                f"The images have {count} bands, and {self.model} takes three. Choose red, green "
                "and blue with bands=, counting from 0: (3, 2, 1) for Sentinel-2."
            )
        bands: list[Any] = (
            list(range(count)) if self.bands is None else np.ravel(self.bands).tolist()
        )
        if all(isinstance(band, str) for band in bands):
            known = [common_name(name) for name in names or ()]
            if not {*map(common_name, bands)} <= {*known}:
                raise DataError(
                    f"bands={self.bands!r} are not all among the images' bands, which "
                    + (f"are {listing(names, 20)}." if names else "have no names: give positions.")
                )
            bands = [known.index(common_name(band)) for band in bands]
        if len(bands) not in (1, 3) or not all(b in range(count) for b in bands):
            raise DataError(
                f"bands must be one or three positions from 0 to {count - 1}; got {self.bands!r}."
            )
        return [int(band) for band in bands] * (3 // len(bands))

    def _prepare(self, images: Images) -> Prepared:
        images, network, prepare = self._as_trunk(images)
        from surrokit.core.learning.device import choose_device

        def settings() -> str:
            with GPU_LOCK:
                weights = [tensor.cpu().numpy() for tensor in network.state_dict().values()]
            return digest("backbone", self.model, prepare.args, *weights)

        device = choose_device(self.device)
        with GPU_LOCK:
            embed = partial(_embed, network.to(device), prepare)
        return Prepared(images, embed, settings, device.type != "cpu")


def _input(transform: Any, bands: list[int], white: float, assumed: bool, image: Floats) -> Any:
    """The prepared tensor, all NaN for an image with no data."""
    import torch

    pixels = image[:, :, bands] / np.float32(white)
    missing = np.isnan(pixels).any(axis=2)
    if missing.any() and not missing.all():
        warn(
            "missing-pixels",
            "Some images have missing pixels. The backbone sees them as its mean colour.",
        )
        pixels[missing] = transform.mean
    if assumed and (pixels > 1.5).any():
        raise DataError(
            f"The images hold values up to {np.nanmax(pixels):g} and are not 8-bit, so it is "
            "unclear which value is white. Give it as scale=, such as 3000 for Sentinel-2's counts."
        )
    return transform(torch.from_numpy(pixels.clip(0, 1)).permute(2, 0, 1))


def _embed(
    network: "nn.Module", prepare: "Callable[[Floats], Tensor]", images: Sequence[Floats]
) -> Floats:
    import torch

    batch = torch.stack([prepare(image) for image in images])
    empty = batch.isnan().flatten(1).any(dim=1).numpy()
    with torch.no_grad():
        features = network(batch.nan_to_num().to(next(network.parameters()).device)).cpu().numpy()
    features[empty] = np.nan
    return features
