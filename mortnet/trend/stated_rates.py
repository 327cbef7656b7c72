"""The setting `long_run`: one rate, or rates by age and by cause. Nothing here imports torch."""

from collections.abc import Iterator, Mapping, Sequence
from statistics import fmean
from typing import Any, Literal

from mortnet.errors import MortnetError, quote
from mortnet.settings.common import LONG_RUN_RATES
from mortnet.settings.kinds import is_finite, is_list
from mortnet.settings.rules import Rule, refuse_unknown

#: A cause, an age and their rate. None stands for all the other causes, or for all ages.
Row = tuple[str | None, int | None, float]
#: The setting, as it is kept: one rate, `own`, or rows.
LongRunSetting = float | Literal["own"] | tuple[Row, ...]
#: The key that stands for the causes that a mapping does not name.
OTHERS = "default"

_ONE_RATE = Rule(number=LONG_RUN_RATES, words=("own",))
_RATE = Rule(number=LONG_RUN_RATES)
_OLDEST = 130
_COLUMNS = ("cause", "age", "long_run")


def check_long_run(name: str, value: Any) -> LongRunSetting:
    """Check a rate, a mapping by age or by cause, or a table with the columns of `long_run.csv`."""
    if hasattr(value, "columns"):
        given = _rows_of_table(name, value)
    elif hasattr(value, "items"):
        given = [*_rows_of_mapping(value)]
    elif is_list(value) and all(is_list(row) and len(row) == len(_COLUMNS) for row in value):
        given = [*value]
    else:
        return _ONE_RATE.check(name, value)
    if not given:
        raise MortnetError(f"{name} states no rate")
    rows = tuple(_checked_row(name, *row) for row in given)
    for cause in dict.fromkeys(cause for cause, _, _ in rows):
        ages = [age for own, age, _ in rows if own == cause]
        if len(set(ages)) < len(ages) or (None in ages and len(ages) > 1):
            raise MortnetError(f"{name} has two rates for one age" + f" of {cause}" * (cause is not None))
    return rows


def _rows_of_table(name: str, table: Any) -> list[Sequence[Any]]:
    refuse_unknown(f"column of {name}", table.columns, _COLUMNS)
    if "long_run" not in table.columns or len(table.columns) < 2:
        raise MortnetError(f"{name} as a table needs the column long_run, with age, cause or both")
    columns = (table[key].tolist() if key in table.columns else [None] * len(table) for key in _COLUMNS)
    return [*zip(*columns, strict=True)]


def _rows_of_mapping(rates: Mapping[Any, Any]) -> Iterator[Sequence[Any]]:
    for key, value in rates.items():
        if not isinstance(key, str) or key.isdecimal():
            yield None, key, value
        elif hasattr(value, "items"):
            yield from ((key, age, rate) for age, rate in value.items())
        else:
            yield key, None, value


def _checked_row(name: str, cause: Any, age: Any, rate: Any) -> Row:
    if not isinstance(cause, str | None):
        raise MortnetError(f"{name} has the cause {quote(cause)}, which is not a name")
    age = int(age) if isinstance(age, str) and age.isdecimal() else age
    if age is not None and not (is_finite(age) and age == int(age) and 0 <= age <= _OLDEST):
        raise MortnetError(f"{name} has the age {quote(age)}, not a whole number from 0 to {_OLDEST}")
    place = f" of {cause}" * (cause is not None) + f" at age {age}" * (age is not None)
    return (
        None if cause == OTHERS else cause,
        None if age is None else int(age),
        _RATE.check(name + place, rate),
    )


def named_causes(setting: LongRunSetting) -> list[str]:
    """Return the causes that have rates of their own."""
    rows = setting if isinstance(setting, tuple) else ()
    return [*dict.fromkeys(cause for cause, _, _ in rows if cause is not None)]


def check_causes(setting: LongRunSetting, causes: Sequence[str]) -> None:
    """Refuse a rate for a cause that the data do not have."""
    refuse_unknown("cause in model.long_run", named_causes(setting), causes)


def mean_rate(rows: Sequence[Row]) -> float:
    """Return the mean of the stated rates."""
    return fmean(rate for _, _, rate in rows)


def completed(rows: Sequence[Row], usual: float) -> tuple[Row, ...]:
    """Return the rows, with the `usual` rate for the other causes unless they have one."""
    return (*rows, *([] if any(cause is None for cause, _, _ in rows) else [(None, None, usual)]))


def moved(rows: Sequence[Row], change: float) -> tuple[Row, ...]:
    """Return the rows with every rate changed by the same amount, as far as its limits allow."""
    least, most = LONG_RUN_RATES
    return tuple((cause, age, min(max(rate + change, least), most)) for cause, age, rate in rows)
