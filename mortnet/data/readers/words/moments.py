"""When in the year a population was counted, as a date or a title says."""

import re

from mortnet.data.readers.words.titles import OF_PUBLICATION
from mortnet.data.readers.words.vocabulary import MEASURE_WORDS, folded, memoised, words_of

START, MIDDLE, END = MOMENTS = ("start", "middle", "end")

#: These words mean person-years over the whole year, whatever date stands beside them.
EXPOSURE_WORDS = {"exposure", "exposures", "person", "ex", "ext"}
_POPULATION_WORDS = MEASURE_WORDS["exposure"] - EXPOSURE_WORDS
_MONTHS = {
    START: (1, 1, r"jan[a-z]*|enero|gennaio|stycz[a-z]*"),
    MIDDLE: (1, 7, r"jul[a-z]*|juillet|luglio"),
    END: (31, 12, r"de[czs][a-z]*|dic[a-z]*|grud[a-z]*"),
}
_PHRASES = {
    START: r"(?:start|beginning) of (?:the )?year|jahres(?:anfang|beginn)",
    MIDDLE: r"\bmid|average|\bmean\b|durchschnitt|moyenne|medel|30(?:th|\.)? ?jun[a-z]*|june 30|30\.0?6\.?",
    END: r"end of (?:the )?year|year.end|jahresende",
}


def _day(moment: str) -> str:
    day, month, name = _MONTHS[moment]
    ordinal = rf"(?<![\d.])0?{day}(?:st|er|o|\.)?"
    return (
        rf"{ordinal} ?(?:de |of )?(?:{name})\.?|(?:{name})\.? ?{day}(?:st)?(?!\d)"
        rf"|(?<![\d.])(?:0?{day}[./]0?{month}|{month}/{day})(?:[./]|(?!\d))"
    )


_SAID = {moment: re.compile(f"{_day(moment)}|{_PHRASES[moment]}") for moment in MOMENTS}
_DATES = {
    moment: re.compile(
        rf"(?:{_day(moment)}|{_PHRASES[moment]})[-, ]*(\d{{4}})"
        rf"|(\d{{4}})[-/]{_MONTHS[moment][1]:02}[-/]{_MONTHS[moment][0]:02}(?: 00:00:00)?"
        + (r"|(\d{4})-06-30(?: 00:00:00)?" if moment == MIDDLE else "")
    )
    for moment in MOMENTS
}


@memoised
def dated(label: str) -> tuple[int, str] | None:
    """Return the year and the moment of a date such as 31.12.2019, if people are counted on that day."""
    text = folded(label).strip()
    for moment, pattern in _DATES.items():
        if match := pattern.fullmatch(text):
            return int(next(filter(None, match.groups()))), moment
    return None


@memoised
def moment_named(text: str) -> str | None:
    """Return the moment that a clause such as "Population on 1 January" names."""
    found = set()
    # The number of Table 1.1 is no date.
    for clause in re.split(
        r"(?i)[\n\t;]|(?:\b(?:tab|fig|cuadro|tavola)\w*\.? ?|^)\d+(?:\.\d\d?)+\b(?!\.\d{4})", text
    ):
        if _POPULATION_WORDS & set(words_of(clause)) and not OF_PUBLICATION.search(folded(clause)):
            found |= {moment for moment, said in _SAID.items() if said.search(folded(clause))}
    return found.pop() if len(found) == 1 else None


def without_moment(text: str) -> str:
    return re.sub(
        "|".join(_day(moment) for moment in MOMENTS) + f"|{_PHRASES[START]}|{_PHRASES[END]}", " ", text
    )
