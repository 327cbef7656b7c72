"""Cause-of-death files of HCD and HMD: deaths (`_d`), rates (`_m`) and exposures (`_e`)."""

import math
import re

import pandas as pd

from mortnet.data import icd
from mortnet.data.axes import TOTAL
from mortnet.data.readers.grids.subsets import ROUNDING
from mortnet.data.readers.labels import parse_cause, parse_year
from mortnet.data.readers.numbers import numbers
from mortnet.data.readers.records import Records, parsed, rows_of_sex
from mortnet.data.readers.table import Table
from mortnet.data.readers.words.vocabulary import plain
from mortnet.errors import quote

_SHORT_LIST = (
    TOTAL, "infectious", "neoplasms", "blood", "endocrine", "mental", "nervous", "heart", "cerebrovascular",
    "other_circulatory", "acute_respiratory", "other_respiratory", "digestive", "skin_musculoskeletal",
    "genitourinary_maternal", "perinatal_congenital", "external",
)  # fmt: skip
# A cause's number. HMD's current files prefix it with S, I or L, for the short, intermediate or long list.
_OWN_CODE = re.compile(r"([SIL](?=\d{3}$)|)(\d{1,9})", re.IGNORECASE)
_AGE_COLUMN = re.compile(r"([dem])(\d+)(p?)")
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
    if not {"year", "sex", "agf"} <= set(table.names) or not any(map(_AGE_COLUMN.fullmatch, table.names)):
        raise table.error("an HCD file has the columns year, sex and agf, then ages such as d0, d1, d5")
    sex, chosen, notes = rows_of_sex(table, table.column("sex"), sex)

    # The columns above 85 overlap. Where years differ in their open age, the lowest serves them all.
    open_age = int(parsed(table, table.column("agf"), _parse_format)[chosen].min())
    columns = {i: match for i, name in enumerate(table.names) if (match := _AGE_COLUMN.fullmatch(name))}
    ages = {
        position: (int(match[2]), math.inf if match[3] else 0)
        for position, match in columns.items()
        if (int(match[2]) == open_age if match[3] else int(match[2]) < open_age)
    }
    if (open_age, math.inf) not in ages.values():
        raise table.error(f"agf says that the ages end at {open_age}+, and there is no such column")
    measure = _MEASURE[next(iter(columns.values()))[1]]
    values = numbers(table, list(ages)) / (_RATES_PER if measure == "rate" else 1)
    causes, ranges = _causes(table, values)
    labels = pd.DataFrame({"year": parsed(table, table.column("year"), parse_year), "cause": causes})[chosen]
    parts = [
        labels.assign(
            age=pd.Series([age] * len(labels), index=labels.index), **{measure: values[position][chosen]}
        )
        for position, age in ages.items()
    ]
    return Records(table, pd.concat(parts), sex, notes, ranges)


def _parse_format(label: str) -> int:
    code = label.strip().removesuffix(".0")
    if code not in _OPEN_AGE:
        raise ValueError(f"agf must be 1, 2, 3 or 4, not {quote(label)}")
    return _OPEN_AGE[code]


def _causes(table: Table, values: pd.DataFrame) -> tuple[pd.Series | str, dict[str, str]]:
    """Return each row's cause, and the ICD ranges of the causes. Only the short list has names."""
    if "cause" not in table.names:
        return TOTAL, {}
    codes = parsed(table, table.column("cause"), parse_cause)
    codes = codes.mask(codes.isin(["0"]), TOTAL)
    own = {code: _OWN_CODE.fullmatch(code) for code in set(codes) - {TOTAL}}
    letters = {match[1].lower() if match else None for match in own.values()}
    # The full list has true ICD codes.
    if len(letters) != 1 or (letter := letters.pop()) is None:
        return codes, {}
    numbered = {code: int(match[2]) for code, match in own.items() if match}
    lists = set(parsed(table, table.column("list"), plain)) if "list" in table.names else set()
    if lists == {"full"} and letter and 0 not in numbered.values():
        return codes, {}
    codes = codes.map(lambda code: code if numbered.get(code) else TOTAL)
    last = max(numbered.values())
    short = len(_SHORT_LIST) - 1
    # Fewer items than 16 are an extract of the short list, unless they hold all deaths.
    if (lists == {"short"} or letter == "s") and (
        last == short or (last < short and _is_extract(codes, values))
    ):
        return codes.map(lambda code: _SHORT_LIST[numbered.get(code, 0)]), {}
    if lists == {"interm"} and not letter and last == max(_INTERMEDIATE):
        ends = {code: min(end for end in _INTERMEDIATE if end >= item) for code, item in numbered.items()}
        return codes, {code: icd.usual_range(_INTERMEDIATE[end]) for code, end in ends.items()}
    return codes, {code: icd.ANYWHERE for code, item in numbered.items() if item}


def _is_extract(causes: pd.Series, values: pd.DataFrame) -> bool:
    sums = values.sum(axis=1)
    total = sums[causes == TOTAL].sum()
    parts = sums[causes != TOTAL].sum()
    return bool(not parts or abs(total - parts) > ROUNDING * total)
