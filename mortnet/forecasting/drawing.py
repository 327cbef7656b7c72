"""Simulated paths of rates about a point forecast, a year at a time."""

import math
from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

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
from mortnet.data.container import MortalityData, years_with_data
from mortnet.data.implied_counts import with_counts
from mortnet.data.log_rates import HALF_A_DEATH, log_rates
from mortnet.forecasting.calibration import CalibratedErrors, expectancy_weights
from mortnet.forecasting.cause_errors import CauseErrors
from mortnet.forecasting.dependence import CorrelatedSampler, FactorLoadings, Rotation, Stream
from mortnet.forecasting.estimation_error import ParameterDraws, misfit_share
from mortnet.forecasting.paths import ErrorModel
from mortnet.forecasting.point import latest_exposure, with_total
from mortnet.forecasting.sampled_errors import in_correlated_order
from mortnet.kernels.batching import blocks
from mortnet.kernels.draws import standard_normal, streams
from mortnet.kernels.likelihood import LOG_LIMIT, to_rates
from mortnet.modelling.jump_off import latest_observed

# A shock year still shows the trend at the ages that it spares, so it counts as this much of a missing one.
_HIDDEN_BY_SHOCK = 0.5
# Fewer years show no volatility by themselves.
_FEWEST_ORDINARY_YEARS = 5

#: Returns errors [cause and any total, age, pair] from some ages, the weights, and the central log rates.
_ErrorsAt = Callable[[slice, Any, Tensor], Tensor]


@dataclass(frozen=True, eq=False)
class Sampling:
    """How one population's paths are drawn."""

    jump_off: str
    paths: int
    seed: int
    device: torch.device
    #: The hindcasts that the paths are calibrated on, if they are.
    hindcasts: Hindcasts | None = None
    #: What ties the paths to other populations', if the data have labels.
    loadings: FactorLoadings | None = None
    #: The error of the estimated parameters, if it is to be added.
    parameters: ParameterDraws | None = None

    @property
    def model_seed(self) -> int | list[int]:
        """The seed of the modelled rates. Experiences that share a reference share it."""
        return self.seed if self.loadings is None else [self.seed, 1, self.loadings.modelled]

    @property
    def deaths_seed(self) -> int | list[int]:
        """The seed of the population's own deaths, and of any ratio to a reference."""
        return self.seed if self.loadings is None else [self.seed, 2, self.loadings.observed]

    def ratio_stream(self) -> torch.Generator:
        """Return a new generator of the errors of any ratio to a reference, which are the same each time."""
        return streams(self.deaths_seed, self.device, 3)[2]


@torch.no_grad()
def simulated_rates(
    model: Model, data: MortalityData, point: Tensor, sampling: Sampling
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield, for each step of the `point` forecast, the rates [cause, age, path] and their total.

    Against a reference, the `data` are the reference's. The paths are drawn on the device, and handed over on
    the CPU. Each step may overwrite the tensors of the one before, so that memory does not grow with the
    horizon.
    """
    device, paths = sampling.device, sampling.paths
    loadings = sampling.loadings
    central = torch.from_numpy(np.log(point.numpy())).to(device)
    factors: list[Iterator[Tensor]] = []
    if (ratio := reference_ratio(model)) is not None:
        errors = ratio.errors(len(data.years), paths, sampling.ratio_stream(), device)
        factors.append(map(torch.exp, errors))
    if (term := shock_term(model)) is not None and term.fading.frequency:
        lag = loadings.lag if loadings else 0
        factors.append(_future_shocks(term.fading, data.year_step, paths, sampling.seed, device, lag))
    if sampling.parameters is not None:
        factors.append(sampling.parameters.factors(point.shape[2], paths, device))
    for stage, steps in model.stages(point.shape[2]):
        generator = streams(sampling.model_seed, device)[0]
        sampler = CorrelatedSampler(loadings, sampling.seed, generator) if loadings else None
        if sampler and sampler.loadings.pool:
            drawn = _following(stage, data, central, sampling.jump_off, paths, sampler, sampler.loadings.pool)
        else:
            observed = _observed_log_rates(model, data).to(device)
            drawn = _paths(stage, data, observed, central, steps, sampling, generator, sampler)
        for _, (rates, total) in zip(steps, drawn, strict=True):
            for factor in factors:
                total = rates.mul_(next(factor)).sum(0)
            yield rates.cpu(), total.cpu()


def _observed_log_rates(model: Model, data: MortalityData) -> Tensor:
    """Return the log rates [cause, age, year] that show how large the errors are, with NaN elsewhere."""
    observed = torch.from_numpy(log_rates(model.masked(data)))
    term = shock_term(model)
    if term is None or years_with_data(data)[~term.shock_years.numpy()].sum() < _FEWEST_ORDINARY_YEARS:
        return observed
    # What a shock year would have been is not known, so it shows nothing of the forecast's errors.
    return observed.where(~term.shock_years, torch.nan)


def _future_shocks(
    fading: Fading, step: int, paths: int, seed: int, device: torch.device, lag: int
) -> Iterator[Tensor]:
    """Yield, for each coming period, the factor [path] on all rates. Sizes are exponential, and fade.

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
    sampling: Sampling,
    generator: torch.Generator,
    sampler: CorrelatedSampler | None,
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield, for these steps of the log rates `central`, the rates [cause, age, path] and their total."""
    jump_off = sampling.jump_off
    paths = sampling.paths
    hindcasts = sampling.hindcasts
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
        if sampling.parameters is not None and not has_own:
            found = found.with_share(misfit_share(fitted[:causes], model.masked(data)), jump_off)
        return found.without_misfit(jump_off) if model.estimation_error_only else found

    errors: ErrorModel | CalibratedErrors | CauseErrors
    every_weights: Iterator[Any]
    rotation = None
    if hindcasts:
        adds_noise = jump_off == "observed" and hindcasts.jump_off != "observed"
        start = uncalibrated().start if adds_noise else None
        errors = _calibrated(model, data, hindcasts, observed, exposure, start)
        every_weights = errors.weights(steps.stop, pairs, generator, sampler)
    else:
        errors = uncalibrated()
        # A joint model's own paths have the dependence that it gives them.
        if sampler and not (has_own and isinstance(model, PopulationModel)):
            weight = expectancy_weights(central[-1, :, 0], Windows([data], device).middle)
            rotation = Rotation(sampler, weight, pairs)
        if has_own:
            shared = sampler.shared(device, None, Stream.JOINT_MODEL) if sampler else None
            count = pairs if mirrored else paths
            draws = Draws(data, steps.stop, count, generator, anchor, errors.credible[:causes], shared)
            if sampler and rotation and not mirrored:
                by_cell = weight * central[:causes, :, 0].softmax(0)
                own_errors = in_correlated_order(_on_device(model, device), draws, sampler, by_cell)
            else:
                own_errors = _on_device(model, device).sample(draws)
        every_weights = errors.weights(steps.stop, pairs, generator)
    errors_at: _ErrorsAt = errors.at if isinstance(errors, CauseErrors) else _by_rows(errors.rows, central)
    drawn = central.new_empty(*central.shape[:2], paths)
    rates = drawn[:causes]
    total = drawn[-1]
    for step, weights in enumerate(every_weights):
        own = None if own_errors is None else next(own_errors).permute(1, 2, 0)
        if step not in steps and rotation is None:
            continue
        for ages in [slice(None)] if rotation else blocks(drawn, 1):
            now = central[:, ages, step, None]
            error = errors_at(ages, weights, now)
            block = drawn[:, ages]
            if own is not None and mirrored:
                _add_to_causes(error, own[:, ages], now)
            error = rotation(error, step) if rotation else error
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


def _calibrated(
    model: Model,
    data: MortalityData,
    hindcasts: Hindcasts,
    observed: Tensor,
    exposure: Tensor | None,
    start: Tensor | None,
) -> CalibratedErrors | CauseErrors:
    """Return the errors that the hindcasts show of the `observed` log rates [cause and any total, age, year].

    `start` holds rows for any error of the jump-off that the hindcasts did not have.
    """
    device = observed.device
    past = with_total(to_rates(hindcasts.log_rate.to(device)).movedim(1, 0), data).log().movedim(0, 1)
    length = hindcasts.length.to(device)
    middle = Windows([data], device).middle
    ordinary, unseen = _outside_shocks(model, data, observed)

    def of_series(first: int) -> CalibratedErrors:
        calendar = data.year_step, data.axes.years[0]
        errors = CalibratedErrors.estimate(
            past[:, first:], length, ordinary[first:], exposure, middle, *calendar
        )
        errors = errors if unseen is None else replace(errors, unseen=unseen)
        return errors if start is None else replace(errors, extra=start[:, first * len(middle) :])

    def with_index(errors: CalibratedErrors) -> CalibratedErrors:
        return errors.with_steady_index(past[0, -1, :, 0], middle) if hindcasts.steady else errors

    if not (hindcasts.each_cause and data.axes.by_cause):
        return with_index(of_series(0))
    lived = torch.from_numpy(np.array(with_counts(data).exposure)).to(device)
    total = with_index(of_series(len(data.causes)))
    return CauseErrors.estimate(total, of_series(0), past[:, :-1], length, ordinary[:-1], lived)


def _by_rows(rows: Tensor, central: Tensor) -> _ErrorsAt:
    """Return the errors that are weights times these `rows` [draw, series]."""
    by_age = rows.T.unflatten(0, central.shape[:2])
    return lambda ages, weights, _: by_age[:, ages] @ weights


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
    sampler: CorrelatedSampler,
    pool: Callable[[int, int], Iterator[Tensor]],
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield the paths of a population that follows its pool: the pool's, times those of its ratio to it."""
    device = central.device
    steps = central.shape[2]
    pairs = (paths + 1) // 2
    lag = sampler.loadings.lag
    shared = sampler.shared(device, None, Stream.JOINT_MODEL)
    start = central.new_zeros(())
    draws = Draws(data, steps, pairs, sampler.own, None, torch.ones_like(central[..., 0]), shared)
    if jump_off == "observed":
        expected = central[..., :1].exp() * latest_exposure(with_counts(data)).to(device)
        noise = standard_normal(central, sampler.own, *central.shape[:2], pairs)
        start = (1 / expected).clamp(max=HALF_A_DEATH).sqrt() * noise
    factors = pool(steps - lag, paths)
    for step, own in enumerate(_on_device(model, device).sample(draws) or ()):
        error = own.permute(1, 2, 0) + start
        rates = to_rates(central[..., step, None] + torch.cat([error, -error[..., : paths - pairs]], 2))
        if step >= lag:
            rates.mul_(next(factors).to(device))
        yield rates, rates.sum(0)


def _outside_shocks(model: Model, data: MortalityData, observed: Tensor) -> tuple[Tensor, int | None]:
    """Return the log rates without the years that have any excess, since errors there are mostly a shock's.

    With a shock term, also return the periods at the end through which the forecast's error has already
    grown.
    """
    if (term := shock_term(model)) is None or not term.shock_years.any():
        return observed, None
    last = int(term.calendar[2])
    has_excess = term.excess.flatten(0, 1).any(0).to(observed.device)
    unseen = len(data.years) - 1 - last + math.ceil(term.final_shock_years * _HIDDEN_BY_SHOCK)
    return observed.where(~has_excess, torch.nan), unseen


def _on_device(model: Model, device: torch.device) -> Model:
    """Return a copy on that device, since the user's own stays on the CPU."""
    if device.type == "cpu":
        return model
    return deepcopy(model, {id(part): part.detach().clone() for part in model.buffers()}).to(device)
