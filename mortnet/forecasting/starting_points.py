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
    """Warn of each target that starts from the rates of a shock year: today's, or those of its base year."""
    last = projection.data.axes.years[-1]
    has_term = shock_term(projection.model) is not None
    keys = "scenario.relative_to=today_without_shock" + ("" if has_term else " with shocks=auto")
    notices = []
    for scenario in scenarios:
        start = scenario.relative_to
        from_today = start == "today" or (start == "today_without_shock" and not has_term)
        if not from_today and not isinstance(start, int):
            continue
        year = start if isinstance(start, int) else last
        excess = _excess(projection, year, scenario_cells(scenario, projection.data))
        if from_today and abs(excess) >= _LEAST_EXCESS:
            moved = f"which a shock has moved {excess:+.0%} off their trend"
            message = f"the scenario starts from the rates of {year}, {moved}"
            notices.append(Notice("target_in_shock", message, f"{keys} takes that excess out"))
        elif abs(excess) >= _LEAST_EXCESS:
            mortality = f"with mortality {excess:+.0%} off its trend"
            message = f"the scenario's base year {year} is in a shock, {mortality}"
            notices.append(Notice("target_in_shock", message))
    return notices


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
