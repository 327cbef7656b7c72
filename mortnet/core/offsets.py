"""Offsets: the terms that a fit adds to any model's log rates, kept as submodules of that model."""

from collections.abc import Mapping
from pkgutil import resolve_name
from typing import Any, Protocol, Self, TypeVar

import torch
from torch import Tensor

from mortnet.kernels.tracking import untracked

# The class of each offset, by the name of its submodule. Like the registry's models, they are named by path,
# so that the contract does not depend on them.
_CLASSES = {
    "shock_term": "mortnet.adjustments.shocks.term:ShockTerm",
    "reference_ratio": "mortnet.adjustments.reference.ratio:Ratio",
    "population_shocks": "mortnet.adjustments.shocks.pooled:PopulationShocks",
}


class _Viewable(Protocol):
    _modules: dict[str, torch.nn.Module | None]

    def view(self) -> Self: ...


_Model = TypeVar("_Model", bound=_Viewable)


def offsets_of(model: Any) -> dict[str, Any]:
    """Return a model's offsets by name."""
    return {name: offset for name, offset in model._modules.items() if name in _CLASSES}


def offsets_in(state: Mapping[str, Tensor]) -> dict[str, Any]:
    """Rebuild the offsets that a `state_dict` holds."""
    offsets = {}
    for name, path in _CLASSES.items():
        start = f"{name}."
        if own := {key.removeprefix(start): part for key, part in state.items() if key.startswith(start)}:
            offsets[name] = resolve_name(path)(**own)
    return offsets


def with_offsets(model: _Model, **offsets: torch.nn.Module | None) -> _Model:
    """Return a view of a fitted model that has these offsets in place of all of its own."""
    given = {name: offset for name, offset in offsets.items() if offset is not None}
    if given == offsets_of(model):
        return model
    view = model.view()
    view._modules = {name: part for name, part in view._modules.items() if name not in _CLASSES}
    view._modules.update(given)
    return view


@untracked()
def offset_at(model: torch.nn.Module, years: tuple[int, ...]) -> Tensor | float:
    """Return the sum of a model's offsets [cause, age, year] in these calendar years."""
    offsets = offsets_of(model).values()
    return sum((offset(offset.calendar.new_tensor(years)) for offset in offsets), 0.0)
