"""What a search on rolling origins minimises. Nothing here imports torch."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mortnet.data.axes import Axes
from mortnet.errors import MortnetError, listing

_PENSION_AGE = 65


@dataclass(frozen=True)
class Criterion:
    metric: str
    #: The position of the age of a life expectancy or an annuity.
    age: int
    interest: float

    @classmethod
    def of(cls, cv: Mapping[str, Any], axes: Axes) -> "Criterion":
        metric = cv["metric"]
        age = cv["age"]
        if age is not None and metric not in ("life_expectancy", "annuity"):
            raise MortnetError("cv.age is for cv.metric=life_expectancy or annuity")
        if age is None:
            age = _PENSION_AGE if metric == "annuity" else axes.ages[0]
        if age not in axes.ages:
            raise MortnetError(f"no age group begins at {age}; give cv.age, one of {listing(axes.ages)}")
        return cls(metric, axes.ages.index(age), cv["interest"])


def score_in_words(cv: Mapping[str, Any]) -> str:
    """Return what the score of a tuning measures, from its record."""
    if cv["name"] == "block":
        return "mean square of the log-rate errors"
    return {
        "log_rates": "norm of the log-rate errors",
        "life_expectancy": "root mean square of the errors in life expectancy",
        "annuity": "root mean square of the errors in the value of an annuity",
        "interval_score": "interval score of the log rates",
    }[cv["metric"]]
