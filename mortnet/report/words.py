"""Results in words, for the terminal and the pages alike. Nothing here imports torch."""

import re
from collections.abc import Iterable, Sequence

from mortnet.data.axes import TOTAL
from mortnet.data.container import MortalityData, years_with_data
from mortnet.errors import counted
from mortnet.settings.plain_names import plain_name

#: The age at which a life expectancy stands for those of pensioners.
PENSION_AGE = 65
_MOST_HORIZONS = 10
_FIRST_HORIZONS = 5
_MOST_YEARS = 6
_SEXES = {"female": "females", "male": "males", "total": "both sexes"}
_FILE = re.compile(r"(.+?)(?:\.(?:csv|tsv|txt|xlsx?|ods|parquet|gz|bz2|xz|zip))+(?= \(| \[| \+|$)", re.I)
# From the start of a path that leaves the working folder to its last separator.
_FOLDERS = re.compile(
    r"""(?<![^\s=,:\[{('"])(?:[A-Za-z]:|~|\.\.)?[/\\](?:[^\s,=\[\]{}'"][^,=\[\]{}'"]*[/\\])(?=[^\s/\\])"""
)


def briefly(value: object) -> str:
    """Write a setting or a score in a few characters."""
    if isinstance(value, dict):
        return f"a table of {counted(len(value['value']), 'row')}"
    if isinstance(value, tuple | list):
        return f"[{','.join(map(briefly, value))}]"
    if isinstance(value, bool) or value is None:
        return {True: "true", False: "false", None: "null"}[value]
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def setting_words(value: object) -> str:
    """Write a setting for a page, whose reader knows no YAML."""
    if isinstance(value, bool) or value is None:
        return {True: "yes", False: "no", None: "not set"}[value]
    return briefly(value)


def shown_horizons(horizons: Sequence[int]) -> list[int]:
    """Return as many horizons as fit on a line: the first few, then round ones, and the last."""
    chosen = [*horizons]
    for every in (5, 10, 20, 50):
        if len(chosen) <= _MOST_HORIZONS:
            break
        round_ones = (horizon for horizon in horizons if horizon % every == 0)
        chosen = sorted({*horizons[:_FIRST_HORIZONS], *round_ones, horizons[-1]})
    return chosen


def round_years(years: Sequence[int]) -> list[int]:
    """Return the years for a table: the first, the last, and a few round ones between them."""
    for every in (5, 10, 20, 50):
        chosen = sorted({years[0], years[-1], *(year for year in years if year % every == 0)})
        if len(chosen) <= _MOST_YEARS:
            break
    return chosen


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def cause_words(cause: str) -> str:
    return "All causes" if cause == TOTAL else capitalised(cause.replace("_", " "))


def population_words(label: Sequence[str], *, capital: bool = True) -> str:
    """Return the name of one population among several, or of a sum of them."""
    named = [_SEXES.get(value, value) for value in label if value != TOTAL]
    words = ("all " if TOTAL in label else "") + (", ".join(named) or "together")
    return capitalised(words) if capital else words


def observed_years(tables: Iterable[MortalityData]) -> str:
    """Return the span from the first to the last year in which any of the tables has data."""
    years = [int(year) for table in tables for year in table.years[years_with_data(table)]]
    return f"{min(years)}\N{EN DASH}{max(years)}"


def title_words(source: str, sex: str | None) -> str:
    """Return the place that the data name, or else their file without its ending; and the sex."""
    parts = [source]
    if file := _FILE.match(source):
        places = re.search(r" \((.+)\)$", source[file.end() :])
        parts = places[1].split(") (") if places else [file[1].replace("_", " ")]
    name = ", ".join(_SEXES.get(part, part) for part in parts)
    said = sex is None or re.search(rf"(?i)\b({sex}|{_SEXES.get(sex, sex)})\b", name)
    return capitalised(name if said else f"{name}, {_SEXES.get(str(sex), sex)}")


def without_folders(text: str) -> str:
    """Return the text with each full path cut to its file's name."""
    return _FOLDERS.sub("", text)


def as_shown(word: str) -> str:
    """Return a word of the command without its folders, or the quotes and signs that were added for Hydra."""
    word = word.removeprefix("++")
    quoted = re.fullmatch(r"(title|reference\.(?:path|exposure))='(?!null')([^'\\$\[]+)'", word)
    return without_folders(f"{quoted[1]}={quoted[2]}" if quoted else word)


def in_plain_words(text: str, names: Iterable[str]) -> str:
    """Return the text with plain words for these `names` of a model's parts."""
    pattern = "|".join(map(re.escape, names))
    return (
        re.sub(rf"(?<![\w=.])({pattern})(?![\w=])", lambda found: plain_name(found[1]), text)
        if pattern
        else text
    )
