"""The settings of the spline models. Nothing here imports torch."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from mortnet.core.needs import need_counts
from mortnet.data.container import MortalityData
from mortnet.settings.common import iteration_limit, joint_setting
from mortnet.settings.declaration import setting

Smoothing = float | tuple[float, ...]


def _shape(default: float, axis: str, grid: Sequence[float] = ()) -> float:
    meaning = f"The central percentage of past slopes over {axis} within which future slopes stay."
    return setting(default, meaning, range=(0, 100), grid=grid, roles=["projection"])


#: The limits up to which `widen` extends the lists.
LAMBDA_RANGES = {"lambda_age": (1e-4, 1e8), "lambda_year": (1e-2, 1e8)}


@dataclass(frozen=True)
class SplineSettings:
    spacing_age: float = setting(5, "The years between knots over age.", range=(1, 200))
    spacing_year: float = setting(5, "The years between knots over time.", range=(1, 1000))
    infant: Literal["free", "camarda", "none"] = setting(
        "free", "free gives age 0 separate coefficients. camarda does too, with Camarda's penalty."
    )
    lambda_age: Smoothing = setting(
        (1e-4, 1e-3, 1e-2, 0.1, 1),
        "The smoothing over age, or the values that BIC chooses from. The defaults are Camarda's.",
        range=LAMBDA_RANGES["lambda_age"],
        longest=30,
    )
    lambda_year: Smoothing = setting(
        (10, 100, 1e3, 1e4, 1e5),
        "The smoothing over time, or the values that BIC chooses from.",
        range=LAMBDA_RANGES["lambda_year"],
        longest=30,
    )
    widen: bool = setting(
        True, "Whether the lists of lambdas are extended by factors of ten while the best is at an end."
    )
    shape_age: float | Literal["none"] = _shape(95, "age")
    shape_year: float | Literal["none"] = _shape(50, "time", [10, 30, 50, 70, 90])
    kappa: float = setting(
        1e4,
        "The penalty on future slopes that go beyond their bounds.",
        range=(1e-3, 1e8),
        roles=["projection"],
    )
    overdispersion: bool = setting(
        True, "Whether the intervals allow for overdispersion.", roles=["projection"]
    )
    covariance: Literal["bounded", "paper"] = setting(
        "bounded",
        "The covariance for the intervals. paper ignores the bounds that no slope crosses.",
        roles=["projection"],
    )
    tolerance: float = setting(
        1e-4, "Newton's method stops at a step shorter than this many standard errors.", range=(1e-5, 1)
    )
    max_iterations: int = iteration_limit(500, "The most steps of Newton's method.")

    def check(self, data: MortalityData) -> None:
        need_counts(data)


@dataclass(frozen=True)
class CoherentSplineSettings(SplineSettings):
    spacing_year: float = setting(
        2,
        "The years between knots over time. The sum constraint holds exactly only at the knots.",
    )
    sum_constraint: bool = setting(True, "Whether the causes must add up to the total.")
    joint: bool = joint_setting(
        "whether the constraint sums each cause over the populations, in place of over the causes."
    )


MODELS = {
    "coherent_spline": ("pspline.CoherentSpline", CoherentSplineSettings),
    "pspline": ("pspline.PSpline", SplineSettings),
}

#: What the report calls the family's models and factors.
PLAIN_NAMES = {
    "pspline": "constrained P-splines",
    "coherent_spline": "P-splines that add up",
    "age_slope_lower": "least slope over age",
    "age_slope_upper": "greatest slope over age",
    "year_slope_lower": "least slope over the years",
    "year_slope_upper": "greatest slope over the years",
}
