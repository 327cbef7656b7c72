"""Writes what the command's values rest on: their sensitivities, and on request the influence of the data."""

from collections.abc import Mapping

from mortnet.actuarial.quantities import Quantity
from mortnet.cli.table_options import TableWriter
from mortnet.errors import MortnetError, quietly, warn
from mortnet.notices import Notice
from mortnet.report.influence import Explanation, explanations, whose_deaths
from mortnet.results.forecast_questions import ForecastQuestions
from mortnet.results.influence import influences


def write_sensitivities(
    forecast: ForecastQuestions, values: Mapping[str, Quantity], writer: TableWriter
) -> None:
    """Write the sensitivities of each value. They were not asked for, so a failure is only a warning."""
    for kind, value in values.items():
        try:
            # The value itself has given its warnings.
            with quietly():
                if writer.wants(name := _table_name("sensitivities", kind, values, writer)):
                    writer.write(name, forecast._sensitivities(value))
        except MortnetError as error:
            warn([Notice("no_sensitivities", f"the {value.name} has no table of sensitivities: {error}")])


def write_influence(
    forecast: ForecastQuestions, quantities: Mapping[str, Quantity], writer: TableWriter
) -> list[Explanation]:
    """Write the influence of the data and of any reference, and return that on the first quantity."""
    explained = []
    for position, (kind, quantity) in enumerate(quantities.items()):
        for of in whose_deaths(forecast):
            found = influences(quantity, forecast._populations, of)
            table = "influence" if of == "data" else "reference_influence"
            writer.write(_table_name(table, kind, quantities, writer), found.table)
            explained += [] if position else explanations(found)
    return explained


def _table_name(table: str, kind: str, quantities: Mapping[str, Quantity], writer: TableWriter) -> str:
    """Return the name of a table about one kind of quantity, such as `annuity_influence`.

    The first quantity has the plain name, unless the model has a table of that name, as the autoencoder has.
    """
    is_first = kind == next(iter(quantities))
    return table if is_first and table not in writer.reserved else f"{kind}_{table}"
