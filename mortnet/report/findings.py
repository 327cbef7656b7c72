"""The answers that lead a report and the command's output."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mortnet.actuarial import life_tables
from mortnet.data.axes import TOTAL
from mortnet.data.labelled import Columns, Label, name_of
from mortnet.errors import counted
from mortnet.notices import Notice
from mortnet.report.influence import Explanation
from mortnet.report.rows import Row, row_of
from mortnet.report.scenario import Gain
from mortnet.report.words import PENSION_AGE
from mortnet.results.forecast_questions import ForecastQuestions
from mortnet.results.population_projection import PopulationProjection
from mortnet.results.projected_population import ProjectedPopulation
from mortnet.settings.questions import Contract

_MOST_SENTENCES = 5


@dataclass(frozen=True)
class Value:
    """A value that was asked for."""

    #: `annuity`, `insurance` or `portfolio`, which is the name of its file; and its terms in words.
    kind: str
    terms: str
    #: `year`, of a contract `age`, and `value,lower,upper,quantile_995`.
    table: pd.DataFrame
    #: Gives that table from another forecast of all the populations.
    again: Callable[[Any], pd.DataFrame]
    #: The same table under the scenario that was asked for.
    scenario: pd.DataFrame | None = None
    #: The day of the valuation in words, unless it is the first of its year.
    day: str | None = None
    #: A book's mean time to its payments, in years.
    duration: float | None = None
    #: What there is to say of a book's risks, short of a warning.
    remarks: Sequence[str] = ()


@dataclass(frozen=True)
class PopulationFindings:
    """The answers for one population or sum."""

    kannisto: bool
    expectancy: Columns
    decomposition: Columns
    #: The years between which the change is split.
    span: tuple[int, int]
    #: Lines for the terminal, each after its label.
    sentences: Sequence[tuple[str, str]] = ()
    values: Sequence[Value] = ()
    #: What the scenario that was asked for gains.
    gain: Gain | None = None

    @classmethod
    def of(
        cls,
        population: ProjectedPopulation,
        kannisto: bool,
        age: int | None = None,
        before: int | None = None,
        after: int | None = None,
        split: Columns | None = None,
    ) -> "PopulationFindings":
        """Find life expectancy and its change. `split` is the decomposition, if it is known."""
        span = life_tables.span_of_change(population.surface, before, after)
        split = split or life_tables.decomposition(population.surface, *span, age, kannisto)
        return cls(kannisto, population.life_expectancy(kannisto=kannisto), split, span)

    def expectancy_at(self, year: int, age: int) -> Row | None:
        rows = np.flatnonzero((self.expectancy["year"] == year) & (self.expectancy["age"] == age))
        return row_of(self.expectancy, rows[0]) if len(rows) else None

    @cached_property
    def headline(self) -> Row:
        """The row of life expectancy at the first age in the last year."""
        ages = self.expectancy["age"]
        return row_of(self.expectancy, np.flatnonzero(ages == ages.min())[-1])

    def final_expectancy(self, age: int) -> Row:
        """Return the row of life expectancy in the last year: at this age, or else at the first."""
        rows = np.flatnonzero(self.expectancy["age"] == age)
        return row_of(self.expectancy, rows[-1]) if len(rows) else self.headline


@dataclass(frozen=True)
class Findings:
    """The answers for all the populations of a forecast."""

    each: Mapping[Label, PopulationFindings]
    gaps: pd.DataFrame
    #: The ages at which life expectancy is quoted. See `shown_ages`.
    ages: Sequence[int]
    #: The values of all the populations together, such as a book's, and the lines that tell of them.
    values: Sequence[Value] = ()
    shared: Sequence[tuple[str, str]] = ()
    #: What answering gave cause to warn of.
    notices: Sequence[Notice] = ()
    #: What the leading answer rests on, if that was asked for.
    explanations: Sequence[Explanation] = ()
    #: The numbers of people, if they were asked for.
    projection: PopulationProjection | None = None
    #: The result tables that the page draws from, by the names of their files.
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    #: How each of the user's further tables was read, by its kind.
    inputs: Mapping[str, Sequence[str]] = field(default_factory=dict)

    @property
    def leading_age(self) -> int:
        return self.ages[0]

    @property
    def last(self) -> PopulationFindings:
        """The findings of the last population, which is the whole of them if they have a sum."""
        return self.each[next(reversed([*self.each]))]

    @property
    def sentences(self) -> list[tuple[str, str]]:
        """The lines of the `leading` populations under each heading, and then those that they share."""
        headings: dict[tuple[str, str], list[tuple[str, str]]] = {}
        for label in leading([*self.each]):
            name = f"{name_of(label)}: " if label else ""
            for word, text in self.each[label].sentences:
                if word in ("scenario", "annuity", "insurance"):
                    lines = headings.setdefault((word, text), [(word, text)])
                else:
                    lines.append((word if len(lines) == 1 else "", name + text))
        return [*(line for lines in headings.values() for line in lines), *self.shared]


def shown_ages(forecast: ForecastQuestions, *, has_book: bool) -> list[int]:
    """Return the ages at which life expectancy is quoted: the first age, and 65 if the table has it.

    A run that values a book, or that has an experience of adults, is about pensions. It has one age.
    """
    # A base table has ages of its own, and an experience has fewer than its reference.
    ages = forecast._first.axes.ages if forecast._is_rebased else forecast._fit._own_data.axes.ages
    is_about_pensions = has_book or (forecast._fit.reference is not None and ages[0] > 0)
    if PENSION_AGE not in ages:
        return [ages[0]]
    return [PENSION_AGE] if is_about_pensions else [*dict.fromkeys([ages[0], PENSION_AGE])]


def leading(labels: Sequence[Label]) -> list[Label]:
    """Return the populations that there is room to name: all of a few, or else their sums or the first."""
    sums = [label for label in labels if TOTAL in label]
    return list(labels) if len(labels) <= _MOST_SENTENCES else sums or list(labels[:_MOST_SENTENCES])


def interest_words(interest: Sequence[float]) -> str:
    return f"{100 * interest[0]:g}%" if len(interest) == 1 else "the given curve"


def contract_terms(contract: Contract) -> str:
    interest = interest_words(contract.interest)
    terms = [
        "1 a year" if contract.kind == "annuity" else "1 at death",
        f"in {contract.timing}" if contract.kind == "annuity" else "",
        f"in {contract.frequency} parts" if contract.frequency > 1 else "",
        "for life" if contract.term is None else f"for {counted(contract.term, 'year')}",
        f"after {counted(contract.deferred, 'year')}" if contract.deferred else "",
    ]
    more = [f"rising {100 * contract.escalation:g}% a year"] if contract.escalation else []
    more += [f"guaranteed for {counted(contract.guarantee, 'year')}"] if contract.guarantee else []
    if contract.spouse_age is not None:
        spouse = f"a spouse aged {contract.spouse_age}"
        more.append(
            f"while {spouse} lives too"
            if contract.joint
            else f"then {100 * contract.spouse_share:g}% to {spouse}"
        )
    return f"{', '.join([' '.join(filter(None, terms)), *more])}, at {interest}, on {contract.basis} rates"


def value_sentences(
    values: pd.DataFrame, contract: Contract, level: float, *, scenario: bool
) -> list[tuple[str, str]]:
    digits = 3 if contract.kind == "annuity" else 5
    heading = "under the scenario" if scenario else contract_terms(contract)
    rows = [
        f"at {row['age']} in {row['year']}: {row['value']:.{digits}f} "
        f"({level:g}% interval {row['lower']:.{digits}f} to {row['upper']:.{digits}f}; "
        f"99.5% quantile {_as_far_as_known(row['quantile_995'], error, digits)})"
        for row, error in zip(
            values.head(_MOST_SENTENCES).to_dict("records"), values.attrs["quantile_995_error"], strict=False
        )
    ]
    more = (
        [f"and {len(values) - len(rows)} more ages in {contract.kind}.csv"] if len(values) > len(rows) else []
    )
    return [(contract.kind, heading), *(("", text) for text in (*rows, *more))]


def _as_far_as_known(value: float, error: float, most: int) -> str:
    """Write a value to the first digit of twice its standard error, and then that error."""
    if not error:
        return f"{value:.{most}f}"
    digits = min(most, max(0, -math.floor(math.log10(2 * error))))
    return f"{value:.{digits}f} +/- {max(2 * error, 10**-digits):.{digits}f}"
