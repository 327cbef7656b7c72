"""The questions that fits, forecasts and base tables all answer. Each is put to every population in turn."""

from abc import ABC
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Protocol, TypeVar

import pandas as pd

from mortnet.actuarial import health, life_tables, valuation
from mortnet.actuarial.inputs.book import book_and_terms
from mortnet.actuarial.inputs.curves import with_curve_read
from mortnet.actuarial.inputs.expectancies import read_expectancies
from mortnet.actuarial.inputs.people import People, is_own_population, read_people, read_standard
from mortnet.actuarial.life_tables import Causes
from mortnet.actuarial.premature import premature_mortality
from mortnet.actuarial.surface import Surface, valuation_year
from mortnet.data.axes import Span
from mortnet.data.labelled import (
    SEX,
    Label,
    Table,
    label_among,
    labelled_table,
    of_each,
    spouses_of,
)
from mortnet.data.readers.options import allowing_table_option
from mortnet.data.readers.sources import Source
from mortnet.errors import MortnetError, warn
from mortnet.files import FilePath
from mortnet.progress import tracked
from mortnet.results.valuation import Valuation
from mortnet.settings import questions
from mortnet.settings.days import Day
from mortnet.settings.health import BASE_YEAR, PREMATURE_AGES, REDUCTION, Premature, observed_deaths
from mortnet.settings.options import LEVEL, option
from mortnet.settings.questions import KANNISTO, Contract
from mortnet.settings.rules import refuse_unknown
from mortnet.threads import limit_threads_of_methods

Ages = float | Sequence[float]
Interest = float | Sequence[float] | Mapping[float, float] | Source


_Result = TypeVar("_Result")


class HasSurface(Protocol):
    @property
    def surface(self) -> Surface:
        """The rates that its answers rest on."""


@limit_threads_of_methods
class Answers(ABC):
    """Life tables, values of contracts, and the causes' parts in them.

    A fit answers from its fitted rates. A forecast answers from the observed rates and then its own, with
    intervals, and is carried further if a question needs that. `kannisto` extends the ages to 110. With
    several populations, each table begins with a column for each of their names.
    """

    #: The names that tell the populations apart. One population has none, and the empty label.
    _by: tuple[str, ...]
    _populations: Mapping[Label, HasSurface]

    @property
    def _shows_progress(self) -> bool:
        return False

    @property
    def _source_of_paths(self) -> object:
        """What the paths are drawn from. Those of two results belong together if it is the same."""
        return None

    def _for_each(self, work: Callable[[Label], _Result], scope: str = "") -> dict[Label, _Result]:
        """Do some work for each population. One that it does not suit is left out with a warning."""
        labels = tracked([*self._populations], "populations", shown=self._shows_progress)
        results, notices = of_each(((label, label) for label in labels), work, scope)
        warn(notices)
        return results

    def _ask(self, question: Callable[[Label], Table]) -> pd.DataFrame:
        """Put a question to each population, and join their answers in one table."""
        return labelled_table(self._by, self._for_each(question).items())

    def _ask_surfaces(self, question: Callable[..., Table], *arguments: Any) -> pd.DataFrame:
        """Ask a question that is a function of a surface and these arguments."""
        return self._ask(lambda label: question(self._populations[label].surface, *arguments))

    def _surfaces(self) -> dict[Label, Surface]:
        return {label: population.surface for label, population in self._populations.items()}

    def _improving_faster(self, step: float) -> tuple[str, Mapping[Label, Surface]] | None:
        """Return the name of the assumption on improvements, and the surfaces with it so much higher a year.

        There is none without a forecast.
        """
        return None

    def _dated(self, contract: Contract) -> Contract:
        """Return the contract with a year, which by default is the same for all the populations."""
        if contract.year is not None:
            return contract
        return replace(contract, year=valuation_year([*self._surfaces().values()]))

    def _value_of(
        self, label: Label, contract: Contract, kannisto: bool, spouse: "Answers | None" = None
    ) -> pd.DataFrame:
        """Value a contract in one population. A second life follows the `spouse`, or else the other sex."""
        second = None
        if spouse is not None:
            if spouse._by:
                raise MortnetError('spouse must be one population, such as forecast["female"]')
            second = spouse._populations[()]
        elif contract.spouse_age is not None and (other := spouses_of(self._by, label)) != label:
            second = self._populations.get(other)
        surface = self._populations[label].surface
        return valuation.value_frame(surface, contract, kannisto, None if second is None else second.surface)

    def _values(self, contract: Contract, kannisto: bool, spouse: "Answers | None" = None) -> pd.DataFrame:
        dated = self._dated(contract)
        return self._ask(lambda label: self._value_of(label, dated, kannisto, spouse))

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
        """Return the table of `life_table.csv`.

        Args:
            years: One, or the first and the last; by default all of the fit's or the forecast's.
            cohort: A year of birth, in place of `years`. The table has single ages.
            without: Causes to delete.
            until: The age at which the table ends, which makes life expectancy a truncated one.
            infant: The rule for a at age 0: `andreev_kingkade`, `coale_demeny` or `half`; by default the
                forecast's, or else the first.
        """
        return self._ask_surfaces(life_tables.life_table, years, cohort, without, until, kannisto, infant)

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
        spouse_age: float | None = None,
        spouse_share: float | None = None,
        joint: bool = False,
        spouse: "Answers | None" = None,
        guarantee: int = 0,
    ) -> pd.DataFrame:
        """Return the table of `annuity.csv`: the value of 1 a year for life.

        Args:
            age: One exact age or several, at the start of `year`; by default the forecast's first or the
                fit's last.
            interest: A yearly rate such as 0.03, the spot rates for 1, 2, ... years, a mapping or a Series
                from terms to spot rates, or a file with the columns `term` and `rate`.
            term: The most years that it pays for, after the `deferred` ones.
            basis: The rates that the `cohort` will meet, or those of that one `period`.
            timing: Payments fall in `advance` or in `arrears`, `frequency` times a year.
            escalation: The yearly rise after the first payment, which `escalates` on its anniversaries,
                `yearly`, or at `each_payment`.
            within_year: Deaths are `uniform` over a year, or follow a `constant_force`.
            spouse_age: The age of a second life, who gets the `spouse_share` after the first's death; by
                default all.
            joint: It pays only while both live.
            spouse: The fit or forecast of the second life; by default this one, or of several populations
                that of the other sex.
            guarantee: The years from its start for which it pays whether or not the life lasts.
        """
        contract = Contract.of(
            "annuity", age, with_curve_read(interest), year, term, deferred, basis, timing, frequency,
            escalation, escalates, within_year, spouse_age, spouse_share, joint, guarantee,
        )  # fmt: skip
        return self._values(contract, kannisto, spouse)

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
        """Return the table of `insurance.csv`: the value of 1 at the end of the year of death.

        See `annuity`.
        """
        contract = Contract.of("insurance", age, with_curve_read(interest), year, term, deferred, basis)
        return self._values(contract, kannisto)

    @allowing_table_option(1)
    def portfolio(
        self, table: Source, interest: Interest, year: int | None = None, **options: Any
    ) -> pd.DataFrame:
        """Return the table of `portfolio.csv`: the value of a book of lives. The arguments are those of
        `valuation`."""
        return self.valuation(table, interest, year, **options).to_frame()

    @allowing_table_option(1)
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
        date: Day | None = None,
        inflation: Interest | None = None,
        **options: Any,
    ) -> Valuation:
        """Value a book of lives, and return its value, that of each life, its cash flows and its risks.

        With several populations, the book has a column for each of their names, and is valued as one.

        Args:
            table: A file or a DataFrame with the columns `age` or `date_of_birth`, `amount` and, where they
                apply, `sex`, `deferred`, `spouse_age`, `spouse_share`, any rating factors and the terms under
                `options`. It may be the members' records: those who have left by the date are not valued.
            year: The year at whose start it is valued; by default the forecast's first.
            sheet: The sheet of a workbook with several tables.
            decimal: `point` or `comma`, if the numbers could be read both ways.
            date: The valuation date, such as "2024-03-31", in place of `year`.
            inflation: A rate or a curve, as for `interest`. Pensions follow it, unless the book has a column
                `escalation` or that term is given.
            options: The terms of every life whose own row does not give them: `frequency`; `escalation`, a
                rate or `inflation`, with a `cap` and a `floor`; `revaluation` in deferment, likewise, with a
                `revaluation_cap` and a `revaluation_floor`; the years of a `guarantee`; a `percentage` of the
                rates, such as 90; and an `age_rating` in years.
                And how the table is read: `columns`, as in `{"amount": "Yearly annuity"}`; `where`, `labels`
                and `encoding`, as for `mortnet.read`; `per`, which is 100 for shares in per cent; and
                `date_order`, which is `day_first` or `month_first`.

        Example:
            >>> forecast.valuation("members.csv", "gilts.csv", date="2024-03-31", inflation=0.03, cap=0.05)
        """
        options |= {"year": year, "date": date, "timing": timing, "inflation": inflation}
        book, terms = book_and_terms(
            table, interest, kannisto, {"sheet": sheet, "decimal": decimal, **options}
        )
        return Valuation(book, terms, self)

    def standardised(
        self, standard: Source = questions.STANDARD, years: Span = None, **options: Any
    ) -> pd.DataFrame:
        """Return the table of `standardised.csv`: age-standardised rates by cause, for each person-year.

        The `standard` is `who`, `europe`, or a file or a DataFrame with the columns `age` and `population`.
        Its `options` are `sheet`, `table`, `columns`, `where`, `labels`, `decimal`, `encoding` and
        `open_age`, as for `mortnet.read`.
        """
        return self._ask_surfaces(health.standardised, read_standard(standard, options), years)

    def expected_deaths(
        self, population: Source | None = None, years: Span = None, **options: Any
    ) -> pd.DataFrame:
        """Return the table of `expected_deaths.csv`: the deaths by cause in each year.

        The `population` is a file or a DataFrame with the columns `age`, `population` and perhaps `year` and
        `sex`; or `last`, the default, which holds the people of the data's last year fixed. A file's
        `options` are those of `standardised`.
        """
        return self._ask_surfaces(health.expected_deaths, _people(population, options), years)

    def years_of_life_lost(
        self,
        population: Source | None = None,
        years: Span = None,
        *,
        standard: Source | None = None,
        kannisto: bool = KANNISTO,
        standard_table: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Return the table of `years_lost.csv`: the life expectancy that the `expected_deaths` lose.

        Args:
            population: With `years` and the `options`, as for `expected_deaths`.
            standard: A file or a DataFrame with `age` and `e`; by default each year's own life table.
            standard_table: How that file is read, such as `{"sheet": "GBD"}`.
        """
        expectancies = read_expectancies(standard, standard_table)
        people = _people(population, options)
        return self._ask_surfaces(health.years_of_life_lost, people, years, expectancies, kannisto)

    def premature_mortality(
        self,
        causes: Causes = None,
        years: Span = None,
        *,
        ages: Span = PREMATURE_AGES,
        base_year: int | None = BASE_YEAR,
        reduction: float = REDUCTION,
    ) -> pd.DataFrame:
        """Return the table of `premature_mortality.csv`: the indicator 3.4.1 of the UN's development goals.

        It is the probability of dying of some causes between 30 and 70, were there no other cause. A forecast
        gives the `chance` that it is at or below the `target` in each year.

        Args:
            causes: By default those that hold cardiovascular disease, cancer, diabetes and chronic
                respiratory disease. A warning names them.
            ages: The first and the last age, both included.
            base_year: The year that the target is set from, or None for no target.
            reduction: The share by which the target is below that year's probability.

        Example:
            >>> forecast.premature_mortality(["cancer", "circulatory"], 2030)
        """
        return self._ask_surfaces(
            premature_mortality, Premature.of(causes, ages, base_year, reduction), years
        )

    def smr(
        self,
        deaths: float | Mapping[str, float],
        population: Source,
        years: Span = None,
        *,
        level: float | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Return the table of `smr.csv`: a standardised mortality ratio, with these rates as the standard.

        Args:
            deaths: The deaths of some other people, at all ages and in all the `years`; or those of each sex,
                as in `{"female": 120, "male": 135}`.
            population: Those people in each year, with its `options`, as for `expected_deaths`.
            years: By default those that the people are given for.
            level: That of the interval, in per cent; by default the forecast's, or 95.

        Example:
            >>> nation.smr(412, "town.csv", years=(2017, 2019))
        """
        return self._smr(deaths, read_people(population, options), years, level)

    def _smr(self, deaths: Any, people: People, years: Span, level: float | None) -> pd.DataFrame:
        if SEX in self._by and not isinstance(deaths, Mapping):
            raise MortnetError(
                "the rates are by sex, so give the deaths of each, as in {female: 120, male: 135}"
            )

        def ratio(surface: Surface) -> Table:
            count = observed_deaths(deaths, surface.data.sex)
            return health.mortality_ratio(
                surface, count, people, years, option("level", level or surface.level or LEVEL)
            )

        return self._ask_surfaces(ratio)

    def dying_of(
        self,
        age: int | None = None,
        years: Span = None,
        *,
        until: int | None = None,
        kannisto: bool = KANNISTO,
    ) -> pd.DataFrame:
        """Return the table of `dying_of.csv`: the chance of dying of each cause for those of an `age`.

        With `until`, it is the chance of doing so before that age. All the causes compete.
        """
        return self._ask_surfaces(life_tables.dying_of, age, years, kannisto, until)

    def decomposition(
        self,
        before: int | None = None,
        after: int | None = None,
        *,
        age: int | None = None,
        kannisto: bool = KANNISTO,
    ) -> pd.DataFrame:
        """Return the table of `decomposition.csv`: a change in life expectancy, by age and cause.

        By default the years are a fit's first and last, or the last of the data and of the forecast.
        """
        return self._ask_surfaces(life_tables.decomposition, before, after, age, kannisto)

    def gap_decomposition(
        self, other: object, year: int | None = None, *, age: int | None = None, kannisto: bool = KANNISTO
    ) -> pd.DataFrame:
        """Return the table of `gap_decomposition.csv`: life expectancy less another's, by age and cause.

        Args:
            other: The label of one of these populations, or the fit or the forecast of any one population.
            year: By default the last of the fit or of the forecast.

        Example:
            >>> forecast["female"].gap_decomposition(forecast["male"], 2040)
        """
        if isinstance(other, Answers):
            if other._by:
                raise MortnetError('the other must be one population, such as forecast["male"]')
            against, labels = other._populations[()], [*self._populations]
        else:
            if not self._by:
                raise MortnetError("one population has a gap only to another fit or forecast")
            own = label_among(other, [*self._populations])
            against, labels = self._populations[own], [label for label in self._populations if label != own]
        surfaces = self._surfaces()
        last = min(surface.own_years[-1] for surface in (*surfaces.values(), against.surface))
        chosen = last if year is None else questions.YEAR.check("year", year)
        is_apart = isinstance(other, Answers) and other._source_of_paths is not self._source_of_paths
        gap = partial(
            life_tables.gap_decomposition, year=chosen, age=age, kannisto=kannisto, independent=is_apart
        )
        tables, notices = of_each(
            ((label, surfaces[label]) for label in labels), lambda one: gap(one, against.surface)
        )
        warn(notices)
        return labelled_table(self._by, tables.items())

    def life_expectancy_gradient(
        self, age: int | None = None, year: int | None = None, *, kannisto: bool = KANNISTO
    ) -> pd.DataFrame:
        """Return the table of `gradient.csv`: how period life expectancy, by default at the first age in the
        last year, changes with the rate of each cause and age, and with its log."""
        return self._ask_surfaces(valuation.expectancy_gradient, age, year, kannisto)

    def annuity_gradient(
        self, age: float, interest: Interest, *, kannisto: bool = KANNISTO, **terms: Any
    ) -> pd.DataFrame:
        """Return the gradient of an `annuity` with these terms, for a change that holds in every year."""
        refuse_unknown("term of an annuity", terms, questions.SINGLE_TERMS)
        contract = Contract.of("annuity", questions.exact_age("age", age), with_curve_read(interest), **terms)
        return self._ask_surfaces(valuation.value_gradient, self._dated(contract), kannisto)

    def save_q(self, path: FilePath, years: Span = None, *, kannisto: bool = KANNISTO) -> None:
        """Write the workbook `q.xlsx`: probabilities of dying, by single age and calendar year."""
        from mortnet.actuarial.workbook import write_q

        write_q(path, self._by, self._surfaces(), years, kannisto)


def _people(population: Source | None, options: Mapping[str, Any]) -> People | None:
    """Read a population, unless it is the data's own."""
    if population is not None and not is_own_population(population):
        return read_people(population, options)
    if options:
        raise MortnetError(f"{next(iter(options))}= is for a file or a DataFrame of the population")
    return None
