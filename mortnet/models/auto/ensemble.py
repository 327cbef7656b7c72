"""The module that turns the log rates of `auto`'s members into its own, and how its weights are estimated."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from mortnet.core.batched import State
from mortnet.core.tensors import death_tensor, log_rate_tensor
from mortnet.data.container import MortalityData, years_with_data
from mortnet.data.implied_counts import with_counts
from mortnet.kernels.gaps import interpolate
from mortnet.kernels.tracking import set_estimate
from mortnet.modelling.hindcasts import MOST_ORIGINS, following, inner_lengths, mean_log_error, squared_errors
from mortnet.models.auto.combination import (
    RECENT,
    combination_weights,
    combined,
    shrink_to_trend,
    trend_weights,
)
from mortnet.models.auto.members import EnsembleMember
from mortnet.models.auto.old_ages import graduated, is_all_cause, old_ages
from mortnet.trend.age_dynamics import Constants
from mortnet.trend.cohorts import remaining

# The law of old ages moves a forecast for this many years.
_LAW_YEARS = 10.0


class Combination(torch.nn.Module):
    """Takes the weighted mean of some members' log rates, reconciles the causes, and graduates the old ages.

    The members' log rates are [member, cause and any total, age, time], and their weights are [member, cause
    and any total, step]. The results have the causes and any total.
    """

    #: Whether each member is a trend: [member].
    is_trend: Tensor
    #: Whether each member keeps its weight in the long run: [member].
    is_lasting: Tensor
    #: The years after which the members that are not trends have lost their ripples over age. Zero is never.
    ripple_years: Tensor
    #: The deaths in the last periods: [cause and any total, age, 1].
    recent_deaths: Tensor
    #: The deaths from all causes: [age, year].
    yearly_deaths: Tensor
    #: The middle of each age group [age], and of those that are graduated, which may be none.
    middle: Tensor
    old_ages: Tensor
    #: Whether the old ages pass into Kannisto's law.
    has_law: Tensor
    causes: Tensor
    year_step: Tensor

    def __init__(self, state: Mapping[str, Tensor]) -> None:
        super().__init__()
        for name, part in state.items():
            set_estimate(self, name, part, is_parameter=False)

    @classmethod
    def of(
        cls,
        tables: Sequence[MortalityData],
        members: Sequence[EnsembleMember],
        middle: Tensor,
        prior: Constants,
    ) -> "Combination":
        """Return the combination for the table of the causes, and that of any total."""
        data = tables[0]
        deaths = _deaths(tables).to(middle)
        recent_years = years_with_data(data).nonzero()[0][-RECENT:].tolist()
        ages, has_law = old_ages(data, middle)
        is_trend = [member.is_trend for member in members]
        is_assumed = [member.has_assumed_rate for member in members]
        is_lasting = is_assumed if prior["long_run.exact"] and any(is_assumed) else is_trend
        state = {
            "is_trend": middle.new_tensor(is_trend, dtype=torch.bool),
            "is_lasting": middle.new_tensor(is_lasting, dtype=torch.bool),
            "ripple_years": middle.new_tensor(prior["cohort.ripple_years"]),
            "recent_deaths": deaths[..., recent_years].sum(2, keepdim=True),
            "yearly_deaths": deaths[: len(data.causes)].sum(0) / data.year_step,
            "middle": middle,
            "old_ages": ages if is_all_cause(with_counts(data)) else ages[:0],
            "has_law": middle.new_tensor(has_law, dtype=torch.bool),
            "causes": middle.new_tensor(len(data.causes), dtype=torch.long),
            "year_step": middle.new_tensor(data.year_step, dtype=torch.long),
        }
        return cls(state)

    def shrunk(self, forecasts: Tensor) -> Tensor:
        """Shrink the forecasts of the members that are not trends towards those of the trends."""
        ripples = remaining(self._years(forecasts), float(self.ripple_years))
        return shrink_to_trend(forecasts, self.is_trend, self.recent_deaths, self.middle, ripples)

    def forward(self, forecasts: Tensor, weight: Tensor) -> Tensor:
        """Combine the members' forecasts, which have at least as many steps as the weights."""
        return self._finished_forecast(combined(self.shrunk(forecasts), weight, self.is_lasting))

    def revised(self, forecasts: Tensor, weight: Tensor, revisions: Tensor) -> Tensor:
        """Combine the forecasts after each of several `revisions` [trend, revision, cause, age, step].

        The members that are not trends are revised as the trends are on average. The result has an axis for
        the revisions.
        """
        count = revisions.shape[1]
        # The revisions stand side by side, as if they were further causes.
        shares = trend_weights(weight, self.is_trend, 0.0)[self.is_trend].repeat(1, count, 1)
        revision = combined(revisions.flatten(1, 2), shares, self.is_lasting[self.is_trend])
        mean = combined(self.shrunk(forecasts), weight, self.is_lasting)
        return self._finished_forecast(mean + revision.unflatten(0, (count, -1)))

    def fitted(self, fitted: Tensor, weight: Tensor) -> Tensor:
        """Combine the fitted log rates of the trends, which alone are the start of their forecasts.

        If no member is a trend, `fitted` are those of all the members.
        """
        counted = self.is_trend | ~self.is_trend.any()
        share = trend_weights(weight[..., :1], self.is_trend, 0.0)[counted, :, None] * ~fitted.isnan()
        total = share.sum(0)
        mean = (fitted.nan_to_num() * share).sum(0) / total.where(total > 0, 1.0)
        # The first years have gaps if the trend that covers all the years was left out.
        return self.finished(interpolate(mean, total > 0), self.yearly_deaths)

    def _finished_forecast(self, log_rate: Tensor) -> Tensor:
        """Finish a forecast. Once its ripples are gone, the law of old ages soon ceases to move it.

        Fitted anew in every year, the law would turn about age 100, and the oldest would get worse for ever.
        """
        if not self.ripple_years:
            return self.finished(log_rate)
        return self.finished(log_rate, pace=remaining(self._years(log_rate) - self.year_step, _LAW_YEARS))

    def _years(self, forecast: Tensor) -> Tensor:
        """Return the years ahead [step] of a forecast [..., step]."""
        return self.year_step * forecast.new_ones(forecast.shape[-1]).cumsum(0)

    def finished(self, log_rate: Tensor, deaths: Tensor | None = None, pace: Tensor | None = None) -> Tensor:
        """Scale the causes [..., cause and any total, age, time] to any total, and graduate the old ages.

        The yearly `deaths` [age, time or 1] weight those ages, and are by default the recent ones.
        """
        causes = int(self.causes)
        parts = [log_rate[..., :causes, :, :]]
        if log_rate.shape[-3] > causes:
            total = log_rate[..., causes:, :, :]
            parts = [parts[0].log_softmax(-3) + total, total]
        if deaths is None:
            deaths = self.recent_deaths[:causes].sum(0) / (RECENT * self.year_step)
        if len(self.old_ages):
            parts = [graduated(part, deaths, self.old_ages, bool(self.has_law), pace) for part in parts]
        return torch.cat(parts, -3)


def weigh_members(
    combination: Combination, hindcasts: Tensor, prior: Tensor, tables: Sequence[MortalityData]
) -> State:
    """Weigh the members by their hindcasts [member, origin, cause and any total, age, step].

    Return the weights, the members' errors, and the hindcasts of the combination with their errors.
    """
    data = tables[0]
    lengths = inner_lengths(data)
    length = hindcasts.new_tensor(lengths, dtype=torch.long)
    observed = torch.cat([log_rate_tensor(table) for table in tables]).to(hindcasts)
    deaths = _deaths(tables).to(hindcasts)

    hindcasts = combination.shrunk(hindcasts)
    errors = squared_errors(hindcasts, length, observed, deaths)
    weight = combination_weights(errors, prior, len(data.years) - min(lengths, default=len(data.years)))
    hindcast = combination.finished((hindcasts * weight[:, None, :, None]).sum(0))
    unchanged = following(interpolate(observed, ~observed.isnan()), length - 1, 1).expand_as(hindcast)
    own_errors = squared_errors(torch.stack([hindcast, unchanged]), length, observed, deaths)
    spare = MOST_ORIGINS - len(lengths)
    return {
        "weight": weight,
        "error": mean_log_error(errors),
        "own_error": mean_log_error(own_errors),
        "hindcast": pad(hindcast[:, : len(data.causes)], (0, 0, 0, 0, 0, 0, 0, spare)),
        "hindcast_length": pad(length, (0, spare)),
    }


def _deaths(tables: Sequence[MortalityData]) -> Tensor:
    return torch.cat([death_tensor(with_counts(table)) for table in tables])
