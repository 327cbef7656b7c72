"""Carries an age-period-cohort predictor beyond its data: a random walk of the period indices with drift,
and an ARIMA of the cohort index."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from mortnet.kernels.gaps import last_known
from mortnet.kernels.predictor import Predictor
from mortnet.kernels.resampling import standard_normal
from mortnet.series.arima import Arima, fit_arima
from mortnet.series.random_walk import RandomWalk


@dataclass(frozen=True)
class Outlook:
    """For a predictor [fit, cause, ...] whose indices are bridged across the years and cohorts not known."""

    predictor: Predictor
    year_known: Tensor
    cohort_known: Tensor
    #: In periods.
    lookback: int | None
    cohort_order: tuple[int, int, int]
    cohort_drift: bool

    @cached_property
    def walk(self) -> RandomWalk:
        return RandomWalk.fit(self.predictor.period_index, self.year_known, self.lookback)

    @cached_property
    def _last_cohort(self) -> Tensor:
        """[fit, cause, 1]."""
        return last_known(self.cohort_known)[..., -1:].clamp(min=0)

    @cached_property
    def arima(self) -> Arima:
        """Its members are the fits by the causes."""
        index, first = self.predictor.cohort_index, self.cohort_known.long().argmax(-1, keepdim=True)
        order = (first + torch.arange(index.shape[-1], device=index.device)).clamp(max=index.shape[-1] - 1)
        # As in R's forecast package, a series that is differenced twice has no constant.
        constant = self.cohort_drift and self.cohort_order[1] < 2
        length = (self._last_cohort + 1 - first).flatten()
        return fit_arima(index.gather(-1, order).flatten(0, 1), length, self.cohort_order, constant)

    def period_index(self, years: Tensor) -> Tensor:
        """[fit, cause, term, n] in the years [fit, cause, 1, n], counted from the first."""
        index = self.predictor.period_index
        within = index.take_along_dim(years.clamp(max=index.shape[-1] - 1), -1)
        return within.where(years <= self.walk.last, self.walk.expected(years))

    def cohort_index(self, cohorts: Tensor) -> Tensor:
        """[fit, cause, n] of the cohorts [fit, cause, n], counted from the oldest."""
        index, ahead = self.predictor.cohort_index, cohorts - self._last_cohort
        within = index.take_along_dim(cohorts.clamp(max=index.shape[-1] - 1), -1)
        if (steps := int(ahead.max())) <= 0:
            return within
        future = self.arima.forecast(steps).view(*index.shape[:2], steps)
        return within.where(ahead <= 0, future.gather(-1, (ahead - 1).clamp(min=0)))

    def link(self, years: Tensor) -> Tensor:
        """The predictor [fit, cause, age, n] in the years [fit, cause, 1, n]. Single axes broadcast."""
        predictor = self.predictor
        link = predictor.level[..., None] + predictor.age_loading.mT @ self.period_index(years)
        if not predictor.has_cohorts:
            return link
        cohorts = self.cohort_index((years + predictor.younger()[:, None]).flatten(2))
        return link + predictor.cohort_loading[..., None] * cohorts.view_as(link)

    def noise(
        self, first_year: int, steps: int, paths: int, generator: torch.Generator, *, estimated: bool = True
    ) -> Iterator[Tensor]:
        """Departures [path, fit, cause, age] from `link` in each year in turn, with `paths` for each fit.

        Causes share the weights that mix their past changes into a shock, and so keep their dependence.
        With `estimated`, the drifts are as uncertain as the data leave them.
        """
        predictor, walk = self.predictor, self.walk
        changes = walk.shocks()[..., : first_year - 1]
        normal = partial(standard_normal, changes, generator)

        def shock() -> Tensor:
            return changes @ normal(len(changes), 1, changes.shape[-1], paths)

        unseen = (first_year - 1 - walk.last).to(changes)
        drift = shock() / walk.span.sqrt() * estimated
        index = unseen * drift + unseen.sqrt() * shock()
        if predictor.has_cohorts:
            ahead = first_year + predictor.younger() - self._last_cohort
            reach = int(ahead.max()) + steps - 1
            response, from_mean = (part.view(*ahead.shape[:2], reach) for part in self.arima.responses(reach))
            # Row j is what the shocks up to the j-th unknown cohort add to it; known cohorts take row 0.
            spread = pad(response, (reach, 0)).unfold(-1, reach, 1).flip(-1)
            errors = spread @ normal(*ahead.shape[:2], reach, paths)
            errors[..., 1:, :] += from_mean[..., None] * normal(*ahead.shape[:2], 1, paths) * estimated
        for step in range(steps):
            index = index + drift + shock()
            noise = predictor.age_loading.mT @ index
            if predictor.has_cohorts:
                own = errors.take_along_dim((ahead + step).clamp(min=0)[..., None], -2)
                noise = noise + predictor.cohort_loading[..., None] * own
            yield noise.movedim(-1, 0)
