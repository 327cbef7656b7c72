"""Two-dimensional Poisson P-splines, whose forecasts keep to the slopes of the past."""

from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from mortnet.core.batch import Batch, Run
from mortnet.core.batched import State
from mortnet.core.description import Description
from mortnet.core.joint import JointModel
from mortnet.core.model import Draws, antithetic
from mortnet.core.windows import Windows
from mortnet.data.container import FEWEST_YEARS, MortalityData, rates_from, years_with_data
from mortnet.data.pooling import exposure_shares, nearest_exposures
from mortnet.data.populations import Populations
from mortnet.errors import MortnetError
from mortnet.kernels.batching import nonzero_indices
from mortnet.kernels.progress import Solver
from mortnet.modelling.across import AcrossPopulations, as_table
from mortnet.models.splines.description import ExtensionDescription, JointSplineDescription, SplineDescription
from mortnet.models.splines.forecast import Extension
from mortnet.models.splines.layers import (
    SplineState,
    by_length,
    design_for,
    joined,
    layers,
    surface_state,
)
from mortnet.models.splines.newton import minimise
from mortnet.models.splines.settings import LAMBDA_RANGES, CoherentSplineSettings, SplineSettings
from mortnet.models.splines.smoothing import choose_smoothing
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
        batches = list(by_length(windows))
        states = []
        for members, length in batches:
            states.append((yield from self._fit_equal_lengths(windows, members, length)))
        causes, steps = windows.length.new_tensor([len(windows.axes.causes), 0])
        state = joined([members for members, _ in batches], states)
        return state | {"causes": causes, "steps": steps, "present": windows.present}

    def _fit_equal_lengths(self, windows: Windows, members: Tensor, length: int) -> Solver[dict[str, Tensor]]:
        """Fit the windows that have one length."""
        settings = self.settings
        total = self._with_total(len(windows.axes.causes))
        coupled = total and self._constrained()
        limits = (settings.tolerance, settings.max_iterations)
        design = design_for(windows.axes, length, settings, windows.device, coupled, self.exposure_shares)
        counts = layers(windows, members, length, total, self.exposure_shares)
        grid, first = self.lambda_grid(windows.device)
        shape = counts.deaths.shape[:2]
        given = nonzero_indices(first)
        middle = grid.flatten(0, 1)[given[len(given) // 2]]
        separate = Surfaces(design, counts, middle.expand(*shape, 2)).apart()
        choice = yield from choose_smoothing(separate, grid, first, *limits)

        own = choice.solution
        freedom = separate.counts.weight.sum((1, 2, 3)) - choice.dimension
        deviance = Expansion(choice.surfaces, own.coefficients).deviance()[:, 0]
        coefficients = own.coefficients[:, 0].unflatten(0, shape)
        smoothing = choice.surfaces.smoothing.reshape(*shape, 2)
        state = surface_state(design, coefficients) | {
            "slopes": torch.stack([slope(coefficients) for slope in design.slopes], 2),
            "smoothing": smoothing,
            "dispersion": (deviance / freedom).where(freedom >= 1, 1.0).clamp(min=1).view(shape),
            "dimension": choice.dimension.view(shape),
            "bic": choice.bic.unflatten(0, shape),
            "multipliers": torch.full_like(counts.deaths[:, 0], torch.nan),
            "converged": own.converged.view(shape).all(1),
            "iterations": own.iterations.view(shape).amax(1),
        }
        if coupled:
            smoothing = capped_smoothing(design, coefficients, smoothing)
            fit = yield from minimise(
                Surfaces(design, counts, smoothing), coefficients, "coherent", *limits, True
            )
            state |= {
                "smoothing": smoothing,
                "coefficients": fit.coefficients,
                "multipliers": on_nodes(design, fit.multipliers),
                "converged": state["converged"] & fit.converged,
                "iterations": fit.iterations,
            }
        return state

    def lambda_grid(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """Return the pairs [age, time, 2] that the search may reach, and a mask of those it begins with."""
        ladders = []
        given = []
        for key, (low, high) in LAMBDA_RANGES.items():
            values = np.unique(getattr(self.settings, key))
            powers = 10.0 ** np.arange(1, np.log10(high / low) + 1) * (
                self.settings.widen and len(values) > 1
            )
            further = np.concatenate([values[0] / powers[powers > 0], values[-1] * powers])
            ladder = np.union1d(values, further[(further >= 0.999 * low) & (further <= 1.001 * high)])
            ladders.append(torch.from_numpy(ladder).to(device))
            given.append(torch.from_numpy(np.isin(ladder, values)).to(device))
        return torch.stack(torch.meshgrid(ladders, indexing="ij"), -1), given[0][:, None] & given[1]

    def for_horizon(self, steps: int) -> Self:
        tensors = {name: part.detach() for name, part in self.tensors.items()}
        return self.view(tensors | {"steps": self.length.new_tensor(steps)})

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
        rates = rates_from(np.where(data.missing, np.nan, np.asarray(data.deaths)), lived)
        return [as_table(data, each, lived) for each in rates.swapaxes(0, 1)]

    def solve(self, batch: Batch) -> Solver[None]:
        data = batch.data
        if np.all([years_with_data(table) for table in data.members], axis=0).sum() < FEWEST_YEARS:
            raise MortnetError(f"{self.name} needs {FEWEST_YEARS} years that all the populations have")
        self.keep({"shares": torch.from_numpy(exposure_shares(data.members, data.axes)).to(batch.device)})
        yield from super().solve(batch)

    def for_horizon(self, steps: int) -> Self:
        tensors = {name: part.detach() for name, part in self.stack.tensors.items()}
        return self.view(tensors | {"steps": self.first_year.new_tensor(steps)})

    @antithetic
    def sample_of(self, population: int, draws: Draws) -> Iterator[Tensor]:
        """Yield a population's errors.

        The coefficients of all the populations are drawn together, once for all calls with the same seed and
        number of pairs.
        """
        generator = draws.shared or draws.generator
        stack = self.stack
        key = (generator.initial_seed(), draws.pairs, id(stack.coefficients))
        shared = (*stack.shared, "shares")
        if vars(self).get("_drawn", (None,))[0] != key:
            own = [
                {
                    name: part[cause, None]
                    for name, part in stack.tensors.items()
                    if part.ndim and name not in shared
                }
                for cause in range(len(stack.length))
            ]
            each = [Extension(stack.view(tensors), draws.data.axes) for tensors in own]
            vars(self)["_drawn"] = (
                key,
                each[0],
                torch.stack([one.error_table(draws.pairs, generator) for one in each], 1),
            )
        _, extension, table = vars(self)["_drawn"]
        first = (draws.data.axes.years[0] - int(self.first_year)) // draws.data.year_step
        return extension.errors_from(
            table[:, :, population].contiguous(), draws, len(draws.data.years), first
        )

    def describe(self, data: Populations) -> Description:  # type: ignore[override]
        return JointSplineDescription(self, data)
