"""Cohort life expectancy on the point forecast."""

from collections.abc import Sequence

from mortnet.actuarial.life_tables import along
from mortnet.demography.table import LifeTable
from mortnet.errors import MortnetError
from mortnet.report.point_forecasts import point_forecast, quietly
from mortnet.results.forecast import Forecast


def cohort_expectancy(
    forecast: Forecast, years: Sequence[int], ages: Sequence[int], kannisto: bool
) -> dict[tuple[int, int], float]:
    """By year and age, for those of that age at the start of that year.

    If the model cannot forecast so far, it has the oldest age alone, or that in the first year, or nothing.
    Nor has it any of a model that would have to be fitted again for the longer horizon.
    """
    surface = point_forecast(forecast).surface
    if surface.future is None or surface.future.is_refit:
        return {}
    for some_years, some_ages in (years, ages), (years, ages[-1:]), (years[:1], ages[-1:]):
        try:
            grid, found = surface.grid(kannisto, single=True), {}
            starts = {(year, age): grid.position("age", age) for year in some_years for age in some_ages}
            lives = [
                [(year + k, at + k) for k in range(len(grid.ages) - at)] for (year, _), at in starts.items()
            ]
            with quietly():
                met = along(surface, grid, lives, [])
            for (key, at), (rates, _) in zip(starts.items(), met, strict=True):
                surface.check(rates, grid, "a cohort", at)
                table = LifeTable.from_rates(rates[:1], grid.ages[at:], grid.widths[at:], surface.data.sex)
                found[key] = float(table.e[0, 0])
        except MortnetError:
            continue
        return found
    return {}
