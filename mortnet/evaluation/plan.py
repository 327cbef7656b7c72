"""Everything about a tuning that can be checked before torch is imported."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any

from mortnet import limits
from mortnet.core.needs import check_table, is_joint, usable_populations
from mortnet.data.container import MortalityData
from mortnet.data.labelled import Label, attempted
from mortnet.data.populations import Populations
from mortnet.errors import MortnetError, quote
from mortnet.evaluation.criterion import Criterion
from mortnet.evaluation.splits import Block, Fold, blocks, rolling_origin
from mortnet.settings.catalogue import default_choice, group_config
from mortnet.settings.kinds import is_finite
from mortnet.settings.model_spec import ModelSpec
from mortnet.settings.options import option
from mortnet.settings.rules import refuse_unknown

Choice = str | Mapping[str, Any] | None


@dataclass(frozen=True)
class TuningPlan:
    grid: dict[str, list[Any]]
    #: The axes that the user gave.
    asked: tuple[str, ...]
    #: The folds of rolling origins, or else the blocks. One of the two lists is empty.
    folds: list[Fold]
    blocks: list[Block]
    cv: dict[str, Any]
    search: dict[str, Any]
    #: The plan of each population that has enough years. The other fields come from the population whose
    #: data end last.
    parts: Mapping[Label, "TuningPlan"] = field(default_factory=dict)


def plan_tuning(
    spec: ModelSpec,
    fixed: Mapping[str, Any],
    data: Populations,
    horizon: int,
    grid: Mapping[str, Any],
    cv: Choice,
    search: Choice,
) -> TuningPlan:
    usable = usable_populations(spec, fixed, data, is_joint(spec, fixed))
    parts, _ = attempted(usable.items(), lambda table: _plan(spec, fixed, table, horizon, grid, cv, search))
    latest = parts[max(parts, key=lambda label: data[label].axes.years[-1])]
    if latest.blocks and is_joint(spec, fixed) and len(usable) > 1:
        raise MortnetError(f"cv=block cannot score a joint fit of {spec.name}; use cv=rolling_origin")
    if latest.cv.get("metric") == "interval_score" and is_joint(spec, fixed) and len(usable) > 1:
        raise MortnetError(
            f"cv.metric=interval_score cannot score a joint fit of {spec.name}; use a backtest"
        )
    return replace(latest, parts=parts)


def _plan(
    spec: ModelSpec,
    fixed: Mapping[str, Any],
    data: MortalityData,
    horizon: int,
    grid: Mapping[str, Any],
    cv: Choice,
    search: Choice,
) -> TuningPlan:
    model = spec.name
    horizon = option("horizon", horizon)
    axes = spec.axes(grid, fixed)
    limits.CANDIDATES.check(prod(map(len, axes.values())), f"the grid of {model} has")
    for key, values in axes.items():
        if all(map(is_finite, values)):
            axes[key] = sorted(values)
        for value in values if key in grid else ():
            check_table(spec, {**fixed, key: value}, data)
    scheme = _group("cv", cv, spec.cv_schemes[0])
    searching = _group("search", search, default_choice("search"))
    if scheme["name"] not in spec.cv_schemes:
        raise MortnetError(f"cv={scheme['name']} says nothing of {model}; use cv={spec.cv_schemes[0]}")
    if scheme["name"] == "rolling_origin":
        Criterion.of(scheme, data.axes)
        return TuningPlan(
            axes, tuple(grid), rolling_origin(data, horizon, scheme["folds"]), [], scheme, searching
        )
    if scheme["rule"] == "one_se" and spec.per_horizon not in axes:
        raise MortnetError(
            "cv.rule=one_se chooses the penalty for each horizon, which this grid does not search"
        )
    return TuningPlan(
        axes, tuple(grid), [], blocks(data, horizon, scheme["horizons"] == "all"), scheme, searching
    )


def _group(group: str, choice: Choice, usual: str) -> dict[str, Any]:
    """Return a config of the group, from its name or from a mapping that changes some of its keys."""
    if not isinstance(choice, str | Mapping | None):
        raise MortnetError(f"{group} must be a name or a mapping, not {quote(choice)}")
    changes = {"name": choice} if isinstance(choice, str) else dict(choice or {})
    config = group_config(group, changes.pop("name", usual))
    refuse_unknown(f"{group} setting", changes, config)
    return config | {key: option(key, value) for key, value in changes.items()}
