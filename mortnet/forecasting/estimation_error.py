"""The error that a forecast has because its model's parameters were estimated.

Laplace's approximation and the bootstrap both give departures from the point forecast whose outer products
add up to its covariance. Each path takes one normal mixture of them, and keeps it in all its years.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from mortnet.core.covariates import under_covariates
from mortnet.core.fits import Fits, Separate, fitted_log_rates
from mortnet.core.joint import joint_model
from mortnet.core.model import Model
from mortnet.core.offsets import with_offsets
from mortnet.data.container import MortalityData
from mortnet.data.covariate_table import has_covariates
from mortnet.data.implied_counts import with_counts
from mortnet.data.labelled import Label
from mortnet.data.populations import Populations
from mortnet.estimation.batches import Context
from mortnet.estimation.bootstrap import Replicates, bootstrapped
from mortnet.estimation.covariates import CovariateScenario
from mortnet.estimation.estimate import fits_jointly
from mortnet.estimation.fitted import Estimate
from mortnet.estimation.laplace import changes_along, check_has_likelihood, covariance_root
from mortnet.estimation.runners import open_runner
from mortnet.kernels.draws import row_weights, streams
from mortnet.kernels.likelihood import to_rates
from mortnet.modelling.jump_off import Observed, point_forecast
from mortnet.notices import Notice
from mortnet.settings.uncertainty import Uncertainty
from mortnet.training.options import TrainerOptions

# Log rates whose second differences over the years are all smaller than this follow straight lines.
_STRAIGHT = 1e-9
# Normal scores of a test of fit. Misfit begins to count at the first, and counts in full at the second.
_SUSPECTED = 2.3
_PROVEN = 3.3
# Pearson's statistic is too skewed to test with where fewer deaths are expected.
_FEWEST_EXPECTED = 1.0
_CPU = torch.device("cpu")


def check_suits(uncertainty: Uncertainty | None, model: Model, data: Populations) -> None:
    """Refuse, before it is fitted, a model whose error cannot be measured in the way that was chosen."""
    if uncertainty is None or uncertainty.method != "laplace":
        return
    fitted = (fits_jointly(model, data) and joint_model(model)) or model
    if not draws_own_error(fitted):
        check_has_likelihood(fitted)


def draws_own_error(model: Model) -> bool:
    """Return whether the model's own paths hold the error of its estimates, as a spline's do."""
    has_bootstrap = model.setting_values.get("bootstrap") in ("semiparametric", "residual")
    return model.estimation_error_only or has_bootstrap


@dataclass(frozen=True)
class ParameterDraws:
    """The estimation error in one population's paths."""

    #: Gives the departures [direction, cause, age, step] of the log rates, for a number of steps.
    departures: Callable[[int], Tensor]
    #: Populations that were fitted together have the same seed, and so the same parameters on each path.
    seed: list[int]

    def factors(self, steps: int, paths: int, device: torch.device) -> Iterator[Tensor]:
        """Yield for each step the factors [cause, age, path] on the rates, in mirrored pairs."""
        departures = self.departures(steps).to(device)
        pairs = (paths + 1) // 2
        weights = row_weights(departures, streams(self.seed, device, 1)[0], pairs)
        weights = torch.cat([weights, -weights[:, : paths - pairs]], 1)
        return (to_rates(rows.movedim(0, 2) @ weights) for rows in departures.unbind(3))


@dataclass(frozen=True, eq=False)
class EstimationError:
    """Measures the error of an estimate's parameters, once for each module that was fitted.

    A position is that of a modelled population.
    """

    estimate: Estimate
    options: TrainerOptions
    _roots: dict[int | None, Tensor] = field(default_factory=dict)
    _refits: dict[tuple[int | None, int | None], Mapping[Label, Replicates]] = field(default_factory=dict)
    #: The latest derivatives of the log rates, which the populations of a joint fit ask for in turn.
    _latest: dict[tuple[int | None, int], Tensor] = field(default_factory=dict, init=False)

    def under(self, estimate: Estimate) -> "EstimationError":
        """Return the error of the same fit with other future covariates. The two measure it only once."""
        return replace(self, estimate=estimate)

    def draws(self, position: int, jump_off: str, seed: int) -> ParameterDraws:
        """Return the means to add the error to a population's paths."""
        own_stream = [position] if self.estimate.joint is None else []
        departures = partial(self.departures, position, jump_off=jump_off)
        return ParameterDraws(departures, [seed, 4, *own_stream])

    def notices(self, position: int, steps: int) -> list[Notice]:
        """Return what went wrong in the refits of a bootstrap."""
        if self._uncertainty.method == "laplace":
            return []
        return self._replicates(position, steps).notices(self.estimate.models[position])

    @torch.no_grad()
    def departures(self, position: int, steps: int, jump_off: str) -> Tensor:
        """Return the departures [direction, cause, age, step] from a population's forecast log rates.

        A jump-off is always taken from the real data, since the paths hold the noise of those already.
        """
        model = self.estimate.models[position]
        table = self.estimate.adjusted.members[position]
        seen = Observed.by(model, [table])
        if self._uncertainty.method == "bootstrap":
            batches = self._refitted(position, steps)
            forecasts = torch.cat([point_forecast(fits, seen, steps, jump_off)[:, 0] for fits in batches])
            return (forecasts - forecasts.mean(0)) / (len(forecasts) - 1) ** 0.5
        past, future = self._linearised(position, steps).split([len(table.years), steps], 3)
        if jump_off == "fitted":
            return future
        fitted = fitted_log_rates(model, table)[None, None]
        return future + (seen.shift(fitted + past[:, None], jump_off) - seen.shift(fitted, jump_off))[:, 0]

    @property
    def _uncertainty(self) -> Uncertainty:
        assert self.estimate.uncertainty is not None
        return self.estimate.uncertainty

    def _module_of(self, position: int) -> tuple[int | None, Model]:
        """Return the module that was fitted to a population, after a key that is None for a joint one."""
        if (joint := self.estimate.bare_joint) is not None:
            return None, joint
        return position, with_offsets(self.estimate.models[position])

    def _linearised(self, position: int, steps: int) -> Tensor:
        """Return the derivatives [direction, cause, age, year] in a population's years and `steps` more."""
        key, model = self._module_of(position)
        adjusted = self.estimate.adjusted
        table = adjusted.members[position]
        data = adjusted._aligned if key is None else table
        if key not in self._roots:
            self._roots[key] = covariance_root(model, data, self.estimate.seed)
        years = range(data.axes.years[0], table.axes.years[-1] + steps * data.year_step + 1, data.year_step)
        if (key, len(years)) not in self._latest:
            self._latest.clear()
            self._latest[key, len(years)] = changes_along(model, data, self._roots[key], years)
        changes = self._latest[key, len(years)]
        return changes[:, position, ..., -len(table.years) - steps :] if key is None else changes

    def _refitted(self, position: int, steps: int) -> list[Fits]:
        """Return the refits under the estimate's own covariates. They may have been made under others."""
        batches = self._replicates(position, steps).batches
        if not has_covariates(self.estimate.modelled):
            return batches
        own = CovariateScenario.held_by(self.estimate)
        return [
            replace(fits, models=[under_covariates(model, own) for model in fits.models])
            if isinstance(fits, Separate)
            else fits
            for fits in batches
        ]

    def _replicates(self, position: int, steps: int) -> Replicates:
        module, model = self._module_of(position)
        data = self.estimate.adjusted
        label = data.labels[position]
        key = module, None if model.for_horizon(steps) is None else steps
        if key not in self._refits:
            if module is not None:
                data = replace(data, labels=(label,), members=(data[label],))
            seed = self.estimate.seed
            generator = streams([seed, 6, module or 0], _CPU, 1)[0]
            count = self._uncertainty.replicates
            with open_runner(self.options) as runner:
                context = Context(runner, seed)
                self._refits[key] = bootstrapped(self.estimate.given, data, count, steps, generator, context)
        return self._refits[key][label]


def misfit_share(fitted: Tensor, data: MortalityData) -> float:
    """Return the share of the variance of a walk that paths keep beside the error of their parameters.

    A model whose `fitted` log rates [cause, age, year] follow straight lines has no walk of its own. Its
    paths are given one for what it may have missed, which also stands in for the error of its trend. Once
    that error is measured, the walk is kept only as far as the residuals show more than Poisson noise. They
    are tested cell by cell, and in their sums for each year and for each age.
    """
    if fitted.diff(2).abs().max() > _STRAIGHT:
        return 1.0
    counted = with_counts(data)
    expected = np.where(data.missing, 0.0, fitted.exp().numpy(force=True) * np.asarray(counted.exposure))
    excess = np.where(data.missing, 0.0, np.asarray(counted.deaths) - expected)
    score = max(_pearson_score(excess.sum(axes), expected.sum(axes)) for axes in ((), (0, 1), (2,)))
    return float(np.clip((score - _SUSPECTED) / (_PROVEN - _SUSPECTED), 0, 1))


def _pearson_score(excess: np.ndarray, expected: np.ndarray) -> float:
    """Return Pearson's statistic as a normal score, by Wilson and Hilferty's cube root."""
    if not (usable := expected >= _FEWEST_EXPECTED).any():
        return -np.inf
    statistic = np.mean(excess[usable] ** 2 / expected[usable])
    variance = np.mean(2 + 1 / expected[usable]) / usable.sum() / 9
    return float((np.cbrt(statistic) - 1 + variance) / variance**0.5)
