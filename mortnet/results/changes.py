"""`mortnet.compare`: the changes in life expectancy and in values between two fits."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mortnet.actuarial.life_tables import expectancies
from mortnet.data.axes import TOTAL
from mortnet.data.labelled import Label, labelled_table
from mortnet.errors import MortnetError, warn
from mortnet.files import FilePath, checkpoint_in
from mortnet.notices import Notice
from mortnet.results.fit_questions import FitQuestions
from mortnet.results.fitting import load
from mortnet.results.forecast_questions import ForecastQuestions
from mortnet.results.projected_population import ProjectedPopulation
from mortnet.settings.days import checked_day
from mortnet.settings.options import FEWEST_PATHS
from mortnet.settings.questions import KANNISTO, YEAR, optional
from mortnet.threads import limit_threads

Compared = FilePath | FitQuestions | ForecastQuestions
_RETIREMENT_AGE = 65


@limit_threads
def compare(
    before: Compared,
    after: Compared,
    age: Any = None,
    interest: Any = None,
    *,
    portfolio: Any = None,
    year: int | None = None,
    kannisto: bool = KANNISTO,
    **terms: Any,
) -> pd.DataFrame:
    """Return the table of `changes.csv`: life expectancy under two fits, and with `interest` a value.

    Args:
        before: The earlier checkpoint, fit or forecast.
        after: The later checkpoint, fit or forecast.
        age: The age of the life expectancies and the annuity; by default the first age and 65.
        year: The year of the comparison. The default is the first year that both forecasts cover.
        terms: The further arguments of `annuity` or of `portfolio`.

    Example:
        >>> mortnet.compare("last_year/model.ckpt", "results/model.ckpt", age=65, interest=0.03)
    """
    old = as_forecast(before)
    new = as_forecast(after)
    check_comparable(old, new)
    if year is None and terms.get("date") is not None:
        year = checked_day("date", terms["date"]).year
    year = optional(YEAR, "year", year) or max(int(old.years[0]), int(new.years[0]))
    measures: dict[str, Callable[[ForecastQuestions], pd.DataFrame]] = {}
    if interest is None and (portfolio is not None or terms):
        raise MortnetError("a value needs an interest rate, as in interest=0.03")
    if portfolio is not None:
        measures["portfolio"] = lambda one: (
            one.valuation(portfolio, interest, year, kannisto=kannisto, **terms).to_frame().assign(year=year)
        )
    elif interest is not None:
        measures["annuity"] = lambda one: one.annuity(
            _RETIREMENT_AGE if age is None else age, interest, year=year, kannisto=kannisto, **terms
        )
    values = {kind: (measure(old), measure(new)) for kind, measure in measures.items()}
    return changes(old, new, year, age, values, kannisto)


def as_forecast(given: Compared, **options: Any) -> ForecastQuestions:
    """Return the point forecast of a checkpoint, a fit or a forecast."""
    if isinstance(given, ForecastQuestions):
        return given._point()
    fit: Any = given if isinstance(given, FitQuestions) else load(checkpoint_in(given))
    return fit.forecast(1, paths=FEWEST_PATHS, calibrate=False, **options)._point()


def check_comparable(old: ForecastQuestions, new: ForecastQuestions) -> None:
    if old._by != new._by:
        names = [" and ".join(each._by) or "one population" for each in (old, new)]
        raise MortnetError(
            f"the earlier fit is by {names[0]}, and the later by {names[1]}; they cannot be compared"
        )


def changes(
    old: ForecastQuestions,
    new: ForecastQuestions,
    year: int,
    age: Any,
    values: Mapping[str, tuple[pd.DataFrame, pd.DataFrame]],
    kannisto: bool,
) -> pd.DataFrame:
    """Return the table of changes between two point forecasts.

    `values` maps each further measure, such as `annuity`, to its tables from the old and the new forecast.
    """
    by = new._by

    def expectancy_changes(label: Label) -> pd.DataFrame:
        if label not in old._populations:
            raise MortnetError("the earlier fit does not have it")
        return _expectancies(old._populations[label], new._populations[label], year, age, kannisto)

    found = new._for_each(expectancy_changes)
    tables = [labelled_table(by, found.items())]
    for measure, (before, after) in values.items():
        keys = [name for name in (*by, "year", "age") if name in after]
        both = (
            before[[*keys, "value"]]
            .rename(columns={"value": "before"})
            .merge(after[[*keys, "value"]].rename(columns={"value": "after"}))
        )
        tables.append(both.assign(measure=measure))
    table = pd.concat(tables, ignore_index=True).fillna(dict.fromkeys(by, TOTAL))
    table = with_whole_ages(table)
    table = table[[*by, "measure", "year", "age", "before", "after"]].assign(
        change=table["after"] - table["before"]
    )
    return table.assign(relative=table["change"] / table["before"].where(table["before"] > 0))


def with_whole_ages(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with integer ages, if every age is a whole number. Rows may have no age."""
    return table.astype({"age": "Int64"}) if "age" in table and not (table["age"] % 1 > 0).any() else table


def _expectancies(
    old: ProjectedPopulation, new: ProjectedPopulation, year: int, age: Any, kannisto: bool
) -> pd.DataFrame:
    grids = [one.surface.grid(kannisto, single=True) for one in (old, new)]
    if len({one.fitted.data.sex for one in (old, new)} - {None}) > 1:
        text = f"the earlier fit is of the sex {old.fitted.data.sex}, and the later of {new.fitted.data.sex}"
        warn([Notice("compared_sexes", text)])
    if len({(grid.ages[-1], grid.is_open) for grid in grids}) > 1 and not all(grid.is_open for grid in grids):
        text = "part of the change is that the fits end at different ages"
        warn([Notice("compared_ages", text, "kannisto=true mends that")])
    first = max(grid.ages[0] for grid in grids)
    last = min(grid.ages[-1] for grid in grids)
    ages = (
        sorted({first, min(max(first, _RETIREMENT_AGE), last)})
        if age is None
        else [*dict.fromkeys(map(int, np.atleast_1d(age)))]
    )
    rows = [
        (
            f"{basis} life expectancy",
            year,
            each,
            *(expectancies(one.surface, [(year, each)], basis, kannisto)["e"][0] for one in (old, new)),
        )
        for basis in ("period", "cohort")
        for each in ages
    ]
    return pd.DataFrame(rows, columns=["measure", "year", "age", "before", "after"])
