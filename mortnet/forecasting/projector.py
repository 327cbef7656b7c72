"""Builds the projections of one forecast: each model's own, and the wrappers around it."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any
from weakref import WeakValueDictionary

from torch import Tensor

from mortnet.adjustments.reference.ratio import reference_ratio
from mortnet.adjustments.shocks.term import ShockOptions, ShockTerm, shock_term
from mortnet.core.joint import population_model
from mortnet.core.model import Hindcasts, Model
from mortnet.core.needs import check_table
from mortnet.core.offsets import with_offsets
from mortnet.data.checks import check_forecast
from mortnet.errors import warn
from mortnet.estimation.fitted import joint_shock_term
from mortnet.estimation.gradients import Inputs
from mortnet.estimation.warnings import convergence_warnings
from mortnet.forecasting.counting import CountedProjection
from mortnet.forecasting.dependence import FactorLoadings
from mortnet.forecasting.drawing import Sampling
from mortnet.forecasting.estimation_error import draws_own_error
from mortnet.forecasting.forecaster import Forecaster
from mortnet.forecasting.model_projection import ModelProjection
from mortnet.forecasting.plausibility import few_deaths_warnings, runaway_warnings, truncation_warnings
from mortnet.forecasting.point import with_total
from mortnet.forecasting.projection import Projection
from mortnet.forecasting.request import Request
from mortnet.forecasting.scenarios import ScenarioProjection
from mortnet.forecasting.shifts import Shift, ShiftedProjection
from mortnet.notices import Notice, as_notices
from mortnet.settings.questions import Scenario

#: Fewer hindcasts than this cannot show how errors grow.
FEWEST_ORIGINS = 2


@dataclass(frozen=True)
class Case:
    """How a projection departs from the model's own. The default is the underlying rates as forecast."""

    scenarios: tuple[Scenario, ...] = ()
    #: Whether the paths have the noise of counting deaths.
    counted: bool = False
    shift: Shift | None = None


class Projector:
    """Makes each projection of one `Request` once, so that populations and their sums share their paths.

    A position is that of an observed population of the estimate.
    """

    def __init__(self, forecaster: Forecaster, request: Request) -> None:
        self.forecaster = forecaster
        self.request = request
        self._estimate = forecaster.estimate
        self._own: dict[int, tuple[ModelProjection, list[Notice]]] = {}
        self._longer: dict[tuple[int, int], tuple[ModelProjection, list[Notice]]] = {}
        self._pools: dict[tuple[int, int, int], Projection] = {}
        self._wrappers: WeakValueDictionary[Hashable, Projection] = WeakValueDictionary()
        self._by_long_run: dict[Hashable, Projector] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_wrappers": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _wrappers=WeakValueDictionary())

    @cached_property
    def baseline(self) -> "Projector":
        """The projector of the same request under the covariates that the fit was given."""
        return self if self.forecaster.scenario is None else Projector(self.forecaster.baseline, self.request)

    def shared(self, key: Hashable, make: Callable[[], Projection]) -> Projection:
        """Return the projection that was made under this key, for as long as anything uses it."""
        if (projection := self._wrappers.get(key)) is None:
            projection = self._wrappers[key] = make()
        return projection

    def refitted(self, inputs: Inputs) -> "Projector":
        """Return the projector of the same point forecasts, from the fit to other inputs."""
        return _PointProjector(self.forecaster.refitted(inputs), self.request)

    def with_long_run(self, setting: Any) -> "Projector":
        """Return the `refitted` projector for another value of the setting `long_run`. Each is made once."""
        if setting not in self._by_long_run:
            self._by_long_run[setting] = self.refitted(Inputs(settings={"long_run": setting}))
        return self._by_long_run[setting]

    def model_projection(self, position: int) -> ModelProjection:
        """Return the model's own projection. The horizon counts from the last year of any population."""
        if position not in self._own:
            self._own[position] = self._first_projection(position)
        return self._own[position][0]

    def notices(self, position: int) -> list[Notice]:
        """Return the notices of a population's forecast that do not rest on its paths."""
        self.model_projection(position)
        return self._own[position][1]

    def rating_errors(self, position: int) -> Tensor:
        """Return the errors [2, level, path] of a population's rating factors, on the paths of its rates."""
        sampling = self.model_projection(position).sampling
        return self._estimate.ratios[position].rating_errors(
            sampling.paths, sampling.ratio_stream(), sampling.device
        )

    def projection(self, position: int, case: Case) -> Projection:
        """Return a population's projection in a case: shifted, then under the scenarios, then counted."""
        own = self.model_projection(position)
        wrap: Callable[[], Projection]
        if case.counted:
            inner = self.projection(position, replace(case, counted=False))
            wrap = partial(CountedProjection, inner, self._estimate.observed.members[position], own.sampling)
        elif case.scenarios:
            inner = self.projection(position, replace(case, scenarios=()))
            wrap = partial(ScenarioProjection, inner, case.scenarios)
        elif case.shift:
            wrap = partial(ShiftedProjection, own, case.shift)
        else:
            return own
        return self.shared((position, case), wrap)

    def _first_projection(self, position: int) -> tuple[ModelProjection, list[Notice]]:
        request = self.request
        source = self._estimate.source_of(position)
        table = self._estimate.adjusted.members[source]
        check_forecast(
            self._estimate.observed.members[position], request.horizon, request.interval, request.paths
        )
        hindcasts, notices = self._hindcasts(self._estimate.models[source], source, request.jump_off)
        loadings = self._loadings(source, position) if self._estimate.observed.by else None
        sampling = Sampling(
            request.jump_off, request.paths, request.seed, self.forecaster.device, hindcasts, loadings
        )
        horizon = self._horizon(position)
        sampling, of_parameters = self._with_parameter_error(sampling, source, table.axes.steps(horizon))
        projection, of_model = self._project(position, horizon, sampling)
        notices += [*truncation_warnings(projection.axes), *of_model, *of_parameters]
        if request.horizon % table.year_step:
            text = f"is rounded up to whole periods of {table.year_step} years"
            plain = f"the horizon of {request.horizon} years {text}"
            notices.append(Notice("horizon_rounded", f"horizon={request.horizon} {text}", plain=plain))
        if hindcasts is None and sampling.parameters is None:
            notices += few_deaths_warnings(table)
        return projection, notices

    def _horizon(self, position: int) -> int:
        """Return the years of a population's projection, which are more if its data end early."""
        source = self._estimate.source_of(position)
        year_step = self._estimate.modelled.members[source].year_step
        return self.request.horizon + self.forecaster.lag(source) * year_step

    def _with_parameter_error(
        self, sampling: Sampling, source: int, steps: int
    ) -> tuple[Sampling, list[Notice]]:
        """Add the error of the parameters if the fit asks for it, unless the paths hold it already."""
        model = self._estimate.models[source]
        if self._estimate.uncertainty is None or draws_own_error(model):
            return sampling, []
        if sampling.hindcasts is not None:
            text = (
                f"the calibrated intervals of {model.name} rest on its past errors, which include those of "
                "its parameters, so nothing is added for them"
            )
            advice = f"calibrate=false uses uncertainty={self._estimate.uncertainty.method} instead"
            return sampling, [Notice("uncertainty_calibrated", text, advice)]
        error = self.forecaster.estimation_error
        parameters = error.draws(source, sampling.jump_off, sampling.seed)
        return replace(sampling, parameters=parameters), error.notices(source, steps)

    def _project(
        self, position: int, horizon: int, sampling: Sampling
    ) -> tuple[ModelProjection, list[Notice]]:
        """Return the model's projection of that many years, with the notices of its point forecast."""
        source = self._estimate.source_of(position)
        table = self._estimate.adjusted.members[source]
        fitted = self._estimate.observed_models[position]
        check_forecast(table, horizon, "underlying", sampling.paths)
        check_table(fitted.spec, fitted.given, table, horizon)
        steps = table.axes.steps(horizon)
        refit = self.forecaster.refit(source, steps)
        model = with_offsets(
            refit or fitted, shock_term=self._shock_term(position), reference_ratio=reference_ratio(fitted)
        )
        longer = partial(self._longer_projection, position, sampling)
        projection = ModelProjection(model, table, steps, sampling, longer, is_refit=refit is not None)
        return projection, self._point_notices(position, projection, horizon)

    def _point_notices(self, position: int, projection: ModelProjection, horizon: int) -> list[Notice]:
        model = projection.model
        modelled = self._estimate.modelled.members[self._estimate.source_of(position)]
        rates = with_total(projection.point, projection.data).numpy()
        fitted = self._estimate.observed_models[position]
        return [
            *(convergence_warnings(model, f"the forecast of {model.name}") if projection.is_refit else []),
            *runaway_warnings(modelled, projection.axes.with_total(), rates),
            *as_notices(fitted.forecast_warnings(horizon, projection.jump_off)),
        ]

    def _longer_projection(self, position: int, sampling: Sampling, steps: int) -> ModelProjection:
        """Return the projection of more steps, and warn of it. It is made once, since it may take a fit."""
        if (position, steps) not in self._longer:
            horizon = steps * self._estimate.observed.members[position].year_step
            self._longer[position, steps] = self._project(position, horizon, sampling)
        projection, notices = self._longer[position, steps]
        warn(notices)
        return projection

    def _shock_term(self, position: int) -> ShockTerm | None:
        """Return the fit's shock term under the request's assumptions, which may add future shocks."""
        source = self._estimate.source_of(position)
        changes = self.request.shock
        if (term := shock_term(self._estimate.models[source])) is None:
            return ShockOptions.of("none", changes).term(self._estimate.adjusted.members[source])
        return term if term.fading.changed(changes) == term.fading else term.changed(changes)

    def _hindcasts(self, model: Model, source: int, jump_off: str) -> tuple[Hindcasts | None, list[Notice]]:
        """Return the hindcasts that calibrate the paths if any are wanted, or a notice if they are too
        few."""
        calibrate = self.request.calibrate
        if not (model.calibrate_by_default if isinstance(calibrate, str) else calibrate):
            return None, []
        hindcasts = self.forecaster.hindcasts(source, jump_off)
        if len(hindcasts.length) >= FEWEST_ORIGINS:
            return hindcasts, []
        text = (
            f"the intervals are not calibrated, and may be too narrow: {model.name} could be tested from "
            f"fewer than {FEWEST_ORIGINS} origins within these years"
        )
        return None, [Notice("not_calibrated", text)]

    def _loadings(self, source: int, position: int) -> FactorLoadings:
        pool = self.forecaster.pool_of(source)
        factors = None if pool is None else partial(self._pool_factors, pool)
        return FactorLoadings(
            source, position, self.forecaster.loadings(source), self.forecaster.lag(source), factors
        )

    def _pool_factors(self, pool: int, steps: int, paths: int) -> Iterator[Tensor]:
        """Yield, for each step, a pool's paths [cause, age, path] as factors on its point forecast."""
        if (pool, steps, paths) not in self._pools:
            self._pools[pool, steps, paths] = self._pool_projection(pool, steps, paths)
        projection = self._pools[pool, steps, paths]
        return (
            rates / projection.point[..., step, None] for step, (rates, _) in enumerate(projection.paths())
        )

    def _pool_projection(self, pool: int, steps: int, paths: int) -> Projection:
        """Return a pool's projection. Its followers add future shocks and any jump-off for themselves."""
        joint, bare = self._estimate.joint, self._estimate.bare_joint
        assert joint is not None and bare is not None
        term = joint_shock_term(joint, pool)
        model = with_offsets(population_model(bare, pool), shock_term=term and term.changed({"frequency": 0}))
        hindcasts = self._hindcasts(model, pool, "fitted")[0]
        sampling = Sampling(
            "fitted", paths, self.request.seed, self.forecaster.device, hindcasts, self._loadings(pool, pool)
        )
        data = self.forecaster.pools[pool - len(self._estimate.modelled)]
        projection = ModelProjection(model, data, steps, sampling)
        projection.holds_paths = True
        return projection


class _PointProjector(Projector):
    """Projects a second fit to nearly the same inputs. It draws no paths, and repeats no notices."""

    def _first_projection(self, position: int) -> tuple[ModelProjection, list[Notice]]:
        request = self.request
        sampling = Sampling(request.jump_off, request.paths, request.seed, self.forecaster.device)
        return self._project(position, self._horizon(position), sampling)

    def _point_notices(self, position: int, projection: ModelProjection, horizon: int) -> list[Notice]:
        return []
