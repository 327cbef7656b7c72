"""What both a fit and a forecast can be asked: life tables, values of contracts, and the causes' parts."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import pandas as pd
import torch

from mortnet._version import __version__
from mortnet.actuarial import health, life_tables, valuation
from mortnet.actuarial.inputs.book import read_book
from mortnet.actuarial.inputs.people import LAST, read_people, read_standard
from mortnet.actuarial.inputs.table_cells import TableQuestion
from mortnet.actuarial.portfolio import Valuation
from mortnet.actuarial.surface import Surface
from mortnet.data.age_grid import AgeGrid
from mortnet.data.age_groups import closed_at
from mortnet.data.axes import Span
from mortnet.data.checks import check_is_data
from mortnet.data.container import MortalityData
from mortnet.data.labelled import Label, labelled_table, name_of, of_each
from mortnet.data.populations import Populations
from mortnet.data.readers.sources import Source
from mortnet.errors import listing, warn
from mortnet.files import FilePath
from mortnet.settings import questions
from mortnet.settings.questions import KANNISTO, YEAR, BookTerms, Contract, optional
from mortnet.settings.rules import refuse_unknown
from mortnet.threads import limit_threads, limit_threads_of_methods

Causes = str | Sequence[str] | None
Ages = int | Sequence[int]
Interest = float | Sequence[float] | Mapping[float, float]


@limit_threads_of_methods
class Answers(ABC):
    """A fit answers from its fitted rates. A forecast answers from the observed rates, then its own, with
    intervals; it is carried further if a question needs that. `kannisto` extends the ages to 110.
    """

    @property
    @abstractmethod
    def surface(self) -> Surface:
        """Internal: the rates that the answers rest on."""

    def life_table(
        self,
        years: Span = None,
        *,
        cohort: int | None = None,
        without: Causes = None,
        until: int | None = None,
        kannisto: bool = KANNISTO,
        infant: str | None = None,
    ) -> pd.DataFrame:
        """The table of `life_table.csv`.

        Args:
            years: One, or the first and the last; by default all of the fit's or the forecast's.
            cohort: A year of birth, in place of `years`. The table has single ages.
            without: Causes to delete.
            until: The age at which the table ends, which makes life expectancy a truncated one.
            infant: The rule for a at age 0: `andreev_kingkade`, `coale_demeny` or `half`; by default the
                forecast's, or else the first.
        """
        infant = self.surface.infant if infant is None else infant
        return _life_table(self.surface, years, cohort, without, until, kannisto, infant)

    def annuity(
        self,
        age: Ages,
        interest: Interest,
        *,
        year: int | None = None,
        term: int | None = None,
        deferred: int = questions.DEFERRED,
        basis: str = questions.BASIS,
        timing: str = questions.TIMING,
        frequency: int = questions.FREQUENCY,
        kannisto: bool = KANNISTO,
        escalation: float = 0.0,
        escalates: str = questions.ESCALATES,
        within_year: str = questions.WITHIN_YEAR,
        spouse_age: int | None = None,
        spouse_share: float | None = None,
        joint: bool = False,
        spouse: "Answers | None" = None,
    ) -> pd.DataFrame:
        """The table of `annuity.csv`: the value of 1 a year for life.

        Args:
            age: One or several, at the start of `year`; by default the forecast's first or the fit's last.
            interest: A yearly rate such as 0.03, the spot rates for 1, 2, ... years, or a mapping or a
                Series from terms to spot rates.
            term: The most years that it pays for, after the `deferred` ones.
            basis: The rates that the `cohort` will meet, or those of that one `period`.
            timing: Payments fall in `advance` or in `arrears`, `frequency` times a year.
            escalation: The yearly rise after the first payment, which `escalates` on its anniversaries,
                `yearly`, or at `each_payment`.
            within_year: Deaths are `uniform` over a year, or follow a `constant_force`.
            spouse_age: Of a second life, who gets the `spouse_share` after the first's death; by default all.
            joint: It pays only while both live.
            spouse: The fit or forecast of the second life; by default this one, or of several populations
                that of the other sex.
        """
        contract = Contract.of(
            "annuity", age, interest, year, term, deferred, basis, timing, frequency,
            escalation, escalates, within_year, spouse_age, spouse_share, joint,
        )  # fmt: skip
        return valuation.value_frame(self.surface, contract, kannisto, spouse.surface if spouse else None)

    def insurance(
        self,
        age: Ages,
        interest: Interest,
        *,
        year: int | None = None,
        term: int | None = None,
        deferred: int = questions.DEFERRED,
        basis: str = questions.BASIS,
        kannisto: bool = KANNISTO,
    ) -> pd.DataFrame:
        """The table of `insurance.csv`: the value of 1 at the end of the year of death. See `annuity`."""
        contract = Contract.of("insurance", age, interest, year, term, deferred, basis)
        return valuation.value_frame(self.surface, contract, kannisto)

    def portfolio(
        self, table: Source, interest: Interest, year: int | None = None, **options: Any
    ) -> pd.DataFrame:
        """The table of `portfolio.csv`: the value of a book of lives. The arguments are those of
        `valuation`."""
        return self.valuation(table, interest, year, **options).to_frame()

    def valuation(
        self,
        table: Source,
        interest: Interest,
        year: int | None = None,
        *,
        timing: str = questions.TIMING,
        kannisto: bool = KANNISTO,
        sheet: str | None = None,
        decimal: str | None = None,
    ) -> Valuation:
        """A book of lives, with its value, that of each life, its cash flows and its risks.

        Args:
            table: A file or a DataFrame with the columns `age` or `date_of_birth`, `amount` and, where they
                apply, `sex`, `escalation`, `deferred`, `frequency`, `spouse_age` and `spouse_share`.
            year: At whose start it is valued; by default the forecast's first.
            sheet: That of a workbook with several tables.
            decimal: `point` or `comma`, if the numbers could be read both ways.
        """
        terms = BookTerms.of(interest, year, timing, kannisto)
        return Valuation(read_book(table, sheet, decimal), terms, (), {(): self.surface})

    def standardised(self, standard: Source = questions.STANDARD, years: Span = None) -> pd.DataFrame:
        """The table of `standardised.csv`: age-standardised rates by cause, for each person-year.

        The `standard` is `who`, `europe`, or a file or a DataFrame with the columns `age` and `population`.
        """
        return health.standardised_frame(self.surface, read_standard(standard), self.surface.chosen(years))

    def expected_deaths(self, population: Source | None = None, years: Span = None) -> pd.DataFrame:
        """The table of `expected_deaths.csv`: the deaths by cause in each year.

        The `population` is a file or a DataFrame with the columns `age`, `population` and perhaps `year` and
        `sex`; or `last`, the default, which holds the people of the data's last year fixed.
        """
        is_last = isinstance(population, str) and population == LAST
        people = None if population is None or is_last else read_people(population)
        return health.deaths_frame(self.surface, people, years)

    def dying_of(
        self, age: int | None = None, years: Span = None, *, kannisto: bool = KANNISTO
    ) -> pd.DataFrame:
        """The table of `dying_of.csv`: the chance, at the first age or another, of dying of each cause."""
        grid = self.surface.grid(kannisto)
        return life_tables.dying_of_frame(self.surface, self.surface.chosen(years), _first(grid, age), grid)

    def decomposition(
        self,
        before: int | None = None,
        after: int | None = None,
        *,
        age: int | None = None,
        kannisto: bool = KANNISTO,
    ) -> pd.DataFrame:
        """The table of `decomposition.csv`: a change in life expectancy, by age and cause.

        By default the years are a fit's first and last, or the last of the data and of the forecast.
        """
        surface = self.surface
        grid = self.surface.grid(kannisto)
        usual = int(surface.data.years[-1 if surface.future else 0]), surface.own_years[-1]
        before = usual[0] if before is None else YEAR.check("before", before)
        after = usual[1] if after is None else YEAR.check("after", after)
        return life_tables.decomposition_frame(surface, (before, after), _first(grid, age), grid)

    def life_expectancy_gradient(
        self, age: int | None = None, year: int | None = None, *, kannisto: bool = KANNISTO
    ) -> pd.DataFrame:
        """The table of `gradient.csv`: how period life expectancy, by default at the first age in the last
        year, changes with the rate of each cause and age, and with its log."""
        grid = self.surface.grid(kannisto)
        year = optional(YEAR, "year", year) or self.surface.own_years[-1]
        return valuation.expectancy_gradient(self.surface, year, _first(grid, age), grid)

    def annuity_gradient(
        self, age: int, interest: Interest, *, kannisto: bool = KANNISTO, **terms: Any
    ) -> pd.DataFrame:
        """The same of an `annuity` with these terms, for a change that holds in every year."""
        refuse_unknown("term of an annuity", terms, questions.SINGLE_TERMS)
        contract = Contract.of("annuity", questions.AGE.check("age", age), interest, **terms)
        return valuation.value_gradient(self.surface, contract, self.surface.grid(kannisto, single=True))

    def save_q(self, path: FilePath, years: Span = None, *, kannisto: bool = KANNISTO) -> None:
        """Write the workbook `q.xlsx`: probabilities of dying, by single age and calendar year."""
        save_q_of(path, (), {(): self}, years, kannisto)


def save_q_of(
    path: FilePath, by: Sequence[str], each: Mapping[Label, Answers], years: Span, kannisto: bool
) -> None:
    """Of one population, or of several with a column for each name in `by`."""
    from mortnet.actuarial.workbook import write_q

    surfaces = {label: one.surface for label, one in each.items()}
    first = next(iter(surfaces.values()))
    data = first.data
    grid = first.grid(kannisto, single=True)
    source = ", ".join(
        dict.fromkeys(one.data.source.removesuffix(f" ({name_of(label)})") for label, one in surfaces.items())
    )
    about = {
        "data": f"{source} (simulated, not real data)" if data.simulated else source,
        "sex": ", ".join(dict.fromkeys(one.data.sex or "not given" for one in surfaces.values())),
        **first.about,
        "ages": "age last birthday; "
        + ("the last is open, with q = 1" if grid.is_open else "the table is not closed"),
        "kannisto": grid.kannisto,
        **({"infants": grid.infant} if grid.ages[0] == 0 else {}),
        "mortnet": __version__,
    }
    write_q(path, by, surfaces, years, kannisto, about)


@limit_threads
def life_table(
    data: MortalityData | Populations,
    years: Span = None,
    *,
    cohort: int | None = None,
    without: Causes = None,
    until: int | None = None,
    kannisto: bool = KANNISTO,
    infant: str = questions.INFANT,
) -> pd.DataFrame:
    """Life tables of observed rates, with no model. The arguments are those of `Forecast.life_table`.

    Where nobody lived or died at the top ages, a table's last age with deaths is its open group.
    """
    if isinstance(data, Populations):
        one = partial(
            life_table,
            years=years,
            cohort=cohort,
            without=without,
            until=until,
            kannisto=kannisto,
            infant=infant,
        )
        tables, messages = of_each(data.items(), one)
        warn(messages)
        return labelled_table(data.by, tables.items())
    check_is_data(data)
    asked = TableQuestion.of(data, data.axes.years, years, cohort, without, until, kannisto, forecast=False)

    def table(data: MortalityData, years: Span, last_age: int | None) -> pd.DataFrame:
        data, end = (data, until) if last_age is None else (closed_at(data, last_age), None)
        surface = Surface(data, torch.from_numpy(data.rates.copy()))
        return _life_table(surface, years, cohort, without, end, kannisto, infant)

    last_ages = asked.closing_ages(data)
    if not (closed := {label: age for label, age in last_ages.items() if age is not None}):
        return table(data, years, None)
    if cohort is None:
        frames = [table(data.select(years=year), None, age) for year, age in last_ages.items()]
    else:
        frames = [table(data, None, closed[cohort])]
    where = listing([f"{age}+ for {label}" for label, age in closed.items()])
    warn([f"{data.source} has no lives or no deaths at its top ages, so the life table is closed at {where}"])
    return pd.concat(frames, ignore_index=True)


def _life_table(
    surface: Surface,
    years: Span,
    cohort: int | None,
    without: Causes,
    until: int | None,
    kannisto: bool,
    infant: str,
) -> pd.DataFrame:
    asked = TableQuestion.of(
        surface.data,
        surface.own_years,
        years,
        cohort,
        without,
        until,
        kannisto,
        forecast=surface.future is not None,
        infant=infant,
    )
    if asked.cohort is None:
        return life_tables.period_frame(surface, asked.years, asked.grid, asked.end, asked.without)
    return life_tables.cohort_frame(
        surface, asked.cohort, asked.grid, slice(asked.first, asked.end), asked.without
    )


def _first(grid: AgeGrid, age: int | None) -> int:
    return 0 if age is None else grid.position("age", age)
