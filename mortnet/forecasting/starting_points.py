"""Whether a year that a base table or a target starts from has a shock's excess."""

from collections.abc import Sequence

import numpy as np

from mortnet.adjustments.shocks.term import shock_term
from mortnet.adjustments.shocks.years import episodes
from mortnet.data.container import rough_weights
from mortnet.data.periods import period_of, scenario_cells
from mortnet.forecasting.projection import Projection
from mortnet.notices import Notice
from mortnet.settings.questions import Scenario

# A year with less excess mortality than this is an ordinary one.
_LEAST_EXCESS = 0.03
_ALL = slice(None)


def base_year_warnings(projection: Projection, year: int) -> list[Notice]:
    """Warn if a base table's year has an excess, whose end would count as improvement."""
    if abs(excess := _excess(projection, year, (_ALL, _ALL))) < _LEAST_EXCESS:
        return []
    text = (
        f"the base year {year} is in a shock, with mortality {excess:+.0%} off its trend, and the return to "
        "that trend counts as improvement"
    )
    advice = "unless the table includes that excess, give base_table.year a year before the shock"
    return [Notice("base_year_in_shock", text, advice)]


def today_warnings(projection: Projection, scenarios: Sequence[Scenario]) -> list[Notice]:
    """Warn of each target whose rates of today, or of its base year, have an excess."""
    last = projection.data.axes.years[-1]
    has_term = shock_term(projection.model) is not None
    keys = "scenario.relative_to=today_without_shock" + ("" if has_term else " with shocks=auto")
    excesses = [
        _excess(projection, last, scenario_cells(scenario, projection.data))
        for scenario in scenarios
        if scenario.relative_to == "today" or (scenario.relative_to == "today_without_shock" and not has_term)
    ]
    of_base_years = [
        Notice(
            "target_in_shock",
            f"the scenario's base year {year} is in a shock, with mortality {excess:+.0%} off its trend",
        )
        for scenario in scenarios
        if isinstance(year := scenario.relative_to, int)
        and abs(excess := _excess(projection, year, scenario_cells(scenario, projection.data)))
        >= _LEAST_EXCESS
    ]
    return of_base_years + [
        Notice(
            "target_in_shock",
            f"the scenario starts from the rates of {last}, which a shock has moved {excess:+.0%} off their "
            "trend",
            f"{keys} takes that excess out",
        )
        for excess in excesses
        if abs(excess) >= _LEAST_EXCESS
    ]


def _excess(projection: Projection, year: int, cells: tuple[list[int] | slice, slice]) -> float:
    """Return the excess deaths of these causes and ages, as a share of those at the trend.

    A model without a shock term has the largest excess of any shock that the data show in that year.
    """
    data = projection.data
    term = shock_term(projection.model)
    if term is None:
        shocks = episodes(data) if data.year_step == 1 else []
        return next((float(np.expm1(each.peak)) for each in shocks if year in each.years), 0.0)
    period = min(period_of(data, year, forecast=True), len(data.years) - 1)
    rates = projection.fitted[..., period].exp().numpy(force=True)
    deaths = (rates * np.nan_to_num(rough_weights(data)).mean(1))[cells]
    raised = deaths * term.at((year,))[..., 0].exp().numpy(force=True)[cells]
    return float(raised.sum() / deaths.sum() - 1) if deaths.any() else 0.0
