"""The methods of every forecast, whether it has one population or many."""

import os
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import pandas as pd
import torch

from mortnet.actuarial import improvements, lifespans
from mortnet.actuarial.inputs.base_table import BaseTable, read_base
from mortnet.actuarial.inputs.by_population import ByPopulation, Sources
from mortnet.actuarial.inputs.changes import read_changes
from mortnet.actuarial.inputs.components import Births, Components
from mortnet.actuarial.quantities import Quantity
from mortnet.actuarial.surface import Surface
from mortnet.core.description import Description
from mortnet.data.axes import TOTAL, Axes, Integers, Span
from mortnet.data.labelled import SEX, Label, gathered, is_sum, joined_tables, labelled_table, of_each
from mortnet.data.readers.options import allowing_table_option
from mortnet.data.readers.sources import Source
from mortnet.errors import MortnetError, warn
from mortnet.files import FilePath, as_path, labelled_paths
from mortnet.forecasting.projector import Projector
from mortnet.forecasting.shifts import improving_faster
from mortnet.notices import Notice, as_strings
from mortnet.progress import tracked
from mortnet.results.answers import Ages, Answers, Interest
from mortnet.results.capital import asked_for, capital_of
from mortnet.results.display import as_dataset, as_html, chart
from mortnet.results.fit_questions import FitQuestions
from mortnet.results.influence import influences
from mortnet.results.population_projection import PopulationProjection
from mortnet.results.projected_population import ProjectedPopulation, Variation
from mortnet.results.projecting import Projecting
from mortnet.results.quantities import asked_quantity
from mortnet.results.sensitivities import sensitivities
from mortnet.settings.common import LONG_RUN_RATES
from mortnet.settings.health import WORKING_AGES, age_span
from mortnet.settings.questions import KANNISTO, REFITS, RELATIVE_TO, Scenario, base_year
from mortnet.threads import limit_threads_of_methods

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import Dataset

#: Base tables by population, and the year that they hold for.
Base = tuple[ByPopulation[BaseTable], int]


@limit_threads_of_methods
class ForecastQuestions(Answers):
    """The base of `Forecast` and `PopulationsForecast`."""

    _populations: Mapping[Label, ProjectedPopulation]

    def __init__(
        self,
        fit: FitQuestions,
        populations: Mapping[Label, ProjectedPopulation],
        remarks: Sequence[Notice] = (),
        bases: Sequence[Base] = (),
    ) -> None:
        """`remarks` are notices about no single population. `bases` are the base tables already applied."""
        self._fit = fit
        self._by = fit._by if next(iter(populations)) else ()
        self._populations = populations
        self._first = next(iter(populations.values()))
        self._remarks = tuple(remarks)
        self._bases = tuple(bases)
        request = self._first.projector.request
        self.horizon = request.horizon
        self.level = request.level
        self.jump_off = request.jump_off
        self.interval = self._first.interval
        self.paths = request.paths
        self.seed = request.seed
        self.infant = request.infant

    @classmethod
    def _of(cls, fit: FitQuestions, projector: Projector) -> Self:
        """Forecast each population of a fit.

        A population whose forecast fails is left out, and so are the sums that include it.
        """
        labels = tracked([*fit._populations], "forecast", shown=fit._shows_progress)
        populations, remarks = of_each(
            ((label, label) for label in labels),
            lambda label: ProjectedPopulation.of(fit._populations[label], projector).evaluated(),
        )
        return cls(fit, populations, remarks)

    @property
    @abstractmethod
    def fit(self) -> Any:
        """The `Fit` or `PopulationsFit` behind this forecast."""

    @property
    @abstractmethod
    def axes(self) -> Axes:
        """The labels of the rates. For data by cause, the last cause is the total, `all`."""

    @property
    @abstractmethod
    def _descriptions(self) -> Sequence[Description]:
        """The descriptions of any refit that this forecast needed, followed by those of the fit."""

    @abstractmethod
    def summary(self) -> dict[str, Any]:
        """Return what `summary.json` says under `forecast`."""

    @property
    def _shows_progress(self) -> bool:
        return self._fit._shows_progress

    @cached_property
    def _parts(self) -> dict[Label, ProjectedPopulation]:
        """The populations without their sums."""
        return {label: one for label, one in self._populations.items() if not is_sum(label)}

    @cached_property
    def _own(self) -> Self:
        """The model's own forecast, before any base table."""
        if not self._is_rebased:
            return self
        return type(self)(self._fit, {label: one.own for label, one in self._populations.items()})

    @property
    def _source_of_paths(self) -> object:
        return self._fit._forecaster.baseline

    @property
    def _is_rebased(self) -> bool:
        return self._first.origin is not None

    @property
    def _is_closed(self) -> bool:
        """Whether every life table runs to the end of life, so that life expectancy is not truncated."""
        return all(one.fitted.is_closed for one in self._populations.values())

    @cached_property
    def _joint_refit(self) -> Description | None:
        """The description of a joint model, if the model was refitted for this forecast."""
        forecaster = self._fit._forecaster
        refit = forecaster.joint_refit(self.axes.steps(self.horizon)) if self._by else None
        return None if refit is None else refit.describe(forecaster.estimate.adjusted)  # type: ignore[arg-type]

    @cached_property
    def notices(self) -> tuple[Notice, ...]:
        """The forecast's warnings, as data."""
        own = ((label, one.notices) for label, one in self._populations.items())
        return (*gathered(own, len(self._parts)), *self._remarks)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The messages of the `notices`."""
        return as_strings(self.notices)

    @property
    def converged(self) -> bool:
        """False if the forecast needed a refit, as the spline models do, and the refit did not converge."""
        return all(one.converged for one in self._populations.values())

    @property
    def calibrated(self) -> bool:
        """Whether the intervals' spread was set from forecasts within the training years."""
        return all(one.projection.calibrated for one in self._populations.values())

    @property
    def causes(self) -> tuple[str, ...]:
        return self.axes.causes

    @property
    def ages(self) -> Integers:
        return np.array(self.axes.ages)

    @property
    def years(self) -> Integers:
        """The years that all populations share. The tables start earlier for one whose data end early."""
        return np.array(self.axes.years)

    @property
    def closing_rule(self) -> str:
        """How the life table ends, in words."""
        return self._first.closing_rule

    def to_frame(self) -> pd.DataFrame:
        """Return the table of `forecast.csv`: the rates with their intervals."""
        return self._ask(lambda label: self._populations[label].rate_columns())

    def to_xarray(self) -> "Dataset":
        """Return `rate`, `lower` and `upper` as a Dataset, over any names in `by`, cause, age and year."""
        about = {"model": self._fit.model.name, "level": self.level, "changes": "; ".join(self._changes)}
        return as_dataset(self.to_frame(), self._by, about)

    def plot(self, kind: str = "life_expectancy", **options: Any) -> "Figure":
        """Return a matplotlib figure of `life_expectancy`, `rates` or the `age_profile`.

        The options are those of the function of that name in `mortnet.plots`, such as `age=65`.
        """
        return chart(self, kind, ["life_expectancy", "rates", "age_profile"], options)

    @property
    def _changes(self) -> list[str]:
        """The base tables and scenarios that were applied to the model's own forecast, in words."""
        bases = ["on a base table"] if self._is_rebased else []
        return [*bases, *(f"scenario: {name}" for name in self._first.scenario_names)]

    def _in_brief(self) -> str:
        return "; ".join([f"{self.years[0]} to {self.years[-1]}, {self.level:g}% intervals", *self._changes])

    def _repr_html_(self) -> str:
        facts = {
            "Data": self._fit.data.source,
            "Years": f"{self.years[0]} to {self.years[-1]}",
            "Intervals": f"{self.level:g}%, for the {self.interval} rates, from {self.paths:,} paths",
            "Jump-off": self.jump_off,
            "Changes": "; ".join(self._changes),
        }
        expectancy = self.life_expectancy()
        ends = expectancy[expectancy["year"].isin(self.years[[0, -1]]) & (expectancy["age"] == self.ages[0])]
        table = ends.rename(columns={"e": "life expectancy"})
        return as_html(f"Forecast of {self._fit.model.name}", facts, self.warnings, table)

    def life_expectancy(
        self, age: int | None = None, *, until: int | None = None, kannisto: bool = KANNISTO
    ) -> pd.DataFrame:
        """Return the table of `life_expectancy.csv`, for one age or all.

        See `closing_rule` and `life_table`.
        """
        return self._ask(lambda label: self._populations[label].life_expectancy(age, until, kannisto))

    def death_distribution(self) -> pd.DataFrame:
        """Return the table of `death_distribution.csv`: shares of those alive at the first age."""
        return self._ask_surfaces(lifespans.death_distribution)

    def gini(self) -> pd.DataFrame:
        """Return the table of `gini.csv`: the Gini coefficient of the age at death.

        The coefficient is 0 if everyone dies at the same age.
        """
        return self._ask_surfaces(lifespans.gini)

    def improvements(self, years: Span = None, *, kannisto: bool = KANNISTO) -> pd.DataFrame:
        """Return the table of `improvements.csv`: 1 - q(x, t) / q(x, t - 1) at single ages.

        Past years are as fitted, and under `auto` and `local_trend` graduated. The columns `trend` and
        `shock` add up to the `improvement`.
        """
        return self._ask(
            lambda label: improvements.improvements(self._populations[label].steady, years, kannisto)
        )

    def save_improvements(self, path: FilePath, years: Span = None, *, kannisto: bool = KANNISTO) -> None:
        """Write the `improvements` as XTbML, a projection scale.

        A valuation system repeats a scale's last year, so by default the years go on until it has converged.
        Several populations get a file each, such as `scale_male.xml`.
        """
        paths = labelled_paths(as_path(path), [*self._populations])

        def write(label: Label) -> None:
            surface = self._populations[label].steady
            improvements.write_scale(
                paths[label], improvements.scale_table(surface, years, kannisto), surface
            )

        self._for_each(write, "the scale")

    def indices(self) -> pd.DataFrame:
        """Return the table of `indices.csv`: the projection of the factors that run over years, such as k(t).

        It has no rows for a model that projects no such index. Bounds need a forecast distribution.
        """
        if self._by and (joint := self._fit._joint_description) is not None:
            return joint.index_table(self.horizon, self.level)
        tables = {
            label: one.own.fitted.descriptions[0].index_table(
                len(one.axes.years) * one.axes.year_step, self.level
            )
            for label, one in self._parts.items()
        }
        return labelled_table(self._by, tables.items())

    @torch.no_grad()
    def tables(self) -> dict[str, pd.DataFrame]:
        """Return the forecast's own tables, such as a spline model's `surface`."""
        refits = {label: one.refit_description for label, one in self._parts.items()}
        own = {label: description.tables() for label, description in refits.items() if description}
        return (self._joint_refit.tables() if self._joint_refit else {}) | joined_tables(self._by, own)

    def scenario(
        self,
        cause: str | Sequence[str],
        change: float | Source,
        *,
        by: int | None = None,
        ages: Span = None,
        relative_to: str | int = RELATIVE_TO,
        **options: Any,
    ) -> Self:
        """Return this forecast, on the same paths, with the rates of some causes changed in every population.

        Args:
            change: A share, such as -0.3 for 30% lower; or a file or a DataFrame of them, with the column
                `change` and any of `age`, `year` and `sex`.
            by: The year in which the change is complete, after even steps. By default it applies at once.
            ages: The first and the last age to which the change applies.
            relative_to: The `forecast` of each year; `today`, the rates that the forecast starts from;
                `today_without_shock`, those less any shock's excess; or a base year of the data, such as
                2015. Except with `forecast`, the changed rates are the same on every path.
            options: How a table of changes is read, as for `mortnet.read`.

        Example:
            >>> forecast.scenario("cancer", -0.3, by=2035).gain()
        """
        is_table = isinstance(change, str | os.PathLike | pd.DataFrame)
        if options and not is_table:
            raise MortnetError(f"{next(iter(options))}= is for a table of changes")
        given = read_changes(cast(Source, change), options) if is_table else change
        return self._under((*self._first.case.scenarios, Scenario.of(cause, given, by, ages, relative_to)))

    def project(
        self,
        population: Source | None = None,
        births: Births | None = None,
        migration: Source | None = None,
        *,
        working_ages: Span = WORKING_AGES,
        kannisto: bool = KANNISTO,
        population_table: Mapping[str, Any] | None = None,
        births_table: Mapping[str, Any] | None = None,
        migration_table: Mapping[str, Any] | None = None,
    ) -> PopulationProjection:
        """Project the people by their cohorts on every path, and return their numbers and their deaths.

        With several populations, a table of people, births or migrants has a column for each of their names.

        Args:
            population: A file or a DataFrame with `age` and `population`, on 1 January of the forecast's
                first year. The default is the data's last exposures, aged to that day.
            births: A yearly number, a list of them, or a table of `year` and `births`; or a table of `age`,
                `fertility` and perhaps `year`, with the births to each woman in a year.
            migration: A table of `age`, `migration` and perhaps `year`, with the net migrants of a year.
            working_ages: The first and the last working age, for the dependency ratio.
            population_table: How the `population` is read, such as `{"sheet": "2024"}`. See `mortnet.read`.
            births_table: The same for the `births`.
            migration_table: The same for the `migration`.

        Example:
            >>> forecast.project(births=50_000).deaths()
        """
        options = {
            "population_table": population_table,
            "births_table": births_table,
            "migration_table": migration_table,
        }
        given = Components.read(population, births, migration, options, self._by, int(self.years[0]))
        return self._project(given, age_span("projection.working_ages", working_ages), kannisto)

    def _project(
        self, given: Components, working_ages: tuple[int, int], kannisto: bool
    ) -> PopulationProjection:
        years = range(self.axes.years[0], self.axes.years[-1] + self.axes.year_step)
        return PopulationProjection(
            Projecting(self._by, self._populations, years, given, working_ages, kannisto)
        )

    def gain(self, age: int | None = None, years: Span = None, *, kannisto: bool = KANNISTO) -> pd.DataFrame:
        """Return the table of `scenario_gain.csv`: what a scenario adds to life expectancy, path by path."""
        return self._ask(lambda label: self._populations[label].gain(age, years, kannisto))

    @allowing_table_option(1)
    def rebased(self, table: Sources, year: int, **options: Any) -> Self:
        """Return your own table, carried on from its `year` by this forecast's improvements and paths.

        Several populations each get the table of their sex and labels. A sum that has no table is left out.

        Args:
            table: A file or a DataFrame with `age` and `qx`, or XTbML; or a mapping from the sexes to those.
            options: How it is read, as for `mortnet.basis`.
        """
        year = base_year(year)
        return self._on_base(read_base(table, year, options), year)

    def capital(
        self,
        age: Ages | None = None,
        interest: Interest | None = None,
        *,
        portfolio: Source | None = None,
        refits: int = REFITS,
        kannisto: bool = KANNISTO,
        **terms: Any,
    ) -> pd.DataFrame:
        """Return the table of `capital.csv`, for an `annuity` with these terms or for a `portfolio`.

        `one_year` is the 99.5% value at risk, from `refits` of the model with one more simulated year.
        `run_off` is the 99.5% quantile of the paths, and `stress` the cost of 20% lower q. Each is a share of
        the `value`. `one_year_se` and `run_off_se` are the standard errors of sampling of the first two.
        """
        asked = asked_for(age, interest, portfolio, kannisto, terms)
        return capital_of(self._by, self._parts, [asked], refits, kannisto)[0]

    def influence(
        self,
        age: float | None = None,
        interest: Interest | None = None,
        *,
        portfolio: Source | None = None,
        of: str = "data",
        kannisto: bool = KANNISTO,
        **terms: Any,
    ) -> pd.DataFrame:
        """Return the table of `influence.csv`: the derivative of a value by the log of each cell's deaths.

        The derivative passes through the whole fit. An influence of -0.1 means that 1% more deaths in that
        cell would have lowered the value by 0.001. An outlier with a large influence raises a warning. With
        several populations, each population's value is differentiated by its own deaths, and a book's value
        by the deaths of all the populations.

        Args:
            age: The age of an annuity, or without `interest` that of cohort life expectancy.
            interest: A yearly rate or a curve, as for `annuity`.
            portfolio: A book of lives, in place of an age. See `valuation`.
            of: Whose deaths are meant: those of the `data`, or those of their `reference`.
            terms: Further arguments of `annuity` or `valuation`, or `kind="insurance"` and those of
                `insurance`. Life expectancy takes `year` and `basis`.

        Example:
            >>> forecast.influence(65, 0.03).groupby("year")["influence"].sum()
        """
        return influences(
            self._quantity(age, interest, portfolio, kannisto, terms), self._populations, of
        ).table()

    def sensitivities(
        self,
        age: float | None = None,
        interest: Interest | None = None,
        *,
        portfolio: Source | None = None,
        kannisto: bool = KANNISTO,
        **terms: Any,
    ) -> pd.DataFrame:
        """Return the table of `sensitivities.csv`: the derivative of a value by each continuous assumption.

        The rows are those that apply among `long_run`, `shock.half_life`, `shock.lasting`, `mortality_level`,
        `interest` and `inflation`. The level is a factor on all death rates. A curve moves in parallel, and
        its `base` is its mean. The arguments are those of `influence`.

        Example:
            >>> forecast.sensitivities(65, 0.03).set_index("assumption")["derivative"]
        """
        return self._sensitivities(self._quantity(age, interest, portfolio, kannisto, terms))

    def _under(self, scenarios: tuple[Scenario, ...]) -> Self:
        """Return the forecast on the same paths under these scenarios, and raise any new warnings."""
        return self._derived(self._populations, lambda one: one.under(scenarios), "the scenario")

    def _on_base(self, tables: ByPopulation[BaseTable], year: int) -> Self:
        """Return the forecast on base tables, and raise any new warnings."""
        labels = {one: dict(zip(self._by, label, strict=True)) for label, one in self._populations.items()}
        with_table = {
            label: one
            for label, one in self._populations.items()
            if label in self._parts or tables.has(one.fitted.data.sex or "total", labels[one])
        }

        def rebased(one: ProjectedPopulation) -> ProjectedPopulation:
            return one.on_base(tables.of(one.fitted.data.sex, labels[one]), year)

        remarks = self._base_warnings(tables)
        if tables.by and len(with_table) < len(self._populations):
            text = f"{tables.source} has no table for the sum of the populations, which is left out"
            remarks.append(Notice("base_sum", text, f"rows labelled {TOTAL} give it one"))
        return self._derived(with_table, rebased, "", remarks, [(tables, year)])

    def _base_warnings(self, tables: ByPopulation[BaseTable]) -> list[Notice]:
        """Warn if populations that differ get the same base table."""
        sexes = [one.fitted.data.sex for one in self._parts.values()]
        notices = []
        if None in tables.sexes and len(set(sexes)) > 1:
            notices.append(Notice("base_sex", f"{tables.source} names no sex, and is the base table of both"))
        if len(set(sexes)) < len(sexes) and not tables.by:
            names = " and ".join(name for name in self._by if name != SEX)
            text = (
                f"the base table sets one level of mortality for every {names}, so their own levels are "
                "discarded and only their improvements differ"
            )
            notices.append(Notice("base_level", text, "leave out base_table.path to keep them"))
        return notices

    def _derived(
        self,
        populations: Mapping[Label, ProjectedPopulation],
        change: Callable[[ProjectedPopulation], ProjectedPopulation],
        scope: str,
        remarks: Sequence[Notice] = (),
        bases: Sequence[Base] = (),
    ) -> Self:
        """Return the forecast with `change` applied to each population, less those for which it fails."""
        items = tracked(populations.items(), scope or "base table", shown=self._shows_progress)
        changed, notices = of_each(items, lambda one: change(one).evaluated(), scope)
        forecast = type(self)(
            self._fit, changed, (*self._remarks, *remarks, *notices), (*self._bases, *bases)
        )
        warn(notice for notice in forecast.notices if notice not in self.notices)
        return forecast

    def _point(self, variation: Variation = ProjectedPopulation.point) -> Self:
        """Return the point forecast, without paths. A `variation` may change one of its assumptions."""
        points = {label: variation(one) for label, one in self._populations.items()}
        return type(self)(self._fit, points, self._remarks, self._bases)

    def _improving_faster(self, step: float) -> tuple[str, Mapping[Label, Surface]]:
        """Move the long-run rate if the model assumes one, and else the improvement of every year."""
        assumed = [one.own.fitted.long_run for one in self._parts.values()]
        if assumed[0] is None or None in assumed:
            faster = partial(ProjectedPopulation.point, shift=partial(improving_faster, step))
            return "improvement", self._point(faster)._surfaces()
        rate = min(max(round(assumed[0].rate + step, 10), LONG_RUN_RATES[0]), LONG_RUN_RATES[1])
        tending = partial(ProjectedPopulation.with_long_run, setting=assumed[0].setting_at(rate))
        return "long_run", self._point(tending)._surfaces()

    def _steady_surfaces(self) -> dict[Label, Surface]:
        """Return the point forecasts, with fitted rates in place of observed rates in past years."""
        return {label: one.point().steady for label, one in self._populations.items()}

    def _quantity(
        self, age: object, interest: object, portfolio: Any, kannisto: bool, terms: Mapping[str, Any]
    ) -> Quantity:
        return asked_quantity(self._by, int(self.years[0]), age, interest, portfolio, kannisto, terms)

    def _sensitivities(self, quantity: Quantity) -> pd.DataFrame:
        if quantity.is_of_all:
            return pd.DataFrame(sensitivities(quantity, (), self._populations))
        return self._ask(lambda label: sensitivities(quantity, label, self._populations))
