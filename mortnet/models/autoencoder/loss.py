"""The loss of the autoencoders, which both ways of training minimise."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from mortnet.nn.autoencoder import ConvAutoencoder


@dataclass(frozen=True)
class Images:
    """The training data, [window, age, cause, year]. The fit is logsigmoid(offset + scale * output)."""

    given: Tensor
    target: Tensor
    #: The weight is one where a cell counts, and else zero.
    weight: Tensor
    #: The offset and the scale are the same in all years.
    offset: Tensor
    scale: Tensor

    def take(self, windows: Tensor, like: Tensor) -> "Images":
        return Images(*(getattr(self, field.name)[windows].to(like) for field in fields(self)))

    def ahead(self, step: int, years: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return the target and the weight `step` periods after these `years`, or after all that have any.

        A forecast from a year without data, or beyond the last year, has no weight.
        """
        length = self.target.shape[3]
        origin = slice(length - step) if years is None else years
        later = slice(step, None) if years is None else (years + step).clamp(max=length - 1)
        weight = self.weight[..., later]
        if step:
            weight = weight * self.weight[..., origin].amax((1, 2), keepdim=True)
        return self.target[..., later], weight if years is None else weight * (years + step < length)


@dataclass(frozen=True)
class Ensemble:
    """What the loss needs of several networks. Every tensor leads with the member."""

    #: The functions from images [member, age, cause, year] to latent numbers [member, width, year], and back.
    encode: Callable[[Tensor], Tensor]
    decode: Callable[[Tensor], Tensor]
    #: The functions that return the penalty [member] and the drift [member, width, 1].
    penalty: Callable[[], Tensor]
    drift: Callable[[], Tensor]
    #: The periods ahead that the loss forecasts.
    walk_steps: int

    @classmethod
    def of(cls, networks: Sequence[ConvAutoencoder], walk_steps: int) -> "Ensemble":
        """Return the ensemble of these layers. They all encode the first of the images."""

        def decode(latent: Tensor) -> Tensor:
            decoded = [network.decode(own) for network, own in zip(networks, latent, strict=True)]
            return torch.stack(decoded).transpose(1, 2)

        return cls(
            lambda images: torch.stack([network.encode(images[0].transpose(0, 1)) for network in networks]),
            decode,
            lambda: torch.stack([network.penalty() for network in networks]),
            lambda: torch.stack([network.get_parameter("drift") for network in networks])[..., None],
            walk_steps,
        )


def loss_of(
    ensemble: Ensemble, images: Images, strength: Tensor | float, years: Tensor | None = None
) -> Tensor:
    """Return the loss [member] of the paper's equation 9.

    It is the sum over the years of the norm of the errors, plus `strength` times the penalty. If the walk is
    learnt in the same stage, the loss adds the same sum for the walk's forecasts from every year, as a mean
    over the steps.

    Given the positions of some `years`, the sums are estimated from those years alone.
    """
    length = images.given.shape[3]
    latent = ensemble.encode(images.given if years is None else images.given[..., years])

    def misfit(step: int) -> Tensor:
        target, weight = images.ahead(step, years)
        walked = latent[..., : target.shape[3]] + step * ensemble.drift() if step else latent
        fitted = logsigmoid(images.offset.addcmul(images.scale, ensemble.decode(walked)))
        total = root(((fitted - target) * weight).square().sum((1, 2))).sum(1)
        return total if years is None else total * (length / len(years))

    loss = misfit(0) + strength * ensemble.penalty()
    for step in range(1, min(ensemble.walk_steps + 1, length)):
        loss = loss + misfit(step) / ensemble.walk_steps
    return loss


def root(squares: Tensor) -> Tensor:
    """Return the square root, with a gradient that is finite at zero."""
    return squares.clamp(min=torch.finfo(squares.dtype).tiny).sqrt()
