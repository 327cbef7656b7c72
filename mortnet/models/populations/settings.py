"""The settings of the models of several populations. Nothing here imports torch."""

from dataclasses import dataclass
from typing import Literal

from mortnet.core.needs import need_counts
from mortnet.data.container import MortalityData
from mortnet.settings.common import iteration_limit
from mortnet.settings.declaration import setting


@dataclass(frozen=True)
class TwoIndexSettings:
    needs_several = True
    cv_schemes = ("rolling_origin",)

    persistence: float = setting(
        0.995,
        "The upper limit on each yearly autoregressive coefficient. Below 1, the gaps stay bounded.",
        range=(0, 0.9999),
        grid=[0.8, 0.9, 0.95, 0.995],
    )
    tolerance: float = setting(
        1e-8, "The fit stops when a step would lower the deviance by less than this.", range=(1e-12, 1)
    )
    max_iterations: int = iteration_limit(500, "The most steps of Newton's method.")

    def check(self, data: MortalityData) -> None:
        need_counts(data)


@dataclass(frozen=True)
class LiLeeSettings(TwoIndexSettings):
    dynamics: Literal["joint", "separate"] = setting(
        "joint",
        "joint estimates the dynamics of a place's two sexes together, by maximum likelihood. "
        "separate, which data for one sex also get, fits each index by least squares.",
    )


@dataclass(frozen=True)
class CommonAgeEffectSettings(TwoIndexSettings):
    tolerance: float = setting(1e-5)
    max_iterations: int = iteration_limit(
        5000, "The most rounds of Newton steps over the years and the ages."
    )


MODELS = {
    "common_age_effect": ("common_age_effect.CommonAgeEffect", CommonAgeEffectSettings),
    "li_lee": ("li_lee.LiLee", LiLeeSettings),
}

#: What the report calls the family's models and factors.
PLAIN_NAMES = {
    "li_lee": "Li-Lee",
    "common_age_effect": "common age effect",
    "common_level": "common level of the log rates",
    "common_age": "common sensitivity of each age",
    "common_year": "common index over the years",
    "age_1": "first sensitivity of each age",
    "age_2": "second sensitivity of each age",
    "year_1": "first index over the years",
    "year_2": "second index over the years",
}
