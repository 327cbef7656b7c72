"""Projects an age-period-cohort predictor beyond its data.

The period indices follow a random walk with drift, or ARIMAs. The cohort index follows an ARIMA.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from mortnet.kernels.draws import standard_normal, streams
from mortnet.kernels.gaps import last_known
from mortnet.kernels.scaling import unit
from mortnet.models.apc.predictor import Predictor
from mortnet.nn.walk import RandomWalk
from mortnet.series.arima import Arima, fit_arima
from mortnet.series.auto_arima import auto_arima
from mortnet.series.random_walk import departures

#: A function that gives standard normal numbers of a shape.
_Normal = Callable[..., Tensor]
# The shocks of up to this many periods are drawn together. Changing it would change saved fits' intervals.
_FIRST_STEPS = 10


@dataclass(frozen=True)
class IndexProjection:
    """The projection of a predictor [fit, cause, ...] whose indices are interpolated across their gaps."""

    predictor: Predictor
    year_known: Tensor
    cohort_known: Tensor
    #: The number of last periods that give the drift, or None for all.
    lookback: int | None
    #: Whether each period index follows the ARIMA that AICc chooses, and not the walk.
    automatic: bool
    #: The order of the cohort index's ARIMA, or None to choose it by AICc.
    cohort_order: tuple[int, int, int] | None
    cohort_drift: bool
    #: Any other indices, with the shapes of the predictor's, on which AICc chooses the orders.
    period_chosen_on: Tensor | None = None
    cohort_chosen_on: Tensor | None = None

    @cached_property
    def walk(self) -> RandomWalk:
        return RandomWalk.fit(self.predictor.period_index, self.year_known, self.lookback)

    @cached_property
    def period_arima(self) -> Arima | None:
        """The ARIMAs of the period indices, if any. Their members are the fits by the causes by the terms."""
        if not self.automatic:
            return None
        ends = self.walk.first, self.walk.last
        earlier = None if self.period_chosen_on is None else _between(self.period_chosen_on, *ends)[0]
        return auto_arima(*_between(self.predictor.period_index, *ends), chosen_on=earlier)

    @cached_property
    def _last_cohort(self) -> Tensor:
        """The position [fit, cause, 1] of the youngest known cohort."""
        return last_known(self.cohort_known)[..., -1:].clamp(min=0)

    @cached_property
    def arima(self) -> Arima:
        """The ARIMAs of the cohort index. Their members are the fits by the causes."""
        index = self.predictor.cohort_index
        first = self.cohort_known.long().argmax(-1, keepdim=True)
        ends = first, self._last_cohort
        series, length = _between(index, *ends)
        if self.cohort_order is None:
            earlier = None if self.cohort_chosen_on is None else _between(self.cohort_chosen_on, *ends)[0]
            return auto_arima(series, length, constant=self.cohort_drift, chosen_on=earlier)
        # As in R's forecast package, a series that is differenced twice has no constant.
        return fit_arima(series, length, self.cohort_order, self.cohort_drift and self.cohort_order[1] < 2)

    def period_index(self, years: Tensor) -> Tensor:
        """Return the indices [fit, cause, term, n] in years [fit, cause, 1, n], counted from the first."""
        index = self.predictor.period_index
        within = index.take_along_dim(years.clamp(max=index.shape[-1] - 1), -1)
        ahead = years - self.walk.last
        if not self.automatic or ahead.max() <= 0 or not self.period_arima:
            return within.where(ahead <= 0, self.walk.expected(years))
        future = self.period_arima.forecast(int(ahead.max())).unflatten(0, index.shape[:3])
        return within.where(ahead <= 0, future.take_along_dim((ahead - 1).clamp(min=0), -1))

    def cohort_index(self, cohorts: Tensor) -> Tensor:
        """Return the index [fit, cause, n] of the cohorts [fit, cause, n], counted from the oldest."""
        index = self.predictor.cohort_index
        ahead = cohorts - self._last_cohort
        within = index.take_along_dim(cohorts.clamp(max=index.shape[-1] - 1), -1)
        if (steps := int(ahead.max())) <= 0:
            return within
        future = self.arima.forecast(steps).view(*index.shape[:2], steps)
        return within.where(ahead <= 0, future.gather(-1, (ahead - 1).clamp(min=0)))

    def link(self, years: Tensor) -> Tensor:
        """Return the predictor [fit, cause, age, n] in the years [fit, cause, 1, n].

        Single axes broadcast.
        """
        predictor = self.predictor
        link = predictor.level[..., None] + predictor.age_loading.mT @ self.period_index(years)
        if not predictor.has_cohorts:
            return link
        cohorts = self.cohort_index((years + predictor.younger()[:, None]).flatten(2))
        return link + predictor.cohort_loading[..., None] * cohorts.view_as(link)

    def noise(
        self, first_year: int, steps: int, paths: int, generator: torch.Generator, *, estimated: bool = True
    ) -> Iterator[Tensor]:
        """Yield departures [path, fit, cause, age] from `link` for each year, with `paths` for each fit.

        Causes share the weights that mix their past changes into a shock, and so keep their dependence.
        With `estimated`, as for a forecast, the drifts are as uncertain as the data leave them, and all
        horizons of ten periods or more have the same departures in the years that they share.
        """
        predictor = self.predictor
        normal = partial(standard_normal, predictor.level, generator)
        # An ARIMA needs its shocks beforehand. Those after a fixed number of years have streams of their own.
        together = min(steps, _FIRST_STEPS) if estimated else steps
        of_periods, of_cohorts = (
            partial(standard_normal, predictor.level, stream)
            for stream in streams(generator.initial_seed(), predictor.level.device)
        )
        sources = [normal] * together + [of_periods] * (steps - together)
        indices = self._index_noise(first_year, steps, paths, sources, estimated)
        if predictor.has_cohorts:
            ahead = first_year + predictor.younger() - self._last_cohort
            series = ahead.shape[:2].numel()
            unknown_cohorts = int(ahead.max()) + together - 1
            later = (of_cohorts(series, 1, paths) for _ in range(together, steps))
            shocks = torch.cat([normal(series, unknown_cohorts, paths), *later], 1)
            # Row j is what the shocks up to the j-th unknown cohort add to it; known cohorts take row 0.
            errors = self.arima.departures(shocks, normal(series, 1, paths) * estimated)
            errors = errors.unflatten(0, ahead.shape[:2])
        for step, index in enumerate(indices):
            noise = predictor.age_loading.mT @ index
            if predictor.has_cohorts:
                own = errors.take_along_dim((ahead + step).clamp(min=0)[..., None], -2)
                noise = noise + predictor.cohort_loading[..., None] * own
            yield noise.movedim(-1, 0)

    def _index_noise(
        self, first_year: int, steps: int, paths: int, sources: Sequence[_Normal], estimated: bool
    ) -> Iterator[Tensor]:
        """Yield the period indices' departures [fit, cause, term, path] for each year in turn.

        What comes before the first year is drawn at once. An ARIMA takes each year's shock from that year's
        source, and all else comes from the first source.
        """
        walk = self.walk
        arima = self.period_arima
        shape = self.predictor.period_index.shape[:3]
        changes = unit(arima.errors).unflatten(0, shape) if arima else walk.shocks()[..., : first_year - 1]

        def shock(normal: _Normal = sources[0]) -> Tensor:
            return changes @ normal(len(changes), 1, changes.shape[-1], paths)

        unseen = first_year - 1 - walk.last
        drift = shock() * estimated
        if arima:
            by_year = [*[sources[0]] * int(unseen.max()), *sources]
            shocks = torch.stack([shock(normal).flatten(0, 2) for normal in by_year], 1)
            errors = arima.departures(shocks, drift.view(-1, 1, paths)).unflatten(0, shape)
            return (
                errors.take_along_dim(unseen[..., None] + 1 + step, 3)[..., 0, :] for step in range(steps)
            )
        return departures(drift / walk.span.sqrt(), shock, unseen.to(drift), steps)


def _between(index: Tensor, first: Tensor, last: Tensor) -> tuple[Tensor, Tensor]:
    """Cut series [..., time] from their `first` to their `last` [..., 1], as members with their lengths."""
    order = (first + torch.arange(index.shape[-1], device=index.device)).clamp(max=index.shape[-1] - 1)
    series = index.take_along_dim(order, -1).flatten(0, -2)
    length = (last + 1 - first).expand_as(index[..., :1]).flatten()
    return series, length
