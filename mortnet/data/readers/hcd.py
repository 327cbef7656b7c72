"""Files of the Human Cause-of-Death Database: deaths (`_d`), rates (`_m`) and exposures (`_e`)."""

import math

import pandas as pd

from mortnet.data import icd
from mortnet.data.axes import TOTAL
from mortnet.data.readers.headers import HCD_AGE_COLUMN
from mortnet.data.readers.labels import parse_cause, parse_year
from mortnet.data.readers.numbers import numbers
from mortnet.data.readers.records import Records, parsed, rows_of_sex
from mortnet.data.readers.table import Table, plain
from mortnet.errors import quote

_SHORT_LIST = (
    TOTAL, "infectious", "neoplasms", "blood", "endocrine", "mental", "nervous", "heart", "cerebrovascular",
    "other_circulatory", "acute_respiratory", "other_respiratory", "digestive", "skin_musculoskeletal",
    "genitourinary_maternal", "perinatal_congenital", "external",
)  # fmt: skip
_OPEN_AGE = {"1": 85, "2": 90, "3": 95, "4": 100}
_MEASURE = {"d": "deaths", "e": "exposure", "m": "rate"}
_RATES_PER = 1_000_000
# The last item of each run of the intermediate list that lies within one cause of the short list.
_INTERMEDIATE = {
    9: "infectious", 34: "neoplasms", 37: "endocrine", 38: "blood", 42: "mental", 47: "nervous", 57: "heart",
    61: "cerebrovascular", 63: "other_circulatory", 66: "acute_respiratory", 72: "other_respiratory",
    81: "digestive", 83: "skin_musculoskeletal", 88: "genitourinary_maternal", 89: "perinatal",
    90: "congenital", 91: "perinatal", 103: "external",
}  # fmt: skip


def read_hcd(table: Table, sex: str | None, _role: str) -> Records:
    if not {"year", "sex", "agf"} <= set(table.names) or not any(map(HCD_AGE_COLUMN.fullmatch, table.names)):
        raise table.error("an HCD file has the columns year, sex and agf, then ages such as d0, d1, d5")
    sex, chosen, notes = rows_of_sex(table, table.column("sex"), sex)

    # The columns above 85 overlap. Where years differ in their open age, the lowest serves them all.
    open_age = int(parsed(table, table.column("agf"), _parse_format)[chosen].min())
    columns = {i: match for i, name in enumerate(table.names) if (match := HCD_AGE_COLUMN.fullmatch(name))}
    ages = {
        position: (int(match[2]), math.inf if match[3] else 0)
        for position, match in columns.items()
        if (int(match[2]) == open_age if match[3] else int(match[2]) < open_age)
    }
    if (open_age, math.inf) not in ages.values():
        raise table.error(f"agf says that the ages end at {open_age}+, and there is no such column")
    measure = _MEASURE[next(iter(columns.values()))[1]]
    values = numbers(table, list(ages)) / (_RATES_PER if measure == "rate" else 1)
    labels = pd.DataFrame({"year": parsed(table, table.column("year"), parse_year), "cause": _causes(table)})[
        chosen
    ]
    parts = [
        labels.assign(
            age=pd.Series([age] * len(labels), index=labels.index), **{measure: values[position][chosen]}
        )
        for position, age in ages.items()
    ]
    return Records(table, pd.concat(parts), sex, notes, _ranges(table, set(labels["cause"])))


def _parse_format(label: str) -> int:
    code = label.strip().removesuffix(".0")
    if code not in _OPEN_AGE:
        raise ValueError(f"agf must be 1, 2, 3 or 4, not {quote(label)}")
    return _OPEN_AGE[code]


def _is_list(table: Table, name: str) -> bool:
    return "list" in table.names and set(parsed(table, table.column("list"), plain)) == {name}


def _ranges(table: Table, causes: set[str]) -> dict[str, str]:
    """For each item of the intermediate list, the ICD range of the short list's cause that holds it."""
    items = range(1, max(_INTERMEDIATE) + 1)
    if not _is_list(table, "interm") or not causes <= {TOTAL, *map(str, items)}:
        return {}
    ends = {number: min(last for last in _INTERMEDIATE if last >= number) for number in items}
    return {str(number): icd.usual_range(_INTERMEDIATE[end]) for number, end in ends.items()}


def _causes(table: Table) -> pd.Series | str:
    """The short list by name; any other list keeps HCD's numbers."""
    if "cause" not in table.names:
        return TOTAL
    names = {
        str(code): name for code, name in enumerate(_SHORT_LIST if _is_list(table, "short") else [TOTAL])
    }
    return parsed(table, table.column("cause"), parse_cause).map(lambda code: names.get(code, code))
