"""The methods that fits, forecasts and base tables share. Each method is applied to every population."""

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
        """The death rates from which this population's results are computed."""


@limit_threads_of_methods
class Answers(ABC):
    """Life tables, values of contracts, and the contribution of each cause of death to them.

    A fit uses its fitted rates. A forecast uses the observed rates for past years and its own rates, with
    intervals, for future years; it is extended if a result needs more years. `kannisto` extends the ages to
    110. With several populations, each table begins with a column for each name in `by`, such as `sex`.
    """

    #: The columns that identify a population, such as `sex`. A lone population has none: its label is ().
    _by: tuple[str, ...]
    _populations: Mapping[Label, HasSurface]

    @property
    def _shows_progress(self) -> bool:
        return False

    @property
    def _source_of_paths(self) -> object:
        """The object that draws the paths. Results that share this object can be compared path by path."""
        return None

    def _for_each(self, work: Callable[[Label], _Result], scope: str = "") -> dict[Label, _Result]:
        """Call `work` for each population. A population for which it fails is left out with a warning."""
        labels = tracked([*self._populations], "populations", shown=self._shows_progress)
        results, notices = of_each(((label, label) for label in labels), work, scope)
        warn(notices)
        return results

    def _ask(self, question: Callable[[Label], Table]) -> pd.DataFrame:
        """Put a question to each population, and join their answers in one table."""
        return labelled_table(self._by, self._for_each(question).items())

    def _ask_surfaces(self, question: Callable[..., Table], *arguments: Any) -> pd.DataFrame:
        """Call `question(surface, *arguments)` for each population, and join the results in one table."""
        return self._ask(lambda label: question(self._populations[label].surface, *arguments))

    def _surfaces(self) -> dict[Label, Surface]:
        return {label: population.surface for label, population in self._populations.items()}

    def _improving_faster(self, step: float) -> tuple[str, Mapping[Label, Surface]] | None:
        """Return the name of the improvement assumption, and the surfaces with it raised by `step` a year.

        Only a forecast has such an assumption. A fit or a basis returns None.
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
            years: One year, or the first and the last. The default is every year of the fit or the forecast.
            cohort: A year of birth, in place of `years`. The table has single ages.
            without: Causes to delete.
            until: The age at which the table ends, which makes life expectancy a truncated one.
            infant: The rule for the mean age at death of infants: `andreev_kingkade`, `coale_demeny` or
                `half`. The default is the forecast's rule, or `andreev_kingkade` without a forecast.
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
            age: One exact age or several, at the start of `year`.
            year: The year of valuation. The default is a forecast's first year, or a fit's last year.
            interest: A yearly rate such as 0.03, the spot rates for 1, 2, ... years, a mapping or a Series
                from terms to spot rates, or a file with the columns `term` and `rate`.
            term: The largest number of years with payments, counted from the end of the `deferred` years.
            basis: `cohort` follows the life through the later years. `period` uses the rates of `year` alone.
            timing: Payments fall in `advance` or in `arrears`, `frequency` times a year.
            escalation: The yearly rise after the first payment, which `escalates` on its anniversaries,
                `yearly`, or at `each_payment`.
            within_year: Deaths are `uniform` over a year, or follow a `constant_force`.
            spouse_age: The age of a second life, who receives the `spouse_share` of the payments after the
                first life's death. The default share is 1.
            joint: Pay only while both lives are alive.
            spouse: The fit or forecast of the second life. The default is the same population, or the
                other sex if several populations were fitted.
            guarantee: The whole years, from the annuity's start, in which it pays even after a death.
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
        """Return the table of `portfolio.csv`: the value of a book of lives.

        The arguments are those of `valuation`.
        """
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
            year: The book is valued at the start of this year. The default is the forecast's first year.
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
            deaths: The deaths observed in the group that is compared, summed over ages and `years`; or one
                number for each sex, as in `{"female": 120, "male": 135}`.
            population: The people of that group in each year. See `expected_deaths`, also for the `options`.
            years: By default, the years in the table of people.
            level: The level of the interval, in per cent. The default is the forecast's level, or else 95.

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
        """Return the table of `dying_of.csv`: the probability that a person of this `age` dies of each cause.

        With `until`, only deaths before that age count. The causes are competing risks.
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
        """Return the table of `gradient.csv`: the derivatives of period life expectancy by the death rates.

        The table has the derivative by the rate of each cause and age, and by the log of that rate. By
        default, life expectancy is that of the first age in the last year.
        """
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
    """Read a table of people, or return None if the data's own population is meant."""
    if population is not None and not is_own_population(population):
        return read_people(population, options)
    if options:
        raise MortnetError(f"{next(iter(options))}= is for a file or a DataFrame of the population")
    return None
