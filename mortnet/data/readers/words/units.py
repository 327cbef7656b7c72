"""The ways in which people write a unit: per 1,000, per cent, thousands."""

import re

from mortnet.data.readers.words.vocabulary import memoised

_SIZES = {
    "cent": 100, "hundred": 100, "mille": 1000, "thousand": 1000, "tenthousand": 10_000, "1k": 1000,
    "10k": 10_000, "100k": 100_000, "hundredthousand": 100_000, "million": 1_000_000, "1million": 1_000_000,
}  # fmt: skip
_NUMBER = r"(?:10\^[2-6]|1e[2-6]|10{0,2}(?:[ ,.'\u2019]?000){1,2}|100)(?![,.]?\d)"
_WORD = r"(?:(?:ten |hundred )?thousand|hundred|(?:1 )?million|mille|cent|10{0,2}k)\b"
_PEOPLE = r"(?:population|persons|people|inhabitants|lives|person.years)"
_PER = re.compile(
    rf"(?:\b(?:per|pro|pour|por|je):? ?(?:one )?|(?<!\d)/ ?)(?P<size>{_WORD}|{_NUMBER})(?: {_PEOPLE})?"
    # After a number, as in "95% interval", it is the unit of that number.
    r"|(?:\bin )?(?P<sign>%|‰|\bpercentages?\b|\bpct\b)"
)
_TIMES = re.compile(rf"(?:(?<![a-z])x|[\u00d7*]) ?({_NUMBER})|^({_NUMBER}) ?[x\u00d7*]? ?(?=n?[qm] ?\(?x)")
_COUNTED = re.compile(
    rf"(?:\bin |[(\[,:] ?|^)(?P<size>thousand|million)s?(?= ?(?:$|[)\],.;])| (?:of )?(?:deaths|{_PEOPLE}))"
    r"|\bin (?P<plural>thousand|million)s\b"
    r"|(?:\bin |[(\[ ]|^)(?:['\u2019]000s?|(?<!\d )1?,?000'?s)\b"
    r"|[(\[](?:in )?1?[, ]?000[)\]]|\bin 1[, ]?000\b(?![, ]?\d)|^ths$"
)
#: In a header, this says that the counts are of single persons.
UNSCALED = re.compile(r"[(\[](?:number|count|persons)[)\]]", re.IGNORECASE)
#: The sign or the code of a currency.
CURRENCY = (
    r"(?:(?:US|CA?|AU?|NZ|HK|R)?\$|[£€¥₹₩₪₺₽]"
    r"|(?<![A-Za-z])(?:USD|EUR|GBP|CHF|CAD|AUD|NZD|JPY|SEK|NOK|DKK|ISK|PLN|CZK|HUF|ZAR|BRL|INR|CNY"
    r"|kr\.?|Fr\.|zł|Kč)"
    r"(?![A-Za-z]))"
)
# The units and formats that a header, or the row below it, may add without changing the column's role.
_STATED = re.compile(
    rf"{CURRENCY}|[%‰]|['\u2019]?000s?\b|\b(?:[dmy]{{1,4}}(?:[-/.][dmy]{{1,4}}){{2}}|m/f|f/m|p\.? ?a\b\.?"
    r"|(?:per|a|/) ?(?:year|annum|cent)|in|years?|yrs|date|text|number|no|units?|currency|share|fraction"
    r"|exact|percent|thousands?|millions?|euros?|dollars?|pounds?|francs?)(?![^\W\d_])",
    re.IGNORECASE,
)


def is_unit(text: str) -> bool:
    """Return whether a text is nothing but a unit or a format, such as `£ p.a.`, `years` or `dd/mm/yyyy`."""
    return not re.search(r"\w", _STATED.sub("", text))


def without_stated_unit(header: str) -> str:
    """Return a header without the units at its end, as in `Amount (EUR)` or `age in years`."""
    starts = [match.start() for match in re.finditer(r"[\s_(\[,]", header)]
    return next(
        (header[:start] for start in starts if start and is_unit(header[start:].replace("_", " "))), header
    )


def _tidy(text: str) -> str:
    return " ".join(re.sub(r"(?<=[a-z])(?=Per)|_", " ", text).casefold().split())


def _size(text: str) -> int:
    if power := re.fullmatch(r"(?:10\^|1e)(\d)", text):
        return int(10 ** int(power[1]))
    bare = re.sub(r"\W", "", text)
    return _SIZES.get(bare) or int(bare)


@memoised
def per_named(text: str) -> frozenset[int]:
    """Return the numbers of people to which a text relates a rate: 1000 for "per 1,000", 100 for "%"."""
    text = re.sub(r"\d ?(?:%|‰|per ?cent\b)", "", _tidy(text))
    return frozenset(
        _size(match["size"]) if match["size"] else 1000 if match["sign"] == "‰" else 100
        for match in _PER.finditer(text)
    )


@memoised
def times_named(text: str) -> frozenset[int]:
    """Return factors such as "x 1000". A rate has been multiplied by one, and a count is still to be."""
    return frozenset(_size(after or before) for after, before in _TIMES.findall(_tidy(text)))


@memoised
def multiples_named(text: str) -> frozenset[int]:
    """Return the units that a text gives to counts, such as 1000 for "in thousands"."""
    matches = _COUNTED.finditer(_tidy(text))
    return frozenset(_size(match["size"] or match["plural"] or "1000") for match in matches)


@memoised
def without_unit(text: str) -> str:
    text = _tidy(text)
    for pattern in (_PER, _TIMES, _COUNTED, UNSCALED):
        text = pattern.sub(" ", text)
    return re.sub(r" (?:thousands|millions)$", "", text)
