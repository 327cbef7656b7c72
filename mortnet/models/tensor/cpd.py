"""The canonical polyadic decomposition of log rates, which is also the start of its penalised forms."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mortnet.core.batch import Run
from mortnet.core.batched import State
from mortnet.core.bootstrap import REPLICATE, Bootstrapped, replicate_state
from mortnet.core.description import Description
from mortnet.core.model import Draws, Model, antithetic
from mortnet.core.windows import Windows
from mortnet.data.container import MortalityData
from mortnet.kernels.batching import padded_to
from mortnet.kernels.progress import Solver, converted
from mortnet.kernels.tracking import with_gradient_of
from mortnet.modelling.indices import IndexModel, is_refit
from mortnet.models.tensor.als import Decomposition, decompose, join
from mortnet.models.tensor.components import Components, from_factors
from mortnet.models.tensor.description import CPDDescription, TensorDescription
from mortnet.models.tensor.gradients import unpenalised_with_gradients
from mortnet.models.tensor.resampling import resampled
from mortnet.models.tensor.settings import CPDSettings

_COMPONENTS = ("scale", "cause_factor", "age_factor", "year_factor")
_FITTED = ("mean", "sd", *_COMPONENTS)
#: The prefix of the unpenalised start's components, which only a refit that needs them has in its state.
START = "start_"


class TensorModel(IndexModel, Bootstrapped):
    """The base of CPD, PTD and ADAPT. They differ only in `refine`, which adds any penalty to the CPD."""

    settings: CPDSettings
    estimated = _COMPONENTS
    samples_beside_walk = True

    mean: Tensor  # [...]
    sd: Tensor  # [...]
    scale: Tensor  # [..., component]
    cause_factor: Tensor  # [..., component, cause]
    age_factor: Tensor  # [..., component, age]
    year_factor: Tensor  # [..., component, year]
    rank: Tensor  # [...]

    @torch.inference_mode()
    def solve_batch(self, windows: Windows, variants: Sequence[Any], run: Run) -> Solver[State]:
        state = yield from self._decomposed(windows, variants, run)
        if self.settings.bootstrap == "none" or windows.wanted == "points" or run.for_gradients:
            return state
        fitted = self.view({name: state[name] for name in _FITTED}).in_sample().cpu().numpy()
        samples = []
        for fit, (variant, data) in enumerate(product(variants, windows.data)):
            random = np.random.default_rng(run.seed)
            own = fitted[fit, ..., : len(data.years)]
            same_rank = replace(variant, rank=int(state["rank"][fit]))
            tables = [
                resampled(data, own, same_rank.rank, variant.bootstrap, random)
                for _ in range(variant.replicates)
            ]
            refits = self._decomposed(Windows(tables, windows.device, "points"), [same_rank], run)
            sample = yield from converted(refits, lambda _: state)
            # Fits of other ranks and lengths are padded to one shape.
            samples.append(
                {name: padded_to(sample[name], state[name].shape) for name in (*_FITTED, "converged")}
            )
        return state | {
            REPLICATE + name: torch.stack([each[name] for each in samples]) for name in samples[0]
        }

    def replicates(self, data: MortalityData, seed: int) -> Iterator[tuple[Model, MortalityData]]:
        if self.settings.bootstrap == "none":
            return
        fitted = self.in_sample().detach().numpy()
        rank = int(self.rank)
        random = np.random.default_rng(seed)
        for _ in range(self.settings.replicates):
            table = resampled(data, fitted, rank, self.settings.bootstrap, random)
            yield self.cloned(bootstrap="none", rank=rank), table

    def keep_replicates(self, fits: Sequence[Model]) -> None:
        self.keep(replicate_state(self, fits))

    @antithetic
    def sample(self, draws: Draws) -> Iterator[Tensor] | None:
        """Yield the deviations of the bootstrap refits' forecasts from their mean.

        The pairs of paths use the refits in turn.
        """
        if not hasattr(self, f"{REPLICATE}mean"):
            return None
        tensors = {name: getattr(self, REPLICATE + name) for name in _FITTED}
        refits = self.view(tensors | {"length": self.length.expand(len(tensors["mean"]))})
        errors = refits.project(draws.steps)
        if draws.anchor is not None:
            errors = errors - refits.in_sample().take_along_dim(draws.anchor[None, ..., None], 3)
        chosen = torch.arange(draws.pairs, device=errors.device) % len(errors)
        return (step[chosen] for step in (errors - errors.mean(0)).unbind(3))

    def _decomposed(self, windows: Windows, variants: Sequence[Any], run: Run) -> Solver[State]:
        """Fit each variant to each window, without the bootstrap."""
        tensor, mean, sd = _standardise(windows)
        window = torch.arange(len(windows), device=tensor.device).repeat(len(variants))

        def state_of(fit: Decomposition, rank: Tensor) -> State:
            state = dict(zip(_COMPONENTS, fit.components.canonical().tensors, strict=True))
            outcome = {"rank": rank, "converged": fit.converged, "iterations": fit.iterations}
            return {"mean": mean[window], "sd": sd[window]} | state | outcome

        def state_of_start(fit: Decomposition) -> State:
            return state_of(fit.take(window), torch.full_like(window, fit.components.scale.shape[1]))

        start, rank = yield from converted(self._starts(windows, tensor, variants, run), state_of_start)
        solver = self.refine(windows, tensor, start, variants, window, rank)
        fit = yield from converted(solver, lambda fit: state_of(fit, rank))
        state = state_of(replace(fit, converged=fit.converged & start.converged), rank)
        if self.gradients_need_solver and run.for_gradients:
            parts = zip(_COMPONENTS, start.components.tensors, strict=True)
            state |= {START + name: part for name, part in parts}
            state["start_position"] = fit.components.by_falling_scale()
            state["cycle_converged"] = fit.converged
            state["cycle_sweeps"] = fit.iterations
        return state | self.earlier_index("year_factor", state, windows, run)

    def _starts(
        self, windows: Windows, tensor: Tensor, variants: Sequence[Any], run: Run
    ) -> Solver[tuple[Decomposition, Tensor]]:
        """Return the CPD and the rank of each member. A refit keeps the rank that the earlier fit chose."""
        is_kept = is_refit(self, windows, run)
        ranks: dict[int | str, list[int]] = {}
        for asked in dict.fromkeys(variant.rank for variant in variants):
            wanted = int(run.previous.rank) if is_kept else asked
            ranks[asked] = yield from self._choose_ranks(windows, tensor, wanted, run.seed)
        used = sorted({rank for chosen in ranks.values() for rank in chosen})
        starts = []
        for rank in used:
            starts.append((yield from self._unpenalised(windows, tensor, rank, run.seed)))
        member_rank = windows.length.new_tensor([ranks[variant.rank] for variant in variants]).flatten()
        window = torch.arange(len(windows), device=tensor.device).repeat(len(variants))
        position = torch.searchsorted(window.new_tensor(used), member_rank) * len(windows) + window
        return join(starts).take(position), member_rank

    def with_gradients(self, windows: Windows) -> State:
        tensor, mean, sd = _standardise(windows)
        fits = []
        for window, years in enumerate(windows.length.tolist()):
            parts = tensor, windows.missing, windows.present
            fit = self._differentiable(window, *(part[window, ..., :years] for part in parts))
            fits.append(fit.map(lambda part: part[None]))
        state = {"mean": with_gradient_of(self.mean, mean), "sd": with_gradient_of(self.sd, sd)}
        for name, *parts_of_fits in zip(_COMPONENTS, *(fit.tensors for fit in fits), strict=True):
            shape = getattr(self, name).shape
            state[name] = torch.cat([padded_to(part, shape) for part in parts_of_fits])
        return state

    def _differentiable(self, fit: int, tensor: Tensor, missing: Tensor, present: Tensor) -> Components:
        """Return the components of one fit of the stack, as a function of its tensor [cause, age, year]."""
        return unpenalised_with_gradients(self._of_fit(fit), tensor, missing, present, self.settings.ridge)

    def _of_fit(self, fit: int, prefix: str = "") -> Components:
        """Return the components of one fit of the stack, without a member axis and without any padding."""
        rank = int(self.rank[fit])
        scale, cause, age, year = (getattr(self, prefix + name)[fit, :rank] for name in _COMPONENTS)
        return Components(scale, cause, age, year[:, : int(self.length[fit])])

    def refine(
        self,
        windows: Windows,
        tensor: Tensor,
        start: Decomposition,
        variants: Sequence[Any],
        window: Tensor,
        rank: Tensor,
    ) -> Solver[Decomposition]:
        """Return the final fit of each member, given its `start`, `window` and `rank`."""
        yield from ()
        return start

    def _choose_ranks(
        self, windows: Windows, tensor: Tensor, asked: int | str, seed: int
    ) -> Solver[list[int]]:
        """Return a rank for each window: the one asked for, or the smallest whose CPD explains enough."""
        _, causes, ages, _ = tensor.shape
        years = int(windows.present.sum(1).max())
        highest = min(causes * ages, causes * years, ages * years)
        if isinstance(asked, int):
            return [min(asked, highest)] * len(windows)
        weight = ~windows.missing
        allowed = (1 - self.settings.explained_variation) * (tensor * weight).square().sum((1, 2, 3))
        chosen = torch.full_like(windows.length, highest)
        for rank in range(1, highest):
            fit = yield from self._unpenalised(windows, tensor, rank, seed)
            enough = ((tensor - fit.components.compose()) * weight).square().sum((1, 2, 3)) <= allowed
            chosen = chosen.where(~enough, chosen.clamp(max=rank))
            if (chosen <= rank).all():
                break
        return chosen.tolist()

    def _unpenalised(self, windows: Windows, tensor: Tensor, rank: int, seed: int) -> Solver[Decomposition]:
        """Return the CPD of this rank for each window. It is cached, since many variants start from it."""
        settings = self.settings
        key = (
            "cpd",
            rank,
            settings.ridge,
            settings.starts,
            settings.cpd_tolerance,
            settings.cpd_max_iterations,
            seed,
        )
        if key not in windows.memo:
            # A year of zeros adds nothing to any normal equation, which is how empty years get no weight.
            present = windows.present[:, None, None]

            def bridged(fit: Decomposition) -> Decomposition:
                scale, cause, age, year = fit.components.tensors
                year = windows.interpolate_years(scale[..., None] * year)
                return replace(fit, components=from_factors(cause, age, year))

            solver = decompose(
                tensor * present,
                windows.missing & present,
                rank=rank,
                ridge=settings.ridge,
                starts=settings.starts,
                tolerance=settings.cpd_tolerance,
                max_iterations=settings.cpd_max_iterations,
                seed=seed,
            )
            windows.memo[key] = bridged((yield from converted(solver, bridged)))
        return windows.memo[key]

    def _log_rates(self, year_factor: Tensor) -> Tensor:
        standard = Components(self.scale, self.cause_factor, self.age_factor, year_factor).compose()
        return self.mean[..., None, None, None] + self.sd[..., None, None, None] * standard

    def in_sample(self) -> Tensor:
        return self._log_rates(self.year_factor)

    def project(self, steps: int) -> Tensor:
        return self._log_rates(self.extrapolated(self.year_factor, steps))

    def describe(self, data: MortalityData) -> Description:
        return TensorDescription(self, data)


class CPD(TensorModel):
    """The unpenalised decomposition (Zhang, Huang, Hui and Haberman 2023, section 3.2).

        (log m(c, x, t) - mean) / sd = sum_r d_r u_r(c) v_r(x) w_r(t)

    by least squares, with unit u, v and w. Each w is extended on its own.
    """

    name = "cpd"
    Settings = CPDSettings

    def describe(self, data: MortalityData) -> Description:
        return CPDDescription(self, data)


def _standardise(windows: Windows) -> tuple[Tensor, Tensor, Tensor]:
    """Return each window's standardised log rates, their mean and their standard deviation."""
    within = windows.within[:, None, None]
    weight = (~windows.missing & within).to(windows.log_rate.dtype)
    cells = weight.sum((1, 2, 3), keepdim=True)
    mean = (windows.log_rate * weight).sum((1, 2, 3), keepdim=True) / cells
    centred = (windows.log_rate - mean) * within
    variance = (centred * weight).square().sum((1, 2, 3), keepdim=True) / (cells - 1)
    # Equal rates are not scaled, since that would only magnify their rounding errors.
    sd = variance.where(variance > 1e-24, 1.0).sqrt()
    return centred / sd, mean.flatten(), sd.flatten()
