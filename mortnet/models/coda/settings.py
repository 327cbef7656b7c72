"""The settings of the compositional model. Nothing here imports torch."""

from dataclasses import dataclass
from typing import Literal

from mortnet.data.container import MortalityData
from mortnet.errors import UnsuitedError
from mortnet.settings.declaration import setting
from mortnet.settings.options import LONGEST_HORIZON


@dataclass(frozen=True)
class CoDaSettings:
    weighting: Literal["geometric", "equal"] = setting(
        "geometric", "How the years are weighted. geometric favours recent years."
    )
    kappa: float | tuple[float, ...] | Literal["auto"] = setting(
        "auto",
        "How fast the weights decay: one number, a list with one for each step of the forecast, or auto.",
        range=(1e-6, 0.9),
        longest=LONGEST_HORIZON,
    )
    criterion: Literal["kld", "jsd", "jsd_geometric"] = setting(
        "kld", "The divergence that kappa=auto minimises."
    )
    validation_years: int = setting(
        10, "The number of years on which kappa=auto is validated.", range=(1, 100)
    )
    validation_end: int | Literal["last"] = setting(
        "last", "The last year on which kappa=auto is validated.", range=(1, 9999)
    )
    rank: int | Literal["eigenvalue_ratio"] = setting(
        "eigenvalue_ratio",
        "The number of components, or the rule that chooses them.",
        range=(1, 200),
        grid=[1, 2, 3, 4, 6],
    )
    extrapolation: Literal["drift", "arima"] = setting("drift", "How the scores are forecast.")
    zeros: float | Literal["half"] = setting(
        "half",
        "What replaces a zero: half a death, or this share of the life table's deaths.",
        range=(1e-12, 0.01),
    )
    fewest_deaths: float = setting(
        10,
        "The oldest ages are pooled over the years if they have fewer deaths a year. 0 turns this off.",
        range=(0, 1e6),
    )

    def check(self, data: MortalityData) -> None:
        if data.axes.open_age and len(data.ages) == 1:
            raise UnsuitedError(
                f"spreads deaths over ages, and in {data.source} all die at {data.axes.age_label(0)}"
            )


MODELS = {"coda": ("coda.CoDa", CoDaSettings)}

#: What the report calls the family's models and factors.
PLAIN_NAMES = {"coda": "compositional model of deaths"}
