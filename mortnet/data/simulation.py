"""A simulated population by cause of death. Its shapes are those of a rich country; none of it is real."""

from dataclasses import dataclass
from typing import overload

import numpy as np
import pandas as pd

from mortnet import limits
from mortnet.data.axes import Axes, Floats
from mortnet.data.container import MortalityData, rates_from
from mortnet.data.simulated_members import checked_extract_day, simulated_members
from mortnet.errors import MortnetError
from mortnet.settings import options
from mortnet.settings.days import Day, checked_day
from mortnet.settings.rules import Rule

_AGES = (0, 1, *range(5, 100, 5))
_YEARS = tuple(range(1980, 2020))


@dataclass(frozen=True)
class _Cause:
    """A hazard of infant + floor + young-adult hump + a Gompertz term through `at_70`, and its trend."""

    infant: float
    floor: float
    hump: float
    at_70: float
    ageing: float
    #: Yearly change of the log rate at birth and at age 100.
    trend: tuple[float, float]
    #: Standard deviation of the cause's own yearly shocks, which persist.
    volatility: float


_CAUSES = {
    "cancer": _Cause(2e-5, 4e-5, 1e-5, 9e-3, 0.085, (-0.022, 0.000), 0.006),
    "circulatory": _Cause(1.5e-4, 1e-5, 1e-5, 1.4e-2, 0.112, (-0.040, -0.020), 0.010),
    "external": _Cause(3e-4, 1.4e-4, 5e-4, 7e-4, 0.075, (-0.026, 0.002), 0.018),
    "infectious": _Cause(2e-4, 1e-5, 5e-6, 3e-4, 0.085, (-0.025, 0.010), 0.035),
    "other": _Cause(8e-3, 7e-5, 3e-5, 3.2e-3, 0.092, (-0.030, 0.018), 0.010),
    "respiratory": _Cause(4e-4, 1.2e-5, 0.0, 2.2e-3, 0.118, (-0.036, -0.006), 0.022),
}
_COMMON_VOLATILITY = 0.008


@overload
def simulate(*, population: float = ..., seed: int = ...) -> MortalityData: ...
@overload
def simulate(*, members: int, date: Day | None = ..., seed: int = ...) -> pd.DataFrame: ...
def simulate(
    *,
    population: float = 50_000_000,
    seed: int = options.SEED,
    members: int | None = None,
    date: Day | None = None,
) -> MortalityData | pd.DataFrame:
    """Simulate Poisson deaths from six causes, at ages 0, 1-4, 5-9, ..., 95+, over 1980-2019.

    Args:
        population: The number of people.
        members: Return the records of a pension scheme in the nation instead, from 2008 on. This many
            members join by the end of 2019. Their mortality differs by sex, by postcode band and
            by the size of the pension, which rises by 2% a year until they leave.
        date: The day of that extract; by default the end of 2019. One seed has the same people on any day.

    Example:
        >>> mortnet.simulate(members=20_000, date="2018-03-31").to_csv("members.csv", index=False)
    """
    if date is not None and members is None:
        raise MortnetError("date is that of an extract of members, as in members=20000")
    population = Rule(number=(100, 1e12)).check("population", population)
    random = np.random.default_rng(options.option("seed", seed))
    widths = np.diff(_AGES)
    axes = Axes(tuple(_CAUSES), _AGES, (*map(float, widths), np.inf), _YEARS, 1)
    lived = np.append(widths, 5.0)[:, None]
    age = np.array(_AGES)[:, None] + lived / 2
    time = np.arange(len(_YEARS), dtype=float)

    common = random.normal(0, _COMMON_VOLATILITY, len(time)).cumsum()
    hazard = np.stack([_hazard(cause, age, time, common, random) for cause in _CAUSES.values()])
    if members is not None:
        count = Rule(integer=(1, limits.LINES.most)).check("members", members)
        day = checked_extract_day(None if date is None else checked_day("date", date))
        return simulated_members(count, day, age[:, 0], np.array(_YEARS), hazard.sum(axis=0), random)
    total = hazard.sum(axis=0) * lived
    alive = lived * np.exp(total / 2 - total.cumsum(axis=0))
    births = 1 + 0.12 * np.cos((time - age) / 5) + 0.004 * (time - age)
    exposure = (population * alive * births / (alive * births).sum(axis=0).mean()).round(2)
    deaths = random.poisson(hazard * exposure).astype(float)
    return MortalityData(
        axes, rates_from(deaths, exposure), deaths, exposure, None, "simulated population", simulated=True
    )


def _hazard(cause: _Cause, age: Floats, time: Floats, common: Floats, random: np.random.Generator) -> Floats:
    # Ageing slows in late life.
    gompertz = cause.at_70 * np.exp(cause.ageing * (age - 70) - 4e-4 * np.maximum(age - 70, 0) ** 2)
    hump = cause.hump * np.exp(-4 * np.log(age / 26) ** 2)
    level = cause.infant * np.exp(-1.6 * (age - 0.5)) + cause.floor + hump + gompertz
    trend = np.interp(age, (0, 100), cause.trend)
    shocks = common + random.normal(0, cause.volatility, len(time)).cumsum()
    return level * np.exp(trend * time + (1.3 - age / 130) * shocks)
