"""The values that the command was asked for: on any base table, with their capital, and beside an earlier
fit's."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import pandas as pd

from mortnet.actuarial.inputs.age_basis import EXACT, basis_in_words
from mortnet.actuarial.quantities import Quantity
from mortnet.actuarial.valuation import value_gradient
from mortnet.cli.requests import Questions
from mortnet.data.labelled import (
    Label,
    joined_tables,
    labelled_table,
    name_of,
)
from mortnet.errors import collected_warnings, counted, warn
from mortnet.files import VALUATION, checkpoint_in
from mortnet.notices import Notice
from mortnet.report.book import book_tables, book_value
from mortnet.report.findings import Value, contract_terms, value_sentences
from mortnet.results.analysis import analysis_of_change
from mortnet.results.answers import Answers
from mortnet.results.basis import basis_of
from mortnet.results.capital import Asked, capital_of, stress_of
from mortnet.results.changes import as_forecast, changes, check_comparable, with_whole_ages
from mortnet.results.forecast_questions import ForecastQuestions
from mortnet.results.quantities import quantity_of
from mortnet.results.saved_valuation import as_json
from mortnet.results.valuation import Valuation
from mortnet.settings.questions import Contract

_MOST_ROWS = 6


@dataclass
class Answered:
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    sentences: list[tuple[str, str]] = field(default_factory=list)
    values: list[Value] = field(default_factory=list)
    #: The text of further files, by their name.
    files: dict[str, str] = field(default_factory=dict)

    def tell(self, word: str, lines: list[str], most: int = _MOST_ROWS) -> None:
        more = [f"and {len(lines) - most} more in the tables"] if len(lines) > most else []
        self.sentences += [("" if at else word, line) for at, line in enumerate([*lines[:most], *more])]


class Valuer:
    def __init__(
        self, questions: Questions, forecast: ForecastQuestions, wants: Callable[[str], bool]
    ) -> None:
        """`wants` tells whether the table of a name is to be written."""
        self._questions = questions
        self._wants = wants
        self._files = questions.files
        self._kannisto = questions.kannisto
        self._forecast = forecast
        self._by = forecast._by
        self._year = int(forecast.years[0])
        self._contracts = [
            replace(each, year=self._year) if each.year is None else each for each in questions.contracts
        ]
        terms = questions.book_terms
        self._terms = terms and terms.dated(self._year)
        base = self._files.base
        self._on = f", on {base.source} of {self._files.base_table['year']}" if base else ""
        counted_by = {table.age_basis for table in base.tables.values()} - {EXACT} if base else set()
        self._on += "".join(f", by {basis_in_words(basis)}" for basis in sorted(counted_by))
        #: The contracts that have been valued, by population.
        self._values: dict[Label, list[Value]] = {}

    def on_base(self, forecast: ForecastQuestions) -> ForecastQuestions:
        """Return a forecast on the base table, if there is one."""
        base = self._files.base
        return forecast if base is None else forecast._on_base(base, self._files.base_table["year"])

    @cached_property
    def basis(self) -> ForecastQuestions:
        """The forecast that the values rest on."""
        return self.on_base(self._forecast)

    @cached_property
    def changed(self) -> ForecastQuestions | None:
        """The `basis` under the scenario."""
        return self.basis._under((self._questions.scenario,)) if self._questions.scenario else None

    def contracts(self, label: Label) -> Answered:
        """Value the contracts in one population."""
        found = Answered()
        level = self._forecast.level
        for contract in self._contracts:
            kind = contract.kind
            for prefix, case in (("", self.basis), ("scenario_", self.changed)):
                if case is not None and label in case._populations:
                    table = found.tables[prefix + kind] = self._contract(contract, label, case)
                    heading, *rows = value_sentences(table, contract, level, scenario=bool(prefix))
                    found.sentences += [heading if prefix else (heading[0], heading[1] + self._on), *rows]
            if contract.spouse_age is None:
                surface = self.basis._populations[label].surface
                gradient = value_gradient(surface, contract, self._kannisto)
                found.tables[f"{kind}_gradient"] = pd.DataFrame(gradient)
            terms = contract_terms(contract) + self._on
            again = partial(self._contract, contract, label)
            found.values.append(
                Value(kind, terms, found.tables[kind], again, found.tables.get(f"scenario_{kind}"))
            )
        self._values[label] = found.values
        return found

    def _contract(self, contract: Contract, label: Label, forecast: Answers) -> pd.DataFrame:
        return forecast._value_of(label, contract, self._kannisto)

    def _each(self, contract: Contract, forecast: Answers) -> pd.DataFrame:
        return forecast._values(contract, self._kannisto)

    def _valuation(self, forecast: Answers) -> Valuation:
        assert self._files.book and self._terms
        # A population that the scenario leaves out keeps its rates.
        unchanged = self.basis._surfaces() if forecast is self.changed else {}
        return Valuation(self._files.book, self._terms, forecast, unchanged)

    def _book(self, forecast: Answers) -> pd.DataFrame:
        return (valuation := self._valuation(forecast)).to_frame().assign(year=valuation.year)

    @cached_property
    def _measures(self) -> Mapping[str, Callable[[Any], pd.DataFrame]]:
        """The function that gives each value's table, from anything that answers."""
        contracts = {contract.kind: partial(self._each, contract) for contract in self._contracts}
        return contracts | ({"portfolio": self._book} if self._terms else {})

    def together(self) -> Answered:
        """Answer what is asked of all the populations at once, after the `contracts` of each."""
        found = Answered()
        if self._terms:
            self._portfolio(found)
        if self._files.published and self._files.scale:
            published = basis_of(self._files.published)
            tables = {kind: measure(published) for kind, measure in self._measures.items()}
            found.tables |= {f"scale_{kind}": table for kind, table in tables.items()}
            rows = [(kind, row) for kind, table in tables.items() for row in table.to_dict("records")]
            lines = [f"{_subject(kind, row, published._by)}: {_amount(row['value'])}" for kind, row in rows]
            found.tell(
                "scale",
                [f"under {self._files.scale.source}, in place of the forecast", *lines[: _MOST_ROWS - 1]],
            )
        if self._questions.refits:
            self._capital(found, self._questions.refits)
        if self._files.compare:
            self._changes(found, self._files.compare)
        return found

    def _portfolio(self, found: Answered) -> None:
        valuation = self._valuation(self.basis)
        table = valuation.to_frame()
        # The risks were not asked for, so what there is to say of them is no warning.
        with collected_warnings() as of_risks:
            risks = valuation.risks()
        found.tables |= {"portfolio": table, "portfolio_lives": valuation.lives(), "portfolio_risks": risks}
        found.tables |= book_tables(valuation, self._wants)
        found.files[VALUATION] = as_json(valuation)
        changed = None if self.changed is None else self._valuation(self.changed).to_frame()
        book = book_value(valuation, self._on, changed)
        found.values.append(replace(book, remarks=of_risks))
        value, lower, upper = map(_amount, table.iloc[0][["value", "lower", "upper"]])
        both = " to ".join(map(_amount, risks.iloc[-1][["lower", "upper"]]))
        when = f"on {book.day}" if book.day else f"in {valuation.year}"
        lines = [
            book.terms,
            f"{when}: {value} ({self._forecast.level:g}% interval {lower} to {upper})",
            f"with the chance of individual lives: {both}",
            f"duration {valuation.duration:.1f} years",
            *of_risks,
        ]
        if changed is not None:
            found.tables["scenario_portfolio"] = changed
            lines.append(f"under the scenario: {_amount(changed['value'].iloc[0])}")
        found.tell("portfolio", lines)
        if "portfolio_stresses" in found.tables:
            found.tell("stresses", _stress_lines(found.tables["portfolio_stresses"]))
        found.tell("payments", [_payments_line(found.tables["cash_flows"])])
        if self._files.compare:
            self._analysis(found, valuation, self._files.compare)

    def _analysis(self, found: Answered, valuation: Valuation, earlier: str) -> None:
        if not (checkpoint_in(earlier).parent / VALUATION).is_file():
            text = f"there is no analysis of change, as {earlier} comes with no {VALUATION}"
            warn([Notice("no_analysis", text, "value that year's book with its checkpoint first")])
            return
        table = found.tables["analysis_of_change"] = analysis_of_change(earlier, valuation)
        width = max(len(f"{value:,.0f}") for value in table["value"]) + 1
        lines = [
            f"{row['step'].replace('_', ' '):<14}"
            + (
                f"{row['value']:>{width},.0f}"
                if row["step"] in ("opening", "closing")
                else f"{row['change']:>+z{width},.0f}"
            )
            for row in table.to_dict("records")
        ]
        found.tell("analysis", lines, len(lines))

    @property
    def _asked(self) -> dict[str, Asked]:
        asked: dict[str, Asked] = {contract.kind: contract for contract in self._contracts}
        if self._files.book and self._terms:
            asked["portfolio"] = self._files.book, self._terms
        return asked

    @property
    def quantities(self) -> dict[str, Quantity]:
        """The values that were asked for, by their kind, with any portfolio first."""
        kinds = sorted(self._asked, key=lambda kind: kind != "portfolio")
        return {kind: quantity_of(self._by, self._year, self._asked[kind], self._kannisto) for kind in kinds}

    def _capital(self, found: Answered, refits: int) -> None:
        asked = self._asked
        tables = dict(
            zip(
                asked,
                capital_of(self._by, self.basis._parts, [*asked.values()], refits, self._kannisto),
                strict=True,
            )
        )
        table = labelled_table(("measure",), (((kind,), each) for kind, each in tables.items()))
        found.tables["capital"] = with_whole_ages(table)
        lines = [
            f"{_subject(kind, row, self._by)}: {row['one_year']:.1%} over one year "
            f"({counted(row['refits'], 'refit')}, standard error {row['one_year_se']:.2%}), "
            f"{row['run_off']:.1%} over the run-off, {row['stress']:.1%} with {_stress_words(asked[kind])}"
            for kind, each in tables.items()
            for row in each.to_dict("records")
        ]
        found.tell("capital", lines)
        if self._forecast.fit.reference:
            found.sentences.append(
                ("", "one year's risk is that of the trend, with the experience's ratio held")
            )

    def _changes(self, found: Answered, checkpoint: str) -> None:
        earlier = as_forecast(checkpoint, jump_off=self._forecast.jump_off, infant=self._forecast.infant)
        check_comparable(earlier, self._forecast)
        year = max(self._year, int(earlier.years[0]))
        age = self._questions.causes["age"]
        old = self.on_base(earlier)
        each = self._values.items()
        new = joined_tables(self._by, {label: {one.kind: one.table for one in own} for label, own in each})
        new |= {value.kind: value.table for value in found.values}
        values = {kind: (measure(old), new[kind]) for kind, measure in self._measures.items()}
        table = found.tables["changes"] = changes(old, self.basis._point(), year, age, values, self._kannisto)
        lines = [
            f"{_subject(row['measure'], row, self._by)}: from {_amount(row['before'])} "
            f"to {_amount(row['after'])} ({row['relative']:+z.1%})"
            for row in table[::-1].to_dict("records")
        ]
        found.tell("changes", lines)


def _stress_lines(stresses: pd.DataFrame) -> list[str]:
    return [
        f"{str(name).replace('_', ' ')} "
        + "; ".join(f"{row['stress']}: {row['relative']:+z.1%}" for row in rows.to_dict("records"))
        for name, rows in stresses.groupby("assumption", sort=False)
    ]


def _payments_line(cash_flows: pd.DataFrame) -> str:
    """Name the payments of the first year, and those of any later year in which they peak."""
    payments = cash_flows.set_index("year")["payments"]
    line = f"{_amount(payments.iloc[0])} in the first year"
    if payments.max() > payments.iloc[0]:
        line += f", rising to {_amount(payments.max())} in {payments.idxmax()}"
    return line


def _subject(kind: str, row: Mapping[Any, Any], by: tuple[str, ...]) -> str:
    age = "" if pd.isna(row.get("age")) else f" at {row['age']}"
    names = f" ({name_of(tuple(row[name] for name in by))})" if by and by[0] in row else ""
    return f"{kind}{age} in {row['year']}{names}"


def _stress_words(asked: Asked) -> str:
    change = stress_of(asked) - 1
    return f"{abs(change):.0%} {'higher' if change > 0 else 'lower'} mortality"


def _amount(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3f}"
