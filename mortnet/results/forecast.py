"""The forecast that users hold."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mortnet import limits
from mortnet.actuarial import life_tables
from mortnet.actuarial.answers import Ages, Answers, Interest
from mortnet.actuarial.improvements import improvement_frame, scale_frame, write_xtbml
from mortnet.actuarial.inputs.basis import BaseTable, BySex, Sources, read_base
from mortnet.actuarial.lifespans import project_lifespans
from mortnet.actuarial.shifts import Shift, shifted
from mortnet.actuarial.surface import Surface, filled_rates
from mortnet.adjustments.shocks.term import shock_term
from mortnet.core.description import Description
from mortnet.core.fits import fitted_log_rates
from mortnet.core.model import Model
from mortnet.core.offsets import offset_at, with_offsets
from mortnet.data.axes import TOTAL, Axes, Floats, Integers, Span
from mortnet.data.readers.sources import Source
from mortnet.errors import MortnetError, listing, quote, warn
from mortnet.files import FilePath
from mortnet.forecasting.future import Future
from mortnet.forecasting.intervals import Interval, bands
from mortnet.forecasting.plausibility import band_warnings, stretch_warnings
from mortnet.forecasting.point import expectancy, with_total
from mortnet.forecasting.starting_points import today_warnings
from mortnet.kernels.likelihood import to_rates
from mortnet.settings.questions import INFANT, KANNISTO, REFITS, RELATIVE_TO, Scenario, base_year
from mortnet.threads import limit_threads_of_methods

if TYPE_CHECKING:
    from mortnet.results.fit import Fit


@limit_threads_of_methods
@dataclass(frozen=True, eq=False, repr=False)
class Forecast(Answers):
    """Central death rates and period life expectancy, with intervals. Made by `Fit.forecast`.

    `rate`, `lower` and `upper` are [cause, age, year]. For data by cause the last cause is the total, `all`.
    """

    fit: "Fit"
    _future: Future
    #: The warnings that do not rest on the paths.
    _doubts: tuple[str, ...]
    horizon: int
    level: float
    jump_off: str
    interval: str
    paths: int
    seed: int
    #: Internal: of a base table's forecast, the model's own.
    origin: "Forecast | None" = None
    infant: str = INFANT
    #: Internal: False if it is the point forecast alone, whose intervals have no width.
    with_paths: bool = True
    _rates: Interval = field(init=False)
    _expectancy: Interval = field(init=False)

    def __post_init__(self) -> None:
        data = self.fit.data
        point = self._future.point
        if self.with_paths:
            found = bands(data, point, self._future.paths(), self.level)
        else:
            rates = with_total(point, data)
            found = Interval.at(rates.numpy()), Interval.at(expectancy(rates[-1], data).numpy())
        for name, band in zip(("_rates", "_expectancy"), found, strict=True):
            object.__setattr__(self, name, band)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        of_bands = band_warnings(self.fit.data, self.axes, self._rates, self._expectancy, self.interval)
        return (*self._doubts, *of_bands, *(self.origin or self)._target_warnings())

    def _target_warnings(self) -> list[str]:
        """Warn of a scenario relative to today that starts from a shock, or whose cut is a loss."""
        if not (targets := [each for each in self.scenarios if each.is_target]):
            return []
        future = self._future
        messages = today_warnings(future)
        baseline = expectancy(torch.from_numpy(future.baseline[-1]), future.data)[0].numpy()
        losing = self.years[self._expectancy.point[0] < baseline]
        if len(losing) and losing[-1] == self.years[-1] and all(each.change < 0 for each in targets):
            messages.append(
                f"by {losing[-1]} the forecast has fallen below the scenario's target, so the cut is a loss; "
                "scenario.relative_to=forecast cuts the forecast itself"
            )
        return messages

    @cached_property
    def axes(self) -> Axes:
        return self._future.axes.with_total()

    @property
    def model(self) -> Model:
        """Gives the log rates before any jump-off or scenario: `fit.model`, or else its refit."""
        return self._future.model

    @cached_property
    def description(self) -> Description | None:
        """Internal: what a refit says of itself."""
        return with_offsets(self.model).describe(self._future.data) if self._future.is_refit else None

    @property
    def converged(self) -> bool:
        """False if the forecast is a fit of its own, and that did not converge."""
        return not self._future.is_refit or self.model.converged

    @property
    def calibrated(self) -> bool:
        """Whether the intervals' spread was set from forecasts within the training years."""
        return self._future.drawing["hindcasts"] is not None

    @cached_property
    def surface(self) -> Surface:
        fitted = self.fit.surface
        about = {
            **fitted.about,
            "intervals": f"{self.level:g}%, for the {self.interval} rates",
            "scenario": "; ".join(map(str, self._future.scenarios)) or "none",
            **(self.origin or self)._assumptions(),
        }
        # An experience's own rates are too rough for a life table.
        past = fitted.past if self.fit.reference else filled_rates(self.fit.data, fitted.past)
        return replace(
            fitted,
            past=past,
            future=self._future,
            level=self.level,
            about=about,
            with_paths=self.with_paths,
            infant=self.infant,
        )

    def _assumptions(self) -> dict[str, str]:
        """Return the assumptions that move the forecast, in words, for the header of an exported file."""
        long_run = self.fit.long_run
        term = shock_term(self.model)
        words = {"jump-off": self.jump_off}
        if long_run is not None:
            words["long-run improvement"] = f"{100 * long_run.rate:.3g}% a year"
        if term is not None and term.shock_years.any():
            words["shock"] = (
                f"kept out of the trend, with a half-life of {term.fading.half_life:.3g} years for the "
                f"last year's excess, of which {term.fading.lasting:.0%} lasts"
            )
        return words

    @cached_property
    def steady(self) -> Surface:
        """Internal: without the noise of counting, and with a past that leads up to the forecast."""
        future = self._future.under(self.scenarios, "underlying")
        # A model that is fitted anew for its forecast has a past of its own.
        past = fitted_log_rates(future.model, future.data) + offset_at(future.model, future.data.axes.years)
        return replace(self.surface, past=to_rates(past + future.shift), future=future)

    @property
    def causes(self) -> tuple[str, ...]:
        return self.axes.causes

    @property
    def ages(self) -> Integers:
        return np.array(self.axes.ages)

    @property
    def years(self) -> Integers:
        return np.array(self.axes.years)

    @property
    def rate(self) -> Floats:
        return self._rates.point

    @property
    def lower(self) -> Floats:
        return self._rates.lower

    @property
    def upper(self) -> Floats:
        return self._rates.upper

    @property
    def closing_rule(self) -> str:
        """How the life table ends, in words."""
        if self.ends_all and not self.axes.open_age:
            return f"all who reach the last age, {self.axes.ages[-1]}, die within the year"
        return closing_rule(self.axes)

    @property
    def ends_all(self) -> bool:
        """Internal: as the fit's."""
        return self.fit.ends_all

    def to_frame(self) -> pd.DataFrame:
        """The table of `forecast.csv`."""
        return self.axes.table(rate=self.rate, lower=self.lower, upper=self.upper)

    def life_expectancy(
        self, age: int | None = None, *, until: int | None = None, kannisto: bool = KANNISTO
    ) -> pd.DataFrame:
        """The table of `life_expectancy.csv`, for one age or all. See `closing_rule` and `life_table`."""
        grid = self.surface.grid(kannisto)
        if until is not None or kannisto or self.infant != INFANT:
            groups = grid.before(until, 0 if age is None else grid.position("age", age))
            table = life_tables.expectancy_frame(self.surface, grid, groups)
            return table if age is None else table[table["age"] == age].reset_index(drop=True)
        axes = self.axes
        band = self._expectancy
        if age is not None and age not in axes.ages:
            raise MortnetError(
                f"no age group begins at {quote(age)}; life expectancy is known at {listing(axes.ages)}"
            )
        one_cause = replace(axes, causes=(TOTAL,))
        table = one_cause.table(e=band.point, lower=band.lower, upper=band.upper).drop(columns="cause")
        return table if age is None else table[table["age"] == age].reset_index(drop=True)

    @cached_property
    def _lifespans(self) -> tuple[Interval, Interval]:
        return project_lifespans(self._future, self.level, self.infant)

    def death_distribution(self) -> pd.DataFrame:
        """The table of `death_distribution.csv`: shares of those alive at the first age."""
        band = self._lifespans[0]
        warn(stretch_warnings("the share of deaths", band))
        return self.axes.table(share=band.point, lower=band.lower, upper=band.upper)

    def gini(self) -> pd.DataFrame:
        """The table of `gini.csv`: the Gini coefficient of the age at death, 0 if all die at one age."""
        band = self._lifespans[1]
        warn(stretch_warnings("the Gini coefficient", band))
        return pd.DataFrame(
            {"year": self.years, "gini": band.point, "lower": band.lower, "upper": band.upper}
        )

    def sample_paths(self) -> Tensor:
        """The rates [path, year, cause, age] behind the intervals, without the total."""
        limits.KEPT_RATES.check(
            self.paths * self._future.point.numel(), f"keeping {self.paths:,} paths makes"
        )
        return torch.stack([rates.movedim(2, 0).clone() for rates, _ in self._future.paths()], 1)

    def scenario(
        self,
        cause: str | Sequence[str],
        change: float,
        *,
        by: int | None = None,
        ages: Span = None,
        relative_to: str = RELATIVE_TO,
    ) -> "Forecast":
        """This forecast, on the same paths, with the rates of some causes changed and the others as they are.

        Args:
            change: A share, such as -0.3 for 30% lower.
            by: The year in which it is reached, in even steps; by default at once. It is kept from then on.
            ages: The first and the last that it holds for.
            relative_to: The `forecast` of each year; `today`, the rates that the forecast starts from; or
                `today_without_shock`, those less any shock's excess. The last two fix every path's rates.
        """
        scenario = Scenario.of(cause, change, by, ages, relative_to)
        changed = self.under((*self.scenarios, scenario))
        warn(message for message in changed.warnings if message not in self.warnings)
        return changed

    @property
    def scenarios(self) -> tuple[Scenario, ...]:
        """Internal."""
        return self._future.scenarios

    def under(self, scenarios: tuple[Scenario, ...]) -> "Forecast":
        """Internal: on the same paths."""
        if scenarios == self.scenarios:
            return self
        origin = self.origin.under(scenarios) if self.origin else None
        return replace(self, _future=self._future.under(scenarios, self.interval), origin=origin)

    def point(self, shift: Shift | None = None) -> "Forecast":
        """Internal: without paths, and so quick to answer; perhaps with its log rates moved."""
        future = self._future if shift is None else shifted(self._future, shift)
        return replace(self, _future=future, with_paths=False)

    def gain(self, age: int | None = None, years: Span = None, *, kannisto: bool = KANNISTO) -> pd.DataFrame:
        """The table of `scenario_gain.csv`: what a scenario adds to period life expectancy, path by path."""
        if not (scenarios := self._future.scenarios):
            raise MortnetError("a gain is that of a scenario, as in forecast.scenario('cancer', -0.3).gain()")
        grid = self.surface.grid(kannisto)
        surface = self.surface
        shown = grid.ages if age is None else [grid.ages[grid.position("age", age)]]
        old, new = (
            replace(surface, future=self._future.under(each, "underlying")) for each in ((), scenarios)
        )
        table = life_tables.gain_frame(old, new, self.surface.chosen(years), grid)
        return table[table["age"].isin(shown)].reset_index(drop=True)

    def indices(self) -> pd.DataFrame:
        """The table of `indices.csv`: the projection of the factors that run over years, such as k(t).

        It has no rows for a model that projects no such index. Bounds need a forecast distribution.
        """
        return (self.origin or self).fit.description.index_table(
            len(self.years) * self.axes.year_step, self.level
        )

    def improvements(self, years: Span = None, *, kannisto: bool = KANNISTO) -> pd.DataFrame:
        """The table of `improvements.csv`: 1 - q(x, t) / q(x, t - 1) at single ages. Past years are as
        fitted."""
        return improvement_frame(
            self.steady, self.steady.chosen(years), self.steady.grid(kannisto, single=True)
        )

    def save_improvements(self, path: FilePath, years: Span = None, *, kannisto: bool = KANNISTO) -> None:
        """Write the `improvements` as XTbML, a projection scale.

        A valuation system repeats a scale's last year, so by default the years go on until it has converged.
        """
        write_xtbml(
            path, scale_frame(self.steady, years, self.steady.grid(kannisto, single=True)), self.steady
        )

    def rebased(self, table: Sources, year: int) -> "Forecast":
        """Your own table, carried on from its `year` by this forecast's improvements, on the same paths.

        Args:
            table: A file or a DataFrame with `age` and `qx`, or XTbML; or a mapping from the sexes to those.
        """
        return self.on_base(read_base(table), base_year(year))

    def on_base(self, tables: BySex[BaseTable], year: int) -> "Forecast":
        """Internal."""
        from mortnet.results.rebased import RebasedFit

        fit = RebasedFit(self.fit, self.under(()).steady, tables.of(self.fit.data.sex), year)
        doubts = tuple(fit.still_true(self._doubts))
        rebased = replace(
            self,
            fit=fit,
            _future=fit.carried(self._future),
            _doubts=doubts,
            interval="underlying",
            origin=self.origin or self,
        )
        warn(message for message in doubts if message not in self._doubts)
        return rebased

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
        """The table of `capital.csv`, for an `annuity` with these terms or for a `portfolio`.

        `one_year` is the 99.5% value at risk, from `refits` of the model with one more simulated year.
        `run_off` is the 99.5% quantile of the paths, and `stress` the cost of 20% lower q. Each is a share of
        the `value`.
        """
        from mortnet.results.capital import asked_for, capital_of

        return capital_of(self, [asked_for(age, interest, portfolio, kannisto, terms)], refits, kannisto)[0]

    @torch.no_grad()
    def summary(self) -> dict[str, Any]:
        """What `summary.json` says under `forecast`."""
        keys = (
            "horizon",
            "level",
            "jump_off",
            "interval",
            "paths",
            "calibrated",
            "seed",
            "infant",
            "closing_rule",
            "converged",
        )
        summary = {key: getattr(self, key) for key in keys}
        if self._future.scenarios:
            summary["scenarios"] = [str(scenario) for scenario in self._future.scenarios]
        if (term := shock_term(self.model)) is not None:
            summary["shock"] = asdict(term.fading)
        if self.description:
            summary |= {"iterations": self.model.iterations, **self.description.summary()}
        return summary

    @torch.no_grad()
    def tables(self) -> dict[str, pd.DataFrame]:
        """The forecast's own tables, such as a spline model's `surface`."""
        return self.description.tables() if self.description else {}

    def __repr__(self) -> str:
        return f"Forecast({self.years[0]} to {self.years[-1]}, {self.level:g}% intervals)"


def closing_rule(axes: Axes) -> str:
    if axes.open_age:
        return f"the last age group, {axes.age_label(-1)}, is open: all die in it (q = 1, L = l/m)"
    end = axes.ages[-1] + int(axes.age_widths[-1])
    return (
        f"the last age group, {axes.age_label(-1)}, is not open: life expectancy is truncated, "
        f"and counts only the years lived before age {end}"
    )
