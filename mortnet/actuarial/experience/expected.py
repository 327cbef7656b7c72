"""Actual against expected deaths, by lives and by amounts, with intervals and credibility."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import gammaincinv

from mortnet.actuarial.experience.standards import Standard
from mortnet.data.axes import Floats
from mortnet.errors import MortnetError, counted, listing, warn
from mortnet.notices import Notice

# With this many deaths, a ratio is within 5% of the truth nine times in ten.
_FULL_CREDIBILITY = 1082
_SUFFIXES = ("", "_amount", "_squared")


def with_expected(cells: pd.DataFrame, standard: Standard, sex: str | None) -> pd.DataFrame:
    """Return the cells for which the standard has a rate, with `expected` deaths by lives and by amounts."""
    rates = standard.rates(cells, sex)
    if (lacking := np.isnan(rates)).all():
        raise MortnetError(f"{standard.source} has no rates at the ages and in the years of the records")
    if lacking.any():
        warn([_outside_notice(cells, lacking, standard.source)])
    weights = [suffix for suffix in _SUFFIXES if f"exposure{suffix}" in cells]
    return cells.assign(**{f"expected{each}": rates * cells[f"exposure{each}"] for each in weights})[~lacking]


def _outside_notice(cells: pd.DataFrame, lacking: np.ndarray, source: str) -> Notice:
    left_out = cells[lacking]
    places = [
        f"the {name}s {listing(sorted(only))}"
        for name in ("age", "year")
        if name in cells and (only := set(left_out[name]) - set(cells.loc[~lacking, name]))
    ]
    text = (
        f"{counted(round(left_out['deaths'].sum()), 'death')} and {left_out['exposure'].sum():,.0f} "
        f"person-years are left out, as {source} has no rates for {' and '.join(places) or 'their cells'}"
    )
    return Notice("outside_reference", text)


def summed(cells: pd.DataFrame, by: Sequence[str]) -> pd.DataFrame:
    """Return the sums of the deaths, exposures and expected deaths for each group, or else in one row."""
    values = [name for name in cells if str(name).startswith(("deaths", "exposure", "expected"))]
    values = [name for name in values if name not in by]
    if not by:
        return cells[values].agg(["sum"]).reset_index(drop=True).astype(cells[values].dtypes)
    table = cells.groupby([*by], observed=True)[values].sum().reset_index()
    return table.astype({name: str for name in by if name not in ("year", "age")})


def ratios(sums: pd.DataFrame, by: Sequence[str], level: float) -> pd.DataFrame:
    """Return each group's actual and expected deaths, and their ratio with its interval.

    By lives, the interval is the exact Poisson one. By amounts, it is the Poisson interval for the number of
    equal pensions with the same variance. The ratio is NaN where no death is expected.
    """
    table = sums[[*by]].copy()
    for suffix in (each for each in _SUFFIXES[:2] if f"expected{each}" in sums):
        actual = sums[f"deaths{suffix}"].to_numpy()
        expected = sums[f"expected{suffix}"].to_numpy()
        divisor = np.where(expected > 0, expected, np.nan)
        unit = sums["expected_squared"].to_numpy() / divisor if suffix else 1.0
        lower, upper = (unit * end for end in _poisson_interval(actual / unit, level))
        columns = {"ratio": actual, "lower": lower, "upper": upper}
        table[f"actual{suffix}"] = actual
        table[f"expected{suffix}"] = expected
        for name, values in columns.items():
            table[name + suffix] = values / divisor
    return table


def _poisson_interval(deaths: Floats, level: float) -> tuple[Floats, Floats]:
    tail = (1 - level / 100) / 2
    return np.where(deaths == 0, 0.0, gammaincinv(deaths, tail)), gammaincinv(deaths + 1, 1 - tail)


def credibility(sums: pd.DataFrame) -> tuple[Floats, Floats]:
    """Return the deaths that full credibility needs, and the weight Z of each group's own ratio.

    This is limited fluctuation credibility, as in 26 CFR 1.430(h)(3)-2. Unequal amounts need more deaths.
    """
    needed = np.full(len(sums), float(_FULL_CREDIBILITY))
    if "expected_amount" in sums:
        needed *= (sums["expected"] * sums["expected_squared"] / sums["expected_amount"] ** 2).to_numpy()
    return needed, np.sqrt(sums["deaths"].to_numpy() / needed).clip(max=1)
