"""The descriptions of fitted age-period-cohort models."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from mortnet.core.description import Description, Factor, order_factors
from mortnet.core.windows import Windows
from mortnet.data.log_rates import gap_warnings
from mortnet.errors import counted, listing
from mortnet.kernels.gaps import last_known
from mortnet.modelling.counts import has_no_survivors, residuals_table, statistics_summary, statistics_table
from mortnet.models.apc.age_functions import formula
from mortnet.models.apc.base import AgePeriodCohort
from mortnet.models.apc.cells import Cells
from mortnet.models.apc.predictor import cohort_sums
from mortnet.models.apc.terms import Terms
from mortnet.notices import Notice
from mortnet.settings.cell_values import on_grid

# With fewer deaths, chance moves a cohort's index by more than 20%.
_THIN_COHORT = 25
# Below this age, log rates are far from any simple curve.
_GOMPERTZ_FROM = 40


class IndexDescription(Description):
    """Describes the indices of any age-period-cohort model, and their projection."""

    def factors(self) -> list[Factor]:
        return self.factors_of(self.model)

    def indices(self, steps: int) -> list[Factor]:
        projection = self.model.projection()
        years = self.model.periods(int(self.model.length), steps)
        ahead = projection.period_index(years)
        sd = projection.walk.sd(years)
        if arima := projection.period_arima:
            since = years - projection.walk.last
            sd = arima.sd(int(since.max())).unflatten(0, ahead.shape[:3]).take_along_dim(since - 1, -1)
        return [Factor("year", ("cause", "component", "year"), ahead[0], sd=sd[0])]

    def factors_of(self, model: AgePeriodCohort) -> list[Factor]:
        projection = model.projection()
        predictor = model.predictor()
        causes = len(self.data.causes)
        index = projection.period_index(model.periods(0, model.year_known.shape[1]))
        factors = [
            Factor("level", ("cause", "age"), predictor.level),
            Factor("age", ("cause", "component", "age"), predictor.age_loading.expand(causes, -1, -1)),
            Factor("year", ("cause", "component", "year"), index[0]),
        ]
        if predictor.has_cohorts:
            cohorts = projection.cohort_index(model.periods(0, model.cohort_known.shape[1])[0])
            factors += [
                Factor("cohort_age", ("cause", "age"), predictor.cohort_loading.expand(causes, -1)),
                Factor("cohort", ("cause", "cohort"), cohorts[0]),
            ]
        drift = projection.walk.drift[0, ..., 0]
        if projection.period_arima:
            factors += order_factors(
                projection.period_arima.order.unflatten(0, drift.shape), ("cause", "component")
            )
        else:
            factors.append(Factor("drift", ("cause", "component"), drift))
        if predictor.has_cohorts:
            arima = projection.arima
            factors += [
                Factor("cohort_ar", ("cause", "component"), arima.ar),
                Factor("cohort_ma", ("cause", "component"), arima.ma),
                Factor("cohort_drift", ("cause",), arima.mean),
                Factor("cohort_sd", ("cause",), arima.sigma),
                *(() if projection.cohort_order else order_factors(arima.order, ("cause",), "cohort")),
            ]
        return factors

    def warnings(self) -> list[str]:
        if self.model.predictor().has_cohorts and not self.model.projection().arima.converged.all():
            text = "the ARIMA of the cohort index did not converge"
            return [Notice("not_converged", text, "lower model.cohort_order", topic="cohort_arima")]
        return []


class GAPCDescription(IndexDescription):
    """Describes how well a generalised age-period-cohort model fits, and what was done to which cells."""

    @cached_property
    def terms(self) -> Terms:
        return self.model.terms(self.data.axes)

    @cached_property
    def cells(self) -> Cells:
        """The cells that the model was fitted to, with the causes as members."""
        device = self.model.length.device
        offered = self.model.offered(Windows([self.data], device))
        return Cells.of(offered, self.terms.shapes(len(self.data.causes), device), self.terms.structure)

    @property
    def link(self) -> Tensor:
        link = self.model.predictor().surface()[..., : len(self.data.years)]
        offset = self.model.past_offset(self.cells.offered)
        return link if offset is None else link + offset

    @property
    def formula(self) -> str:
        terms = self.terms
        response = "logit q" if self.model.binomial else "log m"
        written = formula(response, terms.structure.level, enumerate(terms.period, start=1), terms.cohort)
        return f"{written} + offset(x,t)" if self.model.offset.numel() else written

    def factors(self) -> list[Factor]:
        return [factor for factor in super().factors() if factor.name != "level" or factor.values.any()]

    def summary(self) -> dict[str, Any]:
        return {"formula": self.formula, **statistics_summary(self.statistics())}

    def notes(self) -> list[tuple[str, str]]:
        return [("formula", Notice("formula", self.formula))]

    def tables(self) -> dict[str, pd.DataFrame]:
        residuals = residuals_table(self.data, self.cells.used, self.link)
        return {"statistics": self.statistics(), "residuals": residuals}

    def statistics(self) -> pd.DataFrame:
        cells = self.cells
        ages = (cells.used.weight > 0).any(2).sum(1)
        free = self.terms.parameters(ages, cells.year_known.sum(1), cells.cohort_known.sum(1))
        return statistics_table(self.data, cells.used, self.link, free)

    def warnings(self) -> list[str]:
        model = self.model
        messages = [*self._cell_warnings(), *super().warnings()]
        weights = model.settings.weights
        axes = self.data.axes
        structure = self.terms.structure
        if weights and np.isnan(on_grid(weights, axes.ages, axes.years, np.nan)).all():
            text = "no row of model.weights falls on the data's years and ages"
            plain = "no row of the table of weights falls on the data's years and ages"
            messages.append(Notice("weights_unused", text, plain=plain))
        if (
            not model.converged
            and structure.free
            and model.predictor().has_cohorts
            and not structure.restricted
        ):
            text = "a cohort index beside a free loading often has no best fit"
            messages.append(Notice("not_converged", text, "set model.cohort_trend=1", topic="cohort_trend"))
        if failed := int(model.unsettled):
            text = (
                f"{failed:,} of {counted(model.settings.replicates, 'bootstrap refit')} did not converge, "
                "and their last iterates are used"
            )
            advice = "raise model.max_iterations"
            messages.append(Notice("not_converged", text, advice, topic="bootstrap_not_converged"))
        return messages

    def _cell_warnings(self) -> list[str]:
        floored = int(self.model.floored)
        has_offset = bool(self.model.offset.numel())
        cells = self.cells
        messages: list[str] = [*gap_warnings(self.data)]
        if dropped := int(((cells.offered.weight > 0) & (cells.used.weight == 0)).sum()):
            text = (
                f"no weight is given to {counted(dropped, 'cell')} in cohorts without deaths or in years "
                "with too few ages, whose indices are taken from their neighbours"
            )
            messages.append(Notice("cohorts_unused", text, topic="dropped_cells"))
        if floored:
            text = (
                f"the likelihood would send the rate towards zero in {counted(floored, 'cell')} without "
                "deaths; it is held at a hundredth of a death or less"
            )
            messages.append(Notice("zeros", text, topic="floored_rates"))
        if imputed := int(cells.imputed.sum()):
            text = (
                f"at ages {self._ages(cells.imputed.any(2))} most years have no data, too few for a trend: "
                f"{counted(imputed, 'cell')} there count as half a death at the age's mean rate"
            )
            messages.append(Notice("thin_ages", text, topic="imputed_cells"))
        if cells.empty.any():
            text = (
                f"at ages {self._ages(cells.empty)} no cell has weight, so the level is the age's mean rate, "
                "or without data that of its neighbours"
            )
            messages.append(Notice("thin_ages", text, topic="empty_ages"))
        if cells.used.binomial and (full := int(has_no_survivors(self.data).sum())):
            text = (
                f"a rate of 2 or more leaves no survivor in {counted(full, 'cell')}; "
                "up to half of one is added"
            )
            messages.append(Notice("high_rates", text, topic="no_survivors"))
        if self.terms.independent < len(self.terms.period):
            text = (
                f"at these ages only {self.terms.independent} of the {len(self.terms.period)} period "
                "terms differ; the rates are fitted, but the indices are not unique"
            )
            messages.append(Notice("rank", text, topic="dependent_terms"))
        if not (self.terms.structure.per_age or has_offset) and self.data.ages[0] < _GOMPERTZ_FROM:
            text = f"a model without an age level suits old ages only, and these begin at {self.data.ages[0]}"
            advice = "choose the likes of data.ages=55-89, or a model such as cbdx"
            messages.append(Notice("no_age_level", text, advice))
        return [*messages, *self._thin_cohort()]

    def _ages(self, marked: Tensor) -> str:
        return listing([self.data.axes.age_label(age) for age in marked.any(0).nonzero()[:, 0].tolist()])

    def _thin_cohort(self) -> list[str]:
        """Warn if the youngest cohort, from which all later ones are forecast, has few deaths."""
        known = self.cells.cohort_known
        if not known.any():
            return []
        youngest = last_known(known)[:, -1:]
        deaths = cohort_sums(self.cells.used.deaths).gather(1, youngest.clamp(min=0))[youngest >= 0].min()
        if deaths >= _THIN_COHORT:
            return []
        text = (
            "the youngest cohort, from which all later ones are forecast, "
            f"has only {float(deaths):.3g} deaths"
        )
        advice = "raise model.clip to leave such cohorts out"
        return [Notice("cohorts_unused", text, advice, topic="thin_cohort")]
