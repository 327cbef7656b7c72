"""The questions that every fit answers, whether it is of one population or of many."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
import torch

from mortnet.core.description import Description
from mortnet.core.model import Model
from mortnet.data.labelled import Label, is_sum, joined_tables
from mortnet.estimation.checkpoint import write_checkpoint
from mortnet.estimation.fitted import Estimate
from mortnet.files import FilePath
from mortnet.forecasting.forecaster import Forecaster
from mortnet.notices import Notice, as_strings
from mortnet.results.answers import Answers
from mortnet.results.fitted_population import FittedPopulation
from mortnet.threads import limit_threads_of_methods


@limit_threads_of_methods
class FitQuestions(Answers):
    """The base of `Fit` and `PopulationsFit`."""

    #: The fitted torch module, on the CPU.
    model: Model
    #: A `MortalityData` or `Populations`. With a `reference`, they are the experience on its ages and years.
    data: Any
    reference: Any
    seed: int
    seconds: float
    converged: bool
    iterations: int
    #: What there is to warn of, as data.
    notices: tuple[Notice, ...]

    _populations: Mapping[Label, FittedPopulation]
    _forecaster: Forecaster
    #: What a joint model says of itself, if this is the whole of its fit.
    _joint_description: Description | None = None

    @property
    @abstractmethod
    def _descriptions(self) -> Sequence[Description]:
        """All that the model, the shock terms and the ratios say of themselves. The model's comes first."""

    @property
    @abstractmethod
    def _estimate(self) -> Estimate:
        """What a checkpoint of it holds."""

    @property
    @abstractmethod
    def _own_data(self) -> Any:
        """The data on their own ages and years, which are not those of any reference."""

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
        """What the model says of itself: its factors, tables, notes and plots."""
        return self._descriptions[0]

    def fitted(self) -> pd.DataFrame:
        """Return the table of `fitted.csv`: the fitted rates in the years of the data."""
        return self._ask(lambda label: self._populations[label].fitted())

    def factors(self) -> pd.DataFrame:
        """Return the table of `factors.csv`: every fitted array, with the labels that it lacks left empty.

        What several populations share has `all` for their names.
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

    def save(self, path: FilePath) -> None:
        """Write a checkpoint, from which `mortnet.load` restores the fit without the data files."""
        write_checkpoint(path, self._estimate)
