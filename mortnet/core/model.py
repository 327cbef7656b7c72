"""The contract between a model and the rest of mortnet."""

import inspect
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy, deepcopy
from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeVar

import torch
from torch import Tensor

from mortnet.core.batch import Batch
from mortnet.core.description import Description
from mortnet.core.offsets import offsets_in, offsets_of
from mortnet.data.container import MortalityData
from mortnet.data.populations import Populations
from mortnet.errors import MortnetError, quote
from mortnet.kernels.likelihood import poisson_deviance
from mortnet.kernels.progress import Solver
from mortnet.settings.model_spec import ModelSpec

_Sample = TypeVar("_Sample", bound=Callable[..., Any])
_BUILT_IN = ("mortnet.models.", "mortnet.core.batched", "mortnet.modelling.across")


@dataclass(frozen=True)
class Draws:
    """What `Model.sample` is asked for. The model, the generator and the tensors are on one device."""

    #: Those that the model was fitted to, and the periods after them.
    data: MortalityData
    steps: int
    #: How many errors to draw for each period. Each is one path, or two if `sample` is `antithetic`.
    pairs: int
    generator: torch.Generator
    #: [cause, age]: under an observed jump-off, the positions of the years that errors are relative to.
    anchor: Tensor | None
    #: [cause, age]: the share by which the fitted changes count, under 1 where they have followed noise.
    credible: Tensor
    #: With several populations: a generator that gives each of them the same numbers.
    shared: torch.Generator | None = None


@dataclass(frozen=True)
class Hindcasts:
    #: [origin]: the number of periods that each was fitted to.
    length: Tensor
    #: [origin, cause, age, step].
    log_rate: Tensor
    jump_off: str
    #: Whether their errors of life expectancy are to lean on those that are usual for the default model.
    steady: bool = False


def antithetic(sample: _Sample) -> _Sample:
    """Mark a `sample` or a `sample_of` each of whose errors may serve two paths, once with either sign.

    That halves the work and centres the paths on the point forecast, but removes any skew.
    """
    sample.is_antithetic = True  # type: ignore[attr-defined]
    return sample


class Model(torch.nn.Module):
    """A model of log central death rates. A subclass needs only `build` and `forward`.

    mortnet trains a copy of it on each table, and adds jump-offs, intervals, life tables and reports. Its
    settings are the fields of its `Settings`, a frozen dataclass, and are given as keywords.

    Example:
        >>> class Level(mortnet.Model):
        ...     def build(self, batch):
        ...         self.level = torch.nn.Parameter(batch.log_rate.mean(2, keepdim=True))
        ...     def forward(self, years):
        ...         return self.level.expand(-1, -1, len(years))
        >>> mortnet.fit(Level(), mortnet.simulate()).converged
        True
    """

    #: As `register` gives it, or else that of the class.
    name = "Model"
    Settings: ClassVar[type[Any]] = type("Settings", (), {"__qualname__": "Model.Settings"})
    #: Whether its intervals are set from backtests within the training years, unless the user says otherwise.
    calibrate_by_default: ClassVar[bool] = False
    #: `auto` or `none`: what `shocks` is unless the user gives it.
    default_shocks: ClassVar[str] = "none"
    #: Whether its paths hold the error of its estimates alone, with nothing added for what it leaves out.
    estimation_error_only: ClassVar[bool] = False
    #: Whether what `sample` gives is added to the walk of its fitted rates, and does not take its place.
    samples_beside_walk: ClassVar[bool] = False
    #: Whether its solver reports snapshots, and goes on from `batch.run.resumed` if that is not empty.
    resumable: ClassVar[bool] = False

    settings: Any
    #: Set by the fit. A solver that has not converged says so here.
    converged: bool = True
    iterations: int = 0
    #: A copy from before any fit, in a tuple so that it is no submodule.
    _unfitted: tuple[Any, ...] = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.name = vars(cls).get("name", cls.__name__)
        spec = ModelSpec(cls.name, cls.Settings)
        if lines := [
            textwrap.fill(line, 100, initial_indent="    ", subsequent_indent=8 * " ") for line in spec.help()
        ]:
            cls.__doc__ = "\n".join([inspect.cleandoc(cls.__doc__ or cls.__name__), "", "Args:", *lines])
        keywords = [
            inspect.Parameter(
                key, inspect.Parameter.KEYWORD_ONLY, default=each.default, annotation=each.annotation
            )
            for key, each in spec.declared.items()
        ]
        own_arguments = cls.__init__ is not Model.__init__
        cls.__signature__ = None if own_arguments else inspect.Signature(keywords)  # type: ignore[attr-defined]

    def __init__(self, **settings: Any) -> None:
        super().__init__()
        #: The settings that were given, which `tune` holds fixed.
        self.given: dict[str, Any] = {}
        self._change(settings)

    def __call__(self, *arguments: Any, **keywords: Any) -> Tensor:
        """`forward`, with any shock term and any ratio to a reference that the fit has."""
        if self._awaits_fit:
            raise MortnetError(not_fitted(self.name))
        log_rate = super().__call__(*arguments, **keywords)
        for term in offsets_of(self).values():
            log_rate = log_rate + term(*arguments, **keywords)
        return log_rate

    @property
    def _awaits_fit(self) -> bool:
        """Whether its `forward` is one of mortnet's own, and it has no tensors for that to work with."""
        is_built_in = definer(self, "forward").__module__.startswith(_BUILT_IN)
        return is_built_in and not (self._parameters or self._buffers or self._modules)

    def build(self, batch: Batch) -> None:
        """Make the parameters, buffers and submodules for one table. Loading a checkpoint calls it again."""
        raise MortnetError(f"{type(self).__name__} needs a method build(self, batch)")

    def forward(self, years: Tensor) -> Tensor:
        """Log central death rates [cause, age, year] in calendar `years` [year], past or future."""
        raise MortnetError(f"{type(self).__name__} needs a method forward(self, years)")

    def loss(self, batch: Batch) -> Tensor:
        """The number that training minimises. By default the Poisson deviance, summed over the cells."""
        return poisson_deviance(checked_forward(self, batch.years, batch.data), batch.deaths, batch.exposure)

    def examples(self, batch: Batch) -> Sequence[Tensor] | None:
        """To train on mini-batches: tensors with a row for each example. `loss` then finds a step's rows in
        `batch.examples`, and returns their mean loss."""
        return None

    @property
    def trainer_defaults(self) -> Mapping[str, Any]:
        """Arguments of its Trainer, such as `max_epochs` or `batch_size`, unless the user gives others. A
        subclass may set a plain dictionary."""
        return {}

    def configure_optimizers(self) -> Any:
        """Anything that a LightningModule's may return. By default L-BFGS, with a line search; or Adam,
        for mini-batches."""
        if definer(self, "examples") is not Model:
            return torch.optim.Adam(self.parameters())
        return torch.optim.LBFGS(
            self.parameters(), tolerance_grad=1e-10, tolerance_change=1e-14, line_search_fn="strong_wolfe"
        )

    def solve(self, batch: Batch) -> Solver[None]:
        """In place of `loss`: set the parameters, and yield a `Progress` or just the loss now and then."""
        raise NotImplementedError

    def describe(self, data: MortalityData) -> Description:
        """Its factors, tables, summary, warnings and plots."""
        return Description(self, data)

    def sample(self, draws: Draws) -> Iterator[Tensor] | None:
        """Paths of its own: for each coming period in turn, errors [draw, cause, age] of the log rates.

        Without them the fitted rates go on as a random walk. What the model leaves out is added either way.
        """
        return None

    def forecast_warnings(self, horizon: int, jump_off: str) -> list[str]:
        """Return what the user should know of a forecast of that many years from that jump-off."""
        return []

    def for_horizon(self, steps: int) -> "Model | None":
        """If a forecast of that many periods is a fit of its own: the model to fit to the same table."""
        return None

    def stages(self, steps: int) -> list[tuple[Self, range]]:
        """If it has a fit for each horizon: each as a model, with the steps that it forecasts."""
        return [(self, range(steps))]

    def masked(self, data: MortalityData) -> MortalityData:
        """Without the rates that its settings give no weight, which set neither jump-off nor intervals."""
        return data

    def drift_periods(self) -> int | None:
        """The last periods from which its trend is taken, which sets how sure that is. None for all."""
        return None

    def own_hindcasts(self) -> Hindcasts | None:
        """Forecasts from inside its training years, if the fit has made them. Else calibration refits."""
        return None

    def jointly(self) -> "Model | None":
        """Return the unfitted `JointModel` for several populations, or None to fit each on its own."""
        return None

    def simulate_errors(self, steps: int, generator: torch.Generator) -> Tensor:
        """For `Fit.simulate`: how far one future [cause, age, step] departs from the projected log rates."""
        raise MortnetError(
            f"{self.name} has no period and cohort indices to simulate; fit an age-period-cohort model"
        )

    # What follows serves the rest of mortnet, and is not for a model to override.

    @property
    def spec(self) -> ModelSpec:
        return ModelSpec(self.name, self.Settings)

    @property
    def setting_values(self) -> dict[str, Any]:
        """Every setting, defaults included."""
        return self.spec.defaults | self.given

    def remember_unfitted(self) -> None:
        self._unfitted = self._unfitted or (self.cloned(),)

    def cloned(self, **changes: Any) -> Self:
        """A copy as it was before any fit, with these settings changed."""
        source = self._unfitted[0] if self._unfitted else self
        # Settings are never changed in place, and may hold large tables.
        other = deepcopy(source, {id(part): part for part in (source.settings, source.given)})
        other._change(changes, self.given)
        return other

    def view(self, tensors: Mapping[str, Tensor] | None = None, **changes: Any) -> Self:
        """A model that shares all its tensors but these, and all its settings but those."""
        other = copy(self)
        tensors = tensors or {}
        other._unfitted = self._unfitted or (self,)
        other._parameters = {name: part for name, part in self._parameters.items() if name not in tensors}
        other._buffers = {**self._buffers, **tensors}
        other._modules = dict(self._modules)
        if changes:
            other._change(changes, self.given)
        return other

    def _change(self, changes: Mapping[str, Any], given: Mapping[str, Any] | None = None) -> None:
        self.given = {**(given or {}), **self.spec.check(changes)}
        self.settings = self.spec.make(self.given)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        for name, term in offsets_in(state, prefix).items():
            if name not in self._modules:
                self.remember_unfitted()
                self.add_module(name, term)
        super()._load_from_state_dict(state, prefix, *others)

    def extra_repr(self) -> str:
        return ", ".join(f"{key}={quote(value)}" for key, value in self.setting_values.items())


def not_fitted(name: str) -> str:
    """Return the refusal for a call of one of mortnet's models that has no parameters yet."""
    return (
        f"{name} has no rates until it is fitted; subclass it, or within your own model's build use "
        f'mortnet.fit("{name}", batch.data).model'
    )


def checked_forward(model: Model, years: Tensor, data: MortalityData | Populations) -> Tensor:
    """Without any terms, and refused unless it has the shape for these data."""
    found = torch.nn.Module.__call__(model, years)
    shape = (*data.rates.shape[:-1], len(years))
    if getattr(found, "shape", None) != shape:
        given = list(found.shape) if isinstance(found, Tensor) else f"a {type(found).__name__}"
        axes = ", ".join(("population", "cause", "age", "year")[-len(shape) :])
        raise MortnetError(f"{model.name}.forward must give [{axes}], here {list(shape)}, not {given}")
    return found


def build_on(model: Model, batch: Batch) -> None:
    """With all that it makes on the batch's device and in its precision."""
    model.remember_unfitted()
    model.build(batch)
    model.to(batch.device, batch.dtype)


def register_state(model: Model, state: Mapping[str, Tensor], is_estimated: Callable[[str], bool]) -> None:
    """Make what a solver has found the model's parameters and buffers."""
    model.remember_unfitted()
    # Solvers run in inference mode, whose tensors autograd could not use later.
    with torch.inference_mode(False):
        for name, part in state.items():
            model._parameters.pop(name, None)
            model._buffers.pop(name, None)
            if name in ("converged", "iterations"):
                setattr(model, name, (part.all() if name == "converged" else part.max()).item())
            elif is_estimated(name) and part.numel():
                model.register_parameter(name, torch.nn.Parameter(part.detach().clone()))
            else:
                model.register_buffer(name, part.detach().clone())


def definer(model: Model, method: str) -> type:
    """The class whose version of the method the model has."""
    return next(cls for cls in type(model).__mro__ if method in vars(cls))


def has_solver(model: Model) -> bool:
    return definer(model, "solve") is not Model


def follows_gradient(model: Model) -> bool:
    """Whether its `loss` is minimised: in place of a solver, or after one that it has inherited."""
    loss = definer(model, "loss")
    solve = definer(model, "solve")
    return solve is Model or not issubclass(solve, loss)
