"""Writes what the command's values rest on: their sensitivities, and on request the influence of the data."""

from collections.abc import Iterator, Mapping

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
    for prefix, value in _with_prefixes(values):
        try:
            # The value itself has given its warnings.
            with quietly():
                if writer.wants(name := f"{prefix}sensitivities"):
                    writer.write(name, forecast._sensitivities(value))
        except MortnetError as error:
            warn([Notice("no_sensitivities", f"the {value.name} has no table of sensitivities: {error}")])


def write_influence(
    forecast: ForecastQuestions, quantities: Mapping[str, Quantity], writer: TableWriter
) -> list[Explanation]:
    """Write the influence of the data and of any reference, and return that on the first quantity."""
    explained = []
    for prefix, quantity in _with_prefixes(quantities):
        for of in whose_deaths(forecast):
            found = influences(quantity, forecast._populations, of)
            writer.write(prefix + ("influence" if of == "data" else "reference_influence"), found.table)
            explained += [] if prefix else explanations(found)
    return explained


def _with_prefixes(quantities: Mapping[str, Quantity]) -> Iterator[tuple[str, Quantity]]:
    """Yield each quantity with the start of its files' names: nothing for the first, and else its kind."""
    for position, (kind, quantity) in enumerate(quantities.items()):
        yield f"{kind}_" if position else "", quantity
