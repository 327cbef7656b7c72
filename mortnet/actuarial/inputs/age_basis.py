"""How a table counts age, and its conversion to the exact ages by which mortnet values."""

import re

import numpy as np

from mortnet.data.axes import Floats

EXACT = "exact"
#: For each age basis, the mean exact age of the lives minus the age that labels them.
OFFSETS = {EXACT: 0.0, "nearest": 0.0, "last": 0.5, "next": -0.5}
_STATED = {
    "nearest": re.compile(r"(?<![A-Za-z])ANB(?![A-Za-z])|(?i:\bage[ _(]+nearest|nearest[ _]birthday)"),
    "last": re.compile(r"(?<![A-Za-z])ALB(?![A-Za-z])|(?i:\bage[ _(]+last\b|last[ _]birthday)"),
    "next": re.compile(r"(?<![A-Za-z])AXB(?![A-Za-z])|(?i:\bage[ _(]+next|next[ _]birthday)"),
}


def bases_named(text: str) -> list[str]:
    """Return the age bases that a text names, as "ALB" and "age last birthday" do."""
    return [basis for basis, pattern in _STATED.items() if pattern.search(text)]


def basis_in_words(basis: str) -> str:
    return "exact age" if basis == EXACT else f"age {basis} birthday"


def at_exact_ages(q: Floats, basis: str) -> Floats:
    """Convert q [age] from this age basis to exact ages.

    The log of the force of mortality is interpolated linearly, which is exact under Gompertz's law, and
    extrapolated at both ends. A last q of 1 is kept.
    """
    known = q[q < 1]
    if not OFFSETS[basis] or len(known) < 2:
        return q
    log_force = np.log(-np.log1p(-known))
    extended = np.pad(log_force, 1, mode="reflect", reflect_type="odd")
    shifted = np.interp(np.arange(len(known)) - OFFSETS[basis], np.arange(-1, len(known) + 1), extended)
    return np.append(-np.expm1(-np.exp(shifted)), q[len(known) :])
