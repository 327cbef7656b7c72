"""Bootstrap samples of death counts."""

from dataclasses import replace

import torch
from torch import Tensor

from mortnet.kernels.likelihood import Counts

# How near to its limits a count may come while it is solved for, as a share of the expected deaths.
_MARGIN = 1e-9
# Newton's method begins within a few per cent, and doubles its digits at each step.
_STEPS = 8


def repeated(counts: Counts, times: int) -> Counts:
    """Repeat the counts, giving [replicate and member, age, year]."""
    deaths, exposure, weight = (
        part.repeat(times, 1, 1) for part in (counts.deaths, counts.exposure, counts.weight)
    )
    return Counts(deaths, exposure, weight, counts.binomial)


def semiparametric(counts: Counts, replicates: int, generator: torch.Generator) -> Counts:
    """Draw each count again with the observed one as its mean (Brouhns, Denuit and Van Keilegom 2005)."""
    many = repeated(counts, replicates)
    if not counts.binomial:
        return replace(many, deaths=torch.poisson(many.deaths, generator))
    trials = many.exposure.round().clamp(min=1)
    share = many.deaths / many.exposure.where(many.exposure > 0, 1.0)
    return replace(many, deaths=torch.binomial(trials, share, generator) / trials * many.exposure)


def residual(counts: Counts, link: Tensor, replicates: int, generator: torch.Generator) -> Counts:
    """Resample each member's deviance residuals, and turn them back into deaths.

    The method is that of Koissi, Shapiro and Hognas (2006). Its samples are as overdispersed as the data.
    """
    many = repeated(counts, replicates)
    used = (counts.weight > 0).flatten(1)
    pool = counts.residuals(link).flatten(1).gather(1, (~used).argsort(dim=1, stable=True))
    uniform = torch.rand(replicates, *used.shape, generator=generator, dtype=link.dtype, device=link.device)
    drawn = pool[None].take_along_dim((uniform * used.sum(1, keepdim=True)).long(), 2).view_as(many.deaths)
    deaths = deaths_with(many, link.repeat(replicates, 1, 1), drawn / many.weight.sqrt())
    return replace(many, deaths=deaths.where(many.weight > 0, 0.0))


def deaths_with(counts: Counts, link: Tensor, residuals: Tensor) -> Tensor:
    """Return the deaths that have these unweighted deviance residuals, or the nearest possible deaths."""
    expected = counts.expected(link)
    low = _MARGIN * expected
    high = counts.exposure * (1 - _MARGIN) if counts.binomial else torch.full_like(low, torch.inf)
    deaths = expected + residuals * counts.variance(link, expected).sqrt() + residuals.square() / 6
    # The deviance is convex in the deaths, so from the right side of its minimum each step stays there.
    low = low.where(residuals < 0, expected)
    high = high.where(residuals > 0, expected)
    deaths = deaths.where((deaths > low) & (deaths < high), (low + high) / 2)
    for _ in range(_STEPS):
        slope = counts.link_of(deaths / counts.exposure) - link
        excess = replace(counts, deaths=deaths).deviance(link) - residuals.square()
        deaths = (deaths - (excess / (2 * slope)).nan_to_num(0, 0, 0)).clamp(low, high)
    return deaths.where(deaths > 2 * _MARGIN * expected, 0.0)
