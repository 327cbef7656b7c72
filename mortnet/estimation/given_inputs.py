"""Checks the tensors that a user gives in place of a fit's data and settings."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mortnet.adjustments.shocks.fading import Fading
from mortnet.core.model import Model
from mortnet.core.tensors import with_variation
from mortnet.data.axes import Mask
from mortnet.data.container import MortalityData
from mortnet.data.labelled import name_of
from mortnet.data.populations import Populations
from mortnet.errors import MortnetError, quote
from mortnet.estimation.fitted import Estimate
from mortnet.estimation.gradients import Inputs
from mortnet.settings.rules import refuse_unknown

#: The assumptions on a shock that move the point forecast.
FADING_KEYS = ("half_life", "lasting")
_COUNTS = ("deaths", "exposure")


def checked_inputs(
    estimate: Estimate,
    position: int | None,
    counts: Mapping[str, Any],
    reference: Mapping[str, Any] | None,
    shock: Mapping[str, Any] | None,
    settings: Mapping[str, Any],
) -> Inputs:
    """Return the inputs for the observed population at this position, or with None for all of them.

    `counts` and `reference` hold any `deaths` and `exposure` of the observed and the reference populations.
    """
    observed = _tables(estimate.observed, position, counts, "")
    chosen = _settings(estimate.given, settings)
    fading = _fading(shock)
    if estimate.experience is None:
        if reference is not None:
            raise MortnetError("this fit has no reference, so reference takes no counts")
        return Inputs(observed, {}, chosen, fading)
    source = None if position is None else estimate.sources[position]
    if len(estimate.modelled) == 1:
        source = 0
    modelled = _tables(estimate.modelled, source, _mapping("reference", reference, _COUNTS), "reference.")
    return Inputs(modelled, observed, chosen, fading)


def _mapping(name: str, given: Any, keys: tuple[str, ...]) -> Mapping[str, Any]:
    if not isinstance(given, Mapping | None):
        raise MortnetError(f"{name} must be a mapping with {' or '.join(keys)}, not {quote(given)}")
    refuse_unknown(f"key of {name}", given or {}, keys)
    return given or {}


def _settings(model: Model, settings: Mapping[str, Any]) -> dict[str, Tensor]:
    refuse_unknown(f"{model.name} setting", settings, model.spec.declared)
    tensors = {}
    for key, value in settings.items():
        if not model.spec.declared[key].is_continuous:
            raise MortnetError(
                f"{key} is a discrete setting of {model.name}; fit the model again to change it"
            )
        tensors[key] = _number(key, value)
        model.spec.check({key: tensors[key].item()})
    return tensors


def _fading(shock: Any) -> dict[str, Tensor]:
    given = _mapping("shock", shock, FADING_KEYS)
    tensors = {key: _number(f"shock.{key}", value) for key, value in given.items()}
    Fading().changed({key: value.item() for key, value in tensors.items()})
    return tensors


def _tensor(name: str, value: Any) -> Tensor:
    """Return the value as a tensor in float64 on the CPU, with any gradient that it has."""
    if isinstance(value, Tensor):
        return (value if torch.is_grad_enabled() else value.detach()).to("cpu", torch.float64)
    try:
        return torch.from_numpy(np.array(value, dtype=float))
    except (TypeError, ValueError) as error:
        raise MortnetError(f"{name} must be a tensor or numbers, not {quote(value)}") from error


def _number(name: str, value: Any) -> Tensor:
    if (tensor := _tensor(name, value)).numel() != 1:
        raise MortnetError(f"{name} must be one number, not {tensor.numel()} of them")
    return tensor.reshape(())


def _tables(
    data: Populations, position: int | None, counts: Mapping[str, Any], prefix: str
) -> dict[int, MortalityData]:
    """Return the tables with these counts, by position. Without a `position`, the counts are for all."""
    given = {name: _tensor(prefix + name, value) for name, value in counts.items() if value is not None}
    if not given:
        return {}
    whole = data if position is None else data.members[position]
    for name, tensor in given.items():
        if (own := getattr(whole, name)) is None:
            raise MortnetError(f"{whole.source} has only rates, so {prefix}{name} has nothing to replace")
        given[name] = _on_all_cells(tensor, whole.missing)
        if given[name].shape != own.shape:
            shapes = f"{list(own.shape)}, not {list(tensor.shape)}"
            raise MortnetError(f"{prefix}{name} must have the shape of the fit's own, {shapes}")
    if position is not None:
        return {position: _with_counts(data.members[position], given, prefix)}
    tables = {}
    for at, table in enumerate(data.members):
        if table.axes.shape[:2] != data.axes.shape[:2]:
            raise MortnetError(
                f"{name_of(data.labels[at])} has other causes or ages; use fit[label].log_rates"
            )
        first = data.axes.years.index(table.axes.years[0])
        own_years = {name: part[at, ..., first : first + len(table.years)] for name, part in given.items()}
        tables[at] = _with_counts(table, own_years, prefix)
    return tables


def _on_all_cells(counts: Tensor, missing: Mask) -> Tensor:
    """Pad counts [..., age, year] that span just the ages and years with data, and leave any others alone.

    A fit holds a scheme on the ages and years of its reference, which are often more than the scheme's own.
    """
    ages, years = np.nonzero(~missing.reshape(-1, *missing.shape[-2:]).all(0))
    if counts.shape[-2:] != (int(np.ptp(ages)) + 1, int(np.ptp(years)) + 1):
        return counts
    all_ages, all_years = missing.shape[-2:]
    margins = years.min(), all_years - 1 - years.max(), ages.min(), all_ages - 1 - ages.max()
    return torch.nn.functional.pad(counts, [*map(int, margins)])


def _with_counts(data: MortalityData, given: Mapping[str, Tensor], prefix: str) -> MortalityData:
    """Return the table with other deaths or exposures. Its missing cells stay missing."""
    known = torch.from_numpy(~data.missing)
    used = {"deaths": known, "exposure": known.any(0)}
    own = {name: torch.from_numpy(np.array(getattr(data, name))) for name in _COUNTS}
    counts = {name: given.get(name, own[name]).where(used[name], 1.0) for name in _COUNTS}
    deaths, exposure = counts.values()
    if not (deaths.isfinite() & (deaths >= 0)).all():
        raise MortnetError(f"{prefix}deaths must be finite and not negative in every cell that has data")
    if not (exposure.isfinite() & (exposure > 0)).all():
        raise MortnetError(f"{prefix}exposure must be finite and positive in every cell that has data")
    rates = deaths / exposure
    is_same = ((deaths == own["deaths"]) & (exposure == own["exposure"])) | ~known
    if not is_same.all():
        arrays: dict[str, Any] = {
            name: counts[name].where(used[name], own[name]).numpy(force=True) for name in _COUNTS
        }
        new_rates = np.where(is_same.numpy(), data.rates, rates.numpy(force=True))
        qx = None if data.qx is None else np.where(is_same.all(0).numpy(), data.qx, np.nan)
        data = replace(data, rates=new_rates, qx=qx, **arrays)
    return with_variation(data, rates, exposure)


def check_reaches(result: Tensor, settings: Mapping[str, Tensor | float], model: str) -> None:
    """Refuse a setting in which a gradient is wanted, if the result has none in it."""
    if keys := unreached(result, settings):
        raise MortnetError(
            f"this fit of {model} has no gradient in {keys[0]}, which does not move it smoothly"
        )


def unreached(result: Tensor, settings: Mapping[str, Tensor | float]) -> list[str]:
    """Return the settings that require a gradient, and that the result's autograd graph does not lead to."""
    tensors = {key: value for key, value in settings.items() if isinstance(value, Tensor)}
    wanted = {value.grad_fn: key for key, value in tensors.items() if value.requires_grad}
    waiting = [result.grad_fn]
    seen = {None, result.grad_fn}
    while wanted and waiting and (node := waiting.pop()) is not None:
        wanted.pop(node, None)
        earlier = {parent for parent, _ in node.next_functions} - seen
        seen |= earlier
        waiting += earlier
    return [*wanted.values()]
