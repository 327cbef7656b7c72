"""The words for an age-period-cohort model's age functions, such as `linear` and `put:45`."""

import re
from collections.abc import Iterable

from mortnet.errors import MortnetError, quote
from mortnet.settings.kinds import is_finite, is_list

#: A term is a word, or a value for each age.
Term = str | tuple[float, ...]

FREE = "free"
MOST_TERMS = 200

_AGE = r"(?:\d{1,3}(?:\.\d{1,6})?|first|mean|last)"
_SPLINES = r"bspline:(?P<count>[1-9]\d?)"
_ONE = re.compile(
    rf"free|constant|linear|quadratic|power:(?:[1-9]|1\d|20)|(?:call|put|until|above|below):{_AGE}"
    rf"|{_SPLINES}:(?P<which>[1-9]\d?)"
)
_SET = re.compile(rf"gr1|gr2|{_SPLINES}")
_EXAMPLES = "free, constant, linear, quadratic, power:3, call:70, put:45, until:89, above:50, below:50"


def check_term(name: str, value: object, *, sets: bool = False, free: bool = True) -> Term:
    """Check one age function of a setting. `sets` allows the words that stand for several functions."""
    if isinstance(value, str):
        if value == FREE and not free:
            raise MortnetError(f"{name} takes fixed age functions only; model=gapc fits free ones")
        match = _ONE.fullmatch(value)
        is_one_function = match and int(match["which"] or 0) <= int(match["count"] or 0)
        if is_one_function or (sets and _SET.fullmatch(value)):
            return str(value)
    elif is_list(value) and isinstance(value, Iterable):
        values = list(value)
        if values and all(map(is_finite, values)):
            return tuple(map(float, values))
    more = ", bspline:8, gr1, gr2" if sets else ", none"
    raise MortnetError(
        f"{name} has {quote(value)}, which is no age function; use the likes of {_EXAMPLES}{more}, "
        "or a list with a number for each age"
    )


def check_terms(name: str, value: object, *, free: bool) -> tuple[Term, ...]:
    """Check a list of age functions. A single word stands for a list of one."""
    items = list(value) if is_list(value) and isinstance(value, Iterable) else [value]
    if len(items) > MOST_TERMS:
        raise MortnetError(f"{name} has {len(items):,} terms, and {MOST_TERMS} is the most")
    return tuple(check_term(name, item, sets=True, free=free) for item in items)
