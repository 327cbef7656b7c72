"""A model's access to the covariates of the data that it was built on."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from mortnet.data.axes import Axes
from mortnet.data.container import MortalityData, years_with_data
from mortnet.data.covariates import Covariates
from mortnet.data.labelled import name_of
from mortnet.data.populations import Populations
from mortnet.errors import MortnetError

_Module = TypeVar("_Module", bound=torch.nn.Module)
# Training asks for the same years at every step.
_CACHED_LOOKUPS = 16


@dataclass(frozen=True, eq=False)
class CovariateLookup:
    """Gives covariates as tensors. It is not a module, since covariates are data and not model state."""

    #: The covariates of one population, or of each population of a joint model.
    covariates: Sequence[Covariates]
    #: Each population's first year with data. A joint model may ask for earlier years, which have no weight.
    first_years: Sequence[int]
    axes: Axes
    is_joint: bool
    #: The names that the model has asked for.
    used: set[str] = field(default_factory=set)
    _cache: dict[tuple[str | int, ...], Tensor] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, data: MortalityData | Populations) -> "CovariateLookup | None":
        tables = data.members if isinstance(data, Populations) else (data,)
        covariates = [table.covariates for table in tables if table.covariates is not None]
        if len(covariates) < len(tables):
            return None
        first_years = [table.axes.years[years_with_data(table).argmax()] for table in tables]
        return cls(covariates, first_years, data.axes, isinstance(data, Populations))

    def __call__(self, name: str, years: Tensor) -> Tensor:
        """Return a covariate [age, year], or [population, 1, age, year] for a joint model."""
        self.used.add(name)
        calendar = years.long().tolist()
        if (key := (name, *calendar)) not in self._cache:
            if len(self._cache) == _CACHED_LOOKUPS:
                del self._cache[next(iter(self._cache))]
            with torch.inference_mode(False):
                self._cache[key] = torch.from_numpy(self._values(name, calendar))
        dtype = years.dtype if years.is_floating_point() else torch.float64
        return self._cache[key].to(years.device, dtype, copy=True)

    def _values(self, name: str, years: Sequence[int]) -> np.ndarray:
        if not self.is_joint:
            return self.covariates[0].on(name, self.axes, years)
        parts = []
        for covariates, first in zip(self.covariates, self.first_years, strict=True):
            own = [first if self.axes.years[0] <= year < first else year for year in years]
            try:
                parts.append(covariates.on(name, self.axes, own))
            except MortnetError as error:
                raise MortnetError(f"{name_of(covariates.label)}: {error}") from error
        return np.stack(parts)[:, None]


def used_covariates(model: torch.nn.Module) -> set[str]:
    """Return the names of the covariates that a model or any of its submodules has asked for."""
    lookups = (vars(module).get("_covariates") for module in model.modules())
    return {name for lookup in lookups if lookup is not None for name in lookup.used}


def under_covariates(model: _Module, change: Callable[[Covariates], Covariates]) -> _Module:
    """Return a view of a fitted model that shares its tensors, with a change made to all its covariates."""
    children = {
        name: None if part is None else under_covariates(part, change)
        for name, part in model._modules.items()
    }
    lookup = vars(model).get("_covariates")
    if lookup is None and all(children[name] is part for name, part in model._modules.items()):
        return model
    view = copy(model)
    view._modules = children
    if lookup is not None:
        vars(view)["_covariates"] = replace(lookup, covariates=[*map(change, lookup.covariates)])
    return view
