"""What the name of a sheet or a file, or a title, says of the table that it stands over."""

import re
from collections.abc import Mapping

from mortnet.data.readers.words.units import per_named
from mortnet.data.readers.words.vocabulary import MEASURE_WORDS, SEX_WORDS, memoised, words_of

_NO_SEX = re.compile(
    r"(?:\d|thousands?|millions?|\bof|insured)[ _]persons|isle[ _]of[ _]man|\bman.years|both(?= \w+ and )"
    # A blend of the sexes states the share of one.
    r"|\d ?% ?(?:fe)?males?",
    re.IGNORECASE,
)
# As in `words_of`, a capital after a small letter begins a word.
_WORD = re.compile(r"[^\W\d_](?:(?!(?<=[a-z])[A-Z])[^\W\d_])*")
_PER = re.compile(r"(?i:(?<![a-z])(?:per|pro|pour|por|je)(?![a-z]))|(?<=[a-z])Per")
#: A year or a span of years among other words.
PERIOD = re.compile(r"(?<![^\W_])(?:1[6-9]|2[01])\d\d(?: ?(?:[-\u2013/_]|to) ?\d\d(?:\d\d)?)?(?![\d])")
#: These words mark a clause whose date is that of the file, and not of its numbers.
OF_PUBLICATION = re.compile(
    r"modified|updated|publi(?:shed|cation)|releas|extracted|exported|generated|retrieved|erstellt|\bstand:|©",
    re.IGNORECASE,
)
# A whole date, unless it is a day on which people are counted.
_DATE = re.compile(r"\d{4}-\d\d-\d\d|(?<!\d)(?!31\.12|0?1\.0?1\.)\d\d?[./]\d\d?[./]\d{4}")


def _named(text: str, known: Mapping[str, frozenset[str]]) -> list[str]:
    words = set(words_of(text))
    return [name for name, spellings in known.items() if words & spellings]


@memoised
def measure_named(text: str) -> str | None:
    """Return the measure that a text names, or None if it names none, or both deaths and exposures."""
    # The per of "deaths per 1,000" makes a rate, and that of "decessi per età" does not.
    is_per = (per_named(text) and _PER.search(text)) or re.search(r"(?i)\bper (?:capita|person|head)", text)
    found = _named(f"{text} rate" if is_per else text, MEASURE_WORDS)
    return found[0] if found and found != ["exposure", "deaths"] else None


def measures_named(text: str) -> set[str]:
    """Return all the measures that a text speaks of. The deaths of "death rates" are no count."""
    text = re.sub(r"(?i)death[ _]?(?=rate|prob)|(?:of|by) death|\bper\b", " ", text)
    return set(_named(text, MEASURE_WORDS))


def sexes_named(text: str) -> list[str]:
    return _named(_NO_SEX.sub(" ", text), SEX_WORDS)


@memoised
def sex_named(text: str) -> str | None:
    found = sexes_named(text)
    return found[0] if len(found) == 1 else None


def without_sexes(text: str) -> str:
    """Return the text without its whole words for a sex. Germany and the Isle of Man keep their names."""
    kept = [match.span() for match in _NO_SEX.finditer(text)]

    def unless_a_sex(word: re.Match[str]) -> str:
        is_kept = any(start <= word.start() < end for start, end in kept)
        return word[0] if is_kept or not _named(word[0], SEX_WORDS) else ""

    return _WORD.sub(unless_a_sex, text)


def name_in_title(title: str) -> str:
    """Return the line of a title that names the table: its last description, or else its last line."""
    described = re.findall(r"(?im)^table (?:name|description):?,? ?(.+)", title)
    return (described or [title.strip().rpartition("\n")[2]])[-1]


def population_named(text: str) -> list[str]:
    """Return the words of a text other than those for a measure."""
    return [word for word in words_of(text) if not _named(word, MEASURE_WORDS)]


def period_named(text: str) -> str | None:
    """Return the one year or span of years in a text, as a label."""
    clauses = [clause for clause in re.split(r"[\n;]", text) if not OF_PUBLICATION.search(clause)]
    spaced = re.sub(r"(?<=[^\W\d_])(?=\d)", " ", _DATE.sub(" ", "\n".join(clauses)))
    found = {re.sub(r"_", "-", period) for period in PERIOD.findall(spaced)}
    return found.pop() if len(found) == 1 else None
