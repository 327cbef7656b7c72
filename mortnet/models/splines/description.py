"""The descriptions of a spline model's fit, and of the extended fit that is its forecast."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from torch import Tensor

from mortnet.core.description import Description, Factor
from mortnet.core.windows import Windows
from mortnet.data.axes import TOTAL
from mortnet.data.container import FEWEST_YEARS, MortalityData
from mortnet.data.labelled import labelled_table
from mortnet.data.log_rates import gap_warnings
from mortnet.kernels.likelihood import Counts
from mortnet.modelling.counts import (
    observed_counts,
    residuals_table,
    statistics_summary,
    statistics_table,
    thin_warnings,
)
from mortnet.models.splines.layers import shares_over
from mortnet.models.splines.settings import CoherentSplineSettings
from mortnet.models.splines.sum_constraint import gaps, largest_gaps
from mortnet.notices import Notice

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _Layers(Description):
    @property
    def names(self) -> tuple[str, ...]:
        return self.data.axes.with_total().causes[: len(self.model.coefficients)]

    def summary(self) -> dict[str, Any]:
        if len(self.names) == len(self.data.causes):
            return {}
        largest = largest_gaps(self.model.surface()[None], self.model.multipliers[None])
        return {name: float(gap) for name, gap in largest.items()}


class SplineDescription(_Layers):
    def factors(self) -> list[Factor]:
        model = self.model
        ends = self.model.bounds()
        bounds = [
            Factor(f"{axis}_slope_{side}", ("cause", "age"), ends[:, i, j])
            for i, axis in enumerate(("age", "year"))
            for j, side in enumerate(("lower", "upper"))
        ]
        return [
            Factor("lambda_age", ("cause",), model.smoothing[:, 0]),
            Factor("lambda_year", ("cause",), model.smoothing[:, 1]),
            Factor("dispersion", ("cause",), model.dispersion),
            *(factor for factor in bounds if factor.values.isfinite().all()),
        ]

    @cached_property
    def _compared(self) -> tuple[MortalityData, Counts, Tensor]:
        counts = observed_counts(Windows([self.data], self.model.length.device))
        return self.data, counts, self.model.in_sample()

    def _statistics(self) -> pd.DataFrame:
        return statistics_table(*self._compared, self.model.dimension[: len(self.data.causes)])

    def summary(self) -> dict[str, Any]:
        chosen = {
            key: dict(zip(self.names, values, strict=True)) if self.data.axes.by_cause else values[0]
            for key, values in zip(
                ("lambda_age", "lambda_year"), self.model.smoothing.T.tolist(), strict=True
            )
        }
        return statistics_summary(self._statistics()) | chosen | super().summary()

    def tables(self) -> dict[str, pd.DataFrame]:
        layer, *point = self.model.bic.isfinite().nonzero().T
        pairs = self.model.lambda_grid(layer.device)[0][*point]
        smoothing = {
            "cause": np.array(self.names)[layer.numpy()],
            "lambda_age": pairs[:, 0].numpy(),
            "lambda_year": pairs[:, 1].numpy(),
            "bic": self.model.bic[layer, *point].numpy(),
        }
        return {
            "statistics": self._statistics(),
            "residuals": residuals_table(*self._compared),
            "smoothing": pd.DataFrame(smoothing),
        }

    def warnings(self) -> list[str]:
        data = self.data
        messages: list[str] = [*gap_warnings(data), *thin_warnings(data, FEWEST_YEARS)]
        if isinstance(self.model.settings, CoherentSplineSettings) and len(data.causes) == 1:
            text = (
                f"{data.source} has one cause, so there is no sum to constrain "
                f"and {self.model.name} is a pspline"
            )
            messages.append(Notice("one_cause", text))
        return messages


class ExtensionDescription(_Layers):
    def tables(self) -> dict[str, pd.DataFrame]:
        past = self.data.axes
        surface = self.model.surface()
        years = past.years + past.future(int(self.model.steps) * past.year_step).years
        axes = replace(past, causes=self.names, years=years)
        tables = {"surface": axes.table(rate=surface.exp().numpy())}
        if len(axes.causes) > len(past.causes):
            columns = {
                "gap": gaps(surface[None]).expm1().numpy(),
                "multiplier": self.model.multipliers[None].numpy(),
            }
            tables["coherence"] = replace(axes, causes=(TOTAL,)).table(**columns).drop(columns="cause")
        return tables

    def notes(self) -> list[tuple[str, str]]:
        if not (largest := self.summary()):
            return []
        text = f"the causes miss the modelled total by at most {100 * largest['gap_off_grid']:.2g}%"
        if self.model.settings.sum_constraint:
            text += f", and on the constraint grid by {largest['gap_on_grid']:.0e} of it"
        return [("coherence", Notice("coherence", text))]

    def plots(self) -> dict[str, "Figure"]:
        from mortnet.charts.canvas import age_year_map

        if (table := self.tables().get("coherence")) is None:
            return {}
        data = self.data
        gap = 100 * table.pivot(index="age", columns="year", values="gap")
        limit = max(float(np.abs(gap.to_numpy()).max()), 1e-6)
        chart = age_year_map(
            gap.to_numpy(), data.ages, data.age_widths, gap.columns.to_numpy(), limit, "Per cent"
        )
        return {"The causes' sum less the modelled total": chart}


class JointSplineDescription(Description):
    def _log_share(self, surface: Tensor) -> Tensor:
        return shares_over(self.model.shares, surface.shape[-1]).log()

    def factors(self) -> list[Factor]:
        model = self.model
        axes = ("cause", "population")
        return [
            Factor("lambda_age", axes, model.smoothing[:, :-1, 0]),
            Factor("lambda_year", axes, model.smoothing[:, :-1, 1]),
            Factor("dispersion", axes, model.dispersion[:, :-1]),
        ]

    def summary(self) -> dict[str, Any]:
        surface = self.model.stack.surface()
        largest = largest_gaps(surface, self.model.multipliers, self._log_share(surface))
        return {name: float(gap) for name, gap in largest.items()}

    def tables(self) -> dict[str, pd.DataFrame]:
        if not (steps := int(self.model.steps)):
            return {}
        past = self.data.axes
        surface = self.model.stack.surface()
        axes = replace(past, years=past.years + past.future(steps * past.year_step).years)
        table = axes.table(
            rate=surface[:, -1].exp().numpy(),
            gap=gaps(surface, self._log_share(surface)).expm1().numpy(),
            multiplier=self.model.multipliers.numpy(),
        )
        return {"coherence": labelled_table(self.data.by, [((TOTAL,) * len(self.data.by), table)])}

    def notes(self) -> list[tuple[str, str]]:
        if not self.model.steps:
            return []
        gap = 100 * self.summary()["gap_off_grid"]
        text = f"the populations miss the modelled whole by at most {gap:.2g}%"
        return [("coherence", Notice("coherence", text, topic="populations_coherence"))]
