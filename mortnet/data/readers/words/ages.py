"""An age or an age group in words: `1 bis unter 5 Jahre`, `85 ans ou plus`, `Y_GE85`, `6-11 months`.

Each word is replaced by a letter for its part in the phrase, and the string of letters gives the meaning.
"""

import html
import math
import re

from mortnet.data.readers.words.vocabulary import AGE_WORDS, folded, spellings

#: A group is (start, width) in years. The width is 0 if the label gives none, and infinite if it is open.
Group = tuple[float, float]

_PARTS = {
    # No part in the meaning.
    "": AGE_WORDS
    | spellings(
        "aged year years yr yrs y old olds and or from than the of jahr jahre jahren jährige jähriger jährig "
        "und oder u von als an ans et ou de d año años o anno anni e di da ed ano anos jaar jarigen en "
        "dan år "
        "och eller og än end enn vuotta v ja lat lata rok roku i let év r j"
    ),
    "t": spellings("to t bis a al till til do") | {"-"},
    # To, without the end: the Dutch 1 tot 5.
    "x": spellings("tot"),
    "u": spellings(
        "under less below lt unter weniger moins menos menor menores meno jonger mindre alle poniżej méně"
    )
    | {"<"},
    "o": spellings(
        "over older above more plus up upwards mehr älter darüber más mais più oltre ouder meer äldre "
        "däröver "
        "över derover ældre eldre yli więcej více w"
    )
    | {"+"},
    "g": spellings("ab") | {">="},
    "l": {"<="},
    "M": spellings("month months monate mois meses mesi maanden månader"),
    "D": spellings("day days tage jours días giorni dagen dagar"),
}
_PART_OF = {word: part for part, words in _PARTS.items() for word in words}
_REWRITTEN = (
    (r"^y_?ge_?(?=\d)", ">="),
    (r"^y_?le_?(?=\d)", "<="),
    (r"^agelt(?=\d)", "<"),
    (r"\btot en met\b|\bt/m\b", "-"),
    (r"^\[(\d+)[,;] ?(\d+)[)\[]$", r"\1 to under \2"),
    (r"^\[(\d+)[,;] ?inf[)\]\[]$", r"\1+"),
    (r"^\[(.*)\]$", r"\1"),
    (r"^infants?$|^(?:in )?(?:the )?(?:1st|first) year(?: of life)?$|^sauglinge$", "<1"),
    # The one in "under one year" is the only number that offices spell out.
    (r"\b(?:one|un[oa]?|um|einem|een|ett)\b", "1"),
    # The hyphen of 1-Jährige, and the marks of abbreviations.
    (r"-(?=[^\W\d])|(?<=[^\W\d])[.']|_", " "),
)
# Parts of a year are counted in quarters of a month, so that 28 days are a month and 365 a year.
_QUARTERS = 48


def age_group(label: str) -> Group | None:
    """Parse an age or an age group in words. Return None if the words are not those of an age."""
    text = folded(html.unescape(label)).replace("≥", ">=").replace("≤", "<=")
    text = re.sub("[\u2010-\u2015\u2212]", "-", text.replace("\u2019", "'"))
    for pattern, replacement in _REWRITTEN:
        text = re.sub(pattern, replacement, text)
    tokens = re.findall(r"[0-9]{1,4}|[^\W\d]+|[<>]=|\S", text)
    shape = "".join("n" if re.fullmatch("[0-9]+", token) else _PART_OF.get(token, "?") for token in tokens)
    numbers = [int(token) for token in tokens if re.fullmatch("[0-9]+", token)]
    if match := re.fullmatch(r"(u?)n([MD]?)(?:tn)?([MD]?)", shape):
        units = match[2] or match[3], match[3] or match[2]
        if units[0] and not (match[1] and len(numbers) > 1):
            return _within_years(numbers, units, under=bool(match[1]))
    return _in_years(shape, numbers, text.rstrip().endswith("-"))


def _in_years(shape: str, numbers: list[int], dashed: bool) -> Group | None:
    first, last = (numbers[0], numbers[-1]) if numbers else (0, 0)
    if shape == "n":
        return first, 0
    if re.fullmatch("nt?o+|gn", shape) or (shape == "nt" and dashed):
        return first, math.inf
    for pattern, start, end in (
        ("nt+n", first, last + 1),
        ("n(t+u|x)n", first, last),
        ("un", 0, last),
        ("ln|nu", 0, last + 1),
    ):
        if re.fullmatch(pattern, shape) and end > start:
            return start, end - start
    return None


def _within_years(numbers: list[int], units: tuple[str, str], *, under: bool) -> Group | None:
    def quarters(number: int, unit: str) -> int:
        if unit == "M":
            return 4 * number
        return round(number / 7) if number <= 31 else 4 * round(number / 30.44)

    start = 0 if under else quarters(numbers[0], units[0])
    end = quarters(numbers[-1] + (not under), units[1])
    if end <= start:
        return None
    if not start % _QUARTERS and not end % _QUARTERS:
        return start // _QUARTERS, (end - start) // _QUARTERS
    return start / _QUARTERS, (end - start) / _QUARTERS
