"""Chooses a table's agility and rise damping by the errors of their hindcasts."""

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

# A candidate other than the first must lower the log of the hindcasts' error by this much, divided by the
# square root of their number.
_MARGIN = 0.3


@dataclass(frozen=True, eq=False)
class Candidates:
    """One table's filtered trends under each agility, and the rise dampings to try with them."""

    filter: TrendFilter
    history: FilterHistory
    rise_damping: Tensor
    _hindcasts: dict[tuple[int, ...], Tensor] = field(default_factory=dict)

    @cached_property
    def filtered(self) -> Tensor:
        """The filtered log rates [agility, cause, age, year]."""
        return (self.history.trend.level + self.history.trend.cohort_effect).movedim(0, -1)

    @cached_property
    def shared(self) -> State:
        """The tensors that all the fits of a stack share."""
        return vars(self.filter.cohort_course) | {
            "prior": prior_tensor(self.filter.prior, self.filter.middle)
        }

    def learnt(self, last: Trend, volatility: Tensor, which: Tensor, damped: Tensor) -> State:
        """Return a fit's state, from its last trend and the positions of its agility and rise damping."""
        chosen = {"agility": self.filter.agility[which], "rise_damping": self.rise_damping[damped]}
        return last.parts() | {"volatility": volatility.sqrt()} | chosen

    @torch.no_grad()
    def best(self, tables: Sequence[MortalityData], deaths: Tensor) -> tuple[Tensor, Tensor]:
        """Return the positions [table, cause] of the best agility and of the best rise damping.

        The tables may differ only in their last year.
        """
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

    def nearest(self, agility: Tensor, rise_damping: Tensor) -> tuple[Tensor, Tensor]:
        """Return the positions [cause] of the candidates that are nearest to these values [cause]."""
        which = (agility[:, None] - self.filter.agility).abs().argmin(1)
        return which, (rise_damping[:, None] - self.rise_damping).abs().argmin(1)

    def _forecasts(self, lengths: list[int], length: Tensor, steps: int) -> Tensor:
        """Return the hindcasts [agility and damping, origin, cause, age, step]. The latest are cached."""
        if (key := tuple(lengths)) not in self._hindcasts:
            own = self.filter
            rises = self.rise_damping.view(-1, 1, 1, 1, 1, 1)
            forecast = self.history.trend.at(length - 1).project(
                steps, own.step, own.damping, rises, own.cohort_course
            )
            self._hindcasts.clear()
            self._hindcasts[key] = forecast.movedim(2, 0).flatten(0, 1).contiguous()
        return self._hindcasts[key]
