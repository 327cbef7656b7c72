"""`mortnet.life_table`: the life tables of observed rates, with no model."""

import numpy as np
import pandas as pd
import torch

from mortnet.actuarial import life_tables
from mortnet.actuarial.inputs.table_cells import TableQuestion
from mortnet.actuarial.life_tables import Causes
from mortnet.actuarial.surface import Surface
from mortnet.data.age_groups import closed_at
from mortnet.data.axes import Span
from mortnet.data.container import MortalityData, rates_from_probabilities
from mortnet.data.labelled import Columns, joined_columns, labelled_table, of_each
from mortnet.data.populations import Populations
from mortnet.demography.life_table import log_rate_of
from mortnet.errors import listing, warn
from mortnet.estimation.panel import as_populations
from mortnet.forecasting.plausibility import truncation_warnings
from mortnet.notices import Notice
from mortnet.settings.questions import INFANT, KANNISTO
from mortnet.threads import limit_threads


@limit_threads
def life_table(
    data: MortalityData | Populations,
    years: Span = None,
    *,
    cohort: int | None = None,
    without: Causes = None,
    until: int | None = None,
    kannisto: bool = KANNISTO,
    infant: str = INFANT,
) -> pd.DataFrame:
    """Return life tables of observed rates, with no model. The arguments are those of `Forecast.life_table`.

    Where nobody lived or died at the top ages, a table's last age with deaths is its open group.

    Example:
        >>> mortnet.life_table(mortnet.simulate(), 2019)
    """

    def closed_table(table: MortalityData, years: Span, last_age: int | None) -> Columns:
        table, end = (table, until) if last_age is None else (closed_at(table, last_age), None)
        surface = Surface(table, _observed_rates(table, infant))
        return life_tables.life_table(surface, years, cohort, without, end, kannisto, infant)

    def tables_of(table: MortalityData) -> Columns:
        asked = TableQuestion.of(
            table, table.axes.years, years, cohort, without, until, kannisto, forecast=False
        )
        last_ages = asked.closing_ages(table)
        if until is None and not asked.grid.is_open and not any(last_ages.values()):
            warn(truncation_warnings(table.axes))
        if not (closed := {label: age for label, age in last_ages.items() if age is not None}):
            return closed_table(table, years, None)
        if cohort is None:
            parts = [closed_table(table.select(years=year), None, age) for year, age in last_ages.items()]
        else:
            parts = [closed_table(table, None, closed[cohort])]
        where = listing([f"{age}+ for {label}" for label, age in closed.items()])
        finding = f"{table.source} has no lives or no deaths at its top ages"
        warn([Notice("closed_early", f"{finding}, so the life table is closed at {where}")])
        return joined_columns(parts)

    populations = as_populations(data)
    tables, notices = of_each(populations.items(), tables_of)
    warn(notices)
    return labelled_table(populations.by, tables.items())


def _observed_rates(data: MortalityData, infant: str) -> torch.Tensor:
    """Return the observed rates [cause, age, year]. For a file with only q, they reproduce that q exactly.

    The reader converted q by a simple rule, while a life table allows for when people die within a group.
    """
    rates = torch.from_numpy(data.rates.copy())
    axes = data.axes
    if data.qx is None or not np.allclose(
        data.rates[0], rates_from_probabilities(data.qx, axes.age_widths), rtol=1e-12, atol=0, equal_nan=True
    ):
        return rates
    closed = len(axes.ages) - axes.open_age
    log_dying = torch.from_numpy(data.qx[:closed].T.copy()).log()
    exact = log_rate_of(log_dying, axes.ages[:closed], axes.age_widths[:closed], data.sex, infant).exp().T
    rates[0, :closed] = exact.where(exact.isfinite(), rates[0, :closed])
    return rates
