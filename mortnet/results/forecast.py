"""The public classes of forecasts. They add arrays and labels to the methods of `ForecastQuestions`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mortnet import limits
from mortnet.core.description import Description
from mortnet.core.joint import IndependentFits
from mortnet.core.model import Model
from mortnet.data.axes import Axes, Floats, Span
from mortnet.data.labelled import Label, Labelled, name_of
from mortnet.errors import MortnetError
from mortnet.progress import tracked
from mortnet.results.forecast_questions import ForecastQuestions
from mortnet.results.gaps import Gaps, gap
from mortnet.results.projected_population import ProjectedPopulation
from mortnet.settings.questions import KANNISTO
from mortnet.threads import limit_threads_of_methods


@limit_threads_of_methods
class Forecast(ForecastQuestions):
    """Central death rates and period life expectancy, with intervals. Made by `Fit.forecast`.

    `rate`, `lower` and `upper` are [cause, age, year]. For data by cause the last cause is the total, `all`.
    """

    @cached_property
    def fit(self) -> Any:
        """The `Fit` behind this forecast. After `rebased`, the fit's data are the base table's past rates."""
        return self._fit._view(self._first.fitted)

    @property
    def axes(self) -> Axes:
        return self._first.axes

    @property
    def model(self) -> Model:
        """The module that gives the log rates before any jump-off or scenario: `fit.model`, or its refit."""
        return self._first.projection.model

    @property
    def rate(self) -> Floats:
        return self._first.rates.point

    @property
    def lower(self) -> Floats:
        return self._first.rates.lower

    @property
    def upper(self) -> Floats:
        return self._first.rates.upper

    @property
    def _descriptions(self) -> Sequence[Description]:
        return self._first.descriptions

    def sample_paths(self) -> Tensor:
        """Return the rates [path, year, cause, age] behind the intervals, without the total."""
        limits.KEPT_RATES.check(
            self.paths * self._first.projection.point.numel(), f"keeping {self.paths:,} paths makes"
        )
        return _paths_of(self._first)

    @torch.no_grad()
    def summary(self) -> dict[str, Any]:
        """Return what `summary.json` says under `forecast`."""
        summary = self._first.summary()
        if (refit := self._first.refit_description) is not None:
            summary |= {"iterations": self.model.iterations, **refit.summary()}
        return summary

    def __repr__(self) -> str:
        return f"Forecast({self._in_brief()})"


@limit_threads_of_methods
class PopulationsForecast(ForecastQuestions, Labelled[Forecast]):
    """The forecast of several populations. Made by `PopulationsFit.forecast`.

    It has the methods of a `Forecast`, and its tables have a column for each name in `by`.
    `forecast["Tasmania", "female"]` is the `Forecast` of one population, and `forecast["all", "female"]` that
    of a sum. These can be compared path by path. `rate`, `lower` and `upper` are [label, cause, age, year].
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.by = self._by
        self.labels = tuple(self._populations)
        self._views: dict[Label, Forecast] = {}

    def _item(self, position: int) -> Forecast:
        if (label := self.labels[position]) not in self._views:
            self._views[label] = Forecast(self._fit, {(): self._populations[label]})
        return self._views[label]

    @property
    def fit(self) -> Any:
        """The `PopulationsFit` behind this forecast."""
        return self._fit

    @cached_property
    def axes(self) -> Axes:
        axes: Axes = self._fit.data.axes.future(self.horizon).with_total()
        return replace(self._first.axes, years=axes.years) if self._bases else axes

    @cached_property
    def model(self) -> Model:
        """The module that gives the log rates [population, cause, age, year]: `fit.model`, or its refit."""
        if all(one.projection.model is one.fitted.model for one in self._parts.values()):
            return self._fit.model
        return IndependentFits({label: one.projection.model for label, one in self._parts.items()})

    @property
    def rate(self) -> Floats:
        return self._stacked([one.rates.point for one in self._populations.values()])

    @property
    def lower(self) -> Floats:
        return self._stacked([one.rates.lower for one in self._populations.values()])

    @property
    def upper(self) -> Floats:
        return self._stacked([one.rates.upper for one in self._populations.values()])

    @property
    def _descriptions(self) -> Sequence[Description]:
        return [*filter(None, [self._joint_refit]), *self._fit._descriptions]

    def _stacked(self, arrays: Sequence[Floats]) -> Floats:
        self._check_one_grid()
        return np.stack([array[..., -len(self.axes.years) :] for array in arrays])

    def _check_one_grid(self) -> None:
        for label, one in self._populations.items():
            if (one.axes.shape[:2], one.axes.years[-1]) != (self.axes.shape[:2], self.axes.years[-1]):
                raise MortnetError(
                    f"{name_of(label)} does not fit in one array with the rest; use forecast[label]"
                )

    def sample_paths(self) -> Tensor:
        """Return the rates [population, path, year, cause, age] behind the intervals.

        Sums of populations and the total over causes are left out.
        """
        self._check_one_grid()
        years = len(self.axes.years)
        each = self.paths * self._first.projection.point[..., 0].numel() * years
        limits.KEPT_RATES.check(len(self._parts) * each, f"keeping {self.paths:,} paths makes")
        return torch.stack([_paths_of(one)[:, -years:] for one in self._parts.values()])

    def sum(self, **labels: Any) -> Forecast:
        """Return the `Forecast` of some populations as one, such as `forecast.sum(region=["NT", "WA"])`."""
        fitted = self.fit.sum(**labels)._populations[()]
        whole = Forecast(
            self._fit, {(): ProjectedPopulation(fitted, self._first.projector, self._first.case)}
        )
        for base in self._bases:
            whole = whole._on_base(*base)
        whole._first.evaluated()
        return whole

    def gap(
        self,
        one: object,
        other: object,
        age: int | None = None,
        years: Span = None,
        *,
        kannisto: bool = KANNISTO,
    ) -> pd.DataFrame:
        """Return `year,age,gap,lower,upper`: period life expectancy in `one` less that in `other`.

        The gap is taken path by path. `one` and `other` are labels, or forecasts from `sum`. The default
        `age` is the first.
        """
        first, second = (each if isinstance(each, Forecast) else self[each] for each in (one, other))
        years = (self.axes.years[0], self.axes.years[-1]) if years is None else years
        return pd.DataFrame(gap(first._first, second._first, age, years, kannisto))

    def gaps(self, age: int | None = None, *, kannisto: bool = KANNISTO) -> pd.DataFrame:
        """Return the table of `gaps.csv`: the `gap` of each region to its peers' sum, and of women to men."""
        gaps = Gaps(self, age, kannisto)
        for label in tracked(self.labels, "gaps", shown=self._shows_progress):
            gaps.add(label)
        return gaps.table()

    @torch.no_grad()
    def summary(self) -> dict[str, Any]:
        """Return what `summary.json` says under `forecast`."""
        shared = self._first.summary() | {"calibrated": self.calibrated, "converged": self.converged}
        return shared | (self._joint_refit.summary() if self._joint_refit else {})

    def __repr__(self) -> str:
        which = f"{len(self._parts)} by {' and '.join(self.by)}"
        return f"PopulationsForecast({which}, {self._in_brief()})"


def _paths_of(population: ProjectedPopulation) -> Tensor:
    return torch.stack([rates.movedim(2, 0).clone() for rates, _ in population.projection.paths()], 1)
