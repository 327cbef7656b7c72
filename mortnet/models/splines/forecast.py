"""A spline model's forecast: one surface over the observed years and the coming ones, which lack data."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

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
from mortnet.kernels.progress import Solver
from mortnet.models.splines.banded import Factored
from mortnet.models.splines.layers import SplineState, by_length, design_for, joined, layers, surface_state
from mortnet.models.splines.newton import minimise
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
        steps = int(self.stack.steps)
        unextended = stack.view({"steps": 0 * stack.steps})
        batches = list(by_length(windows))
        states = []
        past = stack.surface()
        ahead = unextended.ahead(steps)
        for members, length in batches:
            counts = layers(
                windows, members, length, past.shape[1] > int(stack.causes), stack.exposure_shares
            )
            deaths, exposure = (pad(part, (0, steps)) for part in (counts.deaths, counts.exposure))
            guess = torch.cat([past[members, ..., :length], ahead[members]], 3)
            state = yield from self._fit_equal_lengths(self._surfaces(members, deaths, exposure), guess)
            states.append(state | {"deaths": deaths, "exposure": exposure})
        return stack.tensors | joined([members for members, _ in batches], states)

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
        shape = guess.shape[:2]
        limits = self.stack.settings.tolerance, self.stack.settings.max_iterations
        start = surfaces.near(guess, surfaces.counts.deaths.mean(3, keepdim=True).expand_as(guess) + 1)
        # Even under the sum constraint the layers first find their bounds apart, where a step costs little.
        fit = yield from minimise(surfaces.apart(), start.flatten(0, 1)[:, None], "forecast", *limits)
        multipliers = torch.full_like(guess[:, 0], torch.nan)
        if self._coupled:
            fit = yield from minimise(
                surfaces, fit.coefficients.view_as(start), "coherent_forecast", *limits, True
            )
            multipliers = on_nodes(design, fit.multipliers)
        return surface_state(design, fit.coefficients.view_as(start)) | {
            "multipliers": multipliers,
            "converged": fit.converged.view(shape[0], -1).all(1),
            "iterations": fit.iterations.view(shape[0], -1).amax(1),
        }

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
        hessian = expansion.derivatives()[1]
        if stack.settings.covariance == "bounded":
            hessian = hessian + expansion.slack_precision(dispersion)
        if self._coupled:
            system = Bordered(
                design, fitted, hessian, stack.multipliers[:, design.age.nodes][..., design.year.nodes]
            )
        blocks = system.blocks if system else Factored(design.band, hessian)
        for batch in chunks(count, _DRAW_COPIES * fitted.nbytes, fitted.device):
            noise = standard_normal(fitted, generator, *fitted.shape, batch.stop - batch.start)
            free = blocks.correlated(noise * dispersion.sqrt()[..., None, None, None])
            yield (system.tangent(free)[0] if system else free)[0].movedim(-1, 0)
