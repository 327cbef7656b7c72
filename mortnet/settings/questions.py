"""What can be asked of a forecast: contracts and scenarios, checked without torch."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, runtime_checkable

from mortnet.errors import MortnetError, quote
from mortnet.settings.catalogue import main_config
from mortnet.settings.interest import LONGEST_TERM, RATES, by_year
from mortnet.settings.kinds import is_list
from mortnet.settings.rules import Rule, unknown

_CONFIG = main_config()
DEFERRED: int = _CONFIG["annuity"]["deferred"]
BASIS: str = _CONFIG["annuity"]["basis"]
TIMING: str = _CONFIG["annuity"]["timing"]
FREQUENCY: int = _CONFIG["annuity"]["frequency"]
ESCALATES: str = _CONFIG["annuity"]["escalates"]
WITHIN_YEAR: str = _CONFIG["annuity"]["within_year"]
INFANT: str = _CONFIG["life_table"]["infant"]
REFITS: int = _CONFIG["capital"]["refits"]
STANDARD = "who"
RELATIVE_TO: str = _CONFIG["scenario"]["relative_to"]
KANNISTO: bool = _CONFIG["kannisto"]

AGE = Rule(integer=(0, 130))
YEAR = Rule(integer=(0, 9999))
FLAG = Rule(flag=True)
BASIS_RULE = Rule(words=("cohort", "period"))
TIMING_RULE = Rule(words=("advance", "arrears"))
ESCALATES_RULE = Rule(words=("yearly", "each_payment"))
WITHIN_YEAR_RULE = Rule(words=("uniform", "constant_force"))
INFANT_RULE = Rule(words=("andreev_kingkade", "coale_demeny", "half"))
REFITS_RULE = Rule(integer=(20, 100_000))
#: The terms of an insurance, of an annuity on one life, and of one that may have a spouse.
INSURANCE_TERMS = ("year", "term", "deferred", "basis")
SINGLE_TERMS = (
    *INSURANCE_TERMS,
    "timing",
    "frequency",
    "escalation",
    "escalates",
    "within_year",
    "guarantee",
)
ANNUITY_TERMS = (*SINGLE_TERMS, "spouse_age", "spouse_share", "joint")
#: The least and the greatest escalation, so that 2 is refused and not taken for 200%.
ESCALATIONS = (-0.2, 0.2)
FREQUENCIES = (1, 365)
GUARANTEES = (0, 40)
#: The least and the greatest change of a scenario.
CHANGES = (-1, 10)
_EXACT_AGE = Rule(integer=AGE.integer, number=AGE.integer)
_INTEREST = Rule(number=RATES, count=(1, LONGEST_TERM))
_SCENARIO_BASES = {
    "forecast": "the forecast",
    "today": "today",
    "today_without_shock": "today without the shock",
}
_SYNONYMS = {"cancer": "neoplasms", "neoplasms": "cancer"}


def optional(rule: Rule, name: str, value: object) -> Any:
    return None if value is None else rule.check(name, value)


@dataclass(frozen=True)
class Contract:
    """An `annuity` or an `insurance`, for a life of each of the exact `ages` at the start of `year`."""

    kind: str
    ages: tuple[float, ...]
    interest: tuple[float, ...]
    year: int | None
    term: int | None
    deferred: int
    basis: str
    timing: str
    frequency: int
    escalation: float
    escalates: str
    within_year: str
    #: A second life's age, its share after the first's death, and whether both must live.
    spouse_age: float | None
    spouse_share: float
    joint: bool
    #: The years from its start for which it pays whether or not the life lasts.
    guarantee: int = 0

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
        escalation: object = 0,
        escalates: object = ESCALATES,
        within_year: object = WITHIN_YEAR,
        spouse_age: object = None,
        spouse_share: object = None,
        joint: object = False,
        guarantee: object = 0,
    ) -> "Contract":
        if spouse_age is None and (spouse_share is not None or joint):
            raise MortnetError(f"{kind}.{'joint' if joint else 'spouse_share'} needs {kind}.spouse_age")
        if joint and spouse_share is not None:
            raise MortnetError(f"{kind}.joint pays only while both live; leave out {kind}.spouse_share")
        if joint and guarantee:
            raise MortnetError(f"{kind}.joint pays only while both live; leave out {kind}.guarantee")
        if age is None or interest is None:
            raise MortnetError(
                f"an {kind} needs an age and an interest rate, as in {kind}.age=65 {kind}.interest=0.03"
            )
        return cls(
            kind,
            _as_tuple(replace(_EXACT_AGE, count=(1, 131)).check(f"{kind}.age", age)),
            spot_rates(f"{kind}.interest", interest),
            optional(YEAR, f"{kind}.year", year),
            optional(Rule(integer=(1, 300)), f"{kind}.term", term),
            Rule(integer=(0, 130)).check(f"{kind}.deferred", deferred),
            BASIS_RULE.check(f"{kind}.basis", basis),
            TIMING_RULE.check(f"{kind}.timing", timing),
            Rule(integer=FREQUENCIES).check(f"{kind}.frequency", frequency),
            Rule(number=ESCALATIONS).check(f"{kind}.escalation", escalation),
            ESCALATES_RULE.check(f"{kind}.escalates", escalates),
            WITHIN_YEAR_RULE.check(f"{kind}.within_year", within_year),
            optional(_EXACT_AGE, f"{kind}.spouse_age", spouse_age),
            Rule(number=(0, 1)).check(f"{kind}.spouse_share", 1 if spouse_share is None else spouse_share),
            FLAG.check(f"{kind}.joint", joint),
            Rule(integer=GUARANTEES).check(f"{kind}.guarantee", guarantee),
        )


@runtime_checkable
class Changes(Protocol):
    """A table of changes by age and year."""

    @property
    def years(self) -> tuple[int, int] | None:
        """The first and the last year of the table of changes, or None if it has no years."""

    @property
    def is_cut(self) -> bool:
        """Whether none of the changes raises a rate."""

    def at(self, data: Any, years: Sequence[int]) -> Any:
        """Return the change [age, year] in the data's age groups, with NaN in those that it lacks."""


@dataclass(frozen=True)
class Scenario:
    """A relative change in some causes' rates, which grows linearly until the year `by` and then stays."""

    causes: tuple[str, ...]
    change: float | Changes
    by: int | None
    #: The first and the last age.
    ages: Any
    #: One of `_SCENARIO_BASES`, or a base year.
    relative_to: str | int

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
        if isinstance(change, Changes) and change.years and by is not None:
            raise MortnetError("the table of changes has years of its own; leave out scenario.by")
        return cls(
            cause_names("scenario.cause", cause),
            change if isinstance(change, Changes) else Rule(number=CHANGES).check("scenario.change", change),
            optional(YEAR, "scenario.by", by),
            tuple(ages) if isinstance(ages, list) else ages,
            Rule(words=tuple(_SCENARIO_BASES), integer=YEAR.integer).check(
                "scenario.relative_to", relative_to
            ),
        )

    @property
    def begins(self) -> int | None:
        """The year at which the linear growth from zero ends: a table's first year, or else `by`."""
        return self.change.years[0] if isinstance(self.change, Changes) and self.change.years else self.by

    @property
    def completed(self) -> int | None:
        """The year from which the change is constant, or None if the change is immediate."""
        return self.change.years[1] if isinstance(self.change, Changes) and self.change.years else self.by

    @property
    def is_cut(self) -> bool:
        return self.change.is_cut if isinstance(self.change, Changes) else self.change < 0

    @property
    def is_target(self) -> bool:
        """Whether the scenario fixes the rates, whatever the forecast would have been."""
        return self.relative_to != "forecast"

    def __str__(self) -> str:
        when = "at once" if self.completed is None else f"by {self.completed}"
        ages = (
            ""
            if self.ages is None
            else f" at ages {'-'.join(map(str, self.ages)) if is_list(self.ages) else self.ages}"
        )
        base = _SCENARIO_BASES.get(str(self.relative_to), self.relative_to)
        change = self.change if isinstance(self.change, Changes) else f"{100 * self.change:+g}%"
        return f"{', '.join(self.causes)} {change}{ages} {when}, relative to {base}"


def cause_names(key: str, value: Any) -> tuple[str, ...]:
    names = tuple(value) if is_list(value) else (value,)
    # Hydra reads a numbered cause as a number.
    if not names or not all(isinstance(name, str | int) and not isinstance(name, bool) for name in names):
        raise MortnetError(f"{key} must be a cause or a list of causes, not {quote(value)}")
    return tuple(map(str, names))


def checked_names(key: str, value: Any) -> tuple[str, ...]:
    """Return the names of some columns, from one name or a list that may be empty."""
    names = tuple(value) if is_list(value) else (value,)
    if not all(isinstance(name, str) for name in names):
        raise MortnetError(f"{key} must be a column or a list of columns, not {quote(value)}")
    return names


def exact_age(name: str, age: object) -> float:
    return _EXACT_AGE.check(name, age)


def find_causes(names: Sequence[str], causes: Sequence[str], total: str) -> list[int]:
    """Return the positions of the named causes.

    The `total` stands for every cause, and cancer and neoplasms stand for each other.
    """
    folded = [cause.casefold() for cause in causes]
    found = set()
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


def spot_rates(name: str, interest: object) -> tuple[float, ...]:
    return _as_tuple(_INTEREST.check(name, by_year(name, interest)))


def _as_tuple(value: Any) -> tuple[Any, ...]:
    return value if isinstance(value, tuple) else (value,)


def base_year(year: object) -> int:
    if year is None:
        raise MortnetError("a base table needs the year that it holds for, as in base_table.year=2012")
    return int(YEAR.check("base_table.year", year))


def checked_title(title: object) -> str | None:
    """Return a title as text, since Hydra reads one such as 2024 as a number."""
    if title is None:
        return None
    if isinstance(title, bool) or not isinstance(title, str | int) or not str(title).strip():
        raise MortnetError(f"title must be some words, not {quote(title)}")
    return str(title)
