"""Models whose solver fits a whole batch at once: many windows of the data, under many settings."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from mortnet.core.batch import Batch, Run
from mortnet.core.model import Model, no_gradient, not_fitted, register_state, without_gradients
from mortnet.core.windows import Windows
from mortnet.data.container import FEWEST_YEARS, MortalityData
from mortnet.errors import MortnetError
from mortnet.kernels.progress import Solver, converted, finished, with_estimates
from mortnet.kernels.tracking import is_tracking, tracking
from mortnet.nn.walk import RandomWalk

#: Tensors by name.
State = dict[str, Tensor]
_CALENDAR = ("first_year", "year_step")


class BatchedModel(Model):
    """A model that solves many fits at once. A subclass gives `solve_batch`, `in_sample` and `project`.

    The last two serve both a stack of fits, whose tensors have a leading axis for them, and a single fit,
    whose tensors have none. So they are written for any leading axes, `...`. Users only hold single fits.
    """

    #: The names in its state that become parameters. The others become buffers.
    estimated: ClassVar[tuple[str, ...]] = ()
    #: The names of the tensors that all fits share, which have no axis for them.
    shared: ClassVar[tuple[str, ...]] = ()
    #: Whether `in_sample` and `project` serve stacks, and not only single fits.
    evaluates_stacks: ClassVar[bool] = True
    #: Whether `solve_batch` itself passes gradients, as a filter does, and so needs no `with_gradients`.
    passes_gradients: ClassVar[bool] = False
    #: Whether `with_gradients` needs more than a fit keeps, which the solver adds if `run.for_gradients`.
    gradients_need_solver: ClassVar[bool] = False

    #: The number of periods [...] in each fit's window.
    length: Tensor
    first_year: Tensor
    year_step: Tensor

    def solve_batch(self, windows: Windows, variants: Sequence[Any], run: Run) -> Solver[State]:
        """Solve all the fits, and return their state, which includes `converged` and `iterations` [fit].

        Fit `v * len(windows) + w` is variant v of the settings on window w. Variants differ only in the
        settings that have the role `batched`.
        """
        raise NotImplementedError

    def with_gradients(self, windows: Windows) -> State:
        """Return those tensors of a solved stack that depend on the data or the settings, with gradients.

        The stack has a fit for each window. The values stay as they are; see `mortnet.nn.minimiser`.
        """
        raise no_gradient(self.name, "its solver states no condition that holds at its solution")

    def is_estimated(self, name: str) -> bool:
        """Return whether the tensor of this name becomes a parameter. By default `estimated` lists those."""
        return name in self.estimated

    def in_sample(self) -> Tensor:
        """Return the fitted log rates [..., cause, age, year]. Those beyond a fit's window mean nothing."""
        raise NotImplementedError

    def project(self, steps: int) -> Tensor:
        """Return the log rates [..., cause, age, step] for the periods after each fit's own window."""
        raise NotImplementedError

    def carried_to(self, year: Tensor, present: Tensor) -> Tensor:
        """Return a stack's log rates [fit, cause, age] in the period `year` [fit], for block validation.

        By default they are carried on with their drift from the latest of the `present` years [fit, year].
        They are NaN where they cannot be projected.
        """
        return carried_by_drift(self.in_sample(), year, present)

    def upgraded(self, state: State, data: MortalityData) -> State:
        """Convert the tensors in a checkpoint of format 1 to the state that `solve_batch` gives."""
        return state | {name: state[name][0] for name in self.shared if name in state}

    def build(self, batch: Batch) -> None:
        """Build nothing: the shapes follow from the solution, so `solve` makes the parameters."""

    def solve(self, batch: Batch) -> Solver[None]:
        state = yield from solved_state(self, batch.windows, [self.settings], batch.run)
        self.keep(self.one_fit(state, 0))

    def forward(self, years: Tensor) -> Tensor:
        if not hasattr(self, "length"):
            raise MortnetError(not_fitted(self.name))
        return log_rates_in(self, years)

    def drift_periods(self) -> int | None:
        years = getattr(self.settings, "lookback", "all")
        return None if years == "all" else max(FEWEST_YEARS, -(-int(years) // int(self.year_step)))

    @property
    def tensors(self) -> State:
        """The model's own parameters and buffers, by name."""
        return {name: part for name, part in (self._parameters | self._buffers).items() if part is not None}

    def _stacked(self) -> Self:
        """Return a stack as it is, and a single fit as a stack of one, through which gradients pass."""
        if self.length.ndim:
            return self
        common = (*_CALENDAR, *self.shared)
        return self.view({name: part[None] for name, part in self.tensors.items() if name not in common})

    def one_fit(self, state: Mapping[str, Tensor], fit: int) -> State:
        """Return the state of the fit at this position, from the `state` of a whole stack."""
        common = (*_CALENDAR, *self.shared)
        return {name: part if name in common else part[fit] for name, part in state.items()}

    def keep(self, state: Mapping[str, Tensor]) -> None:
        """Register one fit's `state` as the model's parameters and buffers."""
        register_state(self, state, self.is_estimated)

    def _make_room(self, state: State, parameters: Collection[str], batch: Batch | None) -> None:
        """Take the shapes from the state if the model is unfitted, as torch's lazy modules do."""
        if "length" in state and not hasattr(self, "length"):
            self.keep(
                {name: part for name, part in state.items() if "." not in name and not hasattr(self, name)}
            )


def solved_state(model: BatchedModel, windows: Windows, variants: Sequence[Any], run: Run) -> Solver[State]:
    """Run `stack_state`, and report the first fit of each iterate as the current estimate."""

    def first_fit(state: State | None) -> BatchedModel | None:
        if state is None:
            return None
        fit = model.view()
        fit.keep(fit.one_fit(state, 0))
        return fit

    return with_estimates(stack_state(model, windows, variants, run), first_fit)


def stack_state(model: BatchedModel, windows: Windows, variants: Sequence[Any], run: Run) -> Solver[State]:
    """Run a model's solver, and return its state with the calendar. An iterate is such a state, or None.

    While gradients are tracked, the state is a differentiable function of the windows and the settings.
    """
    if is_tracking() and not model.passes_gradients:
        return _differentiable_state(model, windows, run)

    def whole(iterate: Any) -> State | None:
        return with_calendar(iterate, windows) if isinstance(iterate, dict) else None

    state = yield from converted(model.solve_batch(windows, variants, run), whole)
    return with_calendar(state, windows)


def _differentiable_state(model: BatchedModel, windows: Windows, run: Run) -> State:
    """Solve the model on plain numbers, unless its fit is known already, and then attach the gradients."""
    with tracking(False):
        plain = without_gradients(model)
        solving = replace(run, for_gradients=True)
        if run.is_repeat and not model.gradients_need_solver:
            state = without_gradients(run.previous)._stacked().tensors
            state["converged"] = windows.length.new_tensor([run.previous.converged], dtype=torch.bool)
            state["iterations"] = windows.length.new_tensor([run.previous.iterations])
        else:
            state = finished(stack_state(plain, windows.detached(), [plain.settings], solving))
    # A tensor that the solver only passed on, as a forecast's refit does, keeps the history that it had.
    passed_on = {name: model.tensors[name] for name, part in plain.tensors.items() if state.get(name) is part}
    state = {name: part.clone() for name, part in state.items()} | passed_on
    outcome = {name: state.pop(name) for name in ("converged", "iterations")}
    return state | model.view(state).with_gradients(windows) | outcome


def log_rates_in(model: BatchedModel, years: Tensor) -> Tensor:
    """Return the log rates [..., cause, age, year] of one fit, or of a stack of equally long windows."""
    years = torch.as_tensor(years, device=model.length.device)
    period = ((years - model.first_year) // model.year_step).long()
    length = int(model.length.max())
    if (period < 0).any():
        raise MortnetError(f"{model.name} has no rates before {int(model.first_year)}, where its data begin")
    # The fitted rates are not computed if only future years are asked for.
    first = length if period.numel() and period.min() >= length else 0
    parts = [] if first else [model.in_sample()[..., :length]]
    if period.numel() and (steps := int(period.max()) + 1 - length) > 0:
        parts += [stage.project(own.stop)[..., own.start :] for stage, own in model.stages(steps)]
    return torch.cat(parts, -1)[..., period - first]


def with_calendar(state: State, windows: Windows) -> State:
    """Return the state with the tensors that place each fit in time."""
    first, step = windows.length.new_tensor([windows.axes.years[0], windows.axes.year_step])
    length = windows.length.repeat(len(state["converged"]) // len(windows))
    return state | {"length": length, "first_year": first, "year_step": step}


def carried_by_drift(fitted: Tensor, year: Tensor, present: Tensor) -> Tensor:
    """Return the log rates [fit, cause, age] in the period `year` [fit].

    They are carried on with the drift of the `fitted` log rates [fit, cause, age, year], from the latest of
    the `present` years [fit, year].
    """
    walk = RandomWalk.fit(fitted.flatten(1, 2), present)
    return walk.expected(year[:, None, None]).view(fitted.shape[:3])
