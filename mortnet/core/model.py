"""The contract between a model and the rest of mortnet."""

import inspect
import textwrap
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from copy import copy, deepcopy
from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeVar

import torch
from torch import Tensor

from mortnet.core.batch import Batch, Run
from mortnet.core.covariates import CovariateLookup
from mortnet.core.description import Description
from mortnet.core.offsets import offsets_in, offsets_of
from mortnet.core.windows import Windows
from mortnet.data.container import MortalityData
from mortnet.data.populations import Populations
from mortnet.errors import MortnetError, quote
from mortnet.kernels.progress import Solver
from mortnet.kernels.tracking import is_tracking, set_estimate
from mortnet.nn.losses import poisson_deviance
from mortnet.settings.model_spec import ModelSpec

_Sample = TypeVar("_Sample", bound=Callable[..., Any])
_Model = TypeVar("_Model", bound="Model")
_BUILT_IN = ("mortnet.models.", "mortnet.core.batched", "mortnet.modelling.across")


@dataclass(frozen=True)
class Draws:
    """The arguments of `Model.sample`. The model, the generator and the tensors are on one device.

    Attributes:
        data: The data that the model was fitted to.
        steps: The number of periods to draw after the data.
        pairs: How many errors to draw for each period. Each is one path, or two if `sample` is `antithetic`.
        generator: The source of all the random numbers, so that a seed repeats the paths.
        anchor: Under an observed jump-off, the positions [cause, age] of the years that errors are relative
            to. Otherwise it is None.
        credible: The credibility [cause, age] of the fitted changes, which is under 1 where they have
            followed noise.
        shared: A generator that gives the same numbers to each population, if there are several.
    """

    data: MortalityData
    steps: int
    pairs: int
    generator: torch.Generator
    anchor: Tensor | None
    credible: Tensor
    shared: torch.Generator | None = None


@dataclass(frozen=True)
class Hindcasts:
    """Forecasts made from origins inside the training years, from which intervals are calibrated."""

    #: The number of periods [origin] that each hindcast was fitted to.
    length: Tensor
    #: The forecast log rates [origin, cause, age, step].
    log_rate: Tensor
    jump_off: str
    #: Whether the errors of life expectancy are shrunk towards those that are usual for the default model.
    steady: bool = False
    #: Whether each cause's deaths at all ages are calibrated on their own errors, and the total on its own.
    each_cause: bool = False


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

    #: The name that `register` gave the model, or else the name of its class.
    name = "Model"
    Settings: ClassVar[type[Any]] = type("Settings", (), {"__qualname__": "Model.Settings"})
    #: Whether the intervals are calibrated on backtests within the training years by default.
    calibrate_by_default: ClassVar[bool] = False
    #: The value of `shocks`, `auto` or `none`, unless the user gives one.
    default_shocks: ClassVar[str] = "none"
    #: Whether the paths hold only the error of the estimates, with no random walk for the residuals.
    estimation_error_only: ClassVar[bool] = False
    #: Whether the errors from `sample` are added to the fitted rates' random walk, and do not replace it.
    samples_beside_walk: ClassVar[bool] = False
    #: Whether the solver reports snapshots, and resumes from `batch.run.resumed` if that is not empty.
    resumable: ClassVar[bool] = False
    #: Whether the slope is estimated from the last few years, so that one unusual year can change it.
    _has_local_slope: ClassVar[bool] = False

    settings: Any
    #: Whether the fit converged. The fit sets it, and a solver that has not converged says so here.
    converged: bool = True
    iterations: int = 0
    #: The maximum number of epochs in the current training, for a schedule in `configure_optimizers`.
    planned_epochs: int | None = None
    #: The squared error of log rates in any years held out of mini-batch training, relative to a trend's.
    error_over_trend: float | None = None
    #: A copy from before any fit, in a tuple so that it is no submodule.
    _unfitted: tuple[Any, ...] = ()
    #: If it is part of another model: a digest of its name, settings and data.
    _submodel_key: str | None = None
    #: Whether its `build` has read `batch.log_rate`, in which missing cells hold guesses.
    _has_read_log_rate = False
    _covariates: CovariateLookup | None = None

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
        """Return the log rates of `forward`, plus any shock term and any ratio to a reference."""
        if self._awaits_fit:
            raise MortnetError(not_fitted(self.name))
        log_rate = super().__call__(*arguments, **keywords)
        for term in offsets_of(self).values():
            log_rate = log_rate + term(*arguments, **keywords)
        return log_rate

    @property
    def _awaits_fit(self) -> bool:
        """Whether the model has one of mortnet's own `forward` methods, but no tensors yet."""
        is_built_in = definer(self, "forward").__module__.startswith(_BUILT_IN)
        return is_built_in and not (self._parameters or self._buffers or self._modules)

    def build(self, batch: Batch) -> None:
        """Make the parameters, buffers and submodules for one table. Loading a checkpoint calls it again."""
        raise MortnetError(f"{type(self).__name__} needs a method build(self, batch)")

    def forward(self, years: Tensor) -> Tensor:
        """Return the log central death rates [cause, age, year] in past or future calendar `years` [year]."""
        raise MortnetError(f"{type(self).__name__} needs a method forward(self, years)")

    def loss(self, batch: Batch) -> Tensor:
        """Return the number that training minimises: by default the Poisson deviance of all the cells."""
        return poisson_deviance(checked_forward(self, batch.years, batch.data), batch.deaths, batch.exposure)

    def negative_log_likelihood(self, batch: Batch) -> Tensor | None:
        """Return what the fit minimises, on the scale of a log likelihood, for `uncertainty="laplace"`.

        The default is half the deviance. A model with its own `loss` or `solve` must define it, and may
        include the log density of a prior, or return None if its settings leave it without a likelihood.
        """
        return self.loss(batch) / 2

    def examples(self, batch: Batch) -> Sequence[Tensor] | None:
        """Return tensors with a row for each example to train on mini-batches, or else None.

        `loss` then finds a step's rows in `batch.examples`, and returns their mean loss.
        """
        return None

    @property
    def trainer_defaults(self) -> Mapping[str, Any]:
        """The Trainer's arguments, such as `max_epochs` or `batch_size`, unless the user gives others.

        A subclass may set a plain dictionary.
        """
        return {}

    def configure_optimizers(self) -> Any:
        """Return the optimiser, in any form that a LightningModule may return it.

        The default is L-BFGS with a line search, or Adam for mini-batches.
        """
        if definer(self, "examples") is not Model:
            return torch.optim.Adam(self.parameters())
        return torch.optim.LBFGS(
            self.parameters(), tolerance_grad=1e-10, tolerance_change=1e-14, line_search_fn="strong_wolfe"
        )

    def solve(self, batch: Batch) -> Solver[None]:
        """Set the parameters by the model's own algorithm, in place of minimising `loss`.

        Yield a `Progress`, or just the loss, now and then.
        """
        raise NotImplementedError

    def refit(self, batch: Batch) -> Self:
        """Return the fit to another batch, whose tensors are differentiable in the batch and the settings.

        `Fit.log_rates` calls it on the fitted model. A model that minimises its `loss` need not define it.
        """
        raise NotImplementedError

    def describe(self, data: MortalityData) -> Description:
        """Return the description of the fit: its factors, tables, summary, warnings and plots."""
        return Description(self, data)

    def sample(self, draws: Draws) -> Iterator[Tensor] | None:
        """Yield the model's own errors [draw, cause, age] of the log rates, for each coming period in turn.

        By default the fitted rates continue as a random walk. A walk for the residuals is added either way.
        """
        return None

    def forecast_warnings(self, horizon: int, jump_off: str) -> list[str]:
        """Return what the user should know of a forecast of that many years from that jump-off."""
        return []

    def for_horizon(self, steps: int) -> "Model | None":
        """Return the model to fit to the same table, if a forecast of `steps` periods needs its own fit."""
        return None

    def stages(self, steps: int) -> list[tuple[Self, range]]:
        """Return the models that together forecast `steps` periods, each with the steps that it covers.

        There are several if the model has a fit for each horizon.
        """
        return [(self, range(steps))]

    def masked(self, data: MortalityData) -> MortalityData:
        """Return the data without the rates that the settings give no weight.

        Those rates set neither the jump-off nor the intervals.
        """
        return data

    def drift_periods(self) -> int | None:
        """Return the number of last periods from which the trend is taken, or None for all.

        That number sets how uncertain the trend is.
        """
        return None

    def own_hindcasts(self) -> Hindcasts | None:
        """Return any forecasts that the fit made inside its training years.

        Without them, calibration refits the model.
        """
        return None

    def jointly(self) -> "Model | None":
        """Return the unfitted `JointModel` for several populations, or None to fit each on its own."""
        return None

    def simulate_errors(self, steps: int, generator: torch.Generator) -> Tensor:
        """Draw how far one future [cause, age, step] departs from the projected log rates.

        `Fit.simulate` calls it.
        """
        raise MortnetError(
            f"{self.name} has no period and cohort indices to simulate; fit an age-period-cohort model"
        )

    # A model may use the following members, and should not override them.

    def covariate(self, name: str, years: Tensor) -> Tensor:
        """Return the values [age, year] of one of the fit's `covariates`, in past or future calendar years.

        A `JointModel` gets [population, 1, age, year]. Call it in `forward`, so that the forecast follows any
        other future values.
        """
        if self._covariates is None:
            raise MortnetError(
                f"{self.name} needs the covariate {name}; give a table as covariates= in Python, or as "
                "covariates.path in the command"
            )
        return self._covariates(name, years)

    @property
    def _ripple_years(self) -> float:
        """The years after which the forecast has lost the fit's irregularities over age. Zero means never."""
        return 0.0

    def _updated_forecasts(self, windows: Windows, steps: int, run: Run) -> Solver[Tensor | None]:
        """Return the log rates [window, cause, age, step] that this fit would forecast after one more year.

        Each window holds the model's data and one possible outcome of that year. The result is None unless
        the model has a faster method than a new fit to each window.
        """
        yield from ()
        return None

    def log(self, name: str, value: Tensor | float) -> None:
        """Log a number under this name during training, from `loss`, `forward` or `solve`."""
        self._logged[name] = value.detach() if isinstance(value, Tensor) else value

    @property
    def _logged(self) -> dict[str, Tensor | float]:
        """The values passed to `log` that training has not yet collected."""
        return vars(self).setdefault("_log", {})

    @property
    def spec(self) -> ModelSpec:
        """The model's name and the declarations of its settings."""
        return ModelSpec(self.name, self.Settings)

    @property
    def setting_values(self) -> dict[str, Any]:
        """The value of every setting, defaults included."""
        return self.spec.values(self.given)

    def _remember_unfitted(self) -> None:
        """Keep a copy from before the first fit, for `cloned` to start from."""
        self._unfitted = self._unfitted or (self.cloned(),)

    def cloned(self, **changes: Any) -> Self:
        """Return a copy of the model as it was before any fit, with these settings changed."""
        source = self._unfitted[0] if self._unfitted else self
        # Settings are never changed in place, and may hold large tables.
        other = deepcopy(source, {id(part): part for part in (source.settings, source.given)})
        other._change(changes, self.given)
        return other

    def view(self, tensors: Mapping[str, Tensor] | None = None, **changes: Any) -> Self:
        """Return a shallow copy that shares the model's tensors and settings, apart from those given.

        `tensors` become buffers of the copy, in place of any parameters of the same names. `changes` are
        settings.
        """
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
        tensors = {key: part for key, part in changes.items() if is_tracking() and isinstance(part, Tensor)}
        numbers = {key: part.item() for key, part in tensors.items()}
        self.given = {**(given or {}), **self.spec.check({**changes, **numbers}), **tensors}
        self.settings = self.spec.make(self.given)

    def _migrated(self, state: dict[str, Tensor]) -> dict[str, Tensor]:
        """Convert a `state_dict` that an earlier release saved to the current layout."""
        return state

    def _make_room(self, state: dict[str, Tensor], parameters: Collection[str], batch: Batch | None) -> None:
        """Add the tensors of a `state_dict` that a solver made, or whose shapes it changed, after `build`.

        `parameters` are the keys of the parameters. `batch` is what the model was built on. It is None in a
        plain `load_state_dict`, which adds nothing to a model that `build` gives its shapes.
        """
        built = self.state_dict()
        for key, part in state.items() if batch is not None else ():
            if isinstance(part, Tensor) and (key not in built or built[key].shape != part.shape):
                path, _, name = key.rpartition(".")
                kind = torch.nn.Parameter if key in parameters else torch.nn.Buffer
                setattr(self.get_submodule(path), name, kind(part))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        saved = within(state, prefix)
        own = self._migrated(saved)
        for key in saved.keys() - own.keys():
            del state[prefix + key]
        state.update({prefix + key: part for key, part in own.items()})
        self._make_room(own, (), None)
        for name, term in offsets_in(own).items():
            if name not in self._modules:
                self._remember_unfitted()
                self.add_module(name, term)
        super()._load_from_state_dict(state, prefix, *others)

    def extra_repr(self) -> str:
        """Return the settings, as torch shows them when the model is printed."""
        return ", ".join(f"{key}={quote(value)}" for key, value in self.setting_values.items())


def within(state: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    """Return the entries of a `state_dict` whose keys have this prefix, without it."""
    return {key.removeprefix(prefix): part for key, part in state.items() if key.startswith(prefix)}


def not_fitted(name: str) -> str:
    """Return the refusal for a call of one of mortnet's models that has no parameters yet."""
    return (
        f"{name} has no rates until it is fitted; subclass it, or within your own model's build use "
        f'mortnet.submodel("{name}", batch)'
    )


def no_gradient(name: str, reason: str) -> MortnetError:
    """Return the refusal to differentiate through a model's fit."""
    return MortnetError(f"the fit of {name} cannot be differentiated, since {reason}")


def without_gradients(model: _Model) -> _Model:
    """Return a view of the model in which settings are plain numbers and its own tensors have no history."""
    numbers = {key: value.item() for key, value in model.given.items() if isinstance(value, Tensor)}
    tensors = model._parameters | model._buffers
    return model.view({name: part.detach() for name, part in tensors.items() if part is not None}, **numbers)


def checked_forward(model: Model, years: Tensor, data: MortalityData | Populations) -> Tensor:
    """Return the log rates without any offsets, and refuse them if their shape does not suit the data."""
    log_rate = torch.nn.Module.__call__(model, years)
    shape = (*data.rates.shape[:-1], len(years))
    if getattr(log_rate, "shape", None) != shape:
        given = list(log_rate.shape) if isinstance(log_rate, Tensor) else f"a {type(log_rate).__name__}"
        axes = ", ".join(("population", "cause", "age", "year")[-len(shape) :])
        raise MortnetError(f"{model.name}.forward must give [{axes}], here {list(shape)}, not {given}")
    return log_rate


def give_covariates(model: _Model, data: MortalityData | Populations) -> _Model:
    """Let the model read any covariates that the data have, and return it."""
    if (lookup := CovariateLookup.of(data)) is not None:
        model._covariates = lookup
    return model


def build_on(model: Model, batch: Batch) -> None:
    """Build the model for a batch, and move all its tensors to the batch's device and precision."""
    model._remember_unfitted()
    give_covariates(model, batch.data)
    model.build(batch)
    model._has_read_log_rate = "log_rate" in vars(batch)
    model.to(batch.device, batch.dtype)


def register_state(model: Model, state: Mapping[str, Tensor], is_estimated: Callable[[str], bool]) -> None:
    """Register a solver's results as the model's parameters and buffers."""
    model._remember_unfitted()
    # Solvers run in inference mode, whose tensors autograd could not use later.
    with torch.inference_mode(False):
        for name, part in state.items():
            if name in ("converged", "iterations"):
                setattr(model, name, (part.all() if name == "converged" else part.max()).item())
            else:
                set_estimate(model, name, part, is_parameter=is_estimated(name) and part.numel() > 0)


def definer(model: Model, method: str) -> type:
    """Return the class that defines the model's version of a method."""
    return next(cls for cls in type(model).__mro__ if method in vars(cls))


def masks_cells(model: Model) -> bool:
    """Return whether the model defines `masked`, and so may leave some cells out of its fit."""
    return definer(model, "masked") is not Model


def has_solver(model: Model) -> bool:
    """Return whether the model defines `solve`. A subclass can undo that with `solve = Model.solve`."""
    return type(model).solve is not Model.solve


def follows_gradient(model: Model) -> bool:
    """Return whether the model's `loss` is minimised, in place of a solver or after an inherited one."""
    loss = definer(model, "loss")
    solve = definer(model, "solve")
    return not has_solver(model) or not issubclass(solve, loss)
