"""The values and the written form of each age function."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import torch

from mortnet.data.axes import Axes, Floats
from mortnet.models.apc.words import FREE, Term
from mortnet.nn.splines import cubic_bspline

# SriDaran et al.'s sets: GR1 has powers up to the tenth and 13 strikes, and GR2 adds these B-splines.
_HIGHEST_POWER = 10
_STRIKES = 13
_SPLINE_SETS = (2, 4, 8, 16)

_BY_DISTANCE: dict[str, tuple[Callable[[Floats], Floats], str]] = {
    "call": (lambda beyond: np.maximum(beyond, 0), "(x-{})+"),
    "put": (lambda beyond: np.maximum(-beyond, 0), "({}-x)+"),
    "until": (lambda beyond: -beyond, "({}-x)"),
    "above": (lambda beyond: 1.0 * (beyond > 0), "[x>{}]"),
    "below": (lambda beyond: 1.0 * (beyond < 0), "[x<{}]"),
}


@dataclass(frozen=True)
class AgeFunction:
    #: The word by which a setting names the function.
    word: str
    #: The function as a formula writes it before its index, with {} for the term's number.
    written: str
    #: The function's values [age], which are zeros if it is free.
    values: Floats

    @property
    def free(self) -> bool:
        return self.word == FREE


def age_functions(terms: Iterable[Term], axes: Axes) -> list[AgeFunction]:
    """Return the age functions that the terms name, with each set replaced by its members."""
    x = axes.age_points
    return [_function(one, x) for term in terms for one in _members(term, x)]


def stacked(functions: list[AgeFunction], axes: Axes) -> Floats:
    """Return the functions' values as one array [term, age]."""
    return np.array([function.values for function in functions]).reshape(len(functions), len(axes.ages))


def formula(
    response: str, level: bool, period: Iterable[tuple[int, AgeFunction]], cohort: AgeFunction | None
) -> str:
    """Write a formula from numbered period terms, such as `log m(x,t) = a(x) + (45-x)+ k29(t) + g(t-x)`."""
    parts = ["a(x)"] if level else []
    parts += [f"{function.written.format(number)} k{number}(t)".strip() for number, function in period]
    if cohort is not None:
        parts.append(f"{cohort.written.format(0)} g(t-x)".strip())
    return f"{response}(x,t) = {' + '.join(parts)}"


def _members(term: Term, x: Floats) -> list[Term]:
    """Expand the name of a set of age functions into its members. Any other term is returned alone."""
    if term == "gr2":
        return [one for name in ("gr1", *(f"bspline:{n}" for n in _SPLINE_SETS)) for one in _members(name, x)]
    if term == "gr1":
        # For ages 20-89 these are the paper's 25, 30, ..., 85.
        even = x[0] + (x[-1] + 1 - x[0]) * np.arange(1, _STRIKES + 1) / (_STRIKES + 1)
        strikes = [int(strike) for strike in np.unique(even.round()) if x[0] < strike < x[-1]]
        powers = [f"power:{power}" for power in range(2, _HIGHEST_POWER + 1)]
        return ["constant", "linear", *powers, *(f"{kind}:{k}" for kind in ("call", "put") for k in strikes)]
    if isinstance(term, str) and term.startswith("bspline") and term.count(":") == 1:
        return [f"{term}:{which}" for which in range(1, int(term.partition(":")[2]) + 1)]
    return [term]


def _function(term: Term, x: Floats) -> AgeFunction:
    """Evaluate one term at the ages `x`."""
    if isinstance(term, tuple):
        return AgeFunction("given", "f{}(x)", np.array(term))
    kind, *arguments = term.split(":")
    centred = x - x.mean()
    from_mean = f"(x-{x.mean():g})"
    if kind in _BY_DISTANCE:
        ends = {"first": x[0], "mean": x.mean(), "last": x[-1]}
        age = ends[arguments[0]] if arguments[0] in ends else float(arguments[0])
        shape, written = _BY_DISTANCE[kind]
        return AgeFunction(term, written.format(f"{age:g}"), shape(x - age))
    if kind == "bspline":
        count, which = map(int, arguments)
        spacing = (x[-1] + 1 - x[0]) / count
        offset = torch.from_numpy((x - (x[0] - 0.5 + (which - 0.5) * spacing)) / spacing)
        return AgeFunction(term, f"B{which}of{count}(x)", cubic_bspline(offset)[0].numpy())
    if kind == "power":
        return AgeFunction(term, f"{from_mean}^{arguments[0]}", centred ** int(arguments[0]))
    plain = {
        FREE: ("b{}(x)", 0 * x),
        "constant": ("", 0 * x + 1),
        "linear": (from_mean, centred),
        "quadratic": (f"({from_mean}^2-{x.var():g})", centred**2 - x.var()),
    }
    return AgeFunction(term, *plain[kind])
