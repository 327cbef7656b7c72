"""The options with which every input table is read, checked."""

from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from numbers import Real
from typing import Any, TypeVar, cast

from mortnet.data.readers.table import SYNONYMS, Dialect, Kind
from mortnet.errors import MortnetError, quote
from mortnet.settings.kinds import is_list
from mortnet.settings.questions import optional
from mortnet.settings.rules import Rule, refuse_unknown

READING_OPTIONS = ("sheet", "table", "columns", "where", "labels", "per", "decimal", "encoding")
# The keyword under which `allowing_table_option` passes the option `table` on.
_TABLE_OPTION = "table_name"
_Function = TypeVar("_Function", bound=Callable[..., Any])


def allowing_table_option(position: int) -> Callable[[_Function], _Function]:
    """Let a function whose argument at this position is called `table` take the option `table=` as well.

    Where the file is given by position, the keyword is the option. Otherwise the keyword is the file.
    """

    def decorate(function: _Function) -> _Function:
        @wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Any:
            if len(arguments) > position and "table" in keywords:
                keywords[_TABLE_OPTION] = keywords.pop("table")
            return function(*arguments, **keywords)

        return cast(_Function, call)

    return decorate


def dialect_of(
    options: Mapping[str, Any],
    prefix: str = "data.",
    kind: Kind | None = None,
    known: Sequence[str] = READING_OPTIONS,
) -> Dialect:
    """Check the `READING_OPTIONS` of a table, and return them as a dialect. One that is None is not given.

    Args:
        prefix: What their keys begin with on the command line.
        kind: What the table holds, if not deaths or rates by age and year.
        known: The names of all the options of this kind. The caller checks those that only it has.
    """
    refuse_unknown("option", options.keys() - {_TABLE_OPTION}, known)
    return Dialect(
        _checked_columns(options.get("columns"), prefix, kind),
        sheet=as_text(options.get("sheet")),
        table=as_text(options.get(_TABLE_OPTION, options.get("table"))),
        encoding=as_text(options.get("encoding")),
        decimal=optional(Rule(words=("point", "comma")), f"{prefix}decimal", options.get("decimal")),
        per=optional(Rule(number=(1, 1e9)), f"{prefix}per", options.get("per")),
        where=_checked_where(options.get("where"), prefix),
        labels=_checked_labels(options.get("labels"), prefix),
        kind=kind,
        prefix=prefix,
    )


def as_text(value: object) -> str | None:
    return None if value is None else str(value)


def _checked_columns(columns: object, prefix: str, kind: Kind | None) -> dict[str, str]:
    if not isinstance(columns, Mapping | None):
        raise MortnetError(f"{prefix}columns must map roles to headers, not be {quote(columns)}")
    refuse_unknown(f"role in {prefix}columns", columns or {}, kind.columns if kind else SYNONYMS)
    return {role: str(header) for role, header in (columns or {}).items() if header is not None}


def _is_label(value: object) -> bool:
    return isinstance(value, str | Real) and not isinstance(value, bool)


def _checked_where(where: object, prefix: str) -> dict[str, list[str]]:
    given = {} if where is None else where
    if isinstance(given, Mapping):
        listed = {
            name: value if is_list(value) else [value] for name, value in given.items() if value is not None
        }
        if all(len(values) and all(map(_is_label, values)) for values in listed.values()):
            return {str(name): [*map(str, values)] for name, values in listed.items()}
    raise MortnetError(
        f"{prefix}where takes a label or a list for each column, as in {prefix}where.Race=White, "
        f"not {quote(where)}"
    )


def _checked_labels(labels: object, prefix: str) -> dict[str, dict[str, str | None]]:
    given = {} if labels is None else labels
    if not isinstance(given, Mapping) or not all(
        isinstance(meanings, Mapping) and all(new is None or _is_label(new) for new in meanings.values())
        for meanings in given.values()
    ):
        raise MortnetError(
            f"{prefix}labels takes a column, a label and its meaning, as in {prefix}labels.age.infants=0, "
            f"not {quote(labels)}"
        )
    return {
        str(name): {str(old): as_text(new) for old, new in meanings.items()}
        for name, meanings in given.items()
    }
