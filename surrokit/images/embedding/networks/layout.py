"""The order in memory in which a network's convolutions are quickest on the processor."""

import torch
from torch import nn


def put_channels_last(network: nn.Module, example: torch.Tensor) -> None:
    """In place, unless the network then fails on this image, as one that uses `view` may."""
    filters = [layer.weight for layer in network.modules() if isinstance(layer, nn.Conv2d)]
    for weight in filters:
        weight.data = weight.data.contiguous(memory_format=torch.channels_last)
    try:
        with torch.no_grad():
            network(example.nan_to_num().expand(2, -1, -1, -1).contiguous())
    except RuntimeError:
        for weight in filters:
            weight.data = weight.data.clone(memory_format=torch.contiguous_format)
