"""Random draws for simulated paths and populations."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

# torch's Poisson sampler overflows near 1e19, and the noise of such a count is nil.
_MOST_DEATHS = 1e15


def standard_normal(like: Tensor, generator: torch.Generator, *shape: int) -> Tensor:
    """Draw standard normals in the dtype and on the device of `like`.

    They are drawn in single precision, which is enough and four times as fast.
    """
    return torch.randn(shape, generator=generator, dtype=torch.float32, device=like.device).to(like)


def row_weights(rows: Tensor, generator: torch.Generator, draws: int, scale: Tensor | None = None) -> Tensor:
    """Draw standard normal weights [row, draw], times any `scale` [draw, 1]."""
    weights = standard_normal(rows, generator, draws, len(rows))
    return (weights if scale is None else weights * scale).T


def streams(seed: int | Sequence[int], device: torch.device, count: int = 2) -> list[torch.Generator]:
    """Return independent generators: for the true rates, for the chance in deaths, and for any more."""
    states = np.random.SeedSequence(seed).generate_state(count)
    return [torch.Generator(device).manual_seed(int(state)) for state in states]


def poisson(expected: Tensor, generator: torch.Generator) -> Tensor:
    """Draw Poisson counts. A count too large for the sampler is its expected value."""
    return torch.poisson(expected.clamp(max=_MOST_DEATHS), generator).where(expected < _MOST_DEATHS, expected)
