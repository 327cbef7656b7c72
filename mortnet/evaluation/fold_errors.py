"""The error of forecasts of one fold, by any criterion."""

import torch
from torch import Tensor

from mortnet.core.model import Model
from mortnet.data.container import MortalityData
from mortnet.data.log_rates import HALF_A_DEATH
from mortnet.demography.life_table import life_expectancy
from mortnet.demography.present_values import annuity
from mortnet.demography.splitting import single_ages
from mortnet.evaluation.criterion import Criterion
from mortnet.evaluation.metrics import interval_score
from mortnet.forecasting.counting import CountedProjection
from mortnet.forecasting.drawing import Sampling
from mortnet.forecasting.model_projection import ModelProjection
from mortnet.forecasting.point import latest_exposure
from mortnet.forecasting.projection import Projection
from mortnet.kernels.likelihood import to_rates
from mortnet.kernels.quantiles import interval_ends

_LEVEL = 95
_PATHS = 200


def point_error(criterion: Criterion, forecast: Tensor, target: Tensor, outcome: MortalityData) -> Tensor:
    """Return the error [...] of log rates [..., cause, age, step], which is infinite where a fit broke down.

    The `target` is NaN where nothing is known.
    """
    seen = target.where(~target.isnan(), forecast)
    if criterion.metric in ("life_expectancy", "annuity"):
        # Replacing zero deaths by half a death would shorten the lives of a small population. Zeros are
        # therefore kept, except in an open last group.
        kept = torch.from_numpy(outcome.rates != 0)
        kept[:, -1] |= outcome.axes.open_age
        observed_value = _value(criterion, to_rates(seen) * kept, outcome)
        error = _value(criterion, to_rates(forecast), outcome) - observed_value
        years_with_data = (~target.isnan()).flatten(0, 1).any(0).sum()
        size = (error.square().sum(-1) / years_with_data).sqrt()
    else:
        size = (forecast - seen).flatten(-3).norm(dim=-1)
    return size.nan_to_num(nan=torch.inf, posinf=torch.inf)


def _value(criterion: Criterion, rates: Tensor, data: MortalityData) -> Tensor:
    """Return the life expectancy or the annuity [..., step], on each year's own life table."""
    total = rates.sum(-3).mT
    axes = data.axes
    if criterion.metric == "life_expectancy":
        return life_expectancy(total, axes.ages, axes.age_widths, data.sex)[..., criterion.age]
    first = axes.ages[criterion.age] - axes.ages[0]
    single = single_ages(total, axes.ages, axes.age_widths, data.sex)[..., first:]
    closed = single[..., :-1] if axes.open_age else single
    q = (closed / (1 + closed / 2)).clamp(max=1)
    return annuity(q, criterion.interest, open_rate=single[..., -1] if axes.open_age else None)


def interval_error(model: Model, training: MortalityData, target: Tensor, jump_off: str, seed: int) -> float:
    """Return the mean interval score of a fit's own intervals, with the noise of any counts."""
    counted = training.exposure is not None
    sampling = Sampling(jump_off, _PATHS, seed, target.device, model.own_hindcasts())
    projection: Projection = ModelProjection(model, training, target.shape[-1], sampling)
    paths = (CountedProjection(projection, training, sampling) if counted else projection).draw()
    ends = torch.stack([torch.from_numpy(interval_ends(rates, _LEVEL)) for rates, _ in paths], -1)
    ends = ends.maximum(HALF_A_DEATH / latest_exposure(training)) if counted else ends
    scores = torch.from_numpy(
        interval_score(target.numpy(), ends[0].log().numpy(), ends[1].log().numpy(), _LEVEL)
    )
    return float(scores[~target.isnan()].mean().nan_to_num(torch.inf, torch.inf))
