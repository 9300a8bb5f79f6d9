"""The arithmetic of MOSAIKS: each filter's mean response over an image's positions."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from surrokit.core.types import Floats, Mask

if TYPE_CHECKING:
    import torch

# On the processor, a product of 128 positions by 64 filters is small enough for BLAS to do without
# repacking, and a tile of such products stays in the cache while it is summed.
_POSITIONS, _FILTERS, _TILE = 128, 64, 2**19
STRIP = 2**12  # positions whose patches are laid out at once
_GPU_TILE = 2**26


def unusable(image: Floats) -> Mask:
    """The pixels to leave out: those that lack any band, unless that is most of what was seen."""
    lacking = np.isnan(image).sum(axis=2)
    partly, wholly = lacking > 0, lacking == image.shape[2]
    return wholly if 2 * np.count_nonzero(~partly) < np.count_nonzero(~wholly) else partly


def _patches(image: Floats, centre: Floats, size: int, stride: int) -> Iterator[Floats]:
    """Strips of shape (values in a patch + 1, blocks, positions). The last row is ones: it carries
    the bias, and counts the positions. Those that are left out, or fill up a block, are zeros."""
    pixels = np.subtract(image.transpose(2, 0, 1), centre[:, None, None], order="C")
    has_gaps = np.isnan(pixels.max())
    if has_gaps:
        pixels = np.where(unusable(image), np.float32(np.nan), np.nan_to_num(pixels))
    rows, columns = image.shape[0] - size + 1, image.shape[1] - size + 1
    shape, strides = (len(pixels), size, size, rows, columns), pixels.strides + pixels.strides[1:]
    windows: Floats = np.ndarray(shape, pixels.dtype, np.ascontiguousarray(pixels), 0, strides)
    windows = windows[:, :, :, ::stride, ::stride]
    rows, columns = windows.shape[3:]
    step = math.ceil(rows / math.ceil(rows * columns / STRIP))
    for top in range(0, rows, step):
        strip = windows[:, :, :, top : top + step]
        count = strip.shape[3] * columns
        blocks = math.ceil(count / _POSITIONS)
        patches = np.empty((len(pixels) * size**2 + 1, blocks * math.ceil(count / blocks)), "f4")
        patches[:-1, :count].reshape(strip.shape)[:] = strip
        patches[-1, :count], patches[:, count:] = 1, 0
        if has_gaps:
            patches[:, np.isnan(patches[: size**2]).any(axis=0)] = 0
        yield patches.reshape(len(patches), blocks, -1)


def _aligned(*shape: int) -> Floats:
    """Zeros that start on a cache line. Products that straddle lines take half as long again."""
    spare = np.zeros(math.prod(shape) + 16, np.float32)
    start = -spare.ctypes.data % 64 // 4
    return spare[start : start + math.prod(shape)].reshape(shape)


class OnProcessor:
    """Sums each filter's absolute responses over the positions."""

    def __init__(self, weights: Floats) -> None:
        self.weights = weights

    def start(self) -> Callable[[Floats], Floats]:
        """For one thread, with its own buffers."""
        count, width = self.weights.shape
        padded = np.zeros((math.ceil(count / _FILTERS) * _FILTERS, width), np.float32)
        padded[:count] = self.weights
        groups = _aligned(len(padded) // _FILTERS, 1, width, _FILTERS)
        groups[:, 0] = padded.reshape(-1, _FILTERS, width).transpose(0, 2, 1)
        buffer, all_ones = _aligned(_TILE), np.ones(_TILE // _FILTERS, np.float32)

        def absolute_sums(patches: Floats) -> Floats:
            sums = np.zeros((len(groups), _FILTERS), np.float32)
            most = _TILE // _FILTERS // _POSITIONS
            for start in range(0, patches.shape[1], most):
                blocks = patches[:, start : start + most].transpose(1, 2, 0)
                positions = blocks.shape[0] * blocks.shape[1]
                # Small images leave room in the tile for several groups of filters.
                at_once, ones = _TILE // _FILTERS // positions, all_ones[:positions]
                for first in range(0, len(groups), at_once):
                    batch = groups[first : first + at_once]
                    responses = buffer[: len(batch) * positions * _FILTERS]
                    np.matmul(
                        blocks, batch, out=responses.reshape(len(batch), *blocks.shape[:2], -1)
                    )
                    np.abs(responses, out=responses)
                    for k, part in enumerate(responses.reshape(len(batch), positions, -1), first):
                        sums[k] += np.dot(ones, part)
            return sums.ravel()[:count]

        return absolute_sums


class OnDevice:
    """The same with torch, for a GPU."""

    def __init__(self, weights: Floats, device: "torch.device") -> None:
        self.weights, self.device = weights, device

    def start(self) -> Callable[[Floats], Floats]:
        import torch

        weights = torch.from_numpy(self.weights).to(self.device)

        def absolute_sums(patches: Floats) -> Floats:
            flat = torch.from_numpy(patches).to(self.device).flatten(1)
            parts = flat.split(_GPU_TILE // len(weights), 1)
            sums = [(weights @ part).abs_().sum(1) for part in parts]
            return torch.stack(sums).sum(0).cpu().numpy()

        return absolute_sums


def mean_responses(
    summed: OnProcessor | OnDevice, centre: Floats, size: int, stride: int, images: Sequence[Floats]
) -> Floats:
    """ReLU(z) and ReLU(-z) are (|z| + z) / 2 and (|z| - z) / 2, and the mean of z needs only the
    mean patch. So one pass over the responses gives both halves of the features."""
    weights, absolute_sums = summed.weights, summed.start()
    absolute, patch_sums = (np.zeros((len(images), length)) for length in weights.shape)
    for k, image in enumerate(images):
        for patches in (
            _patches(image, centre, size, stride) if min(image.shape[:2]) >= size else ()
        ):
            absolute[k] += absolute_sums(patches)
            patch_sums[k] += np.dot(flat := patches.reshape(len(patches), -1), flat[-1])
    signed = np.einsum("iv,fv->if", patch_sums, weights.astype(float))
    positions = patch_sums[:, -1:]
    both = np.hstack([absolute + signed, absolute - signed]).clip(0)
    return (both / np.where(positions > 0, 2 * positions, np.nan)).astype(np.float32)
