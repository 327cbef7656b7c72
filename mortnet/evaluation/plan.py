"""Everything about a tuning that can be checked before torch is imported."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from mortnet.data.container import MortalityData, check_fittable
from mortnet.errors import MortnetError, quote
from mortnet.evaluation.splits import Fold, rolling_origin
from mortnet.settings.catalogue import default_choice, group_config
from mortnet.settings.model_spec import model_spec
from mortnet.settings.options import option
from mortnet.settings.rules import refuse_unknown

Choice = str | Mapping[str, Any] | None


@dataclass(frozen=True)
class Plan:
    grid: dict[str, list[Any]]
    folds: list[Fold]
    cv: dict[str, Any]
    search: dict[str, Any]


def plan_tuning(
    model: str,
    fixed: Iterable[str],
    data: MortalityData,
    horizon: int,
    grid: Mapping[str, Any],
    cv: Choice,
    search: Choice,
) -> Plan:
    check_fittable(data)
    axes = model_spec(model).axes(grid, fixed)
    for key, values in axes.items():
        if not any(isinstance(value, str) for value in values):
            axes[key] = sorted(values)
    scheme = _group("cv", cv)
    return Plan(
        axes,
        rolling_origin(data, option("horizon", horizon), scheme["folds"]),
        scheme,
        _group("search", search),
    )


def _group(group: str, choice: Choice) -> dict[str, Any]:
    """A config of the group, from its name or from a mapping that changes some of its keys."""
    if not isinstance(choice, str | Mapping | None):
        raise MortnetError(f"{group} must be a name or a mapping, not {quote(choice)}")
    changes = {"name": choice} if isinstance(choice, str) else dict(choice or {})
    config = group_config(group, changes.pop("name", default_choice(group)))
    refuse_unknown(f"{group} setting", changes, config)
    return config | {key: option(key, value) for key, value in changes.items()}
