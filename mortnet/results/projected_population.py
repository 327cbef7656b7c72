"""One population of a forecast: its projection, intervals and notices."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from typing import Any

import torch

from mortnet.actuarial import life_tables
from mortnet.actuarial.inputs.base_table import BaseTable
from mortnet.actuarial.rebasing import ReductionFactors
from mortnet.actuarial.surface import Surface, filled_rates, label_columns
from mortnet.adjustments.shocks.description import ExcessDescription
from mortnet.adjustments.shocks.term import shock_term
from mortnet.core.description import Description
from mortnet.core.offsets import with_offsets
from mortnet.data.axes import Axes
from mortnet.data.labelled import Columns
from mortnet.errors import MortnetError, listing, quote
from mortnet.forecasting.intervals import Interval, bands
from mortnet.forecasting.plausibility import band_warnings, closing_rule
from mortnet.forecasting.point import expectancy, finite, with_total
from mortnet.forecasting.projection import Projection
from mortnet.forecasting.projector import Case, Projector
from mortnet.forecasting.shifts import Shift
from mortnet.forecasting.starting_points import today_warnings
from mortnet.notices import Notice
from mortnet.results.fitted_population import FittedPopulation, RebasedPopulation
from mortnet.settings.questions import INFANT, Scenario


@dataclass(frozen=True, eq=False)
class ProjectedPopulation:
    """The forecast of one fitted population. Each part is computed when it is first used."""

    fitted: FittedPopulation
    projector: Projector
    case: Case
    #: False for the point forecast alone, whose intervals have no width.
    with_paths: bool = True
    #: The model's own forecast, if this forecast is on a base table.
    origin: "ProjectedPopulation | None" = None

    @classmethod
    def of(cls, fitted: FittedPopulation, projector: Projector) -> "ProjectedPopulation":
        return cls(fitted, projector, Case(counted=projector.request.interval == "observed"))

    def under(self, scenarios: tuple[Scenario, ...]) -> "ProjectedPopulation":
        """Return the forecast on the same paths, with these scenarios in place of its own."""
        if scenarios == self.case.scenarios:
            return self
        origin = self.origin and self.origin.under(scenarios)
        return replace(self, case=replace(self.case, scenarios=scenarios), origin=origin)

    def point(self, shift: Shift | None = None) -> "ProjectedPopulation":
        """Return the point forecast, without paths. A `shift` moves the model's rates."""
        if shift is None:
            return replace(self, with_paths=False)
        return self._on_same_bases(replace(self.own, case=replace(self.case, shift=shift), with_paths=False))

    def refitted(self, projector: Projector) -> "ProjectedPopulation":
        """Return the `point` forecast of another fit, which `Projector.refitted` has made."""
        fitted = self.fitted.refitted(projector.forecaster)
        return self._on_same_bases(ProjectedPopulation(fitted, projector, self.case, with_paths=False))

    def with_long_run(self, setting: Any) -> "ProjectedPopulation":
        """Return the `point` forecast of a fit with another long-run rate of improvement."""
        return self.refitted(self.projector.with_long_run(setting))

    def on_base(self, table: BaseTable, year: int) -> "ProjectedPopulation":
        """Return a base table, carried on from that year by this forecast's improvements."""
        steady = self.under(()).steady
        assert steady.projection is not None
        fitted = RebasedPopulation(self.fitted, steady.projection, ReductionFactors(table, year, steady))
        return replace(self, fitted=fitted, origin=self.own)

    def _on_same_bases(self, other: "ProjectedPopulation") -> "ProjectedPopulation":
        """Return a model's forecast on the base tables that this one has."""
        for factors in self.fitted.base_tables:
            other = other.on_base(factors.base, factors.year)
        return other

    def evaluated(self) -> "ProjectedPopulation":
        """Compute the intervals at once, so that any error is raised here."""
        _ = self.notices
        return self

    @property
    def own(self) -> "ProjectedPopulation":
        """The model's own forecast, before any base table."""
        return self.origin or self

    @cached_property
    def projection(self) -> Projection:
        return self.fitted.projection(self.projector, self.case)

    @cached_property
    def axes(self) -> Axes:
        """The labels of the rates. For data by cause, the last cause is the total."""
        return self.projection.axes.with_total()

    @property
    def interval(self) -> str:
        """Which rates the intervals are for: `observed` or `underlying`.

        A base table has no exposures, so its intervals cannot include Poisson noise.
        """
        return "observed" if self.case.counted and not self.fitted.base_tables else "underlying"

    @property
    def scenario_names(self) -> list[str]:
        """The scenarios in words, beginning with any scenario for the covariates."""
        return [str(each) for each in (self.projector.forecaster.scenario, *self.case.scenarios) if each]

    @property
    def converged(self) -> bool:
        projection = self.own.projection
        return not projection.is_refit or bool(projection.model.converged)

    @property
    def closing_rule(self) -> str:
        if self.fitted.is_closed and not self.axes.open_age:
            return f"all who reach the last age, {self.axes.ages[-1]}, die within the year"
        return closing_rule(self.axes)

    @cached_property
    def _bands(self) -> tuple[Interval, Interval]:
        data, point = self.fitted.data, self.projection.point
        if self.with_paths:
            return bands(data, point, self.projection.paths(), self.projector.request.level)
        rates = with_total(point, data)
        return Interval.at(rates.numpy()), Interval.at(finite(expectancy(rates[-1], data).numpy()))

    @property
    def rates(self) -> Interval:
        """The rates [cause and total, age, year], with their intervals."""
        return self._bands[0]

    @property
    def expectancy(self) -> Interval:
        """Period life expectancy [age, year] under the default rules, with its intervals."""
        return self._bands[1]

    @cached_property
    def notices(self) -> tuple[Notice, ...]:
        return (
            *self.fitted.forecast_notices(self.projector),
            *band_warnings(self.fitted.data, self.axes, self.rates, self.expectancy, self.interval),
            *self.own._target_warnings(),
        )

    def _target_warnings(self) -> list[Notice]:
        """Warn if a scenario relative to today starts from a shock, or is worse than the forecast."""
        if not (targets := [each for each in self.case.scenarios if each.is_target]):
            return []
        notices = today_warnings(self.projection, self.case.scenarios)
        baseline = self.under(()).point().expectancy.point[0, -1]
        if self.expectancy.point[0, -1] < baseline and all(each.is_cut for each in targets):
            text = (
                f"by {self.axes.years[-1]} the forecast has fallen below the scenario's target, "
                "so the cut is a loss"
            )
            notices.append(
                Notice("target_is_loss", text, "scenario.relative_to=forecast cuts the forecast itself")
            )
        return notices

    @cached_property
    def surface(self) -> Surface:
        """The observed rates, and then the forecast."""
        fitted = self.fitted.surface
        request = self.projector.request
        about = {
            **fitted.about,
            "intervals": f"{request.level:g}%, for the {self.interval} rates",
            "scenario": "; ".join(self.scenario_names) or "none",
            **self.own._assumptions(),
        }
        for factors in self.fitted.base_tables:
            about["base table"] = factors.base.reading
        rating = fitted.rating
        if rating is not None:
            rating = replace(rating, errors=partial(self.projector.rating_errors, self.fitted.positions[0]))
        return replace(
            fitted,
            rating=rating,
            # An experience's own rates are too rough for a life table.
            past=fitted.past if self.fitted.reference else filled_rates(self.fitted.data, fitted.past),
            projection=self.projection,
            level=request.level,
            about=about,
            with_paths=self.with_paths,
            counted=self.interval == "observed",
            infant=request.infant,
        )

    @cached_property
    def underlying(self) -> Surface:
        """The `surface` without Poisson noise."""
        projection = self.fitted.projection(self.projector, replace(self.case, counted=False))
        return replace(self.surface, projection=projection, counted=False)

    @property
    def baseline(self) -> Surface:
        """The `underlying` surface without any scenario, on the same paths."""
        unchanged = replace(self.case, scenarios=(), counted=False)
        return replace(self.underlying, projection=self.fitted.projection(self.projector.baseline, unchanged))

    @cached_property
    def steady(self) -> Surface:
        """The `underlying` surface with fitted rates in past years, which lead up to the forecast."""
        assert self.underlying.projection is not None
        return replace(self.underlying, past=self.underlying.projection.past)

    def _assumptions(self) -> dict[str, str]:
        """Return the assumptions that move the forecast, in words, for the header of an exported file."""
        words = {"jump-off": self.projector.request.jump_off}
        if (long_run := self.fitted.long_run) is not None:
            words["long-run improvement"] = long_run.named(long_run.rate)
        if (term := shock_term(self.projection.model)) is not None and term.shock_years.any():
            words["shock"] = (
                f"kept out of the trend, with a half-life of {term.fading.half_life:.3g} years for the "
                f"last year's excess, of which {term.fading.lasting:.0%} lasts"
            )
        return words

    @cached_property
    def refit_description(self) -> Description | None:
        """The description of the model, if the model was refitted for this forecast."""
        projection = self.projection
        return with_offsets(projection.model).describe(projection.data) if projection.is_refit else None

    @property
    def descriptions(self) -> list[Description]:
        """The descriptions of any refit and of the fit. A shock fades as the forecast assumes."""
        of_fit = [each for each in self.fitted.descriptions if not isinstance(each, ExcessDescription)]
        shocks = [each for each in self.fitted.descriptions if each not in of_fit]
        term = shock_term(self.projection.model)
        if term is not None and term is not shock_term(self.fitted.model):
            shocks = [ExcessDescription(term, self.fitted.reference or self.fitted.data)]
        return [*filter(None, [self.refit_description]), *of_fit, *shocks]

    def rate_columns(self) -> Columns:
        return self.axes.columns(rate=self.rates.point, lower=self.rates.lower, upper=self.rates.upper)

    def life_expectancy(
        self, age: int | None = None, until: int | None = None, kannisto: bool = False
    ) -> Columns:
        """Return period life expectancy in each year, at one age or at all."""
        grid = self.surface.grid(kannisto)
        if until is not None or kannisto or grid.infant != INFANT:
            groups = grid.before(until, life_tables.position_of(grid, age))
            columns = life_tables.period_expectancy(self.surface, grid, groups)
        elif age is None or age in grid.ages:
            band = self.expectancy
            values = {"e": band.point.T.ravel(), "lower": band.lower.T.ravel(), "upper": band.upper.T.ravel()}
            columns = label_columns(year=self.axes.years, age=grid.ages) | values
        else:
            known = listing(grid.ages)
            raise MortnetError(f"no age group begins at {quote(age)}; life expectancy is known at {known}")
        return (
            columns if age is None else {name: part[columns["age"] == age] for name, part in columns.items()}
        )

    def gain(self, age: int | None, years: Any, kannisto: bool) -> Columns:
        """Return what the scenarios add to period life expectancy."""
        if not self.scenario_names:
            raise MortnetError("a gain is that of a scenario, as in forecast.scenario('cancer', -0.3).gain()")
        return life_tables.gain(self.baseline, self.underlying, age, years, kannisto)

    @torch.no_grad()
    def summary(self) -> dict[str, Any]:
        """Return this forecast's part of `summary.json`, without the entries of any refit."""
        request = self.projector.request
        summary = {
            "horizon": request.horizon,
            "level": request.level,
            "jump_off": request.jump_off,
            "interval": self.interval,
            "paths": request.paths,
            "calibrated": self.projection.calibrated,
            "seed": request.seed,
            "infant": request.infant,
            "closing_rule": self.closing_rule,
            "converged": self.converged,
        }
        if (uncertainty := self.projector.forecaster.estimate.uncertainty) is not None:
            summary["uncertainty"] = uncertainty.method
        if self.scenario_names:
            summary["scenarios"] = self.scenario_names
        if (term := shock_term(self.projection.model)) is not None:
            summary["shock"] = asdict(term.fading)
        return summary


#: Gives a population's point forecast under another assumption.
Variation = Callable[[ProjectedPopulation], ProjectedPopulation]
