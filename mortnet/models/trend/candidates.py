"""A table's trends under each agility and each damping of rises, and which of them forecast it best."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from mortnet.core.batched import State
from mortnet.data.container import MortalityData
from mortnet.data.log_rates import log_rates
from mortnet.modelling.hindcasts import HINDCAST_HORIZON, inner_lengths, mean_log_error, squared_errors
from mortnet.trend.age_dynamics import prior_tensor
from mortnet.trend.filtering import FilterHistory, Trend, TrendFilter

# Another than the first must lower the log of the hindcasts' error by this much, over the root of their
# number.
_MARGIN = 0.3


@dataclass(frozen=True, eq=False)
class Candidates:
    filter: TrendFilter
    history: FilterHistory
    rise_damping: Tensor
    _hindcasts: dict[tuple[int, ...], Tensor] = field(default_factory=dict)

    @cached_property
    def filtered(self) -> Tensor:
        """Log rates [agility, cause, age, year]."""
        return (self.history.trend.level + self.history.trend.cohort_effect).movedim(0, -1)

    @cached_property
    def shared(self) -> State:
        return {"shift": self.filter.shift, "prior": prior_tensor(self.filter.prior, self.filter.middle)}

    def learnt(self, last: Trend, volatility: Tensor, which: Tensor, damped: Tensor) -> State:
        chosen = {"agility": self.filter.agility[which], "rise_damping": self.rise_damping[damped]}
        return last.parts() | {"volatility": volatility.sqrt()} | chosen

    def best(self, tables: Sequence[MortalityData], deaths: Tensor) -> tuple[Tensor, Tensor]:
        """[table, cause]: the places of the agility and of the damping. The tables differ in their last year
        at most."""
        rises = len(self.rise_damping)
        lengths = inner_lengths(tables[0])
        best = deaths.new_zeros(len(tables), len(deaths), dtype=torch.long)
        if len(self.filter.agility) * rises > 1 and lengths:
            length = best.new_tensor(lengths)
            forecast = self._forecasts(lengths, length, tables[0].axes.steps(HINDCAST_HORIZON))
            for at, table in enumerate(tables):
                errors = squared_errors(
                    forecast, length, torch.from_numpy(log_rates(table)).to(deaths), deaths
                )
                score = mean_log_error(errors).nanmean(-1).nan_to_num()
                score[1:] += _MARGIN / len(lengths) ** 0.5
                best[at] = score.argmin(0)
        return best // rises, best % rises

    def _forecasts(self, lengths: list[int], length: Tensor, steps: int) -> Tensor:
        """[agility and damping, origin, cause, age, step]. The last that were asked for are kept."""
        if (key := tuple(lengths)) not in self._hindcasts:
            own = self.filter
            rises = self.rise_damping.view(-1, 1, 1, 1, 1, 1)
            forecast = self.history.trend.at(length - 1).project(
                steps, own.step, own.damping, rises, own.shift
            )
            self._hindcasts.clear()
            self._hindcasts[key] = forecast.movedim(2, 0).flatten(0, 1).contiguous()
        return self._hindcasts[key]
