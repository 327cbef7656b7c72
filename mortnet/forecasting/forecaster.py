"""What all the forecasts of one `Estimate` share: hindcasts, refits, and the dependence of the
populations."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from mortnet.core.fits import as_fits
from mortnet.core.joint import JointModel, population_model
from mortnet.core.model import Hindcasts, Model
from mortnet.core.offsets import with_offsets
from mortnet.core.pools import group_pools
from mortnet.core.windows import Windows
from mortnet.data.axes import Floats
from mortnet.data.container import MortalityData
from mortnet.data.labelled import Label
from mortnet.data.pooling import group_numbers
from mortnet.estimation.batches import Context
from mortnet.estimation.covariates import CovariateScenario, with_changed_covariates
from mortnet.estimation.fitted import Estimate
from mortnet.estimation.gradients import Inputs, refitted
from mortnet.estimation.hindcasts import refitted_hindcasts
from mortnet.estimation.runners import open_runner
from mortnet.forecasting.dependence import factor_loadings
from mortnet.forecasting.estimation_error import EstimationError
from mortnet.kernels.batching import chunks
from mortnet.modelling.hindcasts import MOST_ORIGINS
from mortnet.training.options import TrainerOptions

# The hindcasts of a population hold about this many arrays of the size of its data.
_HINDCAST_COPIES = 16 * MOST_ORIGINS


class Forecaster:
    """Makes, once each, the things that a forecast needs beyond the fit.

    A position is that of a modelled population. In a joint fit, the pools of its peer groups follow them.
    """

    def __init__(
        self, estimate: Estimate, options: TrainerOptions, refits: Mapping[Label, Model] | None = None
    ) -> None:
        """`refits` are the models that forecast, if a backtest has already made them in its batch."""
        self.estimate = estimate
        self.options = options
        self.device = options.device()
        self.estimation_error = EstimationError(estimate, options)
        #: Under other future covariates: that scenario, and the forecaster of the fit as it was made.
        self.scenario: CovariateScenario | None = None
        self.baseline = self
        self._given_refits = refits
        self._hindcasts: dict[tuple[Label, str], Hindcasts | Exception] = {}
        self._joint_refits: dict[int, JointModel] = {}

    def refitted(self, inputs: Inputs, position: int | None = None) -> "Forecaster":
        """Return the forecaster of the fit to other inputs. See `estimation.gradients.refitted`.

        If only the observed population at one `position` is wanted, others may keep the fit that they have.
        """
        options = TrainerOptions(trainer=self.options.trainer)
        wanted = None if position is None else self.estimate.source_of(position)
        with open_runner(options) as runner:
            return Forecaster(refitted(self.estimate, inputs, runner, wanted), options)

    def under(self, scenario: CovariateScenario) -> "Forecaster":
        """Return the forecaster of the same fit with other future covariates."""
        other = Forecaster(with_changed_covariates(self.estimate, scenario), self.options)
        other.scenario = scenario
        other.baseline = self.baseline
        other.estimation_error = self.estimation_error.under(other.estimate)
        other._hindcasts = self._hindcasts
        return other

    @cached_property
    def pools(self) -> list[MortalityData]:
        """The pool of each peer group of a joint fit, without its shocks."""
        return [] if self.estimate.joint is None else group_pools(self.estimate.adjusted)

    def pool_of(self, position: int) -> int | None:
        """Return the position of the pool whose paths a population follows, if it follows one."""
        joint = self.estimate.bare_joint
        return self._pool_positions[position] if joint is not None and joint.follows_pool(position) else None

    @cached_property
    def _pool_positions(self) -> list[int]:
        modelled = self.estimate.modelled
        return [len(modelled) + number for number in group_numbers(modelled)]

    def lag(self, position: int) -> int:
        """Return the number of periods by which a population's data end before the last of any."""
        modelled = self.estimate.modelled
        if position >= len(modelled) or len(modelled) == 1:
            return 0
        axes = modelled.members[position].axes
        return max(0, (modelled.axes.years[-1] - axes.years[-1]) // axes.year_step)

    def loadings(self, position: int) -> Floats:
        """Return a population's loadings [factor] on the random numbers that all the populations share."""
        return self._loadings.get(position, np.empty(0))

    @cached_property
    def _loadings(self) -> dict[int, Floats]:
        """The loadings of those that have paths of their own, and are on the grid of the rest."""
        adjusted = self.estimate.adjusted
        tables = [*adjusted.members, *self.pools]
        pools = [self.pool_of(position) for position in range(len(adjusted))]
        own = [at for at, pool in enumerate(pools) if pool is None and adjusted.axes.holds(tables[at].axes)]
        positions = [*own, *sorted({pool for pool in pools if pool is not None})]
        loadings = factor_loadings([tables[at] for at in positions], adjusted.axes)
        return dict(zip(positions, loadings, strict=True))

    def hindcasts(self, position: int, jump_off: str) -> Hindcasts:
        """Return a population's hindcasts: the model's own, or else those of refits to earlier origins."""
        if (own := self._own_hindcasts(position)) is not None:
            return own
        key = self.estimate.modelled.labels[position], jump_off
        if key not in self._hindcasts:
            self._refit_to_earlier_origins(position, jump_off)
        if isinstance(hindcasts := self._hindcasts[key], Exception):
            raise hindcasts
        return hindcasts

    def _own_hindcasts(self, position: int) -> Hindcasts | None:
        """Return the hindcasts that the fit has made. A population that follows its pool uses the pool's."""
        if (joint := self.estimate.bare_joint) is None:
            return self.estimate.models[position].own_hindcasts()
        modelled = self.estimate.modelled
        row = self.pool_of(position) or position
        if (own := joint.hindcasts_of(row)) is None or row >= len(modelled):
            return own
        first = modelled.axes.years.index(modelled.members[row].axes.years[0])
        return replace(own, length=own.length - first)

    def _refit_to_earlier_origins(self, position: int, jump_off: str) -> None:
        """Make the hindcasts of this population, and of as many beside it as share its batch."""
        data = self.estimate.adjusted
        if self.estimate.joint is None:
            parts = chunks(len(data), _HINDCAST_COPIES * data.members[0].rates.nbytes, self.device)
            part = next(part for part in parts if position < part.stop)
            data = replace(data, labels=data.labels[part], members=data.members[part])
        with open_runner(self.options) as runner:
            made = refitted_hindcasts(
                self.estimate.given, data, jump_off, Context(runner, self.estimate.seed)
            )
        self._hindcasts |= {(label, jump_off): hindcasts for label, hindcasts in made.items()}

    def refit(self, position: int, steps: int) -> Model | None:
        """Return the model that forecasts that many periods of a population, if it is a fit of its own."""
        if self._given_refits is not None:
            return self._given_refits.get(self.estimate.modelled.labels[position])
        if self.estimate.joint is not None:
            joint = self.joint_refit(steps - self.lag(position))
            return None if joint is None else population_model(joint, position)
        model = with_offsets(self.estimate.models[position])
        if model.for_horizon(steps) is None:
            return None
        table = self.estimate.adjusted.members[position]
        with open_runner(self.options) as runner:
            runner.announce("forecast")
            windows = Windows([table], runner.device)
            return runner.forecaster(as_fits(model, table), windows, steps, self.estimate.seed)[0]

    def joint_refit(self, steps: int) -> JointModel | None:
        """Return the joint model that forecasts that many periods, if it is a fit of its own."""
        joint = self.estimate.bare_joint
        if joint is None or joint.for_horizon(steps) is None:
            return None
        if steps not in self._joint_refits:
            with open_runner(self.options) as runner:
                runner.announce("forecast")
                refit = runner.joint_forecaster(joint, self.estimate.adjusted, steps, self.estimate.seed)
            self._joint_refits[steps] = refit
        return self._joint_refits[steps]
