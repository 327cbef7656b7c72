"""Numbers as a page shows them. A number that rounds to zero has no sign."""

import math

MISSING = "\N{EN DASH}"
_SIGNIFICANT_DIGITS = 4
_UNITS = ((1e12, " trillion"), (1e9, " billion"), (1e6, " million"))


def number(value: float | None, form: str = ".2f") -> str:
    """Write a value in a form of Python's `format`, such as `+.1%`, or a dash if the value is missing."""
    if value is None or math.isnan(value):
        return MISSING
    written = format(value, form)
    return written if any(digit in written for digit in "123456789") else written.lstrip("+-")


def amount(value: float, like: float | None = None, *, signed: bool = False) -> str:
    """Write money or a number of people to four significant digits, as in `578.1 million`.

    The unit and the last digit are those of `like`, so that amounts which stand together can be compared.
    """
    size = abs(value if like is None else like)
    unit, name = next((pair for pair in _UNITS if size >= pair[0]), (1.0, ""))
    digits = _SIGNIFICANT_DIGITS - 1 - math.floor(math.log10(max(size / unit, 1)))
    return number(round(value / unit, digits), f"{'+' * signed},.{max(digits, 0)}f") + name


def span(lower: str, upper: str) -> str:
    """Join the written ends of an interval, with any unit that they share only once."""
    figure, _, unit = lower.partition(" ")
    return f"{figure if unit and upper.endswith(unit) else lower} to {upper}"


def count(value: float, like: float | None = None) -> str:
    """Write a number of people or of deaths as an `amount`, without fractions of a person."""
    size = abs(value if like is None else like)
    return amount(value, size) if size >= 10 ** (_SIGNIFICANT_DIGITS - 1) else number(value, ",.0f")
