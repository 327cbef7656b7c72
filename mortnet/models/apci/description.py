"""The description of a fitted APCI model."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from mortnet.core.description import Description, Factor, LongRun
from mortnet.core.windows import Windows, weighted_counts
from mortnet.data.container import FEWEST_YEARS, MortalityData
from mortnet.errors import counted
from mortnet.kernels.likelihood import Counts
from mortnet.modelling.counts import count_warnings, residuals_table, thin_warnings
from mortnet.models.apci.settings import OLDEST, adult_ages
from mortnet.notices import Notice

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The map of improvements runs for this many years, until the slowest part has converged.
_YEARS_AHEAD = 40
# The map is darkest at this many per cent.
_DARKEST = 5.0
# A yearly change in log rates beyond this is seldom a trend that lasts.
_STEEP = 0.1


class APCIDescription(Description):
    caption = (
        "The last year's improvements have a part for age and period, which converges to the long-term rate, "
        "and a part for each cohort, which converges to zero. The long-term rate is an assumption."
    )

    @cached_property
    def recent(self) -> MortalityData:
        """The data of the window that the model is fitted to."""
        years = self.data.axes.years[-self.model.settings.periods(self.data.year_step) :]
        return self.data.select(years=(years[0], years[-1]))

    @cached_property
    def counts(self) -> Counts:
        deaths, exposure = (
            part[0] for part in weighted_counts(Windows([self.data], self.model.length.device))
        )
        deaths, exposure = (part[..., -len(self.recent.years) :] for part in (deaths, exposure))
        return Counts(deaths, exposure, (exposure > 0).to(deaths), binomial=False)

    @property
    def fitted(self) -> Tensor:
        """The fitted log rates [cause, age, year of the window]."""
        return self.model.in_sample()[..., : len(self.data.years)][..., -len(self.recent.years) :]

    @property
    def formula(self) -> str:
        cohort = " + gamma(t-x)" if self.model.cohort_index.numel() else ""
        return f"log m(x,t) = alpha(x) + beta(x) (t - mean t) + kappa(t){cohort}"

    @property
    def long_run(self) -> LongRun:
        rate = self.model.settings.long_run
        words = (
            f"Improvements move from their recent pace to {100 * rate:.3g}% a year, "
            "which tapers off from age 85. This is an assumption, not an estimate."
        )
        return LongRun(rate, words)

    def factors(self) -> list[Factor]:
        """Return the factors, with NaN at the ages, years and cohorts that are not fitted.

        The table leaves those out.
        """
        model = self.model
        adults = adult_ages(self.data.axes)
        span = len(self.recent.years)
        before = len(self.data.years) - span
        older = len(self.data.ages) - adults.stop

        def placed(name: str, axis: str, values: Tensor, start: int) -> Factor:
            return Factor(name, ("cause", axis), pad(values, (start, 0), value=torch.nan))

        factors = [
            placed("level", "age", model.level, 0),
            placed("slope", "age", torch.cat([model.young_slope, model.slope], 1), 0),
            placed("year", "year", model.period_index[:, -span:], before),
        ]
        if model.cohort_index.numel():
            cohorts = model.cohort_index[:, -(span + model.slope.shape[1] - 1) :]
            factors.append(placed("cohort", "cohort", cohorts, before + older))
        if adults.start:
            factors.append(placed("young_year", "year", model.young_period_index[:, -span:], before))
        return [*factors, Factor("size_factor", ("cause",), model.size_factor)]

    def indices(self, steps: int) -> list[Factor]:
        """Return the kappa that the converging improvements imply, averaged over its ages."""
        model = self.model
        step = self.data.year_step
        adults = adult_ages(self.data.axes)
        initial_improvements = model.improvements()
        falls = replace(initial_improvements, cohort=0 * initial_improvements.cohort).ahead(steps * step)

        def implied(name: str, ages: slice, slope: Tensor, index: Tensor) -> Factor:
            change = -(falls[:, ages] + slope[..., None]).mean(1).cumsum(-1)[:, step - 1 :: step]
            return Factor(name, ("cause", "year"), index[:, -1:] + change)

        indices = [implied("year", adults, model.slope, model.period_index)]
        if adults.start:
            young = slice(adults.start)
            indices.append(implied("young_year", young, model.young_slope, model.young_period_index))
        return indices

    def factor_table(self) -> pd.DataFrame:
        return super().factor_table().dropna(subset="value").reset_index(drop=True)

    def summary(self) -> dict[str, Any]:
        deviance = (self.counts.weight * self.counts.deviance(self.fitted))[:, adult_ages(self.data.axes)]
        years = self.recent.axes.years
        return {
            "formula": self.formula,
            "fitted_years": [years[0], years[-1]],
            "deviance": float(deviance.sum()),
        }

    def notes(self) -> list[tuple[str, str]]:
        years = self.recent.axes.years
        settings = self.model.settings
        earlier = "; earlier years are shown as observed" if len(years) < len(self.data.years) else ""
        window = f"fitted to {years[0]} to {years[-1]}{earlier}"
        assumed = f"improvements converge to {100 * settings.long_run:g}% a year"
        lines = [
            ("formula", self.formula),
            ("window", Notice("window", window, topic="window_cut" if earlier else None)),
            ("assumed", Notice("assumed", f"{assumed} (model.long_run)", plain=assumed)),
        ]
        if settings.cohort == "auto" and not self.model.cohort_index.numel():
            lines.append(("cohorts", "left out, since they need single years and three or more single ages"))
        return lines

    def tables(self) -> dict[str, pd.DataFrame]:
        return {
            "convergence": self.convergence(),
            "residuals": residuals_table(self.recent, self.counts, self.fitted),
        }

    def convergence(self) -> pd.DataFrame:
        """Return the last year's improvements and their periods of convergence, by age and cause."""
        initial_improvements = self.model.improvements()
        axes = self.data.axes
        columns = {
            "initial_age_period": initial_improvements.age_period,
            "initial_cohort": initial_improvements.cohort,
            "long_run": initial_improvements.target,
            "age_period_years": initial_improvements.age_period_years,
            "cohort_years": initial_improvements.cohort_years,
        }
        arrays = {name: part.detach()[..., None].numpy() for name, part in columns.items()}
        return replace(axes, years=axes.years[-1:]).table(**arrays)

    def warnings(self) -> list[str]:
        fitted = self.recent.select(ages=(0, OLDEST))
        return [*count_warnings(self.recent), *thin_warnings(fitted, FEWEST_YEARS), *self._steep_warnings()]

    def _steep_warnings(self) -> list[str]:
        initial_improvements = self.model.improvements()
        initial = (initial_improvements.age_period + initial_improvements.cohort).detach().numpy()
        if not (count := int((abs(initial) > _STEEP).sum())):
            return []
        cause, age = divmod(int(abs(initial).argmax()), initial.shape[1])
        text = (
            f"the forecast starts from a change of over {_STEEP:.0%} a year in {counted(count, 'cell')}, "
            f"most at {self.data.axes.cell(cause, age, -1)}"
        )
        return [Notice("runaway", text, "use more years, or group ages or causes", topic="steep_start")]

    def plots(self) -> dict[str, "Figure"]:
        from mortnet.charts.canvas import age_year_map
        from mortnet.charts.tables import line_chart

        axes = self.data.axes
        table = self.convergence()
        with torch.no_grad():
            rates = torch.cat([self.fitted, self.model.project(axes.steps(_YEARS_AHEAD))], 2)
        falls = -100 * rates.logsumexp(0).diff() / axes.year_step
        years = self.recent.years[0] + axes.year_step * torch.arange(1, rates.shape[2], device="cpu").numpy()
        charts = {
            "Improvements, fitted and projected": age_year_map(
                falls.numpy(), self.data.ages, self.data.age_widths, years, _DARKEST, "Per cent a year"
            )
        }
        if not axes.by_cause:
            names = {
                "initial_age_period": "Age and period",
                "initial_cohort": "Cohort",
                "long_run": "Long run",
            }
            parts = 100 * table.set_index("age")[[*names]].rename(columns=names)
            charts[f"Improvements in {axes.years[-1]}"] = line_chart(parts, "Age", "Per cent a year")
        return charts | super().plots()
