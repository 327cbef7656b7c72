"""A block bootstrap that builds the future errors of indices from their past errors."""

import torch
from torch import Tensor

from mortnet.kernels.draws import streams
from mortnet.series.arima import Arima

# Up to this many steps ahead, an error is one that a forecast from within the sample really made.
_LONGEST_RUN = 10
# This number tells the random stream of the later runs from other streams of the same seed.
_LATER_RUNS = 1


def drawn_years(weight: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Draw `count` years with the probabilities `weight` [year]."""
    uniform = torch.rand(count, generator=generator, dtype=weight.dtype, device=weight.device)
    total = weight.cumsum(0)
    return torch.searchsorted(total, (1 - uniform) * total[-1])


def resampled_departures(
    arima: Arima, weight: Tensor, steps: int, paths: int, generator: torch.Generator
) -> Tensor:
    """Return departures [member, step, path] from the forecast, made of runs of past shocks.

    The runs end in years that are drawn by their `weight` [year]. All members take the same years, and so
    keep their dependence. One more run gives the drift's error, in which shocks that soon reverse count for
    as little as they should.
    """
    years = torch.arange(len(weight), device=weight.device)
    last = int(weight.nonzero().max())
    run = max(1, min(_LONGEST_RUN, last // 2))
    # The runs after the first have a stream of their own, so that a longer horizon changes no earlier step.
    later = streams([generator.initial_seed(), _LATER_RUNS], weight.device, 1)[0]
    sources = [generator, generator, *[later] * ((steps - 1) // run)]
    ends = [drawn_years(weight * (years >= run), paths, source) for source in sources]
    past = (torch.stack(ends)[:, None] - years[:run, None]).flatten(0, 1)[: run + steps]
    shocks = (arima.errors / arima.sigma[:, None]).nan_to_num(0, 0, 0)[:, past]
    return arima.departures(shocks[:, run:], shocks[:, :run].sum(1, keepdim=True) / run**0.5)[:, 1:]
