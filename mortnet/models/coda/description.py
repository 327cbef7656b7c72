"""The description of a fitted compositional model."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mortnet.core.description import Description, Factor, order_factors, rank_warnings
from mortnet.data.log_rates import interpolation_warnings
from mortnet.errors import counted
from mortnet.models.coda.composition import HIGHEST_RATE, sparse_top
from mortnet.models.coda.kappa import kappa_grid
from mortnet.notices import Notice

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The change is measured between the means of this many years at each end.
_ENDS = 3
_NO_CHANGE = 1e-12
# Below this share, bad forecasts were many times as common; see docs/compositions.md.
_ENOUGH_OF_CHANGE = 0.8


class CoDaDescription(Description):
    def factors(self) -> list[Factor]:
        """Return the factors of the first stage."""
        model = self.model
        part_axis = self.model.part_axis
        rank = self.model.ranks[0]
        mean = model.mean[0]
        basis = model.basis[0, :rank]
        name, part = ("open_rate", -1) if part_axis.is_open else ("survivors", -2)
        factors = [
            Factor("level", ("cause", "age"), part_axis.by_cause(mean[:-1])),
            Factor("age", ("component", "cause", "age"), part_axis.by_cause(basis[:, :-1])),
            Factor("year", ("component", "year"), model.scores[0, :rank]),
            Factor(f"{name}_level", (), mean[part]),
            Factor(name, ("component",), basis[:, part]),
        ]
        if model.settings.extrapolation == "arima":
            factors += order_factors(model.arima().order[:rank], ("component",))
        return factors

    def indices(self, steps: int) -> list[Factor]:
        """Return the forecast scores of the first stage."""
        arima = self.model.arima()
        rank = self.model.ranks[0]
        return [
            Factor("year", ("component", "year"), arima.forecast(steps)[:rank], sd=arima.sd(steps)[:rank])
        ]

    def summary(self) -> dict[str, Any]:
        ranks = self.model.ranks
        by_step = {"kappa": self.model.kappa.tolist(), "ranks": ranks}
        return {"rank": ranks[0]} | (by_step if self.model.settings.weighting == "geometric" else {})

    def tables(self) -> dict[str, pd.DataFrame]:
        if not (validation := self.model.validation).numel():
            return {}
        step, point = validation.T.isfinite().nonzero().T
        columns = {
            "horizon": (step + 1) * self.data.year_step,
            "kappa": kappa_grid(validation)[point],
            "score": validation[point, step],
        }
        return {"kappa": pd.DataFrame({name: column.numpy() for name, column in columns.items()})}

    def plots(self) -> dict[str, "Figure"]:
        from mortnet.charts.tables import line_chart

        if not self.model.validation.isfinite().any():
            return super().plots()
        scores = self.tables()["kappa"].pivot(index="kappa", columns="horizon", values="score")
        chart = line_chart(scores / scores.min(), "Kappa", "Error over its least", "Years ahead", log=True)
        return {"Choice of kappa": chart} | super().plots()

    def warnings(self) -> list[str]:
        model = self.model
        data = self.data
        settings = self.model.settings
        stand_in = None if isinstance(settings.zeros, str) else f"a share of {settings.zeros:g}"
        messages: list[str] = [*interpolation_warnings(data, stand_in)]
        top = sparse_top(data, settings.fewest_deaths)
        if top.any():
            text = (
                f"from age {data.ages[top][0]} on, a year has under {settings.fewest_deaths:g} deaths, "
                "so the rates there are pooled over the years and scaled to each year's level at old ages"
            )
            messages.append(Notice("thin_ages", text, topic="pooled_old_ages"))
        closed = np.nansum(data.rates, 0)[np.isfinite(data.age_widths) & ~top]
        if data.qx is None and (high := int((closed > HIGHEST_RATE).sum())):
            text = f"the life tables take a rate of {HIGHEST_RATE:g} for {counted(high, 'higher one')}"
            messages.append(Notice("high_rates", text, topic="capped_rates"))
        if model.validation.numel() and not model.validation.isfinite().any():
            text = f"too few years to choose kappa on, so it is {float(model.kappa[0]):g}"
            messages.append(Notice("components", text, topic="kappa_not_chosen"))
        if settings.weighting == "geometric" and (share := self._share_of_change()) < _ENOUGH_OF_CHANGE:
            text = (
                f"the components hold only {share:.0%} of the change over the data's years, so the forecast "
                "follows a few recent years and may miss the trend"
            )
            messages.append(Notice("components", text, "compare model.weighting=equal"))
        return [*messages, *rank_warnings(settings.rank, model.ranks[0])]

    def _share_of_change(self) -> float:
        """Return the share of the data's change that lies in the basis of the furthest horizon.

        The drift carries on only that part of the change.
        """
        shares = self.model.log_share[:-1, self.model.present]
        ends = min(_ENDS, shares.shape[1] // 2)
        change = shares[:, -ends:].mean(1) - shares[:, :ends].mean(1)
        if (whole := float(change.square().sum())) < _NO_CHANGE:
            return 1.0
        return float((self.model.basis[-1, :, :-1].detach() @ change).square().sum()) / whole
