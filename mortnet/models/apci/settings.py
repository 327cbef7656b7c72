"""The settings of the APCI model, and the cells that it is fitted to. Nothing here imports torch."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from mortnet.data.axes import Axes
from mortnet.data.container import FEWEST_YEARS, MortalityData
from mortnet.errors import UnsuitedError, quote
from mortnet.settings.common import LONG_RUN_RATES, iteration_limit
from mortnet.settings.declaration import setting
from mortnet.trend import defaults

#: The formula is fitted to the groups that begin at these ages or between them.
YOUNGEST = 20
OLDEST = 100
_SMOOTHING = (0, 15)
# With fewer ages a cohort can hardly be told from a year.
_FEWEST_AGES = 3


def adult_ages(axes: Axes) -> slice:
    """Return the positions of the age groups that the formula is fitted to."""
    return slice(sum(age < YOUNGEST for age in axes.ages), sum(age <= OLDEST for age in axes.ages))


@dataclass(frozen=True)
class APCISettings:
    # A block is bridged by the drift of the fitted rates, which says nothing of how this model forecasts.
    cv_schemes = ("rolling_origin",)

    long_run: float = setting(
        defaults.LONG_RUN_RATE,
        "The yearly fall in log rates that improvements converge to. It tapers to zero from age 85 to 110.",
        range=LONG_RUN_RATES,
        grid=[0.01, defaults.LONG_RUN_RATE, 0.02],
        roles=["projection", "assumption"],
    )
    convergence: float = setting(
        1.0, "A factor on all the periods of convergence.", range=(0, 10), roles=["projection"]
    )
    window: int = setting(41, "The number of recent years that are fitted.", range=(3, 1000))
    cohort: Literal["auto", "none"] = setting(
        "auto", "auto includes a cohort term if the data have single ages and years."
    )
    smoothing_level: float = setting(
        7.0, "log10 of the penalty on the third differences of alpha.", range=_SMOOTHING
    )
    smoothing_slope: float = setting(
        9.0, "log10 of the penalty on the third differences of beta.", range=_SMOOTHING
    )
    smoothing_period: float = setting(
        7.0,
        "log10 of the penalty on the second differences of kappa. Lower values follow recent years more "
        "closely.",
        range=_SMOOTHING,
        grid=[6.0, 7.0, 8.0],
        roles=["batched"],
    )
    smoothing_cohort: float = setting(
        7.0, "log10 of the penalty on the third differences of gamma.", range=_SMOOTHING
    )
    reference_deaths: float | Literal["none"] = setting(
        250_000.0,
        "With more deaths a year than this, the penalties grow in proportion. none leaves them as given.",
        range=(1, 1e12),
    )
    tolerance: float = setting(
        1e-4, "The fit stops at a step shorter than this many standard errors.", range=(1e-8, 1)
    )
    max_iterations: int = iteration_limit(100, "The most steps of Newton's method.")

    def periods(self, year_step: int) -> int:
        """Return the number of periods in the window."""
        return max(FEWEST_YEARS, -(-self.window // year_step))

    def has_cohorts(self, axes: Axes) -> bool:
        widths = [width for width in axes.age_widths[adult_ages(axes)] if np.isfinite(width)]
        single = len(widths) >= _FEWEST_AGES and set(widths) == {1} and axes.year_step == 1
        return self.cohort == "auto" and single

    def check(self, data: MortalityData) -> None:
        known = ~data.missing[:, adult_ages(data.axes), -self.periods(data.year_step) :]
        if not known.size:
            raise UnsuitedError(
                f"needs ages from {YOUNGEST} to {OLDEST}, and {data.source} has {data.axes.age_span}"
            )
        if len(lacking := np.flatnonzero(known.any(1).sum(1) < FEWEST_YEARS)):
            cause = f" for cause {quote(data.causes[lacking[0]])}" if data.axes.by_cause else ""
            raise UnsuitedError(
                f"needs data at ages {YOUNGEST} to {OLDEST} in {FEWEST_YEARS} of the last {self.window} "
                f"years, and {data.source} has fewer{cause}; raise model.window or cut data.years"
            )


MODELS = {"apci": ("apci.APCI", APCISettings)}
PLAIN_NAMES = {
    "apci": "CMI-style model",
    "young_year": "period index below age 20",
    "size_factor": "factor on the smoothing for the population's size",
}
