"""From a fitted model to rates, totals and life expectancies with their intervals."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mortnet.data.axes import Floats
from mortnet.data.container import MortalityData
from mortnet.data.log_rates import HALF_A_DEATH, log_rates
from mortnet.demography.life_table import life_expectancy
from mortnet.errors import MortnetError
from mortnet.forecasting.calibration import CalibratedErrors
from mortnet.forecasting.paths import ErrorModel
from mortnet.kernels.gaps import bridge
from mortnet.kernels.likelihood import LOG_LIMIT, to_rates
from mortnet.kernels.progress import CACHE_BYTES, chunks
from mortnet.models.base import Model
from mortnet.models.hindcasts import Hindcasts
from mortnet.models.jump_off import Seen, latest_observed, point_forecast
from mortnet.models.windows import Windows

# A life table takes one operation for each age, so small ones are made several years at a time.
_TABLE_BYTES = 2**18
# torch's Poisson sampler overflows near 1e19, and the noise of such a count is nil.
_MOST_DEATHS = 1e15


@dataclass(frozen=True)
class Band:
    """A point forecast and the ends of its interval."""

    point: Floats
    lower: Floats
    upper: Floats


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


@torch.inference_mode()
def project_point(model: Model[Any], data: MortalityData, steps: int, jump_off: str) -> tuple[Floats, Floats]:
    """Rates [cause and total, age, step] and life expectancy [age, step]."""
    central = point_forecast(model, model.settings, Seen.by(model, [data]), steps, jump_off)
    rates = with_total(to_rates(central[0, 0]), data)
    return _finite(rates.numpy()), _finite(expectancy(rates[-1], data).numpy())


@torch.inference_mode()
def bands(
    data: MortalityData,
    point: Tensor,
    paths: Iterator[tuple[Tensor, Tensor]],
    level: float,
    ages: slice = slice(None),
) -> tuple[Band, Band]:
    """The same with intervals, from rates [cause, age, step] and their paths; e at these `ages` only."""
    rate_ends, expectancy_ends, point = [], [], with_total(point, data)
    totals: list[Tensor] = []
    for step, (rates, total) in enumerate(paths, start=1):
        parts = [rates, rates.sum(0, keepdim=True)] if data._axes.by_cause else [rates]
        rate_ends.append(np.concatenate([interval_ends(part, level) for part in parts], axis=1))
        if step < point.shape[2] and len(totals) < _TABLE_BYTES // total.nbytes:
            totals.append(total.clone())
            continue
        together, totals = torch.stack([*totals, total], 1) if totals else total[:, None], []
        expectancy_ends += [*np.moveaxis(interval_ends(expectancy(together, data)[ages], level), 2, 0)]
    return band(point.numpy(), rate_ends), band(expectancy(point[-1], data)[ages].numpy(), expectancy_ends)


@torch.no_grad()
def simulated_rates(
    model: Model[Any],
    data: MortalityData,
    point: Floats,
    jump_off: str,
    interval: str,
    paths: int,
    seed: int,
    hindcasts: Hindcasts | None = None,
    factor: Tensor | None = None,
) -> Iterator[tuple[Tensor, Tensor]]:
    """For each step of the `point` forecast, rates [cause, age, path] and the total for their life table.

    They are calibrated on any `hindcasts`, and multiplied by a scenario's `factor` [cause, age, step].
    Each step overwrites the tensors of the one before, so that memory does not grow with the horizon.
    """
    observed = torch.from_numpy(log_rates(model._as_seen(data)))
    central = torch.from_numpy(np.log(point[: len(data.causes)]))
    exposure = latest_exposure(data) if interval == "observed" else None
    for stage, own in model._stages(point.shape[2]):
        # Both kinds of interval rest on the same underlying paths.
        walk, chance = streams(seed)
        underlying = _paths(stage, data, observed, central, own, jump_off, paths, walk, hindcasts)
        for step, (rates, total) in zip(own, underlying, strict=True):
            if factor is not None:
                total = rates.mul_(factor[..., step, None]).sum(0)
            yield (rates, total) if exposure is None else _observe(rates, exposure, chance)


def _paths(
    model: Model[Any],
    data: MortalityData,
    observed: Tensor,
    central: Tensor,
    steps: range,
    jump_off: str,
    paths: int,
    generator: torch.Generator,
    hindcasts: Hindcasts | None,
) -> Iterator[tuple[Tensor, Tensor]]:
    """For these steps of the log rates `central`, simulated rates [cause, age, path] and their total."""
    causes, by_cause, pairs = len(data.causes), data._axes.by_cause, (paths + 1) // 2
    anchor = latest_observed(observed)[..., 0] if jump_off == "observed" else None
    own_errors = None if hindcasts else model._path_errors(steps.stop, pairs, generator, anchor)
    fitted = model._fitted()[0, ..., : len(data.years)]
    # No death is no evidence against a fit that expects less than the half which stands for it.
    observed = observed.minimum(fitted).where(torch.from_numpy(data.rates == 0), observed)
    observed, fitted, central = (
        with_total(to_rates(part), data).log() for part in (observed, fitted, central)
    )
    exposure = None if data.exposure is None else torch.from_numpy(data.exposure.copy())

    def uncalibrated() -> ErrorModel:
        deaths = None if exposure is None else to_rates(fitted) * exposure
        found = ErrorModel.estimate(observed, fitted, deaths, jump_off, with_trend=own_errors is None)
        if lookback := model._lookback(model.settings):
            found = replace(found, span=min(found.span, lookback - 1))
        return found.without_misfit(jump_off) if model._estimation_error_only else found

    errors: ErrorModel | CalibratedErrors
    if hindcasts:
        past = with_total(to_rates(hindcasts.log_rate).movedim(1, 0), data).log().movedim(0, 1)
        middle = Windows([data], central.device).middle
        errors = CalibratedErrors.estimate(past, hindcasts.length, observed, exposure, middle, data.year_step)
        if jump_off == "observed" and hindcasts.jump_off != "observed":
            errors = replace(errors, extra=uncalibrated().start)
    else:
        errors = uncalibrated()
    rows = errors.rows.T.unflatten(0, central.shape[:2])
    drawn = central.new_empty(*central.shape[:2], paths)
    rates, total = drawn[:causes], drawn[-1]
    for step, weights in enumerate(errors.weights(steps.stop, pairs, generator)):
        own = None if own_errors is None else next(own_errors).permute(1, 2, 0)
        if step not in steps:
            continue
        for ages in _blocks(drawn, 1):
            now, error, block = central[:, ages, step, None], rows[:, ages] @ weights, drawn[:, ages]
            if own is not None:
                error[:causes].add_(own[:, ages])
                if by_cause:
                    error[-1].add_((own[:, ages] * now[:-1].softmax(0)).sum(0))
            # Mirrored pairs centre the paths on the point forecast.
            torch.add(now, error, out=block[..., :pairs])
            torch.sub(now, error[..., : paths - pairs], out=block[..., pairs:])
            block.clamp_(-LOG_LIMIT, LOG_LIMIT).exp_()
            if by_cause:
                # Deaths that move between causes cancel in the total, but not in a sum of lognormal paths. So
                # the total has errors of its own, and the causes' paths are scaled to add up to it.
                block[:-1].mul_(block[-1] / block[:-1].sum(0))
        yield rates, total


def _blocks(values: Tensor, axis: int) -> list[slice]:
    return chunks(values.shape[axis], values.nbytes // values.shape[axis], CACHE_BYTES)


def _observe(rates: Tensor, exposure: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Turns rates [cause, age, path] into what Poisson counts would show, with a total for life tables."""
    # With no death in an open last group, its 1/m would be infinite.
    least = (HALF_A_DEATH / exposure[-1]).minimum(rates[:, -1].sum(0))
    for block in (rates[causes] for causes in _blocks(rates, 0)):
        block.copy_((poisson(block * exposure, generator) / exposure).where(exposure > 0, block))
    total = rates.sum(0)
    total[-1] = total[-1].maximum(least)
    return rates, total


def interval_ends(values: Tensor, level: float) -> np.ndarray:
    """[2, ...]: the quantiles of the last axis. A whole sort is several times faster than np.quantile."""
    if values.ndim > 1 and len(blocks := _blocks(values, 0)) > 1:
        return np.concatenate([interval_ends(values[block], level) for block in blocks], axis=1)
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
