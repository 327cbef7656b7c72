"""The ways in which people write years, ages, sexes and causes. A label that is none raises ValueError."""

import math
import re
import unicodedata

from mortnet.data.axes import LAST_YEAR, OLDEST, TOTAL
from mortnet.data.readers.table import plain
from mortnet.errors import quote

#: (start, width). The width is 0 where the label does not give it, and infinite for an open group.
Interval = tuple[int, float]

#: What `parse_age` gives for an age that is not known.
UNKNOWN_AGE: Interval = (-1, 0)
SEXES = {
    "male": ("male", "males", "m", "men", "man", "1"),
    "female": ("female", "females", "f", "women", "woman", "2"),
    "total": ("total", "both", "bothsexes", "all", "persons", "b", "t", "3"),
}
#: The characters that make a spreadsheet run a cell as a formula.
FORMULA_SIGNS = ("=", "+", "-", "@", "\t", "\r")
#: The words for a year that is not over.
PARTIAL = r"partial|incomplete|part.year|year.to.date|ytd"

_UNKNOWN = ("unknown", "unk", "notstated", "ns", "unspecified", "unknownage", "ageunknown")
_ALL_AGES = ("total", "tot", "all", "allages")
_ALL_CAUSES = ("all", "total", "allcause", "allcauses", "allcausesofdeath", "totaldeaths", "alldeaths")
_LONGEST_DATE = 40
_MONTHS = "jan|feb|mar|apr|may|mai|jun|jul|aug|sep|oct|okt|nov|dec|dez"
_DATE = re.compile(rf"\d+[-/.]\d+[-/.]\d+.*|\d+/\d+|.*\b({_MONTHS})[a-z]*\b.*|\d{{5}}")


def _tidy(label: str) -> str:
    text = unicodedata.normalize("NFKC", label).strip().casefold().removeprefix("'")
    return re.sub(r"[.,]0+$", "", re.sub("[\u2010-\u2015\u2212]", "-", text)) if text.count(".") < 2 else text


def is_unknown(label: str) -> bool:
    return plain(label) in _UNKNOWN


def is_date(label: str) -> bool:
    return len(label) <= _LONGEST_DATE and bool(_DATE.fullmatch(_tidy(label)))


def parse_year(label: str) -> Interval:
    text = _tidy(label).removesuffix("-01-01 00:00:00").removesuffix("-01-01")
    text = re.sub(
        rf"(?<=\d) \(?(?:provisional(?: and|,)? )?(?:{PARTIAL}|provisional)(?: year)?\)?$", "", text
    )
    if re.fullmatch(r"\d{4}[-+]", text):
        raise ValueError(
            f"the year {quote(label)} marks a population count on 1 January, which is not an exposure"
        )
    match = re.fullmatch(r"(\d{1,4})(?:\s*-\s*(\d{4}))?", text)
    if not match or not int(match[1]) <= int(match[2] or match[1]) <= LAST_YEAR:
        raise ValueError(f"{quote(label)} is not a year")
    return int(match[1]), int(match[2]) - int(match[1]) + 1 if match[2] else 0


def parse_age(label: str) -> Interval | None:
    """None for a total over ages."""
    if plain(label) in _ALL_AGES:
        return None
    if is_unknown(label):
        return UNKNOWN_AGE
    text = _tidy(label).removeprefix("[").removesuffix("]")
    if is_date(label):
        raise ValueError(
            f"the age {quote(label)} looks like an age group that a spreadsheet turned into a date"
        )
    text = re.sub(r"aged?|years?|yrs?|old\b|(?<=\d)y\b|\s+", "", text)
    interval: Interval | None = None
    if match := re.fullmatch(r"(\d+)(?:(?:-|to)(\d+))?", text):
        if int(match[2] or match[1]) >= int(match[1]):
            interval = int(match[1]), int(match[2]) - int(match[1]) + 1 if match[2] else 0
    elif match := re.fullmatch(r"(?:<|under|lessthan)([1-9]\d*)", text):
        interval = 0, int(match[1])
    elif match := re.fullmatch(r"(\d+)(?:\+|plus|(?:and|or|&)(?:over|older|above|more))|(?:>=|≥)(\d+)", text):
        interval = int(match[1] or match[2]), math.inf
    if interval is None or interval[0] > OLDEST:
        raise ValueError(f"{quote(label)} is not an age or an age group such as 0, 1-4 or 85+")
    return interval


def parse_sex(label: str) -> str:
    for sex, spellings in SEXES.items():
        if plain(_tidy(label)) in spellings:
            return sex
    raise ValueError(f"{quote(label)} is not a sex: male, female or total")


def as_written(label: str) -> str:
    """A name, without what a spreadsheet adds to it."""
    text = " ".join(unicodedata.normalize("NFC", label).split())
    # mortnet's own tables put an apostrophe before a would-be formula.
    text = text[1:] if text.startswith("'") and text[1:].startswith(FORMULA_SIGNS) else text
    return re.sub(r"^(\d+)\.0$", r"\1", text)


def parse_cause(label: str) -> str:
    if not (text := as_written(label)):
        raise ValueError("the cause is empty")
    return TOTAL if plain(text) in _ALL_CAUSES else text
