"""What can be asked of a forecast: contracts and scenarios, checked without torch."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mortnet.errors import MortnetError, quote
from mortnet.settings.catalogue import main_config
from mortnet.settings.kinds import is_list
from mortnet.settings.rules import Rule, unknown

_CONFIG = main_config()
DEFERRED: int = _CONFIG["annuity"]["deferred"]
BASIS: str = _CONFIG["annuity"]["basis"]
TIMING: str = _CONFIG["annuity"]["timing"]
FREQUENCY: int = _CONFIG["annuity"]["frequency"]
RELATIVE_TO: str = _CONFIG["scenario"]["relative_to"]
KANNISTO: bool = _CONFIG["kannisto"]

AGE, YEAR, FLAG = Rule(integer=(0, 130)), Rule(integer=(0, 9999)), Rule(flag=True)
# Up to 0.5, so that 3 is refused and not taken for 300%.
_INTEREST = Rule(number=(-0.1, 0.5), count=(1, 300))
_SYNONYMS = {"cancer": "neoplasms", "neoplasms": "cancer"}


def optional(rule: Rule, name: str, value: object) -> Any:
    return None if value is None else rule.check(name, value)


@dataclass(frozen=True)
class Contract:
    """An `annuity` or an `insurance`, for a life of each of the `ages` at the start of `year`."""

    kind: str
    ages: tuple[int, ...]
    interest: tuple[float, ...]
    year: int | None
    term: int | None
    deferred: int
    basis: str
    timing: str
    frequency: int

    @classmethod
    def of(
        cls,
        kind: str,
        age: object,
        interest: object,
        year: object = None,
        term: object = None,
        deferred: object = DEFERRED,
        basis: object = BASIS,
        timing: object = TIMING,
        frequency: object = FREQUENCY,
    ) -> "Contract":
        if age is None or interest is None:
            raise MortnetError(
                f"an {kind} needs an age and an interest rate, as in {kind}.age=65 {kind}.interest=0.03"
            )
        return cls(
            kind,
            _as_tuple(Rule(integer=AGE.integer, count=(1, 131)).check(f"{kind}.age", age)),
            _as_tuple(_INTEREST.check(f"{kind}.interest", interest)),
            optional(YEAR, f"{kind}.year", year),
            optional(Rule(integer=(1, 300)), f"{kind}.term", term),
            Rule(integer=(0, 130)).check(f"{kind}.deferred", deferred),
            Rule(words=("cohort", "period")).check(f"{kind}.basis", basis),
            Rule(words=("advance", "arrears")).check(f"{kind}.timing", timing),
            Rule(integer=(1, 365)).check(f"{kind}.frequency", frequency),
        )


@dataclass(frozen=True)
class Scenario:
    """The rates of some causes move by a share, which is reached in even steps `by` a year and then kept."""

    causes: tuple[str, ...]
    change: float
    by: int | None
    #: The first and the last.
    ages: Any
    relative_to: str

    @classmethod
    def of(
        cls,
        cause: object,
        change: object,
        by: object = None,
        ages: object = None,
        relative_to: object = RELATIVE_TO,
    ) -> "Scenario":
        if cause is None or change is None:
            raise MortnetError(
                "a scenario needs a cause and a change, as in scenario.cause=cancer scenario.change=-0.3"
            )
        return cls(
            cause_names("scenario.cause", cause),
            Rule(number=(-1, 10)).check("scenario.change", change),
            optional(YEAR, "scenario.by", by),
            ages,
            Rule(words=("forecast", "today")).check("scenario.relative_to", relative_to),
        )

    def __str__(self) -> str:
        when = "at once" if self.by is None else f"by {self.by}"
        ages = (
            ""
            if self.ages is None
            else f" at ages {'-'.join(map(str, self.ages)) if is_list(self.ages) else self.ages}"
        )
        base = "the forecast" if self.relative_to == "forecast" else "today"
        return f"{', '.join(self.causes)} {100 * self.change:+g}%{ages} {when}, relative to {base}"


def cause_names(key: str, value: Any) -> tuple[str, ...]:
    names = tuple(value) if is_list(value) else (value,)
    # Hydra reads a numbered cause as a number.
    if not names or not all(isinstance(name, str | int) and not isinstance(name, bool) for name in names):
        raise MortnetError(f"{key} must be a cause or a list of causes, not {quote(value)}")
    return tuple(map(str, names))


def find_causes(names: Sequence[str], causes: Sequence[str], total: str) -> list[int]:
    """Their positions. The `total` stands for every cause, and cancer and neoplasms for each other."""
    folded, found = [cause.casefold() for cause in causes], set()
    for name in names:
        if name in causes:
            found.add(causes.index(name))
        elif name == total:
            found |= set(range(len(causes)))
        elif like := [word for word in (name.casefold(), _SYNONYMS.get(name.casefold())) if word in folded]:
            found.add(folded.index(str(like[0])))
        else:
            raise unknown("cause", name, causes)
    return sorted(found)


def _as_tuple(value: Any) -> tuple[Any, ...]:
    return value if isinstance(value, tuple) else (value,)
