"""The sum constraint over regions or sexes."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mortnet.core.batch import Batch
from mortnet.core.description import Description, Factor
from mortnet.core.model import Draws, antithetic
from mortnet.data.axes import TOTAL
from mortnet.data.container import FEWEST_YEARS, MortalityData, rates_from, years_with_data
from mortnet.data.labelled import labelled_table
from mortnet.data.pooling import exposure_shares, nearest_exposures
from mortnet.data.populations import Populations
from mortnet.errors import MortnetError
from mortnet.kernels.progress import Solver
from mortnet.modelling.across import AcrossPopulations, as_table
from mortnet.models.splines.forecast import Extension
from mortnet.models.splines.layers import shares_over
from mortnet.models.splines.pspline import CoherentSpline
from mortnet.models.splines.settings import CoherentSplineSettings
from mortnet.models.splines.sum_constraint import gaps, largest_gaps
from mortnet.notices import Notice


class JointSpline(AcrossPopulations):
    """The coherent spline across populations.

    Each cause has a `PSpline` for each population i and one for their pool, subject to

        sum_i share_i(x, t) m_i(x, t) = m_all(x, t)

    The shares are those of the exposure. The coming years have the shares of the last year.
    """

    name = CoherentSpline.name
    Settings = CoherentSplineSettings
    single = CoherentSpline
    estimated = CoherentSpline.estimated
    estimation_error_only = True

    shares: Tensor
    first_year: Tensor

    def tables(self, data: Populations) -> list[MortalityData]:
        lived = nearest_exposures(data.members, data.axes).sum(0)
        rates = rates_from(np.where(data.missing, np.nan, np.asarray(data.deaths)), lived)
        return [as_table(data, each, lived) for each in rates.swapaxes(0, 1)]

    def solve(self, batch: Batch) -> Solver[None]:
        data = batch.data
        if np.all([years_with_data(table) for table in data.members], axis=0).sum() < FEWEST_YEARS:
            raise MortnetError(f"{self.name} needs {FEWEST_YEARS} years that all the populations have")
        self.keep({"shares": torch.from_numpy(exposure_shares(data.members, data.axes)).to(batch.device)})
        yield from super().solve(batch)

    def for_horizon(self, steps: int) -> Self:
        tensors = {name: part.detach() for name, part in self.stack.tensors.items()}
        return self.view(tensors | {"steps": self.first_year.new_tensor(steps)})

    @antithetic
    def sample_of(self, population: int, draws: Draws) -> Iterator[Tensor]:
        """Yield a population's errors.

        The coefficients of all the populations are drawn together, once for all calls with the same seed and
        number of pairs.
        """
        generator = draws.shared or draws.generator
        stack = self.stack
        key = (generator.initial_seed(), draws.pairs, id(stack.coefficients))
        shared = (*stack.shared, "shares")
        if vars(self).get("_drawn", (None,))[0] != key:
            own = [
                {
                    name: part[cause, None]
                    for name, part in stack.tensors.items()
                    if part.ndim and name not in shared
                }
                for cause in range(len(stack.length))
            ]
            each = [Extension(stack.view(tensors), draws.data.axes) for tensors in own]
            vars(self)["_drawn"] = (
                key,
                each[0],
                torch.stack([one.error_table(draws.pairs, generator) for one in each], 1),
            )
        _, extension, table = vars(self)["_drawn"]
        first = (draws.data.axes.years[0] - int(self.first_year)) // draws.data.year_step
        return extension.errors_from(
            table[:, :, population].contiguous(), draws, len(draws.data.years), first
        )

    def describe(self, data: Populations) -> Description:  # type: ignore[override]
        return JointSplineDescription(self, data)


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
