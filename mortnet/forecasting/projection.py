"""From a fitted model to rates, totals and life expectancies with their intervals."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mortnet.data.axes import Floats
from mortnet.data.container import MortalityData
from mortnet.data.log_rates import HALF_A_DEATH, log_rates
from mortnet.demography.life_table import life_expectancy
from mortnet.errors import MortnetError
from mortnet.forecasting.forecast import Band
from mortnet.forecasting.jump_off import latest_observed, point_forecast
from mortnet.forecasting.paths import ErrorModel
from mortnet.kernels.gaps import bridge
from mortnet.models.base import Model

# A runaway trend is warned of long before it gets here; the limit only keeps its numbers finite.
_LOG_LIMIT = 100.0
# torch's Poisson sampler overflows near 1e19, and the noise of such a count is nil.
_MOST_DEATHS = 1e15


def to_rates(log_rate: Tensor) -> Tensor:
    return log_rate.clamp(-_LOG_LIMIT, _LOG_LIMIT).exp()


def with_total(rates: Tensor, data: MortalityData) -> Tensor:
    """Rates [cause, ...] with their sum as one more cause, if the data are by cause."""
    return torch.cat([rates, rates.sum(0, keepdim=True)]) if data._axes.by_cause else rates


def expectancy(total: Tensor, data: MortalityData) -> Tensor:
    """Life expectancy [age, ...] from all-cause rates [age, ...]."""
    return life_expectancy(total.movedim(0, -1), data._axes.ages, data._axes.age_widths, data.sex).movedim(
        -1, 0
    )


def streams(seed: int) -> tuple[torch.Generator, torch.Generator]:
    """Independent generators for the true rates and for the chance in counting deaths."""
    walk, chance = (int(part) for part in np.random.SeedSequence(seed).generate_state(2))
    return torch.Generator().manual_seed(walk), torch.Generator().manual_seed(chance)


def latest_exposure(data: MortalityData) -> Tensor:
    """[age, 1], from the last year in which each age had any."""
    exposure = torch.from_numpy(np.array(data.exposure))
    return bridge(exposure, exposure > 0)[:, -1:]


def poisson(expected: Tensor, generator: torch.Generator) -> Tensor:
    return torch.poisson(expected.clamp(max=_MOST_DEATHS), generator).where(expected < _MOST_DEATHS, expected)


@torch.no_grad()
def project_point(model: Model[Any], data: MortalityData, steps: int, jump_off: str) -> tuple[Floats, Floats]:
    """Rates [cause and total, age, step] and life expectancy [age, step]."""
    central = point_forecast(
        model, model.settings, torch.from_numpy(log_rates(model._as_seen(data)))[None], steps, jump_off
    )
    rates = with_total(to_rates(central[0, 0]), data)
    return _finite(rates.numpy()), _finite(expectancy(rates[-1], data).numpy())


@torch.no_grad()
def project(
    model: Model[Any],
    data: MortalityData,
    *,
    steps: int,
    level: float,
    jump_off: str,
    interval: str,
    paths: int,
    seed: int,
    ages: slice = slice(None),
) -> tuple[Band, Band]:
    """The same with their intervals, and life expectancy at these `ages` only."""
    point, point_expectancy = project_point(model, data, steps, jump_off)
    rate_ends, expectancy_ends = [], []
    for rates, total in simulated_rates(model, data, point, jump_off, interval, paths, seed):
        rate_ends.append(interval_ends(with_total(rates, data), level))
        expectancy_ends.append(interval_ends(expectancy(total, data)[ages], level))
    return band(point, rate_ends), band(point_expectancy[ages], expectancy_ends)


def simulated_rates(
    model: Model[Any], data: MortalityData, point: Floats, jump_off: str, interval: str, paths: int, seed: int
) -> Iterator[tuple[Tensor, Tensor]]:
    """For each step of the `point` forecast, rates [cause, age, path] and the total for their life table."""
    observed = torch.from_numpy(log_rates(model._as_seen(data)))
    central = torch.from_numpy(np.log(point[: len(data.causes)]))
    exposure = latest_exposure(data) if interval == "observed" else None
    for stage, own in model._stages(point.shape[2]):
        # Both kinds of interval rest on the same underlying paths.
        walk, chance = streams(seed)
        underlying = _paths(stage, data, observed, central[..., : own.stop], jump_off, paths, walk)
        for rates, total in islice(underlying, own.start, None):
            yield (rates, total) if exposure is None else _observe(rates, exposure, chance)


def _paths(
    model: Model[Any],
    data: MortalityData,
    observed: Tensor,
    central: Tensor,
    jump_off: str,
    paths: int,
    generator: torch.Generator,
) -> Iterator[tuple[Tensor, Tensor]]:
    """For each step of the log rates `central`, simulated rates [cause, age, path] and their total."""
    steps, causes, by_cause = central.shape[2], len(data.causes), data._axes.by_cause
    anchor = latest_observed(observed)[..., 0] if jump_off == "observed" else None
    own_errors = model._path_errors(steps, paths, generator, anchor)
    fitted = model._fitted()[0, ..., : len(data.years)]
    # No death is no evidence against a fit that expects less than the half which stands for it.
    observed = observed.minimum(fitted).where(torch.from_numpy(data.rates == 0), observed)
    observed, fitted, central = (
        with_total(to_rates(part), data).log() for part in (observed, fitted, central)
    )
    deaths = None if data.exposure is None else to_rates(fitted) * torch.from_numpy(data.exposure.copy())
    error_model = ErrorModel.estimate(observed, fitted, deaths, jump_off, with_trend=own_errors is None)
    if model._estimation_error_only:
        error_model = error_model.without_misfit(jump_off)
    for step, error in enumerate(error_model.errors(steps, paths, generator)):
        now = central[..., step]
        error = error.view(paths, *now.shape)
        if own_errors is not None:
            own = next(own_errors)
            error = error + (
                torch.cat([own, (own * now[:-1].softmax(0)).sum(1, keepdim=True)], 1) if by_cause else own
            )
        rates = to_rates((now + error).permute(1, 2, 0).contiguous())
        # Deaths that move between causes cancel in the total, but not in a sum of lognormal paths. So the
        # total has errors of its own, and the causes' paths are scaled to add up to it.
        total, rates = rates[-1], rates[:causes]
        yield rates * (total / rates.sum(0)) if by_cause else rates, total


def _observe(rates: Tensor, exposure: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Rates [cause, age, path] as Poisson counts would show them, and their total for a life table."""
    seen = (poisson(rates * exposure, generator) / exposure).where(exposure > 0, rates)
    total = seen.sum(0)
    # With no death in an open last group, its 1/m would be infinite.
    total[-1] = total[-1].maximum((HALF_A_DEATH / exposure[-1]).minimum(rates[:, -1].sum(0)))
    return seen, total


def interval_ends(values: Tensor, level: float) -> np.ndarray:
    """[2, ...]: the quantiles of the last axis. A whole sort is several times faster than np.quantile."""
    ordered, paths = np.sort(values.numpy(), axis=-1), values.shape[-1]
    below, share = divmod((1 - level / 100) / 2 * (paths - 1), 1)
    near, far = [int(below), paths - 1 - int(below)], [int(below) + 1, paths - 2 - int(below)]
    ends = (1 - share) * ordered[..., near] + share * ordered[..., far]
    # NaN is sorted last, and must not go unseen.
    return np.moveaxis(np.where(np.isnan(ordered[..., -1:]), np.nan, ends), -1, 0)


def _finite(values: Floats) -> Floats:
    if not np.isfinite(values).all():
        raise MortnetError("the forecast is not finite; use a shorter horizon or other settings")
    return values


def band(point: Floats, ends: list[np.ndarray]) -> Band:
    lower, upper = _finite(np.stack(ends, axis=-1))
    # The quantiles can miss the point, as where hardly any path has a death.
    return Band(point, np.minimum(lower, point), np.maximum(upper, point))
