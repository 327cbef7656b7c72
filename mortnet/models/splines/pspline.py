"""Two-dimensional Poisson P-splines, whose forecasts keep to the slopes of the past."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np
import torch
from torch import Tensor

from mortnet.core.batch import Batch, Run
from mortnet.core.batched import State
from mortnet.core.description import Description
from mortnet.core.gradients import solved_anew
from mortnet.core.joint import JointModel
from mortnet.core.model import Draws, antithetic, without_gradients
from mortnet.core.pools import counts_on, exposure_shares, nearest_exposures
from mortnet.core.tensors import with_variation
from mortnet.core.windows import Windows
from mortnet.data.container import FEWEST_YEARS, MortalityData, years_with_data
from mortnet.data.populations import Populations
from mortnet.errors import MortnetError
from mortnet.kernels.batching import nonzero_indices
from mortnet.kernels.progress import Solver, converted, finished
from mortnet.kernels.tracking import is_tracking, with_gradient_of
from mortnet.modelling.across import AcrossPopulations, as_table
from mortnet.models.splines.description import ExtensionDescription, JointSplineDescription, SplineDescription
from mortnet.models.splines.forecast import Extension
from mortnet.models.splines.gradients import coherent_minimum, free_minimum
from mortnet.models.splines.layers import (
    SplineState,
    design_for,
    layers,
    mapped_by_length,
    slopes_of,
    solved_by_length,
    surface_state,
)
from mortnet.models.splines.newton import Solution, minimise
from mortnet.models.splines.settings import LAMBDA_RANGES, CoherentSplineSettings, SplineSettings
from mortnet.models.splines.smoothing import Choice, choose_smoothing
from mortnet.models.splines.sum_constraint import capped_smoothing, on_nodes
from mortnet.models.splines.surfaces import Expansion, Surfaces


class PSpline(SplineState):
    """Currie, Durbán and Eilers (2004) with the shape constraints of Camarda (2019), for each cause apart.

        deaths(x, t) ~ Poisson(exposure(x, t) m(x, t))        log m = B_age A B_year'

    Second differences of A are penalised along both axes, with weights that BIC chooses. This is the fit
    to the observed years. The forecast is a second one, over those and the years to come.
    """

    name = "pspline"
    Settings = SplineSettings

    #: The effective dimension [..., layer] of each layer's own fit.
    dimension: Tensor
    #: The BIC of each layer's candidates: [..., layer, lambda over age, lambda over time].
    bic: Tensor

    def _with_total(self, causes: int) -> bool:
        """Say whether the total of that many causes is a layer."""
        return False

    def _constrained(self) -> bool:
        """Say whether the total's layer is constrained to equal the sum of the others."""
        return False

    @torch.inference_mode()
    def solve_batch(self, windows: Windows, variants: Sequence[SplineSettings], run: Run) -> Solver[State]:
        if hasattr(self, "steps"):
            return (yield from Extension(self._stacked(), windows.axes).solve(windows))
        causes, steps = windows.length.new_tensor([len(windows.axes.causes), 0])
        common = {"causes": causes, "steps": steps, "present": windows.present}
        earlier = run.previous._stacked() if isinstance(run.previous, PSpline) else None
        return (
            yield from solved_by_length(windows, partial(self._fit_equal_lengths, windows, earlier), common)
        )

    def _is_coupled(self, windows: Windows) -> bool:
        return self._with_total(len(windows.axes.causes)) and self._constrained()

    def _surfaces(self, windows: Windows, members: Tensor, length: int, smoothing: Tensor) -> Surfaces:
        """Return the losses of the windows of one length, given lambdas that broadcast to [..., 2]."""
        shares = self.exposure_shares
        coupled = self._is_coupled(windows)
        design = design_for(windows.axes, length, self.settings, windows.device, coupled, shares)
        counts = layers(windows, members, length, self._with_total(len(windows.axes.causes)), shares)
        return Surfaces(design, counts, smoothing.expand(*counts.deaths.shape[:2], 2))

    def _fit_equal_lengths(
        self, windows: Windows, earlier: "PSpline | None", members: Tensor, length: int
    ) -> Solver[State]:
        """Fit the windows of one length. They keep any lambdas that BIC chose in an `earlier` stack."""
        limits = (self.settings.tolerance, self.settings.max_iterations)
        grid, first = self.lambda_grid(windows.device)
        if earlier is None:
            given = nonzero_indices(first)
            smoothing = grid.flatten(0, 1)[given[len(given) // 2]]
        else:
            smoothing = self._with_given(earlier._own_smoothing().expand(len(windows), -1, -1))[members]
            first = torch.zeros_like(first)
        surfaces = self._surfaces(windows, members, length, smoothing)
        design = surfaces.design
        own_state = partial(_own_state, surfaces)
        search = choose_smoothing(surfaces.apart(), grid, first, *limits)
        state = own_state((yield from converted(search, own_state)))
        if not self._is_coupled(windows):
            return state
        capped = capped_smoothing(design, state["coefficients"], state["smoothing"])

        def coherent_state(fit: Solution) -> State:
            return state | {
                "smoothing": capped,
                "coefficients": fit.coefficients,
                "multipliers": on_nodes(design, fit.multipliers),
                "converged": state["converged"] & fit.converged,
                "iterations": fit.iterations,
            }

        together = minimise(
            replace(surfaces, smoothing=capped), state["coefficients"], "coherent", *limits, True
        )
        return coherent_state((yield from converted(together, coherent_state)))

    def _own_smoothing(self) -> Tensor:
        """Return the lambdas [..., layer, 2] of the layers' own fits, before the total's were capped."""
        grid = without_gradients(self).lambda_grid(self.smoothing.device)[0].flatten(0, 1)
        smoothing = self.smoothing.detach()
        is_uncapped = (smoothing[..., None, :] == grid).any(-2)
        return smoothing.where(is_uncapped, grid[self.bic.flatten(-2).argmin(-1)])

    def _with_given(self, smoothing: Tensor) -> Tensor:
        """Return the lambdas [..., 2], with each replaced by its setting if that is a single number."""
        columns = []
        for key, chosen in zip(LAMBDA_RANGES, smoothing.unbind(-1), strict=True):
            given = getattr(self.settings, key)
            columns.append(chosen if isinstance(given, tuple) else given * torch.ones_like(chosen))
        return torch.stack(columns, -1)

    def with_gradients(self, windows: Windows) -> State:
        """Return the tensors that give the log rates. The lambdas that BIC chose are held fixed."""
        if hasattr(self, "deaths"):
            return Extension(self, windows.axes).with_gradients(windows)
        return mapped_by_length(windows, partial(self._minimum, windows))

    def _minimum(self, windows: Windows, members: Tensor, length: int) -> State:
        """Return the differentiable state of the windows that have one length."""
        surfaces = self._surfaces(windows, members, length, self._with_given(self._own_smoothing())[members])
        design = surfaces.design
        fitted = self.coefficients[members, ..., : design.year.size]
        coupled = self._is_coupled(windows)
        own = free_minimum(surfaces, self._own_fit(surfaces, fitted) if coupled else fitted, self.name)
        slopes = with_gradient_of(self.slopes[members, ..., :length], slopes_of(design, own))
        if not coupled:
            return {"coefficients": own, "slopes": slopes, "smoothing": surfaces.smoothing}
        capped = with_gradient_of(self.smoothing[members], capped_smoothing(design, own, surfaces.smoothing))
        multipliers = design.at_nodes(self.multipliers[members])
        coefficients = coherent_minimum(replace(surfaces, smoothing=capped), fitted, multipliers, self.name)
        return {"coefficients": coefficients, "slopes": slopes, "smoothing": capped}

    @torch.no_grad()
    def _own_fit(self, surfaces: Surfaces, coherent: Tensor) -> Tensor:
        """Return the coefficients of the layers' own fits, which a coherent model does not keep."""
        limits = (self.settings.tolerance, self.settings.max_iterations)
        solver = minimise(surfaces.apart(), coherent.flatten(0, 1)[:, None], "surface", *limits)
        return finished(solver).coefficients.view_as(coherent)

    def lambda_grid(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """Return the pairs [age, time, 2] that the search may reach, and a mask of those it begins with."""
        candidate_lists = []
        given = []
        for key, (low, high) in LAMBDA_RANGES.items():
            values = np.unique(getattr(self.settings, key))
            is_widened = self.settings.widen and len(values) > 1
            powers = 10.0 ** np.arange(1, np.log10(high / low) + 1) if is_widened else np.empty(0)
            further = np.concatenate([values[0] / powers, values[-1] * powers])
            candidate_list = np.union1d(values, further[(further >= 0.999 * low) & (further <= 1.001 * high)])
            candidate_lists.append(torch.from_numpy(candidate_list).to(device))
            given.append(torch.from_numpy(np.isin(candidate_list, values)).to(device))
        return torch.stack(torch.meshgrid(candidate_lists, indexing="ij"), -1), given[0][:, None] & given[1]

    def for_horizon(self, steps: int) -> Self:
        return self.view(_passed_on(self.tensors) | {"steps": self.length.new_tensor(steps)})

    @antithetic
    def sample(self, draws: Draws) -> Iterator[Tensor]:
        return Extension(self._stacked(), draws.data.axes).errors(draws)

    def upgraded(self, state: State, data: MortalityData) -> State:
        """Convert a state of format 1, which holds the surfaces. They lie in the span of the bases."""
        state = dict(state)
        causes = state["causes"][0]
        design = design_for(data.axes, len(data.years), self.settings, causes.device, coupled=False)
        age, year = (torch.linalg.pinv(basis.values) for basis in (design.age, design.year))
        surfaces = surface_state(design, age @ state.pop("log_rate") @ year.T)
        return state | surfaces | {"causes": causes, "steps": 0 * causes}

    def describe(self, data: MortalityData) -> Description:
        return ExtensionDescription(self, data) if self.steps else SplineDescription(self, data)


class CoherentSpline(PSpline):
    """Camarda and Durbán (2023): a `PSpline` for each cause c and one for the total, subject to

        sum_c m_c(x, t) = m_total(x, t)

    on a grid of ages and of observed and future years, by Lagrange multipliers. Each surface keeps the
    smoothing parameters and the bounds of its own fit.
    """

    name = "coherent_spline"
    Settings = CoherentSplineSettings
    settings: CoherentSplineSettings

    def _with_total(self, causes: int) -> bool:
        return causes > 1

    def _constrained(self) -> bool:
        return self.settings.sum_constraint

    def jointly(self) -> JointModel | None:
        return JointSpline(**self.given) if self.settings.joint and type(self) is CoherentSpline else None


class JointSpline(AcrossPopulations):
    """The coherent spline across populations.

    Each cause has a `PSpline` for each population i and one for their pool, subject to

        sum_i share_i(x, t) m_i(x, t) = m_all(x, t)

    The shares are those of the exposure. The coming years have the shares of the last year.
    """

    name = CoherentSpline.name
    Settings = CoherentSplineSettings
    single = CoherentSpline
    estimated = CoherentSpline.estimated
    estimation_error_only = True

    shares: Tensor
    first_year: Tensor

    def tables(self, data: Populations) -> list[MortalityData]:
        lived = nearest_exposures(data.members, data.axes).sum(0)
        deaths = counts_on(data.members, data.axes)[0]
        rates = (deaths / lived.where(lived > 0, 1.0)).transpose(0, 1)
        known = np.where(data.missing.swapaxes(0, 1), np.nan, rates.numpy(force=True))
        return [
            with_variation(as_table(data, array, lived.numpy(force=True)), tensor, lived)
            for array, tensor in zip(known, rates, strict=True)
        ]

    def solve(self, batch: Batch) -> Solver[None]:
        data = batch.data
        if np.all([years_with_data(table) for table in data.members], axis=0).sum() < FEWEST_YEARS:
            raise MortnetError(f"{self.name} needs {FEWEST_YEARS} years that all the populations have")
        self.keep({"shares": exposure_shares(data.members, data.axes).to(batch.device)})
        yield from super().solve(batch)

    def refit(self, batch: Batch) -> Self:
        return solved_anew(self, batch)

    def for_horizon(self, steps: int) -> Self:
        return self.view(_passed_on(self.stack.tensors) | {"steps": self.first_year.new_tensor(steps)})

    @antithetic
    def sample_of(self, population: int, draws: Draws) -> Iterator[Tensor]:
        """Yield a population's errors.

        The coefficients of all the populations are drawn together, once for all calls with the same seed and
        number of pairs.
        """
        generator = draws.shared or draws.generator
        stack = self.stack
        key = (generator.initial_seed(), draws.pairs, id(stack.coefficients))
        if vars(self).get("_drawn", (None,))[0] != key:
            by_cause = [Extension(fit, draws.data.axes) for fit in _fits_by_cause(stack)]
            tables = [extension.error_table(draws.pairs, generator) for extension in by_cause]
            vars(self)["_drawn"] = key, by_cause[0], torch.stack(tables, 1)
        _, extension, table = vars(self)["_drawn"]
        first = (draws.data.axes.years[0] - int(self.first_year)) // draws.data.year_step
        return extension.errors_from(
            table[:, :, population].contiguous(), draws, len(draws.data.years), first
        )

    def describe(self, data: Populations) -> Description:  # type: ignore[override]
        return JointSplineDescription(self, data)


def _fits_by_cause(stack: SplineState) -> Iterator[SplineState]:
    """Yield each cause's fit in the stack of a `JointSpline`, as a stack of one."""
    shared = (*stack.shared, "shares")
    stacked = {name: part for name, part in stack.tensors.items() if part.ndim and name not in shared}
    for cause in range(len(stack.length)):
        yield stack.view({name: part[cause, None] for name, part in stacked.items()})


def _own_state(surfaces: Surfaces, choice: Choice) -> State:
    """Return the state of the surfaces' layers, each fitted on its own with the lambdas of this choice."""
    design = surfaces.design
    shape = surfaces.smoothing.shape[:2]
    own = choice.solution
    freedom = choice.surfaces.counts.weight.sum((1, 2, 3)) - choice.dimension
    deviance = Expansion(choice.surfaces, own.coefficients).deviance()[:, 0]
    coefficients = own.coefficients[:, 0].unflatten(0, shape)
    return surface_state(design, coefficients) | {
        "slopes": slopes_of(design, coefficients),
        "smoothing": choice.surfaces.smoothing.reshape(*shape, 2),
        "dispersion": (deviance / freedom).where(freedom >= 1, 1.0).clamp(min=1).view(shape),
        "dimension": choice.dimension.view(shape),
        "bic": choice.bic.unflatten(0, shape),
        "multipliers": torch.full_like(surfaces.counts.deaths[:, 0], torch.nan),
        "converged": own.converged.view(shape).all(1),
        "iterations": own.iterations.view(shape).amax(1),
    }


def _passed_on(tensors: State) -> State:
    """Return a fit's tensors for its forecast's fit. They are detached unless gradients are tracked."""
    return tensors if is_tracking() else {name: part.detach() for name, part in tensors.items()}
