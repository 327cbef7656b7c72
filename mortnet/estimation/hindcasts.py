"""Hindcasts by refitting a model up to earlier origins, for a model whose own fit makes none."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import torch
from torch import Tensor

from mortnet.core.model import Hindcasts, Model
from mortnet.core.pools import pooled
from mortnet.data.covariate_table import changed_covariates
from mortnet.data.covariates import Covariates
from mortnet.data.labelled import Label
from mortnet.data.populations import Populations
from mortnet.errors import MortnetError
from mortnet.estimation.batches import Context
from mortnet.estimation.estimate import estimate, fits_jointly, suited_to
from mortnet.estimation.panel import Panel
from mortnet.modelling.hindcasts import HINDCAST_HORIZON, first_periods, inner_lengths


def refitted_hindcasts(
    model: Model, data: Populations, jump_off: str, context: Context
) -> Mapping[Label, Hindcasts | Exception]:
    """Return each population's hindcasts, or the error that its refits met.

    The data must be without their shocks. An origin is left out if the model does not suit the years up to
    it, or does not converge on them.
    """
    context.runner.announce("calibration")
    data = changed_covariates(data, Covariates.held)
    estimates = estimate(model, [*_earlier_panels(model, data)], context, wanted="points")
    steps = max(table.axes.steps(HINDCAST_HORIZON) for table in data.members)
    origins: dict[Label, dict[int, Tensor]] = {label: {} for label in data}
    for series, forecast, _ in estimates.point_forecasts(steps, jump_off):
        training = estimates.panels[series.panel].data
        axes = training[series.label].axes
        years_left = len(data[series.label].axes.years) - len(axes.years)
        if axes.years[-1] < training.axes.years[-1] or not years_left:
            continue
        # Steps beyond the data are never scored, and a model's offset need not reach them.
        log_rate = forecast.log_rate[0, ..., : axes.steps(HINDCAST_HORIZON)].clone()
        log_rate[..., years_left:] = log_rate[..., :1]
        if forecast.converged[0] and log_rate.isfinite().all():
            origins[series.label][len(axes.years)] = log_rate
    hindcasts = {label: _stacked(origins[label], data[label].axes.shape[:2], jump_off) for label in data}
    return {**hindcasts, **{series.label: error for series, error in estimates.failures.items()}}


def _earlier_panels(model: Model, data: Populations) -> Iterator[Panel]:
    """Yield the training data of each origin. A joint model has the same origins for all its populations."""
    if fits_jointly(model, data):
        lengths = inner_lengths(pooled(data.members, data.axes, data.source))
        parts = [data.select(years=(0, data.axes.years[length - 1])) for length in lengths]
    else:
        parts = [
            replace(data, labels=(label,), members=(first_periods(table, length),))
            for label, table in data.items()
            for length in inner_lengths(model.masked(table))
        ]
    for part in parts:
        try:
            panel = suited_to(model, Panel(part))
        except MortnetError:
            continue
        yield panel


def _stacked(origins: Mapping[int, Tensor], shape: tuple[int, int], jump_off: str) -> Hindcasts:
    """Stack the forecasts, which are given by the number of periods fitted, with the latest origin first."""
    lengths = sorted(origins, reverse=True)
    none = torch.empty(0, *shape, 0, dtype=torch.float64, device="cpu")
    log_rate = torch.stack([origins[length] for length in lengths]) if lengths else none
    return Hindcasts(none.new_tensor(lengths, dtype=torch.long), log_rate, jump_off)
