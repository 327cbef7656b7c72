"""The settings of the local trend. Nothing here imports torch."""

from dataclasses import dataclass
from typing import Literal

from mortnet.data.container import MortalityData
from mortnet.settings.common import LONG_RUN_RATES
from mortnet.settings.declaration import setting
from mortnet.trend import defaults
from mortnet.trend.priors import ORIGINAL_PRIOR, PriorSetting, prior_setting
from mortnet.trend.stated_rates import LongRunSetting, check_causes, check_long_run


@dataclass(frozen=True)
class LocalTrendSettings:
    #: What a checkpoint that lacks a setting was fitted with.
    formerly = (("prior", ORIGINAL_PRIOR),)

    agility: float | Literal["auto"] = setting(
        "auto",
        "How readily the slope changes; 1 is usual. auto learns it for each cause, from the training years.",
        range=(0, 100),
    )
    rise_damping: float | Literal["auto"] = setting(
        "auto",
        "The share of a rising slope that is lost each year. auto chooses it for each cause.",
        range=(0, 1),
    )
    damping: float = setting(
        defaults.DAMPING,
        "The share of the gap between the slope and the long-run slope that closes each year.",
        range=(0.001, 0.9),
        grid=[0.02, defaults.DAMPING, 0.15],
    )
    long_run: LongRunSetting = setting(
        "own",
        "An assumed yearly improvement, such as 0.015, or rates by age or by cause; or the data's own.",
        check=check_long_run,
        range=LONG_RUN_RATES,
        roles=["assumption"],
    )
    follow_cohorts: bool = setting(False, "Whether the trend has cohort effects.", grid=[False, True])
    prior: PriorSetting = prior_setting()

    def check(self, data: MortalityData) -> None:
        check_causes(self.long_run, data.causes)


MODELS = {"local_trend": ("local_trend.LocalTrend", LocalTrendSettings)}

#: What the report calls the family's models and factors.
PLAIN_NAMES = {
    "local_trend": "local trend",
    "slope": "recent yearly change in the log rates",
    "long_run_slope": "long-run yearly change in the log rates",
}
