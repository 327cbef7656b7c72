"""The base of the age-period-cohort models: their fitted state, projection and paths."""

from collections.abc import Iterator
from dataclasses import fields, replace
from typing import ClassVar

import torch
from torch import Tensor

from mortnet.core.batch import Run
from mortnet.core.batched import BatchedModel, State
from mortnet.core.bootstrap import REPLICATE
from mortnet.core.model import Draws, antithetic
from mortnet.core.windows import Windows
from mortnet.kernels.gaps import interpolate
from mortnet.kernels.likelihood import log_central_rate
from mortnet.modelling.indices import is_refit
from mortnet.models.apc.index_projection import IndexProjection
from mortnet.models.apc.predictor import Predictor
from mortnet.models.apc.settings import IndexSettings

#: A refit that is being differentiated stores the earlier fit's indices, so that it chooses the same ARIMA
#: orders. This maps the name of each stored tensor to the name of the index.
CHOSEN_ON = {"period_chosen_on": "period_index", "cohort_chosen_on": "cohort_index"}


class AgePeriodCohort(BatchedModel):
    """A fitted age-period-cohort model.

    Its tensors [..., cause, ...] are those of a `Predictor`, with `year_known` and `cohort_known`.
    """

    settings: IndexSettings
    estimated: ClassVar[tuple[str, ...]] = ("level", "period_index", "cohort_index")

    year_known: Tensor
    cohort_known: Tensor

    @property
    def binomial(self) -> bool:
        return False

    def predictor(self, prefix: str = "") -> Predictor:
        return Predictor(*(getattr(self, prefix + field.name) for field in fields(Predictor)))

    def projection(self, replicates: int = 0) -> IndexProjection:
        """Return the projection of the indices, with an axis for the fits even if there is only one.

        If `replicates` is given, that axis holds up to that many bootstrap replicates of one fit.
        """
        prefix = REPLICATE if replicates else ""
        settings = self.settings
        # An index of None gives a single fit the leading axis that a stack has.
        all_fits = slice(None) if self.length.ndim else None
        rows = slice(replicates) if replicates else all_fits
        predictor = self.predictor(prefix).map(lambda part: part[rows])
        known = [getattr(self, f"{prefix}{axis}_known")[rows] for axis in ("year", "cohort")]
        order = None if isinstance(settings.cohort_order, str) else settings.cohort_order
        automatic = settings.extrapolation == "arima" and bool(predictor.period_index.numel())
        periods = self.drift_periods()
        earlier = {name: getattr(self, name)[rows] for name in CHOSEN_ON if hasattr(self, name)}
        return IndexProjection(
            predictor,
            known[0],
            known[1],
            periods,
            automatic,
            order,
            settings.cohort_drift,
            **({} if replicates else earlier),
        )

    def _keeps_orders(self, windows: Windows, run: Run) -> bool:
        """Return whether the fit to these windows must keep ARIMA orders that `run.previous` chose."""
        is_chosen = self.settings.extrapolation == "arima" or self.settings.cohort_order == "auto"
        return is_chosen and is_refit(self, windows, run)

    def _earlier_indices(self, state: State, windows: Windows, run: Run) -> State:
        """Return what a refit adds to its `state`, so that it keeps the earlier fit's ARIMA orders."""
        if not self._keeps_orders(windows, run):
            return {}
        return {name: run.previous.tensors[index].detach()[None] for name, index in CHOSEN_ON.items()}

    def from_link(self, link: Tensor, years: Tensor) -> Tensor:
        """Convert the predictor [..., cause, age, n] in the `years` [fit, 1, 1, n] to log rates."""
        return log_central_rate(link, self.binomial)

    def periods(self, first: Tensor | int, count: int) -> Tensor:
        """Return the positions [fit, 1, 1, count] of `count` periods from `first` on."""
        return (first + torch.arange(count, device=self.length.device)).view(-1, 1, 1, count)

    def _log_rates_in(self, years: Tensor) -> Tensor:
        log_rate = self.from_link(self.projection().link(years), years)
        return log_rate if self.length.ndim else log_rate[0]

    def in_sample(self) -> Tensor:
        return self._log_rates_in(self.periods(0, self.year_known.shape[-1]))

    def project(self, steps: int) -> Tensor:
        return self._log_rates_in(self.periods(self.length[..., None], steps))

    def carried_to(self, year: Tensor, present: Tensor) -> Tensor:
        projection = self.view(lookback="all").projection()
        years = year.view(-1, 1, 1, 1)
        predictor = projection.predictor
        link = predictor.level + (predictor.age_loading.mT @ projection.walk.expected(years))[..., 0]
        if predictor.has_cohorts:
            cohorts = years[..., 0] + predictor.younger()
            effect = predictor.cohort_loading * predictor.cohort_index.take_along_dim(cohorts, 2)
            link = (link + effect).where(self.cohort_known.take_along_dim(cohorts, 2), torch.nan)
        return self.from_link(link[..., None], years)[..., 0]

    @antithetic
    def sample(self, draws: Draws) -> Iterator[Tensor]:
        """Yield the errors of simulated indices. The pairs of paths use any bootstrap replicates in turn."""
        length = int(self.length)
        steps = draws.steps
        pairs = draws.pairs
        own = self.projection()
        resampled = hasattr(self, f"{REPLICATE}level")
        projection = self.projection(replicates=pairs) if resampled else own
        fits = len(projection.year_known)
        shift = own.predictor.level.new_zeros(())
        if draws.anchor is not None and resampled:
            years, place = draws.anchor.unique(return_inverse=True)
            years = years.view(1, 1, 1, -1)
            gap = self.from_link(own.link(years), years) - self.from_link(projection.link(years), years)
            shift = gap.take_along_dim(place[None, ..., None], 3)[..., 0]
        coming = self.periods(length, steps)
        central = self.from_link(own.link(coming), coming)
        links = projection.link(coming)
        for step, noise in enumerate(projection.noise(length, steps, -(-pairs // fits), draws.generator)):
            link = links[..., step] + noise * draws.credible
            path = self.from_link(link[..., None], coming[..., step, None])[..., 0]
            yield path.add_(shift - central[..., step]).flatten(0, 1)[:pairs]

    def simulate_errors(self, steps: int, generator: torch.Generator) -> Tensor:
        """Simulate one future's errors, in which the cohort index too is a random walk."""
        projection = self.view(cohort_order=(0, 1, 0), cohort_drift=True).projection()
        length = int(self.length)
        noise = torch.stack(list(projection.noise(length, steps, 1, generator, estimated=False)), -1)[0]
        years = self.periods(length, steps)
        return self.from_link(projection.link(years) + noise, years)[0] - self.project(steps)


def interpolated(predictor: Predictor, year_known: Tensor, cohort_known: Tensor) -> Predictor:
    """Interpolate the indices linearly through the years and the cohorts that had no weight."""
    index = interpolate(predictor.period_index, year_known[..., None, :], extend=True)
    cohort = (
        interpolate(predictor.cohort_index, cohort_known) if predictor.has_cohorts else predictor.cohort_index
    )
    return replace(predictor, period_index=index, cohort_index=cohort)


def with_level_at(predictor: Predictor, ages: Tensor, link: Tensor, years: Tensor) -> Predictor:
    """Set the level of the marked `ages` [member, age] so that their mean over the `years` is `link`."""
    if not ages.any():
        return predictor
    mean = (predictor.surface() * years[:, None]).sum(2) / years.sum(1, keepdim=True).clamp(min=1)
    return replace(predictor, level=predictor.level + (link - mean).where(ages, 0.0))
