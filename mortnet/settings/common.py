"""Settings that several families of models have, with one meaning."""

from dataclasses import dataclass
from typing import Any, Literal

from mortnet.settings.declaration import setting

#: The lowest and the highest long-run rate of improvement that a model can assume.
LONG_RUN_RATES = (-0.1, 0.1)


def iteration_limit(default: int, help: str, most: int = 1_000_000) -> Any:
    return setting(default, help, range=(1, most), roles=["limit"])


def joint_setting(meaning: str) -> Any:
    return setting(True, f"With several populations: {meaning} False fits each on its own.")


@dataclass(frozen=True)
class Drifting:
    lookback: int | Literal["all"] = setting(
        "all", "The years from which the trend is taken.", range=(3, 1000), roles=["projection"]
    )


@dataclass(frozen=True)
class Extrapolated(Drifting):
    extrapolation: Literal["drift", "linear", "spline", "arima"] = setting(
        "drift", "How each index over the years is carried on.", roles=["projection"]
    )
