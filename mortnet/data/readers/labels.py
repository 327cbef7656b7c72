"""The ways in which people write years, ages, sexes and causes. A label that is none raises ValueError."""

import math
import re
import unicodedata
from collections.abc import Callable
from functools import lru_cache

from mortnet.data.axes import LAST_YEAR, OLDEST, TOTAL
from mortnet.data.readers.words.ages import Group, age_group
from mortnet.data.readers.words.moments import dated
from mortnet.data.readers.words.titles import sexes_named
from mortnet.data.readers.words.vocabulary import (
    AGE_WORDS,
    LOST_LETTER,
    SEX_WORDS,
    TOTALS,
    UNKNOWN,
    key,
    memoised,
    spellings,
    unmarked,
    words_of,
)
from mortnet.errors import quote

#: An interval is (start, width). The width is 0 if the label gives none, and infinite for an open group.
Interval = tuple[int, float]

#: The interval that `parse_age` gives for an age that is not known.
UNKNOWN_AGE: Interval = (-1, 0)
#: Eurostat's `Y_OPEN`: all the ages above the last that has a number.
REMAINING_AGES: Interval = (-2, math.inf)
SEXES = {
    "male": SEX_WORDS["male"] | {"m", "1", "mle", "sexmle", "sexm"},
    "female": SEX_WORDS["female"] | {"f", "w", "k", "v", "2", "fmle", "sexfmle", "sexf"},
    "total": SEX_WORDS["total"]
    | TOTALS
    | spellings("both_sexes all_sexes all_persons b t hm mf 3 btsx sex_btsx sex_t begge_kjønn båda_könen"),
}
#: The characters that make a spreadsheet run a cell as a formula.
FORMULA_SIGNS = ("=", "+", "-", "@", "\t", "\r")
#: The words for a year that is not over.
PARTIAL = r"partial|incomplete|part.year|year.to.date|ytd"

#: A number in a header is a year from here on.
_EARLIEST_YEAR = 1500
_ALL = TOTALS | spellings("tot alle todas todos toutes tutte tutti alla")
_ALL_CAUSES = TOTALS - {"sum"} | spellings(
    "all_cause all_causes all_causes_of_death total_deaths all_deaths alle_todesursachen toutes_causes "
    "todas_las_causas tutte_le_cause alle_doodsoorzaken samtliga_dödsorsaker"
)
_LONGEST_LABEL = 200
_LONGEST_DATE = 40
# The codes of all causes. Those of the nature of injuries may be excepted, being no underlying cause.
_ALL_CODES = re.compile(r"(?i) ?[(\[]A00 ?\W ?[YZ]\d\d[)\]](?: excl\w*\.? S00\WT98)?$")
_ONWARDS = re.compile(
    r"(?i)^(?:≥|>=)? ?(\d{4}) ?(?:\+|(?:and|&|or) (?:later|after|beyond|on)|onwards?|ff\.?)?$"
)
_MONTHS = "jan|feb|mar|apr|may|mai|jun|jul|aug|sep|oct|okt|nov|dec|dez"
_DATE = re.compile(rf"\d+[-/.]\d+[-/.]\d+.*|\d+/\d+|.*\b({_MONTHS})[a-z]*\b.*|\d{{5}}")


def _tidy(label: str) -> str:
    text = (
        unicodedata.normalize("NFKC", unmarked(label).replace(LOST_LETTER, "")).casefold().removeprefix("'")
    )
    return re.sub(r"[.,]0+$", "", re.sub("[\u2010-\u2015\u2212]", "-", text)) if text.count(".") < 2 else text


@memoised
def is_unknown(label: str) -> bool:
    return key(label) in UNKNOWN or "".join(w for w in words_of(label) if w not in AGE_WORDS) in UNKNOWN


@memoised
def is_total(label: str) -> bool:
    """Return whether a label is `Total`, or a total over ages or years in so many words."""
    words = words_of(unmarked(label))
    rest = [word for word in words if word not in _ALL and word not in ("las", "les", "le", "as")]
    about_axis = all(word in AGE_WORDS or word in ("years", "groups") for word in rest)
    return (
        key(label) in TOTALS
        or key(label) in ("allages", "allyears")
        or (1 < len(words) > len(rest) and about_axis)
    )


def is_date(label: str) -> bool:
    return len(label) <= _LONGEST_DATE and bool(_DATE.fullmatch(_tidy(label)))


@memoised
def parse_year(label: str) -> Interval:
    text = re.sub(
        rf"(?<=\d) \(?(?:provisional(?: and|,)? )?(?:{PARTIAL}|provisional)(?: year)?\)?$", "", _tidy(label)
    )
    if re.fullmatch(r"\d{4}[-+]", text):
        raise ValueError(
            f"the year {quote(label)} marks a population count on 1 January, which is not an exposure"
        )
    if len(text) <= _LONGEST_DATE and (date := dated(text)):
        text = str(date[0])
    # With a flag, as in 2021p, or with the JJ00 of Statistics Netherlands.
    if match := re.fullmatch(
        r"(\d{1,4})(?:\s*(?:[-/]|to|bis)\s*(\d{4}|\d\d))?|(\d{4}) ?(?:[bepr]|jj00)", text
    ):
        first = int(match[1] or match[3])
        end = match[2] or ""
        last = first + (int(end) - first) % 100 if len(end) == 2 else int(end or first)
        if first <= last <= LAST_YEAR and (
            len(end) != 2 or (first >= _EARLIEST_YEAR and 0 < last - first <= 10)
        ):
            return first, last - first + 1 if end else 0
    raise ValueError(f"{quote(label)} is not a year")


def without_onwards(label: str) -> str:
    """Return the bare year of a label such as `2030+`, with which a scale says that its last year goes on."""
    return _ONWARDS.sub(r"\1", label)


def parse_age(label: str) -> Interval | None:
    """Parse an age or an age group in whole years. Return None for a total over ages."""
    if (group := parse_age_group(label)) is None:
        return None
    if group == REMAINING_AGES or group[0] % 1 or (group[1] % 1 and not math.isinf(group[1])):
        raise ValueError(f"{quote(label)} is not an age or an age group such as 0, 1-4 or 85+")
    return int(group[0]), group[1]


@memoised
def parse_age_of_list(label: str) -> Interval:
    """Parse an age as `parse_age` does, but refuse a total and an unknown age."""
    if (group := parse_age(label)) is None or group[0] < 0:
        raise ValueError(f"{quote(label)} is not an age group")
    return group


def parse_age_group(label: str) -> Group | None:
    """Parse an age as `parse_age` does, but allow days, months and `REMAINING_AGES` too."""
    label = " ".join(label.split())
    # A label may follow the name of its variable or its own code, or come before a footnote's number.
    last_clause = re.sub(r"^[^\d,]{1,80}, |^[^:]{1,80}: ?(?=\D*\d\D|\D)", "", label)
    after_code = re.sub(r"^\d+[-+]?\d* (?=\d+.*[^\W\d])", "", label)
    forms = label, last_clause, after_code, re.sub(r"(?<=[^\W\d_]{3})( \d\d?)+$", "", last_clause)
    for form in forms if len(label) <= _LONGEST_LABEL else ():
        if is_total(form) or key(form) in ("tot", "t"):
            return None
        if is_unknown(form):
            return UNKNOWN_AGE
        if key(form) in ("yopen", "openendedageclass"):
            return REMAINING_AGES
        if (group := age_group(_tidy(form))) and group[0] <= OLDEST:
            return group
    if is_date(label):
        raise ValueError(
            f"the age {quote(label)} looks like an age group that a spreadsheet turned into a date"
        )
    raise ValueError(f"{quote(label)} is not an age or an age group such as 0, 1-4 or 85+")


@memoised
def parse_sex(label: str) -> str:
    for sex, known in SEXES.items():
        if key(_tidy(label)) in known:
            return sex
    # As in "Total - gender", "M:Males" and "Männer und Frauen".
    named = sexes_named(label)
    words = words_of(label)
    if 1 < len(words) <= 6 and (named or TOTALS & set(words)) and not {"ratio", "non", "not"} & set(words):
        return named[0] if len(named) == 1 else "total"
    raise ValueError(f"{quote(label)} is not a sex: male, female or total")


def _parses(parse: Callable[[str], object], label: str) -> bool:
    try:
        return parse(label) is not None
    except ValueError:
        return False


@lru_cache(maxsize=4096)
def is_year(label: str) -> bool:
    return _parses(parse_year, label) and parse_year(label)[0] >= _EARLIEST_YEAR


@lru_cache(maxsize=4096)
def is_age(label: str) -> bool:
    """Return whether a label is an age. One that a spreadsheet made a date counts, to be refused as such."""
    return (_parses(parse_age_group, label) and not is_unknown(label)) or (
        is_date(label) and not is_year(label)
    )


def is_sex(label: str) -> bool:
    """Return whether a label is a sex in words or letters. A number could be anything."""
    return not label[:1].isdigit() and _parses(parse_sex, label)


IS_LABEL_OF: dict[str, Callable[[str], bool]] = {"year": is_year, "age": is_age, "sex": is_sex}


def as_written(label: str) -> str:
    """Return a name without what a spreadsheet adds to it."""
    text = " ".join(unicodedata.normalize("NFC", label).split())
    # mortnet's own tables put an apostrophe before a would-be formula.
    text = text[1:] if text.startswith("'") and text[1:].startswith(FORMULA_SIGNS) else text
    return re.sub(r"^(\d+)\.0$", r"\1", text)


@memoised
def parse_cause(label: str) -> str:
    if not (text := as_written(label)):
        raise ValueError("the cause is empty")
    return TOTAL if key(_ALL_CODES.sub("", text)) in _ALL_CAUSES else text
