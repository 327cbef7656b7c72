"""What a fit shows of its shock term: the excess by year, age and cause, and its deaths."""

from dataclasses import asdict
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mortnet.adjustments.shocks.term import ShockTerm
from mortnet.core.description import Description, Factor
from mortnet.data.axes import TOTAL
from mortnet.errors import counted, listing
from mortnet.notices import Notice

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_YEARS_DRAWN = 8
# Shocks of so many last years are named and drawn. Earlier ones hardly move a forecast, and are counted.
_RECENT_YEARS = 50


class ExcessDescription(Description):
    """The description of a shock term. Its `data` are as they were observed, with the shock."""

    model: ShockTerm

    @cached_property
    def _table(self) -> pd.DataFrame:
        data = self.data
        excess = self.model.at(self.data.axes.years).numpy()
        rates = np.nan_to_num(data.rates)
        adjusted = rates * np.exp(-excess)
        exposure = np.nan if data.exposure is None else data.exposure
        shares = np.expm1(excess)
        deaths = (rates - adjusted) * exposure
        if data.axes.by_cause:
            total = np.divide(
                (rates - adjusted).sum(0),
                adjusted.sum(0),
                out=np.zeros(rates.shape[1:]),
                where=adjusted.sum(0) > 0,
            )
            shares = np.concatenate([shares, total[None]])
            deaths = np.concatenate([deaths, deaths.sum(0)[None]])
        table = data.axes.with_total().table(excess=shares, excess_deaths=deaths)
        return table[table["year"].isin(data.years[excess.any((0, 1))])].reset_index(drop=True)

    @property
    def _recent_years_begin(self) -> int:
        return self.data.axes.years[-1] - _RECENT_YEARS

    def factors(self) -> list[Factor]:
        return []

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"excess": self._table.copy()} if len(self._table) else {}

    def summary(self) -> dict[str, Any]:
        total = self._table[self._table["cause"] == TOTAL].groupby("year")["excess_deaths"].sum()
        deaths = (
            {} if self.data.exposure is None else {str(year): float(count) for year, count in total.items()}
        )
        years = self.data.years[self.model.shock_years.numpy()].tolist()
        return {"shocks": {"years": years, "excess_deaths": deaths, **asdict(self.model.fading)}}

    def notes(self) -> list[tuple[str, str]]:
        about = self.summary()["shocks"]
        fading = self.model.fading
        lines = []
        if years := about["years"]:
            runs = np.split(years, np.flatnonzero(np.diff(years) > self.data.year_step) + 1)[::-1]
            recent = [run for run in runs if run[-1] >= self._recent_years_begin]
            spans = ["-".join(map(str, dict.fromkeys([run[0], run[-1]]))) for run in recent]
            if earlier := len(runs) - len(recent):
                spans.append(f"{counted(earlier, 'shock')} before {self._recent_years_begin}")
            lines.append(Notice("shock_years", f"kept out of the trend: {listing(spans)}"))
            if about["excess_deaths"] and recent:
                deaths = sum(about["excess_deaths"].get(str(year), 0) for year in recent[0])
                words = "excess deaths" if deaths >= 0 else "fewer deaths than the trend"
                lines.append(Notice("excess_deaths", f"{abs(deaths):,.0f} {words} in {spans[0]}"))
        if self.model.at(self.data.axes.years[-1:]).any():
            text = (
                f"what is left has a half-life of {fading.half_life:.3g} years, "
                f"and {fading.lasting:.0%} of it lasts"
            )
            lines.append(Notice("shock_fading", text))
        return [("shocks", line) for line in lines]

    def plots(self) -> dict[str, "Figure"]:
        from mortnet.charts.tables import line_chart

        wide = self._table[self._table["cause"] == TOTAL].pivot(index="age", columns="year", values="excess")
        # The years after a shock have what is left of it, and would be taken for shocks.
        years = self.data.years[self.model.shock_years.numpy()]
        recent = years[years >= self._recent_years_begin]
        wide = wide.loc[:, wide.columns.isin(recent if len(recent) else years)]
        if wide.empty:
            return {}
        return {
            "Excess mortality": line_chart(
                100 * wide.iloc[:, -_YEARS_DRAWN:], "Age", "Per cent above the trend", "Year"
            )
        }

    def warnings(self) -> list[str]:
        return []
