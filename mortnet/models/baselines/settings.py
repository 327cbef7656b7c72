"""The settings of the baselines. Nothing here imports torch."""

from dataclasses import dataclass
from typing import Literal

from mortnet.core.needs import need_counts
from mortnet.data.container import MortalityData
from mortnet.errors import MortnetError
from mortnet.settings.common import Extrapolated, iteration_limit, joint_setting
from mortnet.settings.declaration import setting


@dataclass(frozen=True)
class LeeCarterSVDSettings(Extrapolated):
    rank: int = setting(1, "The number of period indices.", range=(1, 200), grid=range(1, 20))
    tolerance: float = setting(
        1e-7, "The relative fall in the loss at which the filling of missing cells stops.", range=(1e-15, 1)
    )
    max_iterations: int = iteration_limit(2000, "The most rounds of filling missing cells.")


@dataclass(frozen=True)
class MultinomialLogitSettings:
    structure: int = setting(
        2,
        "1: one slope over time for all ages. 2, 3, 4: a line, a parabola or a cubic for each age.",
        range=(1, 4),
        grid=[1, 2, 3, 4],
    )
    at_risk: Literal["initial", "central"] = setting(
        "initial",
        "The people at risk. initial is the exposure plus half the deaths, and central is the exposure.",
    )
    tolerance: float = setting(
        1e-4, "Newton's method stops at a step shorter than this many standard errors.", range=(1e-5, 1)
    )
    max_iterations: int = iteration_limit(100, "The most steps of Newton's method.")

    def check(self, data: MortalityData) -> None:
        need_counts(data)
        if self.structure > len(data.years):
            raise MortnetError(
                f"model.structure={self.structure} needs as many years, "
                f"and {data.source} has {len(data.years)}"
            )


@dataclass(frozen=True)
class ProductRatioSettings(Extrapolated):
    extrapolation: Literal["drift", "linear", "spline", "arima"] = setting(
        "arima", "How the product's scores are forecast. The ratios' scores revert to their means."
    )
    rank: int = setting(6, "The number of components of the product.", range=(1, 200), grid=[1, 2, 3, 6])
    ratio_rank: int = setting(
        6, "The number of components of each cause's ratio to the product.", range=(1, 200), grid=[1, 3, 6]
    )
    joint: bool = joint_setting(
        "whether each cause has ratios between the populations, in place of ratios between causes."
    )


MODELS = {
    "lc_svd": ("lc_svd.LeeCarterSVD", LeeCarterSVDSettings),
    "mlr": ("mlr.MultinomialLogit", MultinomialLogitSettings),
    "product_ratio": ("product_ratio.ProductRatio", ProductRatioSettings),
}

#: What the report calls the family's models and factors.
PLAIN_NAMES = {
    "lc_svd": "classical Lee-Carter",
    "mlr": "multinomial regression",
    "product_ratio": "product-ratio",
    "product_level": "common level",
    "product_age": "common sensitivity of each age",
    "product_year": "common index over the years",
    "ratio_level": "level of the ratios",
    "ratio_age": "sensitivity of each age in the ratios",
    "ratio_year": "index of the ratios",
}
