"""What a model with its settings needs of the data. Nothing here imports torch, so a refusal is quick."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mortnet.data.checks import check_fittable
from mortnet.data.container import MortalityData, reindex
from mortnet.data.labelled import name_of
from mortnet.data.populations import Populations
from mortnet.errors import MortnetError, UnsuitedError
from mortnet.settings.model_spec import ModelSpec


def check_needs(
    spec: ModelSpec, given: Mapping[str, Any], data: MortalityData | Populations, horizon: int = 0
) -> None:
    """Refuse data that the model cannot be fitted to, or forecast from for `horizon` years.

    If there are several populations, it is enough that the model suits some of them.
    """
    if isinstance(data, Populations):
        usable_populations(spec, given, data, is_joint(spec, given), horizon)
    elif spec.needs_several:
        raise MortnetError(several_needed(spec.name))
    else:
        check_table(spec, given, data, horizon)


def several_needed(model: str) -> str:
    """Return the refusal for a joint model that is given one population."""
    return f"{model} fits two or more populations together; read them with data.by, as in data.by=region"


def is_joint(spec: ModelSpec, given: Mapping[str, Any]) -> bool:
    """Return whether the model fits populations together, as far as its settings say."""
    return bool(spec.needs_several or (spec.defaults | dict(given)).get("joint"))


def usable_populations(
    spec: ModelSpec, given: Mapping[str, Any], data: Populations, joint: bool, horizon: int = 0
) -> Populations:
    """Return the populations that the model can be fitted to, on one grid of ages if the fit is `joint`."""

    def usable(table: MortalityData) -> MortalityData:
        if joint and (reason := data._misfit(table)):
            raise MortnetError(reason)
        table = reindex(table, replace(data.axes, years=table.axes.years)) if joint else table
        check_table(spec, given, table, horizon)
        return table

    kept = data._map(usable)
    is_alone = len(kept) == 1
    if joint and is_alone and (misfits := [label for label, table in data.items() if data._misfit(table)]):
        raise MortnetError(
            f"{spec.name} cannot fit {name_of(misfits[0])} together with {name_of(kept.labels[0])}: "
            f"{data._misfit(data[misfits[0]])}"
            + ("; model.joint=false fits each alone" if "joint" in spec.declared else "")
        )
    if is_alone and spec.needs_several:
        raise MortnetError(several_needed(spec.name))
    return kept


def check_table(spec: ModelSpec, given: Mapping[str, Any], data: MortalityData, horizon: int = 0) -> None:
    """Refuse a population that the model does not suit. The population may be one of several.

    The model's `Settings` decide that in `check(data)` and `check_horizon(data, horizon)`, if they have those
    methods.
    """
    check_fittable(data)
    settings = spec.make(given)
    try:
        if hasattr(settings, "check"):
            settings.check(data)
        if hasattr(settings, "check_horizon"):
            settings.check_horizon(data, horizon)
    except UnsuitedError as error:
        raise MortnetError(f"{spec.name} {error}") from error


def need_counts(data: MortalityData) -> None:
    """Refuse data that have only rates."""
    if data.deaths is None:
        raise UnsuitedError(
            f"needs deaths and exposures, and {data.source} has only rates; the default model takes those"
        )
