"""A pretrained network as a frozen embedder."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from enum import Enum
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from surrokit.core.runtime.errors import DataError, listing, number_within, tally, whole_number
from surrokit.core.runtime.extras import require
from surrokit.core.runtime.limits import check_limit
from surrokit.core.runtime.progress import MOST_THREADS
from surrokit.core.types import FilePath
from surrokit.images.embedding.embedder import OTHER_SCALE, Embedder, Job, digest
from surrokit.images.embedding.hub import Checkpoint
from surrokit.images.sources.collection import Images, ImagesLike
from surrokit.images.sources.names import colour_bands, common_name

if TYPE_CHECKING:
    from torch import nn

    from surrokit.images.embedding.network import Network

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
        values from 0 to 1 unless you say otherwise, and is required for others. For files that
        declare a scale, it is in physical units, such as 0.3 for reflectance.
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

    @contextmanager
    def _start(self, images: Images) -> Iterator[Job]:
        network = self._load_network(images)
        import torch

        key = "" if self.cache is None else digest("backbone", *network.fingerprint())
        device, threads = network.move_to(self.device), torch.get_num_threads()
        batch = int(np.clip(_BATCH_PIXELS // np.prod(network.preprocessing.crop), *_BATCH_IMAGES))
        on_gpu, workers = device.type != "cpu", min(threads, MOST_THREADS)
        workers = 1 if on_gpu or -(-len(images) // batch) < 2 * workers else workers
        embed = partial(network.embed, device, threads // workers)
        try:
            yield Job(embed, key, batch, workers, on_gpu)
        finally:
            torch.set_num_threads(threads)

    def _load_network(self, images: Images) -> "Network":
        """The network, set up for these images. `sk.Neural` fine-tunes it."""
        model = self._check_model()
        from surrokit.images.embedding import network, pretrained

        white = None if self.scale is None else number_within("scale", self.scale, 1e-9, 1e12)
        white = white or (255.0 if images._format.eight_bit else None)
        if (size := self.size) is not None:
            size = whole_number("size", size, 16)
            check_limit("values in an image", 3 * size**2, 400 * size**2, "Give a smaller size.")
        if isinstance(model, str):
            load = pretrained.from_hub if "/" in model else pretrained.from_torchvision
            module, steps = load(model, self.weights, self.preprocessing, size)
            bands = self._choose_bands(images, len(steps.mean))
            return network.Network(model, module, steps, bands, len(bands) == 3, white)
        own = network.Vectors(network.copy_module(model, self.weights))
        colours = network.timm_colours(own[0])
        bands = self._choose_bands(images, 3 if colours else None)
        usual = colours or {"mean": 0, "std": 1}
        moments = usual if self.preprocessing is None else self.preprocessing
        shape = images._first[0].values.shape[:2]
        steps = network.make_preprocessing(moments, len(bands), size, None, shape, "bilinear")
        return network.Network("The module", own, steps, bands, bool(colours), white)

    def _check_model(self) -> "str | nn.Module":
        require("torchvision", "images")
        from torch import nn

        if self.model is None:
            raise DataError(
                "This Backbone has no model. If it was saved with a torch module, the file holds "
                "the weights but no code: build the module, and give it with "
                "set_params(model=module)."
            )
        if not isinstance(self.model, str | nn.Module):
            raise DataError(
                "model must be a name, such as 'resnet18' or 'timm/resnet18.a1_in1k', or a torch "
                f"module; got {self.model!r}."
            )
        return self.model

    def _expected_size(self, size: float) -> str | None:
        said = f"scale={self.scale} is their white. Give it in the same units, such as 0.3"
        return said if self.scale is not None and size < self.scale / OTHER_SCALE else None

    def _stored_settings(self) -> dict[str, Any]:
        """The settings as plain data, with the weights themselves, so that it needs neither their
        file nor a download. A module is code, and stays out."""
        settings = super()._stored_settings()
        if isinstance(self.preprocessing, dict):
            moments = {key: np.asarray(part).tolist() for key, part in self.preprocessing.items()}
            settings["preprocessing"] = moments
        if self.model is None:  # as it was loaded
            return settings
        model = self._check_model()
        from surrokit.images.embedding import network, pretrained

        if not isinstance(model, str):
            module = network.copy_module(model, self.weights)
            return settings | {"model": None, "weights": network.as_arrays(module.state_dict())}
        if "/" in model:
            return settings | {"weights": pretrained.make_checkpoint(model, self.weights)}
        module, published = pretrained.load_classifier(model, self.weights, self.preprocessing)
        state = network.as_arrays(module.state_dict())
        return settings | {"weights": state, "preprocessing": published.name}

    def _choose_bands(self, images: Images, takes: int | None) -> list[int]:
        """The positions of the bands for a network that `takes` so many, or any number."""
        count, names = images._format.bands, images._format.names
        model = self.model if isinstance(self.model, str) else "the module"
        if self.bands is None and takes == 3 and (colours := colour_bands(names)):
            return colours
        if self.bands is None and takes == 3 and count not in (1, 3):
            raise DataError(
                f"The images have {count} bands, and {model} takes three. Choose red, green "
                "and blue with bands=, counting from 0: (3, 2, 1) for Sentinel-2."
            )
        bands = np.ravel(range(count) if self.bands is None else self.bands).tolist()
        if all(isinstance(band, str) for band in bands):
            known = [common_name(name) for name in names or ()]
            if not {*map(common_name, bands)} <= {*known}:
                raise DataError(
                    f"bands={self.bands!r} are not all among the images' bands, which "
                    + (f"are {listing(names, 20)}." if names else "have no names: give positions.")
                )
            bands = [known.index(common_name(band)) for band in bands]
        if not bands or {*bands} - {*range(count)} or (takes == 3 and len(bands) not in (1, 3)):
            wanted = "one or three " * (takes == 3) + f"positions from 0 to {count - 1}"
            raise DataError(f"bands must be {wanted}; got {self.bands!r}.")
        if takes not in (None, 3, len(bands)):
            raise DataError(
                f"{model} takes {tally(takes or 0, 'band')}, and was given {len(bands)}. Choose "
                "them with bands=, in the order that it was trained on."
            )
        return [int(band) for band in bands] * (3 // len(bands) if takes == 3 else 1)
