"""How far a forecast is from what happened, in each year."""

from dataclasses import dataclass

import numpy as np
import torch

from mortnet.data.axes import Floats
from mortnet.data.container import MortalityData
from mortnet.data.log_rates import zero_stand_in
from mortnet.demography.divergence import DIVERGENCES, divergence
from mortnet.demography.life_table import dying_probability, shares_dying
from mortnet.forecasting.intervals import Interval
from mortnet.forecasting.point import expectancy
from mortnet.kernels.gaps import interpolate

# A year's life table is scored if no more than this share of its ages has to be interpolated.
_MOST_INTERPOLATED = 0.2


@dataclass(frozen=True)
class Outcomes:
    """What was observed, with the year as the last axis and NaN where it is not known."""

    data: MortalityData
    #: The rate [cause, age, year] that stands for a rate of zero on the log scale.
    zero: Floats
    expectancy: Floats
    distribution: Floats

    @classmethod
    def of(cls, data: MortalityData) -> "Outcomes":
        zero = np.broadcast_to(zero_stand_in(data), data.rates.shape)
        total = data.rates.sum(0)
        logs = torch.from_numpy(np.log(np.where(total == 0, zero[0], total))).T
        positive = interpolate(logs, ~logs.isnan()).T.exp().numpy()
        # Zeros do a life expectancy no harm, except in an open last group.
        rates = np.concatenate([np.where(total == 0, 0.0, positive)[:-1], positive[-1:]])
        unknown = np.where(np.isnan(total).mean(0) > _MOST_INTERPOLATED, np.nan, 0.0)
        first = expectancy(torch.from_numpy(rates), data)[0].numpy()
        return cls(data, zero, first + unknown, _distribution(rates, data, data.qx) + unknown)

    def log_errors(self, years: slice, rates: Floats) -> Floats:
        """Return the errors [cause, age, year] of rates that may have a total after the causes."""
        return np.log(rates[: len(self.data.causes)]) - self._log(self.data.rates[..., years], years)

    def point_errors(self, years: slice, rates: Floats, first_expectancy: Floats) -> dict[str, Floats]:
        """Return the metrics [year] of rates [cause and total, age, year] and of life expectancy."""
        data = self.data
        by_cause = rates[: len(self.data.causes)]
        error = self.log_errors(years, rates)
        shares = self.distribution[:, years], _distribution(rates[-1], data)
        seen, forecast = (torch.from_numpy(part).T for part in shares)
        errors = {
            "log_mse": _mean(error**2),
            "log_mae": _mean(np.abs(error)),
            "tensor_norm": np.sqrt(_mean(error**2) * (~np.isnan(error)).sum((0, 1))),
        }
        if data.exposure is not None:
            observed = data.rates[..., years]
            each = by_cause - observed - np.where(observed == 0, 0.0, observed * error)
            errors["poisson_deviance"] = _mean(2 * data.exposure[:, years] * each)
        miss = first_expectancy - self.expectancy[years]
        return errors | {
            "e_mae": np.abs(miss),
            "e_bias": miss,
            **{kind: divergence(kind, seen, forecast).numpy() for kind in DIVERGENCES},
        }

    def interval_errors(
        self, years: slice, rates: Interval, first_expectancy: Interval, level: float
    ) -> dict[str, Floats]:
        observed = self.data.rates[..., years]
        observed_expectancy = self.expectancy[years]
        lower, upper = (end[: len(observed)] for end in (rates.lower, rates.upper))
        ends = first_expectancy.lower[0], first_expectancy.upper[0]
        top = np.log(upper)
        return {
            "coverage": _mean(inside(observed, lower, upper)),
            "interval_score": _mean(
                interval_score(
                    self._log(observed, years), np.minimum(self._log(lower, years), top), top, level
                )
            ),
            "e_coverage": inside(observed_expectancy, *ends),
            "e_interval_score": interval_score(observed_expectancy, *ends, level),
        }

    def _log(self, rates: Floats, years: slice) -> Floats:
        return np.log(np.where(rates == 0, self.zero[..., years], rates))


def _distribution(total: Floats, data: MortalityData, given: Floats | None = None) -> Floats:
    """Return the shares of deaths [part, year] from rates [age, year], or from any q that is `given`."""
    axes = data.axes
    dying = dying_probability(torch.from_numpy(total.T.copy()), axes.ages, axes.age_widths, data.sex)
    if given is not None:
        own = torch.from_numpy(given[: dying.shape[1]].T.copy())
        dying = dying.where(own.isnan(), own)
    return shares_dying(dying).numpy().T


def _mean(values: Floats) -> Floats:
    """Return the mean over the causes and ages that are not NaN."""
    count = (~np.isnan(values)).sum((0, 1))
    return np.nansum(values, (0, 1)) / np.where(count > 0, count, np.nan)


def inside(outcome: Floats, lower: Floats, upper: Floats) -> Floats:
    return np.where(np.isnan(outcome), np.nan, (lower <= outcome) & (outcome <= upper))


def interval_score(outcome: Floats, lower: Floats, upper: Floats, level: float) -> Floats:
    """Return the score of Gneiting and Raftery (2007): the width, plus a penalty for any miss."""
    return (
        upper
        - lower
        + 2 / (1 - level / 100) * (np.maximum(lower - outcome, 0) + np.maximum(outcome - upper, 0))
    )
