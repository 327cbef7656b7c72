"""Reads a published scale of improvements. Nothing here imports torch."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from math import isinf
from typing import Any

import numpy as np
import pandas as pd

from mortnet.actuarial.inputs.by_population import ByPopulation, Sources
from mortnet.data.axes import Floats
from mortnet.data.readers.by_age import ROLES, AgeTable, read_by_age
from mortnet.data.readers.measures.units import stated_units
from mortnet.data.readers.options import READING_OPTIONS, dialect_of
from mortnet.data.readers.table import Kind
from mortnet.data.readers.words.vocabulary import words_of
from mortnet.errors import MortnetError, quote, warn
from mortnet.notices import Notice
from mortnet.settings.questions import optional
from mortnet.settings.rules import Rule, refuse_unknown

SCALE = Kind(
    "a scale of improvements",
    {**ROLES, "improvement": ("improvement", "improvements", "scale")},
    [["age"]],
    "improvement",
)
#: The options of a scale. They stand beside those of its base table, so each has `scale_` before it.
SCALE_OPTIONS = tuple(f"scale_{name}" for name in (*READING_OPTIONS, "sign"))
_PREFIX = "base_table.scale_"
# The typical yearly improvement of every published scale lies between these two.
_HIGHEST = 0.1
_LOWEST = 0.0005
# With this share of negative rates, a scale more likely writes an improvement as a negative change.
_NEARLY_ALL = 0.85


@dataclass(frozen=True)
class Scale:
    source: str
    #: Single ages down, and years across; one column, labelled 0, if it is the same in every year.
    rates: pd.DataFrame
    #: How the file was read, in words.
    reading: str

    def factors(self, ages: Sequence[int], first: int, last: int) -> Floats:
        """Return the reduction factors [age, year] from `first` to `last`: q in each year over q in `first`.

        The scale's first age, last age and last year are repeated as needed.
        """
        rates = self.rates
        if first + 1 < int(rates.columns[0]):
            raise MortnetError(
                f"{self.source} begins in {rates.columns[0]}, and the base table needs it from {first + 1}"
            )
        years = np.arange(first + 1, last + 1).clip(max=rates.columns[-1])
        kept = 1 - rates.loc[np.clip(ages, rates.index[0], rates.index[-1]), years].to_numpy()
        return np.pad(kept.cumprod(1), ((0, 0), (1, 0)), constant_values=1)


def read_scale(sources: Sources, options: Mapping[str, Any]) -> ByPopulation[Scale]:
    """Read a scale for each sex and population. `options` are any of `SCALE_OPTIONS`."""
    refuse_unknown("option", options, SCALE_OPTIONS)
    dialect = dialect_of({name: options.get(f"scale_{name}") for name in READING_OPTIONS}, _PREFIX, SCALE)
    sign = optional(Rule(words=("positive", "negative")), f"{_PREFIX}sign", options.get("scale_sign"))
    read = partial(read_by_age, dialect=dialect, looks_right=_looks_like_improvements)
    return ByPopulation.read(sources, _PREFIX, read, partial(_scale, sign=sign))


def _looks_like_improvements(values: pd.Series) -> bool:
    """Return whether numbers are small enough for yearly improvements, as fractions or in per cent."""
    return bool(len(values) and values.abs().max() < 100 * _HIGHEST)


def _scale(part: AgeTable, sign: str | None) -> Scale:
    table = part.table
    table.refuse(part.rows["value"].isna(), "the improvement is missing")
    per = _unit(part)
    sign = sign or _sign(part)
    values = part.rows["value"] / per * (1 if sign == "positive" else -1)
    table.refuse(values >= 1, "an improvement is 1 or more; write 0.015 for 1.5%")
    rates = _grid(part, values)
    years = f"years {rates.columns[0]} to {rates.columns[-1]}" if part.has_years else "the same in every year"
    reading = [
        f"ages {rates.index[0]} to {rates.index[-1]}, {years}",
        table.name,
        f"from {quote(part.column.name)}" if part.column.name and not part.has_years else "",
        "in per cent" if per == 100 or part.has_signs else "as fractions" if per == 1 else f"per {per:,g}",
        f"a {sign} number is an improvement",
        f"their median is {values.median():.2%} a year",
    ]
    return Scale(table.source, rates, "; ".join(filter(None, reading)))


def _unit(part: AgeTable) -> float:
    """Return the scale's unit, such as 100 for per cent. Refuse one that its numbers contradict."""
    table = part.table
    if part.has_signs:
        return 1
    if table.dialect.per is not None:
        return table.dialect.per
    option = f"{_PREFIX}per"
    stated = stated_units(part.records("improvement"), "improvement", part.column.name)
    if len(stated) > 1:
        raise table.error(
            f"it speaks of rates per {stated[0]:,} and per {stated[1]:,}; {option} says which holds"
        )
    per = stated[0] if stated else 1
    sizes = part.rows["value"].abs()
    typical = sizes[sizes > 0].median()
    words = words_of(" ".join([part.column.name, *table.headings]))
    if not stated and abs(typical - 1) < _HIGHEST and {"factor", "factors"} & set(words):
        raise table.error(
            f"its numbers are factors near 1; give 1 less each year's factor, or if they are improvements in "
            f"per cent set {option}=100"
        )
    if typical / per > _HIGHEST:
        raise table.error(
            f"its typical improvement is {typical / per:.0%} a year; write 0.015 for 1.5%, "
            f"or set {option}=100 if it is in per cent, or {option}={per} to keep it"
        )
    # A spreadsheet shows 0.008 as 0.8%, and holds the fraction.
    if per > 1 and typical / per < _LOWEST:
        raise table.error(
            f"it gives its improvements per {per:,}, but the numbers look like fractions; "
            f"set {option}={per} or {option}=1"
        )
    if per > 1:
        text = f"its improvements are read as per {per:,}, as it says"
        warn([table.about(Notice("units", text, f"{option} gives another unit"))])
    return per


def _sign(part: AgeTable) -> str:
    """Return the sign of an improvement, which is positive. Refuse a scale whose numbers say otherwise."""
    values = part.rows["value"][part.rows["value"] != 0]
    if values.empty or (values < 0).mean() < _NEARLY_ALL:
        return "positive"
    problem = "nearly all its rates are negative, so mortality would rise"
    option = f"{_PREFIX}sign"
    # One rate for all ages is an assumption of the user's own.
    if values.nunique() > 1:
        raise part.table.error(
            f"{problem}; set {option}=negative if it writes an improvement as a negative number, "
            f"or {option}=positive if mortality is to rise"
        )
    warn([part.table.about(Notice("scale_sign", problem, f"{option}=negative reads them as improvements"))])
    return "positive"


def _grid(part: AgeTable, values: pd.Series) -> pd.DataFrame:
    """Return the rates with single ages down and single years across. A group's rate holds throughout it."""

    def spanned(interval: tuple[int, float]) -> range:
        start, width = interval
        return range(start, start + (1 if isinf(width) else max(int(width), 1)))

    rows = pd.DataFrame({axis: part.rows[axis].map(spanned) for axis in ("age", "year")}).assign(value=values)
    rows = rows.explode("age").explode("year").astype({"age": int, "year": int})
    for row in rows.index[rows.duplicated(["age", "year"])][:1]:
        raise part.table.error("this age has a row already", row)
    ages, years = (range(rows[name].min(), rows[name].max() + 1) for name in ("age", "year"))
    grid = rows.pivot(index="age", columns="year", values="value").reindex(index=ages, columns=years)
    for age, year in np.argwhere(grid.isna().to_numpy())[:1]:
        raise part.table.error(f"it lacks age {ages[age]}" + (f" in {years[year]}" if years[year] else ""))
    return grid
