"""The settings of the default model. Nothing here imports torch."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mortnet import limits
from mortnet.data.container import MortalityData
from mortnet.errors import MortnetError, quote
from mortnet.models.auto.member_names import USUAL_MEMBERS, member_label
from mortnet.settings.common import LONG_RUN_RATES, joint_setting
from mortnet.settings.declaration import setting
from mortnet.settings.kinds import is_list
from mortnet.settings.options import LONGEST_HORIZON
from mortnet.trend import defaults
from mortnet.trend.priors import ORIGINAL_PRIOR, PriorSetting, constants, prior_setting
from mortnet.trend.stated_rates import LongRunSetting, check_causes, check_long_run, named_causes


def _check_members(name: str, value: Any) -> tuple[str, ...]:
    labels = tuple(map(member_label, value if is_list(value) else (value,)))
    if not labels or len(set(labels)) < len(labels):
        raise MortnetError(f"{name} must be a list of different models' names, not {quote(value)}")
    return labels


@dataclass(frozen=True)
class AutoSettings:
    # A block is bridged by the drift of the fitted rates, which says nothing of how this model forecasts.
    cv_schemes = ("rolling_origin",)
    #: What a checkpoint that lacks a setting was fitted with.
    formerly = (("prior", ORIGINAL_PRIOR),)

    members: tuple[str, ...] = setting(
        USUAL_MEMBERS,
        "Any models, as in lc or lc(lookback=10), and local_trend's variants cohort_trend, agile_trend and "
        "steady_trend. Those of the default list that do not suit the data are left out.",
        check=_check_members,
    )
    long_run: LongRunSetting = setting(
        defaults.AUTO_LONG_RUN_RATE,
        "The yearly improvement that the forecast tends to: one rate, rates by age or by cause, or the "
        "data's own. The default is that of the prior.",
        check=check_long_run,
        range=LONG_RUN_RATES,
        grid=["own", 0.01, 0.015, 0.02],
        roles=["assumption"],
    )
    reconcile: bool = setting(True, "Whether the causes are scaled to a forecast of the total.")
    joint: bool = joint_setting("whether they borrow from each other, and stay together.")
    prior: PriorSetting = prior_setting()

    @staticmethod
    def implied(given: Mapping[str, Any]) -> dict[str, Any]:
        """Return the defaults that follow from the given settings: a prior brings its own long-run rate."""
        return {"long_run": constants(given["prior"])["long_run"]} if "prior" in given else {}

    def check(self, data: MortalityData) -> None:
        check_causes(self.long_run, data.causes)
        held = len(data.causes) * len(data.ages) * data.axes.steps(LONGEST_HORIZON)
        subject = f"auto keeps {LONGEST_HORIZON} years of forecasts, which for {data.source} are"
        limits.CELLS.check(held, subject, "group causes or ages, or use model=local_trend")

    def reconciles(self, data: MortalityData) -> bool:
        """Test whether the causes are scaled to a forecast of their total.

        They are not if the total has gaps where some causes are known, since it would be a worse guide than
        their sum.
        """
        return self.asks_to_reconcile(data) and not (data.missing != data.missing[0]).any()

    def asks_to_reconcile(self, data: MortalityData) -> bool:
        """Test whether the settings ask for a forecast of the total. It would undo rates stated by cause."""
        return self.reconcile and len(data.causes) > 1 and not named_causes(self.long_run)


MODELS = {"auto": ("auto.Auto", AutoSettings)}

#: What the report calls the family's models and factors.
PLAIN_NAMES = {
    "auto": "combination of local trends",
    "cohort_trend": "trend with cohort effects",
    "agile_trend": "fast-changing trend",
    "steady_trend": "slow-changing trend",
    "original": "the original set",
    "learnt_1": "learnt from national data, the first set",
    "learnt_2": "learnt from national data, the second set",
    "first_change": "first yearly change in the log rates",
    "log_ratio": "log ratio to the pool of peers",
}
