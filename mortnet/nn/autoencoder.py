"""The convolutional autoencoder of Tanaka and Matsuyama (2025)."""

from itertools import pairwise

import torch
from torch import Tensor, nn

from mortnet.errors import MortnetError

# A filter spans three ages, and one cause at a time.
_FILTER = (3, 1)
_PADDING = (1, 0)
# The channels double with each convolution, from the first of these up to the second.
_FEWEST_CHANNELS = 4
_MOST_CHANNELS = 32

#: The kinds of layer in a `ConvAutoencoder` that have a weight and a bias.
WeightedLayer = nn.Conv2d | nn.ConvTranspose2d | nn.Linear


class ConvAutoencoder(nn.Module):
    """Encode each year's values by cause and age as a few latent numbers, and decode them again.

    This is the network of Tanaka and Matsuyama (2025), without its last log-sigmoid. The encoder repeats a
    convolution over three ages, tanh, and the mean of pairs of ages. An affine layer and tanh then give the
    latent numbers. The decoder mirrors the encoder. The causes share the filters.

    Args:
        ages: The number of age groups.
        causes: The number of causes of death.
        depth: The number of convolutions in the encoder, and in the decoder. The paper has two.
        latent_width: The number of latent numbers of a year. The paper has one.
        drift: Whether to add the parameter `drift` [latent_width], for a model that learns the yearly change
            of the latent numbers together with the network.

    Example:
        >>> network = mortnet.nn.ConvAutoencoder(ages=19, causes=8)
        >>> centred = torch.zeros(8, 19, 30)
        >>> network.encode(centred).shape
        torch.Size([1, 30])
        >>> loss = (network(centred) - centred).norm(dim=(0, 1)).sum() + 5e-4 * network.penalty()
    """

    def __init__(
        self, ages: int, causes: int = 1, depth: int = 2, latent_width: int = 1, drift: bool = False
    ) -> None:
        super().__init__()
        for name, size in {
            "ages": ages,
            "causes": causes,
            "depth": depth,
            "latent_width": latent_width,
        }.items():
            if size < 1:
                raise MortnetError(f"ConvAutoencoder needs {name} of at least 1, not {size}")
        self.ages = ages
        self.causes = causes
        #: The number of channels in the input, and after each convolution of the encoder.
        self.channels = [1, *(min(_FEWEST_CHANNELS << block, _MOST_CHANNELS) for block in range(depth))]
        #: The number of positions over age at the same places.
        self.lengths = [max(1, ages >> block) for block in range(depth + 1)]
        blocks = [*zip(pairwise(self.channels), self.lengths, strict=False)]
        inner = (self.channels[-1], self.lengths[-1], causes)
        features = self.channels[-1] * self.lengths[-1] * causes

        self.encoder = nn.Sequential()
        for (few, many), length in blocks:
            self.encoder.append(nn.Conv2d(few, many, _FILTER, padding=_PADDING))
            self.encoder.extend([nn.Tanh(), nn.AvgPool2d((min(2, length), 1))])
        self.encoder.extend([nn.Flatten(), nn.Linear(features, latent_width), nn.Tanh()])

        self.decoder = nn.Sequential(nn.Linear(latent_width, features), nn.Tanh(), nn.Unflatten(1, inner))
        for (few, many), length in reversed(blocks):
            self.decoder.extend([nn.Upsample((length, causes), mode="bilinear"), nn.Tanh()])
            self.decoder.append(nn.ConvTranspose2d(many, few, _FILTER, padding=_PADDING))

        self.drift = nn.Parameter(torch.zeros(latent_width)) if drift else None

    def encode(self, values: Tensor) -> Tensor:
        """Return the latent numbers [latent_width, year], between -1 and 1, of values [cause, age, year]."""
        if values.shape[:-1] != (self.causes, self.ages):
            raise MortnetError(
                f"this ConvAutoencoder takes [cause, age, year] of shape [{self.causes}, {self.ages}, any], "
                f"not {list(values.shape)}"
            )
        return self.encoder(values.permute(2, 1, 0)[:, None]).T

    def decode(self, latent: Tensor) -> Tensor:
        """Return the values [cause, age, year] that latent numbers [latent_width, year] stand for."""
        return self.decoder(latent.T)[:, 0].permute(2, 1, 0)

    def forward(self, values: Tensor) -> Tensor:
        """Return the reconstruction of the values [cause, age, year]."""
        return self.decode(self.encode(values))

    def penalty(self) -> Tensor:
        """Return the paper's penalty: the sum of the norms, not squared, of each filter and affine weight."""
        norms = [penalty_groups(layer, layer.weight).norm(dim=1) for layer in self.weighted_layers()]
        return torch.cat(norms).sum()

    def weighted_layers(self) -> list[WeightedLayer]:
        """Return the convolutions and the two affine layers, in the order in which they are applied."""
        return [layer for layer in self.modules() if isinstance(layer, WeightedLayer)]


def penalty_groups(layer: WeightedLayer, weight: Tensor) -> Tensor:
    """Arrange a tensor of the shape of a layer's weight with a row for each norm of the penalty."""
    if isinstance(layer, nn.Linear):
        return weight.reshape(1, -1)
    return (weight.transpose(0, 1) if layer.transposed else weight).flatten(1)
