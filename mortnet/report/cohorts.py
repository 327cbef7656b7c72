"""Cohort life expectancy on the point forecast."""

from collections.abc import Sequence
from contextlib import suppress

from mortnet.actuarial.life_tables import expectancies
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
        starts = [(year, age) for year in some_years for age in some_ages]
        with suppress(MortnetError), quietly():
            return dict(zip(starts, expectancies(surface, starts, "cohort", kannisto), strict=True))
    return {}
