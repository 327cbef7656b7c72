"""Sets of ICD-10 codes. A set is an integer, with one bit for each code from A00.0 to Z99.9."""

import re
from functools import reduce
from operator import or_

from mortnet.data.readers.words.vocabulary import plain

_CODE = r"\*?([A-Z])(\d\d)\.?(\d)?"
_RANGE = re.compile(rf"{_CODE}(?:\s*[-\u2010-\u2015]\s*{_CODE})?", re.IGNORECASE)
_PER_LETTER = 1000
#: The range of an item of a list that is not known. Its label is then no ICD code, whatever it looks like.
ANYWHERE = "A00-Z99"

# What the usual names of causes stand for, as nearly as lists that share a name agree.
_NAMED = {
    "infectious": "A00-B99",
    "neoplasms": "C00-D48",
    "cancer": "C00-D48",
    "blood": "D50-D89",
    "endocrine": "E00-E90",
    "mental": "F00-F99",
    "nervous": "G00-G99",
    "circulatory": "I00-I99",
    "cardiovascular": "I00-I99",
    "heart": "I00-I52",
    "cerebrovascular": "I60-I69",
    "othercirculatory": "I70-I99",
    "respiratory": "J00-J99",
    "acuterespiratory": "J00-J22",
    "otherrespiratory": "J30-J99",
    "digestive": "K00-K93",
    "skinmusculoskeletal": "L00-M99",
    "genitourinary": "N00-N99",
    "genitourinarymaternal": "N00-O99",
    "perinatal": "P00-P96",
    "congenital": "Q00-Q99",
    "perinatalcongenital": "P00-Q99",
    "illdefined": "R00-R99",
    "external": "V01-Y98",
}


def _position(letter: str, category: str, detail: str) -> int:
    return (ord(letter.upper()) - ord("A")) * _PER_LETTER + int(category + detail)


def _all_codes(text: str) -> int:
    sets = []
    for part in text.split(","):
        if not (match := _RANGE.fullmatch(part.strip())):
            return 0
        start = match.groups()[:3]
        end = match.groups()[3:] if match[4] else match.groups()[:3]
        first = _position(start[0], start[1], start[2] or "0")
        last = _position(end[0], end[1], end[2] or "9")
        if last < first:
            return 0
        sets.append((2 << last) - (1 << first))
    return reduce(or_, sets)


# Publishers end a chapter at its last code or at its last code that can be an underlying cause of death.
# Leaving these out makes V01-Y89 and V00-Y98 the same set.
_NEVER_UNDERLYING = _all_codes("D49,E89-E99,F00,G99,H58-H59,H94-H99,J99,K93-K99,L99,N99,P97-P99,V00,Y90-Y99")


def codes(text: str) -> int:
    """Return the set that `C00-D48`, `C34.1` or `X85-Y09, Y87.1` stands for. It is empty for other text."""
    every = _all_codes(text)
    return every & ~_NEVER_UNDERLYING or every


def stated_codes(label: str) -> int:
    """Return the codes that a label is, or ends in, as `Neoplasms (C00-D48)` does."""
    bracketed = re.search(r"[(\[]([^()\[\]]+)[)\]]$", label)
    return codes(bracketed[1] if bracketed else label)


def usual_range(name: str) -> str:
    """Return the ICD-10 range of a usual name such as `circulatory`, or "" for any other name."""
    return _NAMED.get(plain(name), "")


def within(inner: int, outer: int) -> bool:
    return not inner & ~outer
