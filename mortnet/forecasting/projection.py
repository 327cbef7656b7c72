"""From a fitted model to rates, totals and life expectancies with their intervals."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from mortnet.data.container import MortalityData
from mortnet.data.log_rates import HALF_A_DEATH, log_rates
from mortnet.demography.life_table import life_expectancy
from mortnet.errors import MortnetError
from mortnet.forecasting.forecast import Band
from mortnet.forecasting.jump_off import jump_off_shift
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
) -> tuple[Band, Band]:
    """Rates [cause and total, age, step] and life expectancy [age, step]."""
    observed, fitted = torch.from_numpy(log_rates(data)), model._fitted()[0]
    central = model._project(steps, model.settings)[0]
    if jump_off == "observed":
        central = central + jump_off_shift(observed, fitted)
    exposure = None if data.exposure is None else torch.from_numpy(data.exposure.copy())
    observed, fitted, central = (_with_log_total(part, data) for part in (observed, fitted, central))
    deaths = None if exposure is None else to_rates(fitted) * exposure
    error_model = ErrorModel.estimate(observed, fitted, deaths, jump_off)

    # Two streams, so that both kinds of interval rest on the same underlying paths.
    walk, chance = (
        torch.Generator().manual_seed(int(part)) for part in np.random.SeedSequence(seed).generate_state(2)
    )
    last_exposure = None if exposure is None else bridge(exposure, exposure > 0)[:, -1:]
    rate_ends, expectancy_ends = [], []
    for step, error in enumerate(error_model.errors(steps, paths, walk)):
        rates = to_rates(central[..., step, None] + error.T.reshape(*central.shape[:2], paths))
        # Deaths that move between causes cancel in the total, but not in a sum of lognormal paths. So
        # the total takes its errors from its own past, and the causes' paths are scaled to add up to it.
        total, rates = rates[-1], rates[: len(data.causes)]
        rates = rates * (total / rates.sum(0))
        if interval == "observed" and last_exposure is not None:
            rates, total = _observe(rates, last_exposure, chance)
        rate_ends.append(_ends(with_total(rates, data), level))
        expectancy_ends.append(_ends(expectancy(total, data), level))
    point = with_total(to_rates(central[: len(data.causes)]), data)
    return _band(point, rate_ends), _band(expectancy(point[-1], data), expectancy_ends)


def _with_log_total(log_rate: Tensor, data: MortalityData) -> Tensor:
    return with_total(to_rates(log_rate), data).log()


def _observe(rates: Tensor, exposure: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Rates [cause, age, path] as Poisson counts would show them, and their total for a life table."""
    expected = rates * exposure
    counts = torch.poisson(expected.clamp(max=_MOST_DEATHS), generator)
    seen = torch.where((exposure > 0) & (expected < _MOST_DEATHS), counts / exposure, rates)
    total = seen.sum(0)
    # With no death in an open last group, its 1/m would be infinite.
    total[-1] = total[-1].maximum((HALF_A_DEATH / exposure[-1]).minimum(rates[:, -1].sum(0)))
    return seen, total


def _ends(values: Tensor, level: float) -> np.ndarray:
    tail = (1 - level / 100) / 2
    return np.quantile(values.numpy(), [tail, 1 - tail], axis=-1)


def _band(point: Tensor, ends: list[np.ndarray]) -> Band:
    lower, upper = np.stack(ends, axis=-1)
    if not np.isfinite([point.numpy(), lower, upper]).all():
        raise MortnetError("the forecast is not finite; use a shorter horizon or other settings")
    # The quantiles can miss the point, as where hardly any path has a death.
    return Band(point.numpy(), np.minimum(lower, point.numpy()), np.maximum(upper, point.numpy()))
