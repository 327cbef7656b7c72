"""Models of several populations, and each population's part of one."""

from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self, cast

import torch
from torch import Tensor

from mortnet.core.batch import Batch
from mortnet.core.description import Description, Factor
from mortnet.core.model import Draws, Hindcasts, Model, has_solver, register_state
from mortnet.data.container import MortalityData
from mortnet.data.labelled import Label, name_of
from mortnet.errors import MortnetError
from mortnet.kernels.progress import Solver, with_estimates
from mortnet.settings.model_spec import ModelSpec

_CACHED_FORWARDS = 4


class JointModel(Model):
    """A model that fits several populations together. A subclass needs only `build` and `forward`.

    The batch's tensors, and the log rates that `forward` gives, are [population, cause, age, year]. The years
    are those of all the populations, and one that lacks a year has no weight in it.

    Example:
        >>> class SharedTrend(mortnet.JointModel):
        ...     def build(self, batch):
        ...         self.level = torch.nn.Parameter(batch.log_rate.mean(3, keepdim=True))
        ...         self.slope = torch.nn.Parameter(batch.ages.new_zeros(len(batch.ages), 1))
        ...     def forward(self, years):
        ...         return self.level + self.slope * (years - 2000) / 30
    """

    #: The names of the tensors that `keep` registers as parameters. The others become buffers.
    estimated: ClassVar[tuple[str, ...]] = ()
    #: Whether it allows for populations whose data end early, so that no warning of them is needed.
    handles_missing_years: ClassVar[bool] = False

    def jointly(self) -> Self:
        return self

    def log_rates_of(self, population: int, years: Tensor) -> Tensor:
        """Return the log rates [cause, age, year] of the population at this position.

        Override it if one population is less work than all of them.
        """
        if torch.is_grad_enabled():
            return self.forward(years)[population]
        # Each population asks in turn for the same years.
        state = [(id(part), part._version) for part in (*self.parameters(), *self.buffers())]
        key = years.device, *years.tolist(), id(self.settings), self._covariates, *state
        known: dict[Hashable, Tensor] = vars(self).setdefault("_known", {})
        if key not in known:
            if len(known) == _CACHED_FORWARDS:
                del known[next(iter(known))]
            known[key] = self.forward(years)
        return known[key][population]

    def sample_of(self, population: int, draws: Draws) -> Iterator[Tensor] | None:
        """Yield one population's errors, as `Model.sample` does. Draw shared errors from `draws.shared`.

        By default each population gets the usual paths, correlated as the populations' past changes were.
        """
        return None

    def hindcasts_of(self, population: int) -> Hindcasts | None:
        """Return one population's hindcasts, as `Model.own_hindcasts` does, or None if the fit made none.

        Their lengths count from the first year of all the populations.
        """
        return None

    def follows_pool(self, population: int) -> bool:
        """Return whether a population's paths are those of its peers' pool, times its own `sample_of`.

        The model must then answer for the pools too, at the positions after the populations'.
        """
        return False

    def keep(self, state: Mapping[str, Tensor]) -> None:
        """Register a solver's `state` as the model's parameters and buffers."""
        register_state(self, state, self.estimated.__contains__)

    def _make_room(self, state: dict[str, Tensor], parameters: Collection[str], batch: Batch | None) -> None:
        """Take the shapes from the state if only a solver would make the model's parameters."""
        if batch is None and has_solver(self) and not [*self.parameters()]:
            self.keep({key: part for key, part in state.items() if "." not in key and not hasattr(self, key)})
        super()._make_room(state, parameters, batch)

    def _keep_result(self, solver: Solver[Mapping[str, Tensor]]) -> Solver[None]:
        """Run a solver and keep the state that it returns. Its iterates are such states, or None."""

        def model_of(state: Mapping[str, Tensor] | None) -> JointModel | None:
            if state is None:
                return None
            model = self.view()
            model.keep(state)
            return model

        self.keep((yield from with_estimates(solver, model_of)))


def joint_model(model: Model) -> JointModel | None:
    """Return an unfitted model that fits several populations together, or None if `model` fits each alone."""
    return cast("JointModel | None", model.cloned().jointly())


def as_years(years: Any) -> Tensor:
    """Return calendar years as a tensor."""
    return years if isinstance(years, Tensor) else torch.tensor(years, dtype=torch.float64, device="cpu")


class Derived(Model):
    """A model that is composed of fitted models, and takes its name and settings from one of them."""

    def __init__(self, like: Model) -> None:
        torch.nn.Module.__init__(self)
        # A tuple keeps it from becoming a submodule.
        self._like = (like.like if isinstance(like, Derived) else like,)
        self.name = like.name
        self.settings = like.settings
        self.given = like.given
        self.converged = like.converged
        self.iterations = like.iterations
        for trait in ("calibrate_by_default", "estimation_error_only", "_has_local_slope"):
            setattr(self, trait, getattr(like, trait))

    @property
    def like(self) -> Model:
        """The model whose name and settings this one has."""
        return self._like[0]

    @property
    def spec(self) -> ModelSpec:
        return self.like.spec

    def describe(self, data: MortalityData) -> Description:
        return _EmptyDescription(self, data)

    def forecast_warnings(self, horizon: int, jump_off: str) -> list[str]:
        return self.like.forecast_warnings(horizon, jump_off)


class _EmptyDescription(Description):
    def factors(self) -> list[Factor]:
        return []

    def summary(self) -> dict[str, Any]:
        return {}


class PopulationModel(Derived):
    """One population of a fitted `JointModel`."""

    def __init__(self, joint: JointModel, population: int) -> None:
        super().__init__(joint)
        self.joint = joint
        self.population = population

    def forward(self, years: Tensor) -> Tensor:
        return self.joint.log_rates_of(self.population, as_years(years))

    def drift_periods(self) -> int | None:
        return self.joint.drift_periods()

    @property
    def _ripple_years(self) -> float:
        return self.joint._ripple_years


class _SampledPopulationModel(PopulationModel):
    def sample(self, draws: Draws) -> Iterator[Tensor] | None:
        return self.joint.sample_of(self.population, draws)


def population_model(joint: JointModel, population: int) -> PopulationModel:
    """Return the model of one population of a fitted joint model."""
    own_paths = type(joint).sample_of is not JointModel.sample_of
    # If a model lets populations follow their pools, only those that do have paths of their own.
    if type(joint).follows_pool is not JointModel.follows_pool:
        own_paths = joint.follows_pool(population)
    return (_SampledPopulationModel if own_paths else PopulationModel)(joint, population)


def samples_antithetically(model: Model) -> bool:
    """Return whether each error that the model's `sample` draws may serve two paths."""
    sample = model.joint.sample_of if isinstance(model, PopulationModel) else model.sample
    return getattr(sample, "is_antithetic", False)


class IndependentFits(Derived):
    """A fitted model for each population. It gives their log rates [population, cause, age, year]."""

    def __init__(self, members: Mapping[Label, Model]) -> None:
        models: Sequence[Model] = list(members.values())
        super().__init__(models[0])
        self.labels = tuple(members)
        self.members = torch.nn.ModuleList(models)
        self.converged = all(model.converged for model in models)
        self.iterations = max(model.iterations for model in models)

    def forward(self, years: Tensor) -> Tensor:
        log_rates: list[Tensor] = []
        for label, model in zip(self.labels, self.members, strict=True):
            try:
                log_rates.append(model(years))
            except MortnetError as error:
                raise MortnetError(f"{name_of(label)}: {error}") from error
            if log_rates[-1].shape != log_rates[0].shape:
                raise MortnetError(f"{name_of(label)} has other causes or ages; use fit[label].model")
        return torch.stack(log_rates)
