"""Whether a year that a base table or a target starts from has a shock's excess."""

import numpy as np

from mortnet.adjustments.shocks.term import shock_term
from mortnet.adjustments.shocks.years import episodes
from mortnet.core.fits import fitted_log_rates
from mortnet.data.container import rough_weights
from mortnet.data.periods import period_of, scenario_cells
from mortnet.forecasting.future import Future

# A year with less excess mortality than this is an ordinary one.
_LEAST_EXCESS = 0.03
_ALL = slice(None)


def base_year_warnings(future: Future, year: int) -> list[str]:
    """Warn if a base table's year has an excess, whose end would count as improvement."""
    if abs(excess := _excess(future, year, (_ALL, _ALL))) < _LEAST_EXCESS:
        return []
    return [
        f"the base year {year} is in a shock, with mortality {excess:+.0%} off its trend, and the return to "
        "that trend counts as improvement; unless the table includes that excess, give base_table.year a "
        "year before the shock"
    ]


def today_warnings(future: Future) -> list[str]:
    """Warn of each scenario that is relative to rates of today which have an excess."""
    last = future.data.axes.years[-1]
    has_term = shock_term(future.model) is not None
    advice = "scenario.relative_to=today_without_shock" + ("" if has_term else " with shocks=auto")
    excesses = [
        _excess(future, last, scenario_cells(scenario, future.data))
        for scenario in future.scenarios
        if scenario.relative_to == "today" or (scenario.is_target and not has_term)
    ]
    return [
        f"the scenario starts from the rates of {last}, which a shock has moved {excess:+.0%} off their "
        f"trend; {advice} takes that excess out"
        for excess in excesses
        if abs(excess) >= _LEAST_EXCESS
    ]


def _excess(future: Future, year: int, cells: tuple[list[int] | slice, slice]) -> float:
    """Return the excess deaths of these causes and ages, as a share of those at the trend.

    A model without a shock term has the largest excess of any shock that the data show in that year.
    """
    data = future.data
    term = shock_term(future.model)
    if term is None:
        shocks = episodes(data) if data.year_step == 1 else []
        return next((float(np.expm1(each.peak)) for each in shocks if year in each.years), 0.0)
    period = min(period_of(data, year, forecast=True), len(data.years) - 1)
    rates = fitted_log_rates(future.model, data)[..., period].exp().numpy()
    deaths = (rates * np.nan_to_num(rough_weights(data)).mean(1))[cells]
    raised = deaths * term.at((year,))[..., 0].exp().numpy()[cells]
    return float(raised.sum() / deaths.sum() - 1) if deaths.any() else 0.0
