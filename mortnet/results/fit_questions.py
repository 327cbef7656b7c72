"""The methods of every fit, whether it has one population or many."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd
import torch
from torch import Tensor

from mortnet.core.description import Description
from mortnet.core.joint import as_years
from mortnet.core.model import Model
from mortnet.data.axes import Span
from mortnet.data.labelled import Label, is_sum, joined_tables
from mortnet.errors import listing
from mortnet.estimation.checkpoint import write_checkpoint
from mortnet.estimation.fitted import Estimate
from mortnet.estimation.given_inputs import check_reaches, checked_inputs, unreached
from mortnet.files import FilePath
from mortnet.forecasting.forecaster import Forecaster
from mortnet.forecasting.request import Request
from mortnet.kernels.tracking import tracking
from mortnet.notices import Notice, as_strings
from mortnet.results.answers import Answers
from mortnet.results.display import as_dataset, as_html, chart
from mortnet.results.excess import excess_deaths
from mortnet.results.fitted_population import FittedPopulation
from mortnet.settings import options
from mortnet.settings.questions import FLAG, INFANT
from mortnet.threads import limit_threads_of_methods

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import Dataset


@limit_threads_of_methods
class FitQuestions(Answers):
    """The base of `Fit` and `PopulationsFit`."""

    #: The fitted torch module, on the CPU.
    model: Model
    #: A `MortalityData` or `Populations`. With a `reference`, the experience reindexed to the reference.
    data: Any
    reference: Any
    seed: int
    seconds: float
    converged: bool
    iterations: int
    #: The fit's warnings, as data.
    notices: tuple[Notice, ...]

    _populations: Mapping[Label, FittedPopulation]
    _forecaster: Forecaster
    #: The description of a joint model, if this fit has all of its populations.
    _joint_description: Description | None = None

    @property
    @abstractmethod
    def _descriptions(self) -> Sequence[Description]:
        """The description of the model, followed by those of any shock terms and ratios to a reference."""

    @property
    @abstractmethod
    def _estimate(self) -> Estimate:
        """The estimate that a checkpoint of this fit saves."""

    @property
    @abstractmethod
    def _own_data(self) -> Any:
        """The data on their original ages and years, not reindexed to a reference."""

    @property
    @abstractmethod
    def _position(self) -> int | None:
        """The position of this fit's population in the estimate, or None for a fit to all populations."""

    @abstractmethod
    def _view(self, population: FittedPopulation) -> Any:
        """Return the `Fit` of one population."""

    @abstractmethod
    def summary(self) -> dict[str, Any]:
        """Return what `summary.json` says of the fit."""

    @property
    def _shows_progress(self) -> bool:
        return self._forecaster.options.progress

    @property
    def warnings(self) -> tuple[str, ...]:
        """The messages of the `notices`."""
        return as_strings(self.notices)

    @property
    def settings(self) -> dict[str, Any]:
        """Every setting of the model, defaults included."""
        return self._forecaster.estimate.given.setting_values

    @property
    def description(self) -> Description:
        """The model's description: its factors, tables, notes and plots."""
        return self._descriptions[0]

    def fitted(self) -> pd.DataFrame:
        """Return the table of `fitted.csv`: the fitted rates in the years of the data."""
        return self._ask(lambda label: self._populations[label].fitted())

    def log_rates(
        self,
        years: Tensor | Sequence[int],
        *,
        deaths: Tensor | None = None,
        exposure: Tensor | None = None,
        reference: Mapping[str, Tensor] | None = None,
        shock: Mapping[str, Tensor | float] | None = None,
        **settings: Tensor | float,
    ) -> Tensor:
        """Return the log rates of the fit to other inputs, as a differentiable function of those inputs.

        Discrete choices stay as they were, such as a rank or the years of a shock. With no keywords, the
        result is `fit.model(years)`.

        Args:
            years: Calendar years, past or future.
            deaths: A tensor with the shape of `fit.data.deaths`. Cells that the data lack stay missing.
            exposure: A tensor with the shape of `fit.data.exposure`.
            reference: The `deaths` or the `exposure` of `fit.reference`, in a mapping.
            shock: The `half_life` or the `lasting` share of a shock's excess, in a mapping.
            settings: Continuous settings of the model, such as `long_run`.

        Returns:
            The log rates [cause, age, year], with a first axis for the populations if there are several.

        Example:
            >>> deaths = torch.tensor(fit.data.deaths, requires_grad=True)
            >>> fit.log_rates([2040], deaths=deaths)[0, 65].backward()
            >>> deaths.grad
        """
        years = as_years(years)
        counts = {"deaths": deaths, "exposure": exposure}
        if not settings and all(part is None for part in (deaths, exposure, reference, shock)):
            return self.model(years)
        estimate = self._forecaster.estimate
        inputs = checked_inputs(estimate, self._position, counts, reference, shock, settings)
        with tracking():
            refit = self._forecaster.refitted(inputs, self._position).estimate
            model = refit.model if self._position is None else refit.observed_models[self._position]
            log_rates = model(years)
            if unreached(log_rates, inputs.settings):
                # A setting of the projection does not reach the years of the data.
                ahead = model(years.new_tensor(estimate.modelled.axes.future(1).years))
                check_reaches(ahead, inputs.settings, self.model.name)
        return log_rates if torch.is_grad_enabled() else log_rates.detach()

    def excess_deaths(
        self,
        years: Span,
        *,
        until: int | None = None,
        cumulative: bool = False,
        level: float = options.LEVEL,
        paths: int = options.PATHS,
        jump_off: str = options.JUMP_OFF,
        calibrate: bool | str = options.CALIBRATE,
    ) -> pd.DataFrame:
        """Return the table of `excess_deaths.csv`: `year,cause,deaths,expected,excess,lower,upper`.

        The baseline is the forecast of the same model from earlier years, applied to the actual exposures.
        `table.attrs["baseline"]` states it. The interval holds that forecast's error and Poisson noise.

        Args:
            years: One year of the data, or the first and the last.
            until: The last year that the baseline is fitted to. The default is the one before the `years`
                or, if that is in a shock, the last before the shock.
            cumulative: Sum each column up to the year.
            level: As for `forecast`. So are `paths`, `jump_off` and `calibrate`.

        Example:
            >>> fit.excess_deaths((2020, 2022), cumulative=True)
        """
        request = Request(1, level, jump_off, "underlying", paths, calibrate, self.seed, None, INFANT)
        excess = excess_deaths(self._by, self._populations, years, until, request)
        return excess.cumulative if FLAG.check("cumulative", cumulative) else excess.yearly

    def factors(self) -> pd.DataFrame:
        """Return the table of `factors.csv`: every fitted array, with empty labels for axes that it lacks.

        An array that several populations share has the label `all`.
        """
        return self.description.factor_table()

    @torch.no_grad()
    def tables(self) -> dict[str, pd.DataFrame]:
        """Return the model's own tables, such as `residuals`, under the names of the command's CSV files."""
        own = {
            label: {
                name: table
                for each in self._populations[label].descriptions
                for name, table in each.tables().items()
            }
            for label in self._populations
            if not is_sum(label)
        }
        return (self._joint_description.tables() if self._joint_description else {}) | joined_tables(
            self._by, own
        )

    def to_xarray(self) -> "Dataset":
        """Return the fitted `rate` as an `xarray.Dataset`, over any names in `by`, cause, age and year."""
        return as_dataset(self.fitted(), self._by, {"model": self.model.name, "source": self.data.source})

    def plot(self, kind: str = "residuals", **options: Any) -> "Figure":
        """Return a matplotlib map of the `residuals`, with the options of `mortnet.plots.residuals`."""
        return chart(self, kind, ["residuals"], options)

    def _repr_html_(self) -> str:
        axes = self.data.axes
        facts = {
            "Data": self.data.source,
            "Populations": self._by and f"{len(self.data)} by {' and '.join(self._by)}",
            "Causes": axes.by_cause and listing(axes.causes),
            "Ages": axes.age_span,
            "Years": f"{axes.years[0]} to {axes.years[-1]}",
            "Reference": self.reference and self.reference.source,
            "Settings": self._forecaster.estimate.given.extra_repr(),
            "Converged": "yes" if self.converged else "no",
        }
        return as_html(f"Fit of {self.model.name}", facts, self.warnings)

    def save(self, path: FilePath) -> None:
        """Write a checkpoint, from which `mortnet.load` restores the fit without the data files."""
        write_checkpoint(path, self._estimate)
