"""Simulated paths of rates about a point forecast, a year at a time."""

import math
from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from mortnet.adjustments.reference.ratio import reference_ratio
from mortnet.adjustments.shocks.fading import Fading
from mortnet.adjustments.shocks.term import shock_term
from mortnet.core.fits import fitted_log_rates
from mortnet.core.joint import PopulationModel, samples_antithetically
from mortnet.core.model import Draws, Hindcasts, Model, definer
from mortnet.core.windows import Windows
from mortnet.data.axes import Floats
from mortnet.data.container import MortalityData, years_with_data
from mortnet.data.implied_counts import with_counts
from mortnet.data.log_rates import HALF_A_DEATH, log_rates
from mortnet.forecasting.calibration import CalibratedErrors, expectancy_weights
from mortnet.forecasting.dependence import CorrelatedSampler, FactorLoadings, Rotation
from mortnet.forecasting.paths import ErrorModel
from mortnet.forecasting.point import latest_exposure, with_total
from mortnet.forecasting.sampled_errors import in_tied_order
from mortnet.forecasting.scenarios import ScenarioEffect
from mortnet.kernels.batching import blocks
from mortnet.kernels.draws import poisson, standard_normal, streams
from mortnet.kernels.likelihood import LOG_LIMIT, to_rates
from mortnet.modelling.jump_off import latest_observed

# A struck year still shows the trend at the ages that it spares, so it counts as this much of a missing one.
_HIDDEN_BY_SHOCK = 0.5
# Fewer years show no volatility by themselves.
_FEWEST_CALM = 5
# Which of the shared streams a joint model draws from.
_FOR_MODELS = 5


@torch.no_grad()
def simulated_rates(
    model: Model,
    data: MortalityData,
    point: Floats,
    jump_off: str,
    interval: str,
    paths: int,
    seed: int,
    device: torch.device,
    hindcasts: Hindcasts | None = None,
    effect: ScenarioEffect | None = None,
    experience: MortalityData | None = None,
    ties: FactorLoadings | None = None,
) -> Iterator[tuple[Tensor, Tensor]]:
    """For each step of the `point` forecast, rates [cause, age, path] and the total for their life table.

    They are calibrated on any `hindcasts`, and changed by the `effect` of any scenarios.
    Against a reference, the `data` are the reference's, and deaths are counted in the `experience`.
    Among several populations, they have `ties` to the others'.
    They are drawn on the `device`, and handed over on the CPU. Each step may overwrite the tensors of the one
    before, so that memory does not grow with the horizon.
    """
    observed = torch.from_numpy(log_rates(model.masked(data))).to(device)
    central = torch.from_numpy(np.log(point[: len(data.causes)])).to(device)
    exposure = latest_exposure(experience or data).to(device) if interval == "observed" else None
    if (term := shock_term(model)) is not None and years_with_data(data)[
        ~term.shock_years.numpy()
    ].sum() >= _FEWEST_CALM:
        # What a struck year would have been is not known, so it shows nothing of the forecast's errors.
        observed = observed.where(~term.shock_years.to(device), torch.nan)
    more = (
        _future_shocks(term.fading, data.year_step, paths, seed, device, ties.lag if ties else 0)
        if term and term.fading.frequency
        else None
    )
    ratio = reference_ratio(model)
    of_model, of_deaths = ([seed, 1, ties.modelled], [seed, 2, ties.observed]) if ties else (seed, seed)
    doubts = ratio.errors(len(data.years), paths, streams(of_deaths, device, 3)[2], device) if ratio else None
    for stage, own in model.stages(point.shape[2]):
        # Both kinds of interval rest on the same underlying paths.
        walk = streams(of_model, device)[0]
        chance = streams(of_deaths, device)[1]
        tied = CorrelatedSampler(ties, seed, walk) if ties else None
        if tied and tied.ties.pool:
            underlying = _following(stage, data, central, jump_off, paths, tied, tied.ties.pool)
        else:
            underlying = _paths(stage, data, observed, central, own, jump_off, paths, walk, hindcasts, tied)
        for step, (rates, total) in zip(own, underlying, strict=True):
            if doubts is not None:
                total = rates.mul_(next(doubts).exp()).sum(0)
            if more is not None:
                total = rates.mul_(next(more)).sum(0)
            if effect is not None:
                total = effect.apply_at(step, rates).sum(0)
            if exposure is not None:
                rates, total = _observe(rates, exposure, chance)
            yield rates.cpu(), total.cpu()


def _future_shocks(
    fading: Fading, step: int, paths: int, seed: int, device: torch.device, lag: int
) -> Iterator[Tensor]:
    """For each coming period, the factor [path] on all rates. Sizes are exponential, and fade.

    They strike all populations in the same years, which begin after the `lag` of one whose data end early.
    """
    random = np.random.default_rng([seed, 1])
    lasting = np.zeros(paths)
    passing = np.zeros(paths)
    yield from [torch.from_numpy(np.ones(paths)).to(device)] * lag
    while True:
        # A period's rate is the mean of its years'.
        new = (
            random.exponential(fading.size, (step, paths)) * (random.random((step, paths)) < fading.frequency)
        ).mean(0)
        lasting = lasting + fading.lasting * new
        passing = fading.kept_each(step) * passing + (1 - fading.lasting) * new
        yield torch.from_numpy(np.exp(lasting + passing)).to(device)


def _paths(
    model: Model,
    data: MortalityData,
    observed: Tensor,
    central: Tensor,
    steps: range,
    jump_off: str,
    paths: int,
    generator: torch.Generator,
    hindcasts: Hindcasts | None,
    tied: CorrelatedSampler | None,
) -> Iterator[tuple[Tensor, Tensor]]:
    """For these steps of the log rates `central`, simulated rates [cause, age, path] and their total."""
    causes = len(data.causes)
    by_cause = data.axes.by_cause
    pairs = (paths + 1) // 2
    anchor = latest_observed(observed)[..., 0] if jump_off == "observed" else None
    own_errors = None
    has_own = not hindcasts and definer(model, "sample") is not Model
    mirrored = samples_antithetically(model)
    fitted = fitted_log_rates(model, data).to(device := central.device)
    # No death is no evidence against a fit that expects less than the half which stands for it.
    observed = observed.minimum(fitted).where(torch.from_numpy(data.rates == 0).to(device), observed)
    observed, fitted, central = (
        with_total(to_rates(part), data).log() for part in (observed, fitted, central)
    )
    exposure = None if data.exposure is None else torch.from_numpy(data.exposure.copy()).to(device)

    def uncalibrated() -> ErrorModel:
        lived = torch.from_numpy(np.array(with_counts(data).exposure)).to(device)
        kinds = {"counted": exposure is not None, "with_trend": not has_own or model.samples_beside_walk}
        found = ErrorModel.estimate(observed, fitted, lived, jump_off, data.year_step, **kinds)
        if lookback := model.drift_periods():
            found = replace(found, span=min(found.span, lookback - 1))
        return found.without_misfit(jump_off) if model.estimation_error_only else found

    errors: ErrorModel | CalibratedErrors
    turning = None
    if hindcasts:
        past = with_total(to_rates(hindcasts.log_rate.to(device)).movedim(1, 0), data).log().movedim(0, 1)
        middle = Windows([data], device).middle
        calm, unseen = _outside_shocks(model, data, observed)
        errors = CalibratedErrors.estimate(
            past, hindcasts.length.to(device), calm, exposure, middle, data.year_step, data.axes.years[0]
        )
        errors = errors if unseen is None else replace(errors, unseen=unseen)
        if hindcasts.steady:
            errors = errors.with_steady_index(past[0, -1, :, 0], middle)
        if jump_off == "observed" and hindcasts.jump_off != "observed":
            errors = replace(errors, extra=uncalibrated().start)
        every_weights = errors.weights(steps.stop, pairs, generator, tied)
    else:
        errors = uncalibrated()
        # A joint model's own paths have the dependence that it gives them.
        if tied and not (has_own and isinstance(model, PopulationModel)):
            weight = expectancy_weights(central[-1, :, 0], Windows([data], device).middle)
            turning = Rotation(tied, weight, pairs)
        if has_own:
            shared = tied.shared(device, None, _FOR_MODELS) if tied else None
            count = pairs if mirrored else paths
            draws = Draws(data, steps.stop, count, generator, anchor, errors.credible[:causes], shared)
            if tied and turning and not mirrored:
                by_cell = weight * central[:causes, :, 0].softmax(0)
                own_errors = in_tied_order(_on(model, device), draws, tied, by_cell)
            else:
                own_errors = _on(model, device).sample(draws)
        every_weights = errors.weights(steps.stop, pairs, generator)
    rows = errors.rows.T.unflatten(0, central.shape[:2])
    drawn = central.new_empty(*central.shape[:2], paths)
    rates = drawn[:causes]
    total = drawn[-1]
    for step, weights in enumerate(every_weights):
        own = None if own_errors is None else next(own_errors).permute(1, 2, 0)
        if step not in steps and turning is None:
            continue
        for ages in [slice(None)] if turning else blocks(drawn, 1):
            now = central[:, ages, step, None]
            error = rows[:, ages] @ weights
            block = drawn[:, ages]
            if own is not None and mirrored:
                _add_to_causes(error, own[:, ages], now)
            error = turning(error, step) if turning else error
            # Mirrored pairs centre the paths on the point forecast.
            torch.add(now, error, out=block[..., :pairs])
            torch.sub(now, error[..., : paths - pairs], out=block[..., pairs:])
            if own is not None and not mirrored:
                _add_to_causes(block, own[:, ages], now)
            block.clamp_(-LOG_LIMIT, LOG_LIMIT).exp_()
            if by_cause:
                # Deaths that move between causes cancel in the total, but not in a sum of lognormal paths. So
                # the total has errors of its own, and the causes' paths are scaled to add up to it.
                block[:-1].mul_(block[-1] / block[:-1].sum(0))
        if step in steps:
            yield rates, total


def _add_to_causes(series: Tensor, errors: Tensor, central: Tensor) -> None:
    """Add errors [cause, age, draw] to the series, and their mean by the `central` rates to any total."""
    series[: len(errors)].add_(errors)
    if len(series) > len(errors):
        series[-1].add_((errors * central[:-1].softmax(0)).sum(0))


def _following(
    model: Model,
    data: MortalityData,
    central: Tensor,
    jump_off: str,
    paths: int,
    tied: CorrelatedSampler,
    pool: Callable[[int, int], Iterator[Tensor]],
) -> Iterator[tuple[Tensor, Tensor]]:
    """As `_paths`, for a population whose paths are its pool's, times those of its ratio to the pool."""
    device = central.device
    steps = central.shape[2]
    pairs = (paths + 1) // 2
    lag = tied.ties.lag
    shared = tied.shared(device, None, _FOR_MODELS)
    start = central.new_zeros(())
    draws = Draws(data, steps, pairs, tied.own, None, torch.ones_like(central[..., 0]), shared)
    if jump_off == "observed":
        expected = central[..., :1].exp() * latest_exposure(with_counts(data)).to(device)
        noise = standard_normal(central, tied.own, *central.shape[:2], pairs)
        start = (1 / expected).clamp(max=HALF_A_DEATH).sqrt() * noise
    factors = pool(steps - lag, paths)
    for step, own in enumerate(_on(model, device).sample(draws) or ()):
        error = own.permute(1, 2, 0) + start
        rates = to_rates(central[..., step, None] + torch.cat([error, -error[..., : paths - pairs]], 2))
        if step >= lag:
            rates.mul_(next(factors).to(device))
        yield rates, rates.sum(0)


def _outside_shocks(model: Model, data: MortalityData, observed: Tensor) -> tuple[Tensor, int | None]:
    """The log rates without the years that have any excess, since errors there are mostly a shock's; and with
    a shock term, the periods at the end through which the forecast's error has already grown."""
    if (term := shock_term(model)) is None or not term.shock_years.any():
        return observed, None
    struck = term.shock_years[: (last := int(term.calendar[2])) + 1].flip(0).cumprod(0).sum()
    felt = term.excess.flatten(0, 1).any(0).to(observed.device)
    return observed.where(~felt, torch.nan), len(data.years) - 1 - last + math.ceil(
        int(struck) * _HIDDEN_BY_SHOCK
    )


def _on(model: Model, device: torch.device) -> Model:
    """A copy on that device, since the user's own stays on the CPU."""
    if device.type == "cpu":
        return model
    return deepcopy(model, {id(part): part.detach().clone() for part in model.buffers()}).to(device)


def _observe(rates: Tensor, exposure: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Turns rates [cause, age, path] into what Poisson counts would show, with a total for life tables."""
    # With no death in an open last group, its 1/m would be infinite.
    least = (HALF_A_DEATH / exposure[-1]).minimum(rates[:, -1].sum(0))
    for block in (rates[causes] for causes in blocks(rates, 0)):
        block.copy_((poisson(block * exposure, generator) / exposure).where(exposure > 0, block))
    total = rates.sum(0)
    total[-1] = total[-1].maximum(least)
    return rates, total
