"""The terms of the public-health questions, checked without torch."""

from collections.abc import Mapping
from dataclasses import dataclass

from mortnet.errors import MortnetError, quote
from mortnet.settings.catalogue import main_config
from mortnet.settings.kinds import is_list
from mortnet.settings.questions import AGE, YEAR, cause_names, optional
from mortnet.settings.rules import Rule, refuse_unknown

_CONFIG = main_config()
WORKING_AGES: tuple[int, int] = tuple(_CONFIG["projection"]["working_ages"])
PREMATURE_AGES: tuple[int, int] = tuple(_CONFIG["premature"]["ages"])
BASE_YEAR: int = _CONFIG["premature"]["base_year"]
REDUCTION = 1 / 3
#: As the causes of premature mortality: the four noncommunicable diseases of WHO's indicator.
FOUR_DISEASES = "ncd"
_DEATHS = Rule(number=(0, 1e12))
_SEXES = ("female", "male")


@dataclass(frozen=True)
class Premature:
    #: None stands for the `FOUR_DISEASES`.
    causes: tuple[str, ...] | None
    #: The first and the last age, such as 30 and 69.
    ages: tuple[int, int]
    #: The target is a `reduction` from this year's probability. Without it there is no target.
    base_year: int | None
    reduction: float

    @classmethod
    def of(cls, causes: object, ages: object, base_year: object, reduction: object) -> "Premature":
        names = None if causes is None else cause_names("premature.causes", causes)
        return cls(
            None if names == (FOUR_DISEASES,) else names,
            age_span("premature.ages", ages),
            optional(YEAR, "premature.base_year", base_year),
            Rule(number=(0, 1)).check("premature.reduction", REDUCTION if reduction is None else reduction),
        )


def observed_deaths(given: object, sex: str | None) -> float:
    """Return the deaths of a mortality ratio, from one number or from those of each sex."""
    if not isinstance(given, Mapping):
        return float(_DEATHS.check("smr.deaths", given))
    refuse_unknown("sex", given, _SEXES)
    wanted = [str(sex)] if sex in _SEXES else _SEXES
    return float(sum(_DEATHS.check(f"smr.deaths of the sex {each}", given.get(each)) for each in wanted))


def age_span(key: str, given: object) -> tuple[int, int]:
    """Return the first and the last age from a pair, or from a text such as `15-64`.

    Unlike `data.axes.parse_span`, this refuses a single number and an impossible age.
    """
    ends = [int(end) for end in given.split("-") if end.isdigit()] if isinstance(given, str) else given
    pair = [AGE.check(key, end) for end in ends] if is_list(ends) else []  # type: ignore[attr-defined]
    if len(pair) != 2 or pair[0] > pair[1]:
        raise MortnetError(f"{key} must be [first,last] or first-last, in rising order, not {quote(given)}")
    return pair[0], pair[1]
