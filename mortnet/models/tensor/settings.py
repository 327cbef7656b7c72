"""The settings of the tensor decompositions. Nothing here imports torch."""

from dataclasses import dataclass
from typing import Literal

from mortnet.data.container import MortalityData
from mortnet.errors import MortnetError
from mortnet.settings.common import Extrapolated, iteration_limit
from mortnet.settings.declaration import setting


@dataclass(frozen=True)
class _Ranked:
    rank: int | Literal["explained"] = setting(
        8,
        "The number of components; explained: the fewest that reach explained_variation.",
        range=(1, 100),
        grid=range(3, 15),
        roles=["batched"],
    )
    explained_variation: float = setting(
        0.95, "The share of the variance that rank=explained must explain.", range=(0, 0.9999)
    )


@dataclass(frozen=True)
class CPDSettings(Extrapolated, _Ranked):
    extrapolation: Literal["drift", "linear", "spline", "arima"] = setting(
        "drift", grid=["drift", "linear", "spline"]
    )
    ridge: float = setting(
        1e-4,
        "The penalty on the squared scales, which keeps components from growing and cancelling.",
        range=(0, 1),
    )
    starts: int = setting(4, "The number of random starts of the unpenalised fit.", range=(1, 100))
    cpd_tolerance: float = setting(
        1e-6, "The relative fall in the loss at which the unpenalised fit stops.", range=(1e-15, 1)
    )
    cpd_max_iterations: int = iteration_limit(10_000, "The most iterations of the unpenalised fit.")
    bootstrap: Literal["none", "semiparametric", "residual"] = setting(
        "none", "How the error of the estimates is added to the intervals."
    )
    replicates: int = setting(100, "The number of bootstrap refits.", range=(2, 10_000))

    def check(self, data: MortalityData) -> None:
        if self.bootstrap == "semiparametric" and data.deaths is None:
            raise MortnetError(
                f"model.bootstrap=semiparametric draws deaths, and {data.source} has only rates; use residual"
            )


def _order(axis: str) -> int:
    meaning = f"0, 1 or 2 makes the {axis} factors piecewise constant, linear or quadratic."
    return setting(1, meaning, range=(0, 2), grid=[0, 1, 2], roles=["batched"])


def _penalty(axis: str) -> float:
    meaning = f"The penalty on the differences of the {axis} factors."
    return setting(0.01, meaning, range=(0, 1e12), grid="1e-4:2:20", roles=["batched"])


@dataclass(frozen=True)
class PTDSettings(CPDSettings):
    order_age: int = _order("age")
    order_year: int = _order("year")
    lambda_age: float = _penalty("age")
    lambda_year: float = _penalty("year")
    tolerance: float = setting(
        5e-5,
        "The mean change in the factors at which the sweeps stop. It affects the estimate.",
        range=(1e-15, 1),
    )
    max_sweeps: int = iteration_limit(1500, "The most sweeps of the penalised fit.")


@dataclass(frozen=True)
class AdaptSettings(PTDSettings):
    """The settings of ADAPT. With the inherited ranks and orders, the grid is that of Zhang et al. (2023)."""

    lambda_age: float = setting(1e-4, grid="1e-6:2e-2:20")
    lambda_year: float = setting(1e-4, grid="1e-6:2e-2:20")


MODELS = {
    "adapt": ("adapt.Adapt", AdaptSettings),
    "cpd": ("cpd.CPD", CPDSettings),
    "ptd": ("adapt.PTD", PTDSettings),
}

#: What the report calls the family's models and factors.
PLAIN_NAMES = {"cpd": "tensor decomposition", "ptd": "penalised tensor decomposition", "adapt": "ADAPT"}
