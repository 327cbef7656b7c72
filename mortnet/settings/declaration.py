"""How a model declares a setting: as one dataclass field, which gives its default, check, help and grid."""

import sys
from collections.abc import Callable, Collection, Sequence
from dataclasses import field
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin

from mortnet.errors import MortnetError, quote
from mortnet.settings.kinds import has_labels, is_list, is_pandas
from mortnet.settings.rules import Rule

Role = Literal["batched", "projection", "limit", "per_horizon", "table", "file", "assumption", "training"]
_LONGEST_LIST = 10_000


def setting(
    default: Any,
    help: str | None = None,
    *,
    range: tuple[float, float] | None = None,
    grid: Sequence[Any] | str | None = None,
    longest: int | None = None,
    check: Callable[[str, Any], Any] | None = None,
    roles: Collection[Role] | None = None,
) -> Any:
    """Declare a field of a model's `Settings`. A subclass that declares it again keeps what it omits.

    Args:
        default: Its value unless the user gives another.
        help: What it means, in a sentence.
        range: The least and the greatest number that it takes.
        grid: The values that `tune` tries, or "first:last:count" for numbers on the log scale.
        longest: The most items of a list.
        check: In place of the check that follows from its type: a function of the key and the value, which
            returns the value as numbers, text and tuples, or raises `MortnetError`.
        roles: `projection`: the fit does not depend on it, so that a search fits once for all its values.
            `limit`: raising it may let a fit converge. `batched`: it may differ within a `BatchedModel`'s
            batch. `per_horizon`: it takes a list with a value for each step, which `cv=block` chooses.
            `table`: on the command line it names a file of values by year and age. `file`: it names a file
            that the fit reads. `assumption`: it is about the long run, which a search can hardly judge.
            `training`: with the value `lightning`, the solver has its parts trained by gradient.

    Example:
        >>> @dataclass(frozen=True)
        ... class Settings:
        ...     degree: int = setting(1, "The degree of the trend.", range=(1, 4), grid=[1, 2, 3])
    """
    given = {"help": help, "range": range, "grid": grid, "longest": longest, "check": check, "roles": roles}
    return field(default=default, metadata={key: part for key, part in given.items() if part is not None})


def rule_for(annotation: Any, limits: tuple[Any, Any] | None, longest: int | None) -> Rule | None:
    """Return the rule for a setting of this type, or None for a type that no rule describes."""
    parts: dict[str, Any] = {"words": ()}
    kinds = get_args(annotation) if get_origin(annotation) in (Union, UnionType) else (annotation,)
    for kind in kinds:
        if get_origin(kind) is tuple:
            items = get_args(kind)
            parts["lone"] = items[0] in kinds
            parts["count"] = (
                (int(parts["lone"]), longest or _LONGEST_LIST) if ... in items else (len(items),) * 2
            )
            kind = items[0] if set(items) - {...} in ({int}, {float}) else kind
        if get_origin(kind) is Literal:
            parts["words"] += get_args(kind)
        elif kind is int:
            parts["integer"] = limits or (-sys.maxsize, sys.maxsize)
        elif kind is float:
            parts["number"] = limits or (-sys.float_info.max, sys.float_info.max)
        elif kind in (bool, str, NoneType):
            parts[{bool: "flag", str: "text", NoneType: "optional"}[kind]] = True
        else:
            return None
    return Rule(**parts)


def plain_value(name: str, value: Any) -> Any:
    """Check that a config and a checkpoint can hold a value, and return it with tuples for lists."""
    if is_pandas(value):
        raise _table_refused(name, value)
    if is_list(value):
        return tuple(plain_value(name, item) for item in value)
    if value is None or type(value) in (bool, int, float, str):
        return value
    raise MortnetError(
        f"{name} must be a number, text, true, false, null or a list of them, not {quote(value)}"
    )


def checked_by_rule(rule: Rule, name: str, value: Any) -> Any:
    """Check a setting's value by the rule of its type, and refuse a table whose labels would be lost."""
    if has_labels(value) or (is_pandas(value) and value.ndim > 1):
        raise _table_refused(name, value)
    return rule.check(name, value)


def _table_refused(name: str, value: object) -> MortnetError:
    return MortnetError(
        f"{name} cannot be a {type(value).__name__}, as a setting keeps no index or columns; "
        "give its labels and its values as lists, in two settings"
    )
