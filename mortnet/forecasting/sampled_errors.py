"""Correlates the paths that a user's `sample` draws with other populations', without changing any."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from mortnet.core.model import Draws, Model
from mortnet.forecasting.dependence import CorrelatedSampler
from mortnet.modelling.hindcasts import HINDCAST_HORIZON


def in_correlated_order(
    model: Model, draws: Draws, sampler: CorrelatedSampler, weight: Tensor
) -> Iterator[Tensor] | None:
    """Draw the model's errors, with the paths reordered so that they move with the other populations'.

    A rotation among the paths would tie them too, but would make their distribution normal. So whole paths
    change places (Iman and Conover 1982): their overall errors after ten years, with these weights [cause,
    age], get the ranks of tied normal numbers. Those errors come from a trial draw with the same seeds.
    """
    steps = draws.data.axes.steps(HINDCAST_HORIZON)
    device = weight.device
    trial = replace(
        draws, steps=steps, generator=_copy(draws.generator), shared=draws.shared and _copy(draws.shared)
    )
    if (trial_errors := model.sample(trial)) is None:
        return None
    *_, last = trial_errors
    errors = model.sample(draws)
    assert errors is not None
    ranking = replace(sampler, own=_copy(sampler.own, reseeded=True))
    normal = sum(
        ranking.mixed(weight, sampler.shared(device, step), None, draws.pairs) for step in range(steps)
    )
    order = (last * weight).sum((1, 2)).argsort()[torch.as_tensor(normal).argsort().argsort()]
    return (error[order] for error in errors)


def _copy(generator: torch.Generator, *, reseeded: bool = False) -> torch.Generator:
    """Return a generator in the same state, or one that is `reseeded` to be independent of it."""
    other = torch.Generator(generator.device)
    return (
        other.manual_seed(generator.initial_seed() + 1)
        if reseeded
        else other.set_state(generator.get_state())
    )
