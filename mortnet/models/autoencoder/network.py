"""The sizes of a `ConvAutoencoder`, and its parameters as one row of numbers, which `FastNetwork` takes."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from mortnet.nn.autoencoder import ConvAutoencoder, WeightedLayer


@dataclass(frozen=True)
class Architecture:
    """The sizes of a network. The defaults are the paper's."""

    depth: int = 2
    latent_width: int = 1
    #: The periods ahead that the loss forecasts. If there are any, the drift is a parameter.
    walk_steps: int = 0

    def blank(self, shape: Sequence[int]) -> ConvAutoencoder:
        """Return the network for a number of ages and causes, without values or any random draw."""
        ages, causes = shape
        with torch.device("meta"):
            return ConvAutoencoder(ages, causes, self.depth, self.latent_width, drift=self.walk_steps > 0)

    def unpacked(self, shape: Sequence[int], row: Tensor) -> ConvAutoencoder:
        """Return the network that has a copy of a row of parameters, as `packed` gives it."""
        network = self.blank(shape)
        sizes = [part.numel() for layer in network.weighted_layers() for part in layer.parameters()]
        parts = iter(row.split([*sizes, len(row) - sum(sizes)]))
        for layer in network.weighted_layers():
            layer.weight = nn.Parameter(unpacked_weight(layer, next(parts)).clone())
            layer.bias = nn.Parameter(next(parts).clone())
        if network.drift is not None:
            network.drift = nn.Parameter(next(parts).clone())
        return network


PAPER = Architecture()


def packed_shape(layer: WeightedLayer) -> tuple[int, ...]:
    """Return the shape of a layer's weight within a row: [out, in], and a convolution's taps."""
    if isinstance(layer, nn.Linear):
        return layer.out_features, layer.in_features
    return layer.out_channels, layer.in_channels, layer.kernel_size[0]


def packed(network: ConvAutoencoder) -> Tensor:
    """Return the parameters as one row. A transposed convolution becomes an ordinary one, reversed."""
    parts: list[Tensor | None] = []
    for layer in network.weighted_layers():
        is_transposed = isinstance(layer, nn.ConvTranspose2d)
        parts += [layer.weight.transpose(0, 1).flip(2) if is_transposed else layer.weight, layer.bias]
    return torch.cat([part.flatten() for part in (*parts, network.drift) if part is not None])


def unpacked_weight(layer: WeightedLayer, part: Tensor) -> Tensor:
    """Return a layer's part of a row in the shape and the order of the layer's own weight."""
    if isinstance(layer, nn.ConvTranspose2d):
        part = part.view(packed_shape(layer)).transpose(0, 1).flip(2)
    return part.reshape(layer.weight.shape)
