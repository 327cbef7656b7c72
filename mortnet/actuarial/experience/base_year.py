"""Adjusts an experience to the year of a base table, without the excess of a pandemic."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mortnet.actuarial.experience.standards import Standard
from mortnet.adjustments.shocks.years import PANDEMIC
from mortnet.data.axes import parse_years
from mortnet.errors import MortnetError, listing, warn
from mortnet.notices import Notice

# A year with less excess than this, in log rates at every age, may be the year of a base table.
_LITTLE_EXCESS = 0.01


def without_years(cells: pd.DataFrame, ignore_years: object, *, has_reference: bool) -> pd.DataFrame:
    """Return the cells without the `ignore_years`.

    By default those are 2020 to 2022, unless there is a reference to measure their excess.
    """
    if "year" not in cells or (isinstance(ignore_years, str) and ignore_years == "none"):
        return cells
    if ignore_years is not None:
        kept = cells[~cells["year"].isin(parse_years("ignore_years", ignore_years))]
        if kept.empty:
            raise MortnetError("ignore_years leaves no year of the study")
        return kept
    in_pandemic = cells["year"].isin(PANDEMIC)
    if has_reference or not in_pandemic.any():
        return cells
    years = listing(sorted(set(cells.loc[in_pandemic, "year"])))
    advice = "the nation, as reference.path, removes only their excess"
    if in_pandemic.all():
        warn([Notice("pandemic_years", f"the base table holds the pandemic's excess of {years}", advice)])
        return cells
    text = f"the base table leaves out the pandemic's years {years}"
    warn([Notice("pandemic_years", text, f"{advice}, and data.ignore_years=none keeps them")])
    return cells[~in_pandemic]


def middle_year(cells: pd.DataFrame) -> int | None:
    """Return the mean year of the exposure, if the cells have years."""
    return round(float(np.average(cells["year"], weights=cells["exposure"]))) if "year" in cells else None


def in_base_year(
    cells: pd.DataFrame, reference: Any, sex: str | None, year: int | None
) -> tuple[pd.DataFrame, int]:
    """Return the cells with their exposure adjusted to one base year, and that year.

    Each exposure is multiplied by the reference's rate in the cell's year, with any shock, and divided by the
    shock-free rate in the base year. The default base year is the study's last without an excess.

    Args:
        reference: A fit or a forecast of the nation.
    """
    from mortnet.actuarial.improvements import shock_free
    from mortnet.actuarial.surface import point_table

    if "year" not in cells:
        raise MortnetError("the records have no dates, so their base table takes no reference")
    if not hasattr(reference, "_steady_surfaces"):
        raise MortnetError("the reference must be a fit or a forecast, such as mortnet.fit('auto', nation)")
    last = max(int(cells["year"].max()), year or 0)
    surfaces = reference._steady_surfaces()
    tables = {label: point_table(surface, last) for label, surface in surfaces.items()}
    with_shock = Standard(reference._by, tables, next(iter(tables.values())).source)
    trend = {
        label: point_table(shock_free(surface, last) or surface, last) for label, surface in surfaces.items()
    }
    without_shock = replace(with_shock, tables=trend)

    def nearest(standard: Standard, in_year: "pd.Series[int] | int") -> np.ndarray:
        """Return the rates of the cells' ages, or of the nearest that the reference has."""
        ages = next(iter(tables.values())).ages
        rates = standard.rates(cells.assign(year=in_year, age=cells["age"].clip(ages[0], ages[-1])), sex)
        if np.isnan(rates).any():
            raise MortnetError(f"the reference ({standard.source}) begins after the years that are needed")
        return rates

    def has_excess(candidate: int) -> bool:
        excess = np.log(nearest(with_shock, candidate) / nearest(without_shock, candidate))
        return bool(abs(np.average(excess, weights=cells["deaths"] + 1e-9)) > _LITTLE_EXCESS)

    if year is None:
        year = last
        while has_excess(year):
            year -= 1
    factor = nearest(with_shock, cells["year"]) / nearest(without_shock, year)
    exposures = {str(name): cells[name] * factor for name in cells if str(name).startswith("exposure")}
    return cells.assign(year=year, **exposures), year
