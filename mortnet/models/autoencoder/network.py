"""The network of Tanaka and Matsuyama (2025). `fast_network` trains many of them at once."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import cast

import torch
from torch import Tensor, nn

# A filter spans three ages, and one cause at a time.
_FILTER = (3, 1)
_PADDING = (1, 0)
# The channels double with each convolution, from the first of these up to the second.
_FEWEST_CHANNELS = 4
_MOST_CHANNELS = 32


@dataclass(frozen=True)
class Architecture:
    """The sizes of a network. The defaults are the paper's."""

    depth: int = 2
    latent_width: int = 1
    #: The periods ahead that the loss forecasts. If there are any, the drift is a parameter.
    walk_steps: int = 0

    @property
    def channels(self) -> list[int]:
        """The number of channels of the image, and after each convolution of the encoder."""
        return [1, *(min(_FEWEST_CHANNELS << block, _MOST_CHANNELS) for block in range(self.depth))]

    def lengths(self, ages: int) -> list[int]:
        """Return the number of positions over age in the image, and after each convolution of the encoder."""
        return [max(1, ages >> block) for block in range(self.depth + 1)]


PAPER = Architecture()


class Network(nn.Module):
    """Encodes images [year, 1, age, cause] as latent numbers [year, width], and decodes them again.

    The last log-sigmoid is left out.
    """

    def __init__(self, ages: int, causes: int, architecture: Architecture = PAPER) -> None:
        super().__init__()
        channels = architecture.channels
        lengths = architecture.lengths(ages)
        width = architecture.latent_width
        blocks = [*zip(pairwise(channels), lengths, strict=False)]
        inner = (channels[-1], lengths[-1], causes)
        features = channels[-1] * lengths[-1] * causes
        self.encoder = nn.Sequential()
        for (few, many), length in blocks:
            self.encoder.append(nn.Conv2d(few, many, _FILTER, padding=_PADDING))
            self.encoder.extend([nn.Tanh(), nn.AvgPool2d((min(2, length), 1))])
        self.encoder.extend([nn.Flatten(), nn.Linear(features, width), nn.Tanh()])
        self.decoder = nn.Sequential(nn.Linear(width, features), nn.Tanh(), nn.Unflatten(1, inner))
        for (few, many), length in reversed(blocks):
            self.decoder.extend([nn.Upsample((length, causes), mode="bilinear"), nn.Tanh()])
            self.decoder.append(nn.ConvTranspose2d(many, few, _FILTER, padding=_PADDING))
        #: The drift of the latent numbers in one period.
        self.drift = nn.Parameter(torch.zeros(width)) if architecture.walk_steps else None

    def forward(self, images: Tensor) -> Tensor:
        return self.decoder(self.encoder(images))

    def layers(self) -> Iterator[nn.Conv2d | nn.ConvTranspose2d | nn.Linear]:
        return (
            layer for layer in self.modules() if isinstance(layer, nn.Conv2d | nn.ConvTranspose2d | nn.Linear)
        )

    def packed(self) -> Tensor:
        """Return the parameters as a row for `FastNetwork`, which has only ordinary convolutions."""
        parts = []
        for layer in self.layers():
            is_transposed = isinstance(layer, nn.ConvTranspose2d)
            parts += [
                layer.weight.transpose(0, 1).flip(2) if is_transposed else layer.weight,
                cast(Tensor, layer.bias),
            ]
        return torch.cat([part.flatten() for part in (*parts, self.drift) if part is not None])

    @classmethod
    def unpacked(cls, ages: int, causes: int, architecture: Architecture, row: Tensor) -> "Network":
        """Build a network from a row of parameters, as `packed` gives it."""
        # The network is made without values, so that it draws no random numbers.
        with torch.device("meta"):
            network = cls(ages, causes, architecture)
        sizes = [part.numel() for layer in network.layers() for part in layer.parameters()]
        parts = iter(row.split([*sizes, len(row) - sum(sizes)]))
        for layer in network.layers():
            weight = next(parts)
            shape = layer.weight.shape
            if isinstance(layer, nn.ConvTranspose2d):
                weight = weight.view(shape[1], shape[0], -1).transpose(0, 1).flip(2)
            layer.weight = nn.Parameter(weight.reshape(shape).clone())
            layer.bias = nn.Parameter(next(parts).clone())
        if network.drift is not None:
            network.drift = nn.Parameter(next(parts).clone())
        return network
