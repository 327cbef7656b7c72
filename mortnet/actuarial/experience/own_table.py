"""A scheme's own base table: a percentage of a standard table, or a graduation of its deaths."""

from collections.abc import Mapping
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from mortnet.actuarial.experience.expected import credibility, ratios, summed
from mortnet.actuarial.experience.graduation import whittaker_henderson
from mortnet.actuarial.xtbml import ANNUITANT_MORTALITY, write_xtbml
from mortnet.data.age_grid import TOP
from mortnet.data.axes import Floats
from mortnet.data.checks import check_is_data
from mortnet.data.container import MortalityData
from mortnet.data.dispersion import amount_per_death
from mortnet.data.labelled import SEX, Label, labelled_table
from mortnet.errors import MortnetError
from mortnet.files import FilePath, as_path, labelled_paths, write_atomically
from mortnet.settings.options import LEVEL, option
from mortnet.threads import limit_threads

#: A population's `age,qx,lower,upper`, and the figures that it rests on.
Part = tuple[pd.DataFrame, dict[str, Any]]
# A graduation's extrapolation is capped at this rate, which observed rates do not exceed.
_HIGHEST_RATE = 1.0
_COUNTS = ("deaths", "exposure")


class SchemeTable:
    """A base table that rests on an experience. Made by `Experience.base_table` and `mortnet.graduate`.

    Example:
        >>> forecast.rebased(table.to_frame(), table.year)
    """

    def __init__(
        self, parts: Mapping[Label, Part], year: int | None, method: str, source: str, simulated: bool
    ) -> None:
        self._parts = parts
        self._by = (SEX,) if next(iter(parts)) else ()
        self._name = f"Base table of {source}" + (" (simulated, not real data)" if simulated else "")
        #: The table's year, if the experience has years.
        self.year = year
        #: How the table was made, in words.
        self.method = method

    def to_frame(self) -> pd.DataFrame:
        """Return the table of `base_table.csv`: `age,qx,lower,upper` at exact ages, after any `sex`."""
        return labelled_table(self._by, ((label, table) for label, (table, _) in self._parts.items()))

    def summary(self) -> pd.DataFrame:
        """Return the table of `base_table_summary.csv`, with a row for each sex.

        A percentage has the `ratio` to the standard with its interval, the `deaths`, those that
        `full_credibility` needs, the `credibility` Z, and the `percentage` 100 (Z ratio + 1 - Z). A
        graduation has its `smoothing` and its `degrees_of_freedom`.
        """
        rows = (
            (label, pd.DataFrame([{"year": self.year, **own}])) for label, (_, own) in self._parts.items()
        )
        return labelled_table(self._by, rows)

    def save(self, path: FilePath) -> None:
        """Write the table as CSV, or as XTbML if the path ends in `.xml`.

        In XTbML each sex has a file, such as `base_male.xml`.
        """
        target = as_path(path)
        if target.suffix.lower() != ".xml":
            write_atomically(target, self.to_frame().to_csv(index=False).encode())
            return
        year = "" if self.year is None else f" in {self.year}"
        for label, own in labelled_paths(target, [*self._parts]).items():
            q = self._parts[label][0].set_index("age")["qx"]
            description = f"The probability of dying within a year of each exact age{year}"
            write_xtbml(
                own, q, ANNUITANT_MORTALITY, ", ".join((self._name, *label)), description, self.method
            )

    def __repr__(self) -> str:
        return f"SchemeTable({self.method})"


def percentage_of(ages: tuple[int, ...], q: Floats, cells: pd.DataFrame, level: float) -> Part:
    """Return a standard table's q times the credibility-weighted ratio of actual to expected deaths.

    The ratio is by amounts if the cells have any. The bounds come from the ratio before credibility
    weighting.
    """
    sums = summed(cells, ())
    suffix = "_amount" if "expected_amount" in sums else ""
    row = ratios(sums, (), level).iloc[0]
    ratio, lower, upper = (float(row[name + suffix]) for name in ("ratio", "lower", "upper"))
    needed, weight = (float(part[0]) for part in credibility(sums))
    factor = weight * ratio + 1 - weight
    ends = {"qx": factor, "lower": min(lower, factor), "upper": max(upper, factor)}
    table = {name: np.where(q < 1, np.minimum(q * each, 1), 1.0) for name, each in ends.items()}
    figures = {"deaths": int(row["actual"]), "ratio": ratio, "lower": lower, "upper": upper}
    figures |= {"full_credibility": needed, "credibility": weight, "percentage": 100 * factor}
    return pd.DataFrame({"age": ages, **table}), figures


def graduation_of(cells: pd.DataFrame, level: float) -> Part:
    """Return the graduation of some cells, by amounts if they have any, carried on to age 110."""
    by_age = summed(cells, ["age"]).set_index("age")
    by_age = by_age.reindex(range(by_age.index[0], max(TOP, by_age.index[-1]) + 1), fill_value=0)
    deaths, exposure = (by_age[name].to_numpy(dtype=float) for name in _COUNTS)
    found = whittaker_henderson(deaths, exposure)
    if "deaths_amount" in by_age:
        # Amounts are scaled to the number of equal pensions that would have the same variance.
        rate = np.exp(found.log_rate)
        unit = rate @ by_age["exposure_squared"] / (rate @ by_age["exposure_amount"])
        found = whittaker_henderson(*(by_age[f"{name}_amount"].to_numpy() / unit for name in _COUNTS))
    margin = NormalDist().inv_cdf((1 + level / 100) / 2) * found.error
    table = pd.DataFrame({"age": by_age.index})
    for name, side in (("qx", 0), ("lower", -1), ("upper", 1)):
        rate = np.exp(np.minimum(found.log_rate + side * margin, np.log(_HIGHEST_RATE)))
        table[name] = np.append((rate / (1 + rate / 2))[:-1], 1.0)
    figures = {"smoothing": found.smoothing, "degrees_of_freedom": found.degrees_of_freedom}
    return table, {"deaths": round(deaths.sum()), **figures}


@limit_threads
def graduate(data: MortalityData, *, level: float = LEVEL) -> SchemeTable:
    """Graduate deaths and exposures at single ages by Whittaker-Henderson, with all their years together.

    The table goes on to age 110, where q is 1. Members' records have `Experience.base_table` for this.

    Example:
        >>> mortnet.graduate(mortnet.read("portfolio_by_age.csv")).to_frame()
    """
    check_is_data(data)
    if data.deaths is None or data.exposure is None or set(data.axes.age_widths[:-1]) != {1.0}:
        raise MortnetError(f"a graduation needs deaths and exposures at single ages, unlike {data.source}")
    deaths = data.deaths.sum(0)
    exposure = np.where(np.isnan(deaths), 0.0, np.nan_to_num(data.exposure))
    unit = amount_per_death(deaths, exposure * np.exp(0.1 * data.ages[:, None]))
    counts = {"deaths": np.nansum(deaths, 1) / unit, "exposure": exposure.sum(1) / unit}
    part = graduation_of(pd.DataFrame({"age": data.ages, **counts}), option("level", level))
    year = round(float(np.average(data.years, weights=exposure.sum(0)))) or None
    method = "Whittaker-Henderson graduation" + (" by amounts" if unit > 1 else "")
    return SchemeTable({(): part}, year, method, data.source, data.simulated)
