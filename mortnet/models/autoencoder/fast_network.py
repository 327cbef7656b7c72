"""A faster evaluation of many `ConvAutoencoder` layers at once, each with its own weights.

The layer defines the network: its sizes, its parameters and the groups of its penalty are read from it. This
module adds only fused, batched arithmetic for its blocks.

Images are [member, age, cause, year], and within the network [member, channel, age, cause and year]. Then
a shift in age is a slice, and a convolution of all members is one batched product.

On a CPU tanh takes seven times as long as the sigmoid, so the wide layers use tanh(x) = 2 sigmoid(2x) - 1,
with its constants moved into the small weights on either side.
"""

from collections.abc import Sequence
from functools import lru_cache, partial
from math import prod

import torch
from torch import Tensor
from torch.nn.functional import pad

from mortnet.models.autoencoder.loss import Ensemble, root
from mortnet.models.autoencoder.network import PAPER, Architecture, packed_shape, unpacked_weight
from mortnet.nn.autoencoder import penalty_groups

_WIDTH = 3
# A blank network is never changed, so it can be cached.
_blank = lru_cache(maxsize=8)(Architecture.blank)

#: Each layer's weight [member, out, in, ...] and intercept [member, out], by the layer's name.
Layers = dict[str, tuple[Tensor, Tensor]]


class FastNetwork:
    """A batch of networks for a number of ages and causes. A member's parameters are one row of a matrix."""

    def __init__(self, shape: Sequence[int], like: Tensor, architecture: Architecture = PAPER) -> None:
        network = _blank(architecture, tuple(shape))
        weighted = network.weighted_layers()
        lengths = network.lengths
        blocks = range(architecture.depth)
        #: The convolutions of the encoder and of the decoder, in the order in which they are met.
        self.down = [f"down_{at}" for at in blocks]
        self.up = [f"up_{at}" for at in reversed(blocks)]
        names = [*self.down, "encoding", "decoding", *self.up]
        #: The shapes of the weights.
        self.shapes = dict(zip(names, map(packed_shape, weighted), strict=True))
        self._sizes = [size for own in self.shapes.values() for size in (prod(own), own[0])]
        self._sizes.append(0 if network.drift is None else len(network.drift))
        self.size = sum(self._sizes)
        self.causes = network.causes
        self.architecture = architecture
        self._channels = network.channels[-1]
        self._upsamplings = [2 * _upsampling(lengths[at + 1], lengths[at], like) for at in reversed(blocks)]
        # `_groups` [parameter, group] marks the weights under each norm of the penalty.
        places = self.layers(torch.arange(self.size, device=like.device)[None]).values()
        groups = [
            group
            for layer, (weight, _) in zip(weighted, places, strict=True)
            for group in penalty_groups(layer, unpacked_weight(layer, weight))
        ]
        self._groups = torch.stack([like.new_zeros(self.size).index_fill_(0, own, 1) for own in groups], 1)

    def ensemble(self, parameters: Tensor) -> Ensemble:
        """Return the networks that have these parameters [member, parameter]."""
        layers = self.layers(parameters)
        return Ensemble(
            partial(self.encode, layers),
            partial(self.decode, layers),
            partial(self.penalty, parameters),
            partial(self.drift, parameters),
            self.architecture.walk_steps,
        )

    def layers(self, parameters: Tensor) -> Layers:
        """Return views of each layer's weight and intercept in the parameters [member, parameter]."""
        parts = iter(parameters.split(self._sizes, 1))
        return {name: (next(parts).unflatten(1, shape), next(parts)) for name, shape in self.shapes.items()}

    def drift(self, parameters: Tensor) -> Tensor:
        """Return a view of the drift [member, width, 1]. Its width is zero if the drift is not learnt."""
        return parameters[:, self.size - self._sizes[-1] :, None]

    def penalty(self, parameters: Tensor) -> Tensor:
        """Return the sum [member] of the norms, not squared, of each filter and of the two affine weights."""
        return root(parameters.square() @ self._groups).sum(1)

    def features(self, layers: Layers, image: Tensor) -> Tensor:
        """Return the input [member, feature, year] of the encoder's affine layer."""
        maps = image.flatten(2)[:, None]
        for name in self.down:
            maps = _encoding_block(maps, *layers[name])
        return maps.view(len(image), -1, image.shape[3])

    def encode(self, layers: Layers, image: Tensor) -> Tensor:
        """Return the latent numbers [member, width, year]."""
        weight, intercept = layers["encoding"]
        return torch.baddbmm(intercept[..., None], weight, self.features(layers, image)).tanh()

    def decode(self, layers: Layers, latent: Tensor) -> Tensor:
        """Return the decoded image, before the log-sigmoid."""
        weight, intercept = layers["decoding"]
        maps = 2 * torch.baddbmm(intercept[..., None], weight, latent, beta=2, alpha=2).sigmoid_() - 1
        maps = maps.view(len(latent), self._channels, -1, self.causes * latent.shape[2])
        for name, upsampling in zip(self.up, self._upsamplings, strict=True):
            maps = _decoding_block(maps, upsampling, *layers[name])
        return maps[:, 0].unflatten(2, (self.causes, -1))


def _upsampling(length: int, longer: int, like: Tensor) -> Tensor:
    """Return the matrix that interpolates linearly between the cells' middles, and is flat beyond."""
    position = torch.arange(longer, dtype=like.dtype, device=like.device)
    read = ((position + 0.5) * length / longer - 0.5).clamp(0, length - 1)
    return (1 - (read[:, None] - position[:length]).abs()).clamp(min=0)


def _encoding_block(maps: Tensor, weight: Tensor, intercept: Tensor) -> Tensor:
    """Convolve with a zero at each end, apply tanh, and average each pair of ages.

    An unpaired last age is dropped, unless it is the only one.
    """
    ages, step = maps.shape[2:]
    padded = pad(maps.flatten(2), 2 * maps.shape[3:])
    pair = min(2, ages)
    size = (ages - ages % pair) * step
    shifted = torch.stack([padded.narrow(2, shift * step, size) for shift in range(_WIDTH)], 2).flatten(1, 2)
    doubled = torch.baddbmm(intercept[..., None], weight.flatten(2), shifted, beta=2, alpha=2)
    sums = doubled.sigmoid_().unflatten(2, (-1, pair, step)).sum(3)
    return (sums if pair == 2 else 2 * sums) - 1


def _decoding_block(maps: Tensor, doubled_upsampling: Tensor, weight: Tensor, intercept: Tensor) -> Tensor:
    """Upsample, apply tanh, and convolve. The shifts come last, where there are fewer channels."""
    members, channels, _, step = maps.shape
    taps = weight.permute(0, 3, 1, 2)
    sigmoid = torch.bmm(doubled_upsampling.expand(members * channels, -1, -1), maps.flatten(0, 1)).sigmoid_()
    constant = pad(intercept[:, None], (0, 0, 1, 1)) - taps.sum(3)
    products = torch.baddbmm(
        constant.view(members, -1, 1), 2 * taps.flatten(1, 2), sigmoid.view(members, channels, -1)
    )
    below, at, above = products.chunk(_WIDTH, 1)
    return pad(below, (step, -step)).add_(at).add_(pad(above, (-step, step))).unflatten(2, (-1, step))
