"""The ages of a life table: the data's own, extended to 110, or split into single years."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from math import inf, isinf

from mortnet.data.container import MortalityData
from mortnet.errors import MortnetError, listing
from mortnet.settings.questions import AGE, FLAG, INFANT, INFANT_RULE

Labels = tuple[tuple[int, ...], tuple[float, ...]]
#: Kannisto's law closes a table at this age.
TOP = 110
#: The law always replaces the rates from this age.
LAST_KEPT = 95
#: The law is fitted to the ages from this one, if there are enough.
FIRST_FITTED = 80
_YOUNGEST_FITTED = 60
_FEWEST_GROUPS = 3


def extended_ages(ages: Sequence[int], widths: Sequence[float]) -> Labels:
    """Return the ages and widths of the closed groups that end by 95, then single ages, and 110+."""
    kept = [(age, width) for age, width in zip(ages, widths, strict=True) if age + width <= LAST_KEPT]
    end = int(sum(kept[-1])) if kept else min(ages[0], TOP)
    return (
        (*(age for age, _ in kept), *range(end, TOP + 1)),
        (*(width for _, width in kept), *[1.0] * (TOP - end), inf),
    )


def single_age_labels(ages: Sequence[int], widths: Sequence[float]) -> Labels:
    """Return single ages and their widths. An open group stays as it is."""
    is_open = isinf(widths[-1])
    singles = tuple(range(ages[0], ages[-1] + (1 if is_open else int(widths[-1]))))
    return singles, (*[1.0] * (len(singles) - is_open), *[inf] * is_open)


def kannisto_groups(ages: Sequence[int], widths: Sequence[float]) -> list[int]:
    """Return the positions that the law is fitted to: those from 80, or else the last three."""
    usable = [i for i, width in enumerate(widths) if not isinf(width) or ages[i] >= TOP]
    fitted = [i for i in usable if ages[i] >= FIRST_FITTED]
    fitted = fitted if len(fitted) >= _FEWEST_GROUPS else usable[-_FEWEST_GROUPS:]
    if len(fitted) < _FEWEST_GROUPS or ages[fitted[0]] < _YOUNGEST_FITTED:
        raise MortnetError(
            f"Kannisto's law needs {_FEWEST_GROUPS} closed age groups from {_YOUNGEST_FITTED} on"
        )
    return fitted


@dataclass(frozen=True)
class AgeGrid:
    """The ages of a table: the data's, perhaps extended to 110, and then perhaps split into single years."""

    kannisto: bool
    single: bool
    #: The ages and widths before any splitting.
    groups: Labels
    ages: tuple[int, ...]
    widths: tuple[float, ...]
    #: The position of the data's group that holds each of the `ages`, or of its last group.
    source: list[int]
    #: The rule for the years that infants who die have lived.
    infant: str = INFANT

    @classmethod
    def of(
        cls, data: MortalityData, kannisto: object, *, single: bool = False, infant: object = INFANT
    ) -> "AgeGrid":
        groups = own = data.axes.ages, data.axes.age_widths
        if extended := FLAG.check("kannisto", kannisto):
            kannisto_groups(*own)
            groups = extended_ages(*own)
        ages, widths = single_age_labels(*groups) if single else groups
        source = [bisect_right(own[0], age) - 1 for age in ages]
        return cls(extended, single, groups, ages, widths, source, INFANT_RULE.check("infant", infant))

    @property
    def is_open(self) -> bool:
        return isinf(self.widths[-1])

    def position(self, key: str, age: object) -> int:
        age = AGE.check(key, age)
        if age not in self.ages:
            known = f"{self.ages[0]} to {self.ages[-1]}" if self.single else listing(self.ages)
            raise MortnetError(f"no age group begins at {key}={age}; the table has ages {known}")
        return self.ages.index(age)

    def before(self, until: object, first: int = 0) -> int:
        """Return the number of groups below the age `until`, or of all groups if it is None."""
        if until is None or (until == self.ages[-1] + self.widths[-1] and not self.is_open):
            return len(self.ages)
        if (groups := self.position("until", until)) <= first:
            raise MortnetError(f"until={until} must be above the first age, {self.ages[first]}")
        return groups
