"""The settings of the age-period-cohort models, and their checks. Nothing here imports torch."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from mortnet.core.needs import need_counts
from mortnet.data.axes import Axes
from mortnet.data.container import MortalityData
from mortnet.errors import MortnetError, UnsuitedError, counted
from mortnet.models.apc.words import Term, check_term, check_terms
from mortnet.settings.cell_values import CellValues, check_cell_values, on_grid
from mortnet.settings.common import Drifting, iteration_limit
from mortnet.settings.declaration import setting
from mortnet.settings.options import LONGEST_HORIZON

#: The 25 penalties of SriDaran et al. (2021), from exp(-9) to exp(-3.5): the first, the last and their number
#: on the log scale.
PENALTY_PATH = 0.00012340980409, 0.030197383422, 25

Family = Literal["poisson", "binomial"]
Period = tuple[Term, ...]


def why_no_cohorts(axes: Axes) -> str | None:
    """Return why these axes allow no cohort term, or None if they do.

    A cohort moves on by one age group each period only if all groups are as wide as a period is long.
    """
    for position, width in enumerate(axes.age_widths):
        if width != axes.year_step and np.isfinite(width):
            return (
                f"the age group {axes.age_label(position)} is {counted(int(width), 'year')} wide "
                f"and a period {counted(axes.year_step, 'year')} long, "
                "so cohorts do not run along the table's diagonals"
            )
    return None


def _check_fit(data: MortalityData, has_cohorts: bool, **terms: Sequence[Term]) -> None:
    if has_cohorts and (reason := why_no_cohorts(data.axes)):
        raise UnsuitedError(f"has a cohort term, but in {data.source} {reason}; use a model without one")
    for key, listed in terms.items():
        for term in listed:
            if isinstance(term, tuple) and len(term) != len(data.ages):
                raise MortnetError(
                    f"model.{key} has a list of {counted(len(term), 'number')}, "
                    f"and {data.source} has {counted(len(data.ages), 'age')}"
                )


def _cohort_term(name: str, value: object) -> Term:
    return "none" if isinstance(value, str) and value == "none" else check_term(name, value)


def _table(meaning: str, limits: tuple[float, float]) -> CellValues | None:
    text = f"{meaning}: a table by year, age or both, or on the command line its file."
    return setting(None, text, check=partial(check_cell_values, limits=limits), roles=["table"])


@dataclass(frozen=True)
class IndexSettings(Drifting):
    extrapolation: Literal["drift", "arima"] = setting(
        "drift", "How the period indices are forecast.", roles=["projection"]
    )
    cohort_order: tuple[int, int, int] | Literal["auto"] = setting(
        (1, 1, 0), "The order of the cohort index's ARIMA.", range=(0, 3), roles=["projection"]
    )
    cohort_drift: bool = setting(
        True, "Whether the cohort index's ARIMA has a constant.", roles=["projection"]
    )


@dataclass(frozen=True)
class _Terms:
    family: Family = setting("poisson", "The distribution of the deaths, whose link is log m or logit q.")
    age_level: bool = setting(True, "Whether there is a term a(x).")
    period: Period = setting(
        ("free",),
        "An age function for each period index, as in [constant, linear, put:45].",
        check=partial(check_terms, free=True),
    )
    cohort: Term = setting("none", "The age function of the cohort index, or none.", check=_cohort_term)
    cohort_trend: int | Literal["auto"] = setting(
        "auto", "The degree of the polynomial trend that is removed from the cohort index.", range=(0, 5)
    )


@dataclass(frozen=True)
class GAPCSettings(IndexSettings, _Terms):
    lookback: int | Literal["all"] = setting("all", grid=["all", 30, 20, 15, 10])
    clip: int = setting(0, "The number of oldest and of youngest cohorts that get no weight.", range=(0, 100))
    weights: CellValues | None = _table("The weights of the cells", (0, 1e6))
    offset: CellValues | None = _table("The offset that is added to the link", (-50, 50))
    bootstrap: Literal["none", "semiparametric", "residual"] = setting(
        "none", "How the error of the estimates is added to the intervals."
    )
    replicates: int = setting(200, "The number of bootstrap refits.", range=(2, 10_000))
    algorithm: Literal["newton"] = setting("newton", "How the maximum is found.")
    tolerance: float = setting(
        1e-6, "The fit stops when a step would lower the deviance by less than this.", range=(1e-12, 1)
    )
    max_iterations: int = iteration_limit(500, "The most steps of Newton's method.")

    def check(self, data: MortalityData) -> None:
        need_counts(data)
        _check_fit(data, self.cohort != "none", period=self.period, cohort=[self.cohort])
        if not (self.period or self.age_level or self.cohort != "none"):
            raise UnsuitedError("has no term at all; give model.period, model.cohort or model.age_level")
        form = self.age_level, self.period, self.cohort, self.cohort_trend
        if self.algorithm != "newton" and form != (True, ("free",), "constant", 1):
            raise MortnetError(f"model.algorithm={self.algorithm} is for the terms of rh as they stand")

    def check_horizon(self, data: MortalityData, horizon: int) -> None:
        ages = data.axes.ages
        years = data.axes.years + data.axes.future(horizon).years
        if self.offset and len(gaps := np.argwhere(np.isnan(on_grid(self.offset, ages, years, np.nan).T))):
            raise MortnetError(
                f"model.offset has no value for year {years[gaps[0, 0]]}, age {ages[gaps[0, 1]]}; "
                "it must cover the data and the forecast"
            )


@dataclass(frozen=True)
class LeeCarter2Settings(GAPCSettings):
    period: Period = ("free", "free")


@dataclass(frozen=True)
class RenshawHabermanSettings(GAPCSettings):
    cohort: Term = "constant"
    cohort_trend: int | Literal["auto"] = 1
    algorithm: Literal["newton", "hunt_villegas"] = setting(  # type: ignore[assignment]
        "newton", "How the maximum is found. hunt_villegas iterates to the same solution as StMoMo."
    )


@dataclass(frozen=True)
class APCSettings(GAPCSettings):
    period: Period = ("constant",)
    cohort: Term = "constant"


@dataclass(frozen=True)
class SimplePlatSettings(APCSettings):
    period: Period = ("constant", "until:mean")


@dataclass(frozen=True)
class CompletePlatSettings(APCSettings):
    period: Period = ("constant", "until:mean", "put:mean")


@dataclass(frozen=True)
class M7xSettings(APCSettings):
    period: Period = ("constant", "linear", "quadratic")


@dataclass(frozen=True)
class CBDxSettings(GAPCSettings):
    period: Period = ("constant", "linear")


@dataclass(frozen=True)
class CBDSettings(CBDxSettings):
    family: Family = "binomial"
    age_level: bool = False


@dataclass(frozen=True)
class M6Settings(CBDSettings):
    cohort: Term = "constant"


@dataclass(frozen=True)
class M7Settings(M6Settings):
    period: Period = ("constant", "linear", "quadratic")


@dataclass(frozen=True)
class M8Settings(CBDSettings):
    cohort: Term = "until:last"


@dataclass(frozen=True)
class GroupMCPSettings(IndexSettings):
    cv_schemes = ("block", "rolling_origin")

    bases: Period = setting(
        ("gr1",),
        "The age functions to choose from: gr1, gr2, or a list such as [constant, power:2, bspline:8].",
        check=partial(check_terms, free=False),
    )
    cohort: bool | Literal["auto"] = setting(
        "auto",
        "Whether a cohort index may be chosen. auto allows one if age groups and periods have equal length.",
    )
    penalty: float | tuple[float, ...] = setting(
        0.0024276457138,
        "The penalty on each index; or a list, with one for each step of the forecast, as tune chooses them.",
        range=(1e-9, 1e6),
        longest=LONGEST_HORIZON,
        grid="{:.14f}:{}:{}".format(*PENALTY_PATH),
        roles=["batched", "per_horizon"],
    )
    concavity: float = setting(
        3, "The concavity of the penalty, which the literature writes gamma.", range=(1.01, 1e6)
    )
    zeros: Literal["omit", "half"] = setting(
        "omit", "omit gives a cell without deaths no weight, and half counts half a death."
    )
    weighting: Literal["equal", "poisson"] = setting(
        "equal",
        "How the cells are weighted. poisson uses their expected deaths, and suits small populations.",
    )
    tolerance: float = setting(
        2.5e-4,
        "The relative change at which the sweeps stop. The default is close to the rule of R's grpreg.",
        range=(1e-12, 1),
    )
    max_sweeps: int = iteration_limit(
        2000, "The most sweeps at each penalty. The path ends where that is not enough."
    )

    @property
    def penalties(self) -> tuple[float, ...]:
        return self.penalty if isinstance(self.penalty, tuple) else (self.penalty,)

    def check(self, data: MortalityData) -> None:
        _check_fit(data, self.cohort is True, bases=self.bases)


MODELS = {
    "apc": ("presets.APC", APCSettings),
    "cbd": ("presets.CBD", CBDSettings),
    "cbdx": ("presets.CBDx", CBDxSettings),
    "cplat": ("presets.CompletePlat", CompletePlatSettings),
    "gapc": ("gapc.GAPC", GAPCSettings),
    "gapc_mcp": ("group_mcp.GroupMCP", GroupMCPSettings),
    "lc": ("presets.LeeCarter", GAPCSettings),
    "lc2": ("presets.LeeCarter2", LeeCarter2Settings),
    "m6": ("presets.M6", M6Settings),
    "m7": ("presets.M7", M7Settings),
    "m7x": ("presets.M7x", M7xSettings),
    "m8": ("presets.M8", M8Settings),
    "rh": ("presets.RenshawHaberman", RenshawHabermanSettings),
    "splat": ("presets.SimplePlat", SimplePlatSettings),
}

#: What the report calls the family's models and factors.
PLAIN_NAMES = {
    "gapc": "generalised age-period-cohort",
    "lc": "Lee-Carter",
    "lc2": "Lee-Carter with two terms",
    "apc": "age-period-cohort",
    "rh": "Renshaw-Haberman",
    "cbd": "Cairns-Blake-Dowd",
    "m6": "Cairns-Blake-Dowd M6",
    "m7": "Cairns-Blake-Dowd M7",
    "m8": "Cairns-Blake-Dowd M8",
    "cbdx": "Cairns-Blake-Dowd with age levels",
    "splat": "simplified Plat",
    "cplat": "complete Plat",
    "m7x": "M7 with age levels",
    "gapc_mcp": "age-period-cohort with selected terms",
    "cohort_age": "sensitivity of each age to the year of birth",
}
