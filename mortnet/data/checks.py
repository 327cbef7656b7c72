"""Refusals of data that no model can be fitted to, or forecast from as asked."""

from mortnet import limits
from mortnet.data.container import FEWEST_YEARS, MortalityData
from mortnet.data.populations import Populations
from mortnet.errors import MortnetError, counted, quote


def check_is_data(data: object) -> None:
    if isinstance(data, Populations):
        raise MortnetError(
            f"this takes one population, such as data[{quote(data.labels[0])}], and not several"
        )
    if not isinstance(data, MortalityData):
        raise MortnetError(
            f"data must come from mortnet.read or mortnet.simulate, not be a {type(data).__name__}"
        )


def check_fittable(data: MortalityData) -> None:
    """Refuse data that no model can be fitted to."""
    check_is_data(data)
    span = f"{data.years[0]}-{data.years[-1]}"
    # By cause, since a label that is misspelt in one row makes a cause of its own.
    counts = (~data.missing).any(axis=1).sum(axis=1)
    if counts.min() < FEWEST_YEARS:
        cause = f" for the cause {quote(data.causes[counts.argmin()])}" if counts.max() > counts.min() else ""
        raise MortnetError(
            f"{data.source} has {counted(int(counts.min()), 'year')} with data{cause} in {span}; "
            f"a fit needs {FEWEST_YEARS}"
        )
    if not (data.rates > 0).any():
        raise MortnetError(f"{data.source} has no deaths at the chosen ages in {span}")


def check_forecast(data: MortalityData | Populations, horizon: int, interval: str, paths: int) -> None:
    """Refuse a forecast that these data cannot give, or that is too large to make."""
    if isinstance(data, Populations):
        cells = sum(len(own.causes) * len(own.ages) * own.axes.steps(horizon) for own in data.members)
        asked = f"{len(data):,} populations with horizon={horizon}"
        advice = "use fewer of these, or a sweep"
        limits.FORECAST_CELLS.check(cells, f"{asked} make forecasts of", advice)
        limits.DRAWN_RATES.check(cells * paths, f"{asked} and paths={paths} make", advice)
        data = data._fullest
    if interval == "observed" and data.exposure is None:
        raise MortnetError(f"interval=observed needs exposures, and {data.source} has only rates")
    series = len(data.causes) * len(data.ages)
    limits.CELLS.check(series * data.axes.steps(horizon), f"horizon={horizon} makes a forecast of")
    limits.SIMULATED_RATES.check(series * paths, f"paths={paths} on {series:,} series of rates makes")
