"""A pretrained network as a frozen embedder."""

from collections.abc import Callable, Mapping, Sequence
from enum import Enum
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from surrokit.core.runtime.errors import DataError, counted, listing, number_within, whole_number
from surrokit.core.runtime.extras import require
from surrokit.core.runtime.notes import warn
from surrokit.core.runtime.progress import GPU_LOCK
from surrokit.core.types import FilePath, Floats
from surrokit.images.embedding.cache import digest
from surrokit.images.embedding.embedder import Embedder, Prepared
from surrokit.images.embedding.networks.checkpoint import Checkpoint
from surrokit.images.sources.collection import Images, ImagesLike
from surrokit.images.sources.names import colour_bands, common_name

if TYPE_CHECKING:
    import torch
    from torch import Tensor, nn

    from surrokit.images.embedding.networks.loading import Network

# A published name, the path of a saved `state_dict` or of a model's folder, the `state_dict`
# itself, or what a saved file holds of a model from Hugging Face.
Weights = FilePath | Enum | Mapping[str, ArrayLike] | Checkpoint

# Small inputs go in larger batches, which spread each layer's fixed cost in no more memory.
_BATCH_PIXELS, _BATCH_IMAGES = 16 * 224**2, (16, 64)


class Backbone(Embedder):
    """Embeds images by the last features of a pretrained network.

    Images are resized, cropped and normalised as the weights were published. Missing pixels are
    shown as the mean colour.

    Parameters
    ----------
    model : str or torch.nn.Module
        torchvision's name for a classifier, such as "resnet18"; a name on Hugging Face, such as
        "timm/resnet18.a1_in1k" or "facebook/dinov2-small"; or any module that takes a batch of
        shape (images, bands, height, width) and gives a vector for each image.
    weights : str or path
        By default the published ones, downloaded on first use, or a module's own. Otherwise
        torchvision's name for them, the path of a saved `state_dict`, or for a name on Hugging
        Face the folder that holds the model's files.
    bands : list of str or int, optional
        The names, or the positions from 0, of the bands that the network takes, in its order. For
        most these are red, green and blue (or one band, shown as grey), and bands that are named
        so are found without it. A module of your own gets all the bands unless you choose.
    scale : float, optional
        The pixel value of white, by which values are divided. It is 255 for 8-bit images and 1 for
        values from 0 to 1 unless you say otherwise, and is required for others.
    size : int, optional
        Resize to this many pixels instead, which is far quicker for small chips. torchvision's ViT
        and MaxViT take only the size that they were trained on. Without it, a module gets the
        images in their own size.
    preprocessing : str or dict, optional
        For a local file of torchvision's weights, the published weights whose preprocessing it
        takes; by default the model's default ones. For other models, {"mean": ..., "std": ...}:
        what each band is normalised with, after it is divided by `scale`. A module has none by
        default, except a timm model of three bands, which carries its own.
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
        model: "str | nn.Module" = "resnet18",
        weights: Weights = "DEFAULT",
        *,
        bands: Sequence[int | str] | None = None,
        scale: float | None = None,
        size: int | None = None,
        preprocessing: str | Mapping[str, ArrayLike] | None = None,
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
        """Do nothing, since the network is already trained. It is there for scikit-learn.

        Parameters
        ----------
        images : list, array or Images, optional
            Not used.
        y : array, optional
            Not used.

        Returns
        -------
        Backbone
            This embedder.
        """
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return True

    def _as_trunk(self, images: Images) -> "tuple[Images, nn.Module, Callable[[Floats], Tensor]]":
        """The images as the network is to see them, the network, and the function from one image to
        its input. `sk.Neural` fine-tunes it."""
        images, network, white = self._load(images)
        return images, network.module, self._input_of(network, white)

    def _load(self, images: Images) -> "tuple[Images, Network, float]":
        """The images as the network is to see them, the network, and the value of white."""
        require("torchvision", "images")
        from surrokit.images.embedding.networks.loading import load

        white = 255.0 if images._format.stored_in_a_byte else 1.0
        if self.scale is not None:
            white = number_within("scale", self.scale, 1e-9, 1e12)
        size = None if self.size is None else whole_number("size", self.size, 16)
        shape = images._first[0].values.shape[:2]
        bands = partial(self._bands, images._format.bands, images._format.names)
        network = load(self.model, self.weights, self.preprocessing, size, shape, bands)
        if self.scale is not None:
            # Means above 1 are in the units of counts, and then tell the values that it expects.
            images = images._seen_as(None, white * max(1, *network.mean))
        else:
            images = images._changed(_as_stored=white == 255 and images._format.rescaled)
        return images, network, white

    def _input_of(self, network: "Network", white: float) -> "Callable[[Floats], Tensor]":
        mean, assumed = np.array(network.mean, np.float32), self.scale is None
        return partial(
            _input, network.transform, network.bands, mean, network.in_colour, white, assumed
        )

    def _stored_settings(self) -> dict[str, Any]:
        """With the weights themselves, so that it needs neither their file nor a download."""
        require("torchvision", "images")
        from surrokit.images.embedding.networks.loading import stored

        return super()._stored_settings() | stored(self.model, self.weights, self.preprocessing)

    def _bands(self, count: int, names: Sequence[str] | None, takes: int | None) -> list[int]:
        """The positions of the bands for a network that `takes` so many, or any number."""
        model = self.model if isinstance(self.model, str) else "the module"
        if self.bands is None and takes == 3 and (colours := colour_bands(names)):
            return colours
        if self.bands is None and takes == 3 and count not in (1, 3):
            raise DataError(
                f"The images have {count} bands, and {model} takes three. Choose red, green "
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
        within_range = bool(bands) and all(band in range(count) for band in bands)
        if takes == 3 and (len(bands) not in (1, 3) or not within_range):
            raise DataError(
                f"bands must be one or three positions from 0 to {count - 1}; got {self.bands!r}."
            )
        if not within_range:
            raise DataError(f"bands must be positions from 0 to {count - 1}; got {self.bands!r}.")
        if takes not in (None, 3, len(bands)):
            raise DataError(
                f"{model} takes {counted(takes or 0, 'band')}, and was given {len(bands)}. Choose "
                "them with bands=, in the order that it was trained on."
            )
        return [int(band) for band in bands] * (3 // len(bands) if takes == 3 else 1)

    def _prepare(self, images: Images) -> Prepared:
        images, network, white = self._load(images)
        from surrokit.core.learning.network import choose_device
        from surrokit.images.embedding.networks.layout import put_channels_last

        key = ""
        if self.cache is not None:  # while the network is still on the processor
            name, parts = network.identity()
            preparation = network.transform, network.bands, white, self.scale is None
            key = digest("backbone", name, preparation, *parts)
        device, prepare = choose_device(self.device), self._input_of(network, white)
        with GPU_LOCK:
            module = network.module.to(device)
        example = prepare(np.zeros(images._first[0].values.shape))
        if device.type == "cpu":
            put_channels_last(module, example)
        embed = partial(_embed, module, prepare, device)
        batch = int(np.clip(_BATCH_PIXELS // example[0].numel(), *_BATCH_IMAGES))
        return Prepared(images, embed, lambda: key, device.type != "cpu", batch)


def _input(
    transform: "Callable[[Tensor], Tensor]",
    bands: list[int],
    mean: Floats,
    in_colour: bool,
    white: float,
    assumed: bool,
    image: Floats,
) -> "Tensor":
    """The prepared tensor, all NaN for an image with no data. A colour needs all its three bands
    and is no brighter than white, whereas other bands each stand alone and have no bounds."""
    import torch

    pixels = image[:, :, bands] / np.float32(white)
    missing = np.isnan(pixels)
    if missing.any():
        missing = missing.any(axis=2, keepdims=True) if in_colour else missing
        if not missing.all():
            warn(
                "missing-pixels",
                "Some images have missing pixels. The backbone fills them with the mean colour of "
                "its training images. A composite over more dates would have fewer.",
            )
            pixels = np.where(missing, mean, pixels)
    if assumed and (pixels > 1.5).any():
        raise DataError(
            f"The images hold values up to {np.nanmax(pixels):g} and are not 8-bit, so it is "
            "unclear which value is white. Give it as scale=, such as 3000 for Sentinel-2's counts."
        )
    pixels = pixels.clip(0, 1) if in_colour else pixels
    return transform(torch.from_numpy(pixels).permute(2, 0, 1)).float()


def _embed(
    network: "nn.Module",
    prepare: "Callable[[Floats], Tensor]",
    device: "torch.device",
    images: Sequence[Floats],
) -> Floats:
    import torch

    batch = torch.stack([prepare(image) for image in images])
    empty = batch.sum(dim=(1, 2, 3)).isnan().numpy()
    with torch.inference_mode():
        features = network((batch.nan_to_num() if empty.any() else batch).to(device)).cpu().numpy()
    features[empty] = np.nan
    return features
