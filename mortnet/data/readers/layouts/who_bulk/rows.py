"""The national rows of one WHO bulk file, of deaths or of population, with their counts by age."""

import re

import numpy as np
import pandas as pd

from mortnet.data.readers.labels import parse_year
from mortnet.data.readers.numbers import filled_cells, numbers
from mortnet.data.readers.records import parsed
from mortnet.data.readers.table import Table
from mortnet.errors import listing, quote

#: The age at which each of the columns 2 to 25 begins. A merged group sits in its first column.
AGES = (0, 1, 2, 3, 4, *range(5, 100, 5))
#: The columns of counts are named by those ages, and then this one.
UNKNOWN = -1

_SINGLE = (0, 1, 2, 3, 4)
_MERGED = (0, 1)
#: The ages at which the groups of each `Frmat` begin. Format 9 has no ages.
FORMATS = {
    0: (*_SINGLE, *range(5, 96, 5)),
    1: (*_SINGLE, *range(5, 86, 5)),
    2: (*_MERGED, *range(5, 86, 5)),
    3: (*_SINGLE, *range(5, 76, 5)),
    4: (*_MERGED, *range(5, 76, 5)),
    5: (*_MERGED, *range(5, 71, 5)),
    6: (*_MERGED, *range(5, 66, 5)),
    7: (*_MERGED, *range(5, 76, 10)),
    8: (*_MERGED, *range(5, 66, 10)),
    9: (),
}
#: A row whose `Frmat` is NS has its own groups. Its format is this plus a bit for each column that it fills.
NOT_STANDARD = 100
_SEXES = {1: "male", 2: "female", 9: "unknown"}


def ages_of(code: int) -> tuple[int, ...]:
    """Return the ages at which the groups of a format begin."""
    if code < NOT_STANDARD:
        return FORMATS[code]
    return tuple(age for bit, age in enumerate(AGES) if (code - NOT_STANDARD) >> bit & 1)


def is_population(table: Table) -> bool:
    return "pop1" in table.names


def country_of(table: Table) -> str:
    countries = sorted(set(parsed(table, table.column("country"), _country)))
    wanted = table.dialect.country
    if wanted is not None and wanted not in countries:
        raise table.error(f"it has no rows for the country {quote(wanted)}; it holds {listing(countries)}")
    if wanted is None and len(countries) > 1:
        raise table.error(f"it holds the countries {listing(countries)}; choose one with data.country")
    return wanted or str(countries[0])


def national_rows(table: Table, country: str) -> pd.DataFrame:
    """Return a country's national rows: source, line, year, sex, format, list, cause, `AGES`, `UNKNOWN`."""
    prefix, labels = ("pop", ()) if is_population(table) else ("deaths", ("list", "cause"))
    counts = [f"{prefix}{number}" for number in range(1, len(AGES) + 3)]
    if absent := [
        name for name in ("country", "year", "sex", "frmat", *labels, *counts) if name not in table.names
    ]:
        raise table.error(f"a WHO bulk file has the columns {listing(absent)}, and this one does not")
    national = parsed(table, table.column("country"), _code) == country
    for name in {"admin1", "subdiv"} & set(table.names):
        national[filled_cells(table.column(name)).index] = False
    table = table.where(national)
    values = numbers(table, [table.names.index(name) for name in counts]).set_axis(
        [None, *AGES, UNKNOWN], axis=1
    )
    if (negative := (values < 0).any(axis=1)).any():
        raise table.error("a count is negative", negative.idxmax())
    rows = pd.DataFrame(
        {
            "source": table.source,
            "line": table.cells.index,
            "year": parsed(table, table.column("year"), lambda label: parse_year(label)[0]),
            "sex": parsed(table, table.column("sex"), lambda label: _SEXES[_one_of("Sex", label, _SEXES)]),
            "format": parsed(table, table.column("frmat"), _format),
        }
        | {name: parsed(table, table.column(name), _code) if labels else "" for name in ("list", "cause")}
    )
    filled = values[list(AGES)].notna().to_numpy()
    own = NOT_STANDARD + (filled * filled[:, :1]) @ 2 ** np.arange(len(AGES))
    rows["format"] = rows["format"].mask(rows["format"] == NOT_STANDARD, pd.Series(own, rows.index))
    return pd.concat([rows, _with_zeros(table, rows["format"], values.iloc[:, 1:])], axis=1)


def _with_zeros(table: Table, formats: pd.Series, values: pd.DataFrame) -> pd.DataFrame:
    """Put zero in the columns that a row's format does not use. A blank in a used one stays missing."""
    codes, distinct = pd.factorize(formats)
    each = [[age in ages_of(code) for age in (*AGES, UNKNOWN)] for code in distinct]
    used = np.array(each, dtype=bool).reshape(-1, values.shape[1])[codes]
    stray = ((values > 0) & ~used).drop(columns=UNKNOWN).any(axis=1) & formats.map(ages_of).astype(bool)
    if stray.any():
        raise table.error("it has a count in an age column that its Frmat does not use", stray.idxmax())
    return values.where(used | values.notna(), 0.0)


def _format(label: str) -> int:
    return NOT_STANDARD if _code(label) == "NS" else _one_of("Frmat", label, FORMATS)


def _code(label: str) -> str:
    return re.sub(r"^(\d+)[.,]0+$", r"\1", label.strip().upper())


def _country(label: str) -> str:
    if not re.fullmatch("[0-9]{4}", code := _code(label)):
        raise ValueError(f"{quote(label)} is not one of WHO's four-digit country codes")
    return code


def _one_of(column: str, label: str, known: dict[int, str] | dict[int, tuple[int, ...]]) -> int:
    if not re.fullmatch(r"[0-9]{1,2}", code := _code(label)) or int(code) not in known:
        raise ValueError(f"{column} must be one of {', '.join(map(str, known))}, not {quote(label)}")
    return int(code)
