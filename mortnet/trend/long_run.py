"""The long-run improvement that a damped trend assumes, in words."""

from mortnet.core.description import LongRun
from mortnet.trend.age_dynamics import Constants


def assumed_long_run(rate: float, prior: Constants) -> LongRun:
    """Return the assumption of a trend that tends to this yearly improvement."""
    young = "is faster at ages under 55 and " if prior["improvement.young"] > 1 else ""
    words = (
        "Death rates go on at their recent pace at first, and tend to a fall of about "
        f"{100 * rate:.3g}% a year, which {young}tapers off from age 85. "
        "This is an assumption, not an estimate."
    )
    return LongRun(rate, words)
