"""A spline model's forecast: one surface over the observed years and the coming ones, which lack data."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from mortnet.core.batched import State
from mortnet.core.model import Draws
from mortnet.core.windows import Windows
from mortnet.data.axes import Axes
from mortnet.kernels.batching import chunks
from mortnet.kernels.draws import standard_normal
from mortnet.kernels.gaps import last_known
from mortnet.kernels.likelihood import Counts
from mortnet.kernels.progress import Solver, converted
from mortnet.models.splines.banded import Factored
from mortnet.models.splines.gradients import coherent_minimum, free_minimum
from mortnet.models.splines.layers import (
    SplineState,
    design_for,
    layers,
    mapped_by_length,
    solved_by_length,
    surface_state,
)
from mortnet.models.splines.newton import Solution, minimise
from mortnet.models.splines.sum_constraint import Bordered, on_nodes
from mortnet.models.splines.surfaces import Bounds, Expansion, Surfaces

# A draw passes through about this many arrays of the size of the coefficients.
_DRAW_COPIES = 32


@dataclass(frozen=True)
class Extension:
    """Extends the surfaces of a stack of fits by its `steps` periods."""

    stack: SplineState
    axes: Axes

    @property
    def _coupled(self) -> bool:
        return bool(self.stack.multipliers[..., 0].isfinite().any())

    def solve(self, windows: Windows) -> Solver[State]:
        """Return the fits' state with longer surfaces and multipliers, and the counts they were fitted to."""
        stack = self.stack
        past = stack.surface()
        ahead = stack.view({"steps": 0 * stack.steps}).ahead(int(stack.steps))

        def solve(members: Tensor, length: int) -> Solver[State]:
            guess = torch.cat([past[members, ..., :length], ahead[members]], 3)
            return self._fit_equal_lengths(self._extended(windows, members, length), guess)

        return solved_by_length(windows, solve, stack.tensors)

    def with_gradients(self, windows: Windows) -> State:
        """Return the solved stack's coefficients, as functions of the counts, the lambdas and the bounds."""
        stack = self.stack

        def minimum(members: Tensor, length: int) -> State:
            surfaces = self._extended(windows, members, length)
            fitted = stack.coefficients[members, ..., : surfaces.design.year.size].detach()
            if not self._coupled:
                return {"coefficients": free_minimum(surfaces, fitted, stack.name)}
            multipliers = surfaces.design.at_nodes(stack.multipliers[members])
            return {"coefficients": coherent_minimum(surfaces, fitted, multipliers, stack.name)}

        return mapped_by_length(windows, minimum)

    def _extended(self, windows: Windows, members: Tensor, length: int) -> Surfaces:
        """Return the losses of the windows of one length, with no data in the coming years."""
        stack = self.stack
        with_total = stack.coefficients.shape[1] > int(stack.causes)
        counts = layers(windows, members, length, with_total, stack.exposure_shares)
        deaths, exposure = (pad(part, (0, int(stack.steps))) for part in (counts.deaths, counts.exposure))
        return self._surfaces(members, deaths, exposure)

    def _surfaces(self, members: Tensor, deaths: Tensor, exposure: Tensor) -> Surfaces:
        """Return the losses of these members. The bounds apply in every year after the last with data."""
        stack = self.stack
        periods = deaths.shape[3]
        unseen = torch.arange(periods, device=deaths.device) > last_known(stack.present[members])[:, -1:]
        return Surfaces(
            design_for(
                self.axes, periods, stack.settings, deaths.device, self._coupled, stack.exposure_shares
            ),
            Counts(deaths, exposure, (exposure > 0).to(deaths), binomial=False),
            stack.smoothing[members],
            Bounds(stack.bounds()[members], stack.settings.kappa * unseen[:, None, None].to(deaths)),
        )

    def _fit_equal_lengths(self, surfaces: Surfaces, guess: Tensor) -> Solver[State]:
        """Fit the extended surfaces of windows of one length, from a `guess` of their log rates."""
        design = surfaces.design
        fits = len(guess)
        limits = self.stack.settings.tolerance, self.stack.settings.max_iterations
        start = surfaces.near(guess, surfaces.counts.deaths.mean(3, keepdim=True).expand_as(guess) + 1)

        def state_of(fit: Solution, is_coherent: bool = False) -> State:
            nowhere = torch.full_like(guess[:, 0], torch.nan)
            return surface_state(design, fit.coefficients.view_as(start)) | {
                "deaths": surfaces.counts.deaths,
                "exposure": surfaces.counts.exposure,
                "multipliers": on_nodes(design, fit.multipliers) if is_coherent else nowhere,
                "converged": fit.converged.view(fits, -1).all(1),
                "iterations": fit.iterations.view(fits, -1).amax(1),
            }

        # Even under the sum constraint the layers first find their bounds apart, where a step costs little.
        apart = minimise(surfaces.apart(), start.flatten(0, 1)[:, None], "forecast", *limits)
        fit = yield from converted(apart, state_of)
        if not self._coupled:
            return state_of(fit)
        coherent_state = partial(state_of, is_coherent=True)
        together = minimise(surfaces, fit.coefficients.view_as(start), "coherent_forecast", *limits, True)
        return coherent_state((yield from converted(together, coherent_state)))

    def errors(self, draws: Draws) -> Iterator[Tensor]:
        """Yield the errors that `Model.sample` asks for. The stack must hold one fit."""
        return self.errors_from(self.error_table(draws.pairs, draws.generator), draws, int(self.stack.length))

    def error_table(self, pairs: int, generator: torch.Generator) -> Tensor:
        """Draw the coefficients' errors as [column, cause, row, pair].

        In that order each step is two plain products with the pairs last.
        """
        causes = int(self.stack.causes)
        drawn = self.coefficient_errors(pairs, generator)
        return torch.cat([part[:, :causes].float().permute(3, 1, 2, 0) for part in drawn], 3)

    def errors_from(self, table: Tensor, draws: Draws, length: int, first: int = 0) -> Iterator[Tensor]:
        """Yield each step's errors of the log rates, from an `error_table`.

        The data have `length` periods, and begin in the period `first` of the surface.
        """
        design = self._own_surfaces.design
        age = design.age.values.float()
        year = design.year.values[first:].float()
        start = (
            None if draws.anchor is None else torch.einsum("jcip,xi,cxj->cxp", table, age, year[draws.anchor])
        )
        for step in range(draws.steps):
            errors = age @ (year[length + step] @ table.flatten(1)).view(table.shape[1:])
            yield (errors if start is None else errors.sub_(start)).double().movedim(2, 0)

    @cached_property
    def _own_surfaces(self) -> Surfaces:
        stack = self.stack
        periods = int(self.stack.length + self.stack.steps)
        counts = (stack.get_buffer(name)[..., :periods] for name in ("deaths", "exposure"))
        return self._surfaces(stack.length.new_zeros(1), *counts)

    def coefficient_errors(self, count: int, generator: torch.Generator) -> Iterator[Tensor]:
        """Yield the coefficients' errors [draw, layer, row, column] in batches.

        The stack must hold one fit.
        """
        stack = self.stack
        surfaces = self._own_surfaces
        design = self._own_surfaces.design
        fitted = stack.coefficients[..., : design.year.size]
        dispersion = stack.dispersion if stack.settings.overdispersion else torch.ones_like(stack.dispersion)
        expansion = Expansion(surfaces, fitted)
        system = None
        hessian = expansion.hessian()
        if stack.settings.covariance == "bounded":
            hessian = hessian + expansion.slack_precision(dispersion)
        if self._coupled:
            system = Bordered(design, fitted, hessian, design.at_nodes(stack.multipliers))
        blocks = system.blocks if system else Factored(design.band, hessian)
        for batch in chunks(count, _DRAW_COPIES * fitted.nbytes, fitted.device):
            noise = standard_normal(fitted, generator, *fitted.shape, batch.stop - batch.start)
            free = blocks.correlated(noise * dispersion.sqrt()[..., None, None, None])
            yield (system.tangent(free)[0] if system else free)[0].movedim(-1, 0)
