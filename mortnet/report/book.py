"""The value and the tables of a book of lives, for the command and for `save_report`."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from mortnet.errors import MortnetError, warn
from mortnet.notices import Notice
from mortnet.report.findings import Value, interest_words
from mortnet.results.valuation import Valuation
from mortnet.settings.days import day_in_words


def book_value(valuation: Valuation, basis: str = "", scenario: pd.DataFrame | None = None) -> Value:
    """Return the book's value with its terms in words. `basis` names any base table."""
    terms = valuation._terms
    lives = "1 life" if len(valuation.ages) == 1 else f"{len(valuation.ages):,} lives"
    words = f"{lives}, paid in {terms.timing}, at {interest_words(terms.interest)}"
    if inflation := terms.inflation:
        rate = "on its own curve" if inflation[1:] else f"at {interest_words(inflation)}"
        words += f", with inflation {rate}"
    day = None if valuation.date.timetuple().tm_yday == 1 else day_in_words(valuation.date)

    def again(forecast: Any) -> pd.DataFrame:
        return Valuation(valuation._book, terms, forecast).to_frame()

    table = valuation.to_frame().assign(year=valuation.year)
    return Value("portfolio", words + basis, table, again, scenario, day, valuation.duration)


def book_tables(valuation: Valuation, wants: Callable[[str], bool]) -> dict[str, pd.DataFrame]:
    """Return the cash flows, and the stresses if the run `wants` that table. A failed stress only warns."""
    tables = {"cash_flows": valuation.cash_flows()}
    if wants("portfolio_stresses"):
        try:
            tables["portfolio_stresses"] = valuation.stresses()
        except MortnetError as error:
            warn([Notice("no_sensitivities", f"the portfolio has no table of stresses: {error}")])
    return tables
