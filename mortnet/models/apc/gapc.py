"""The generalised age-period-cohort family, by maximum likelihood."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import count

import numpy as np
import torch
from torch import Tensor

from mortnet.core.batch import Batch, Run
from mortnet.core.batched import State
from mortnet.core.bootstrap import REPLICATE, Bootstrapped, replicate_state
from mortnet.core.description import Description
from mortnet.core.model import Model
from mortnet.core.windows import Windows
from mortnet.data.axes import Axes
from mortnet.data.container import FEWEST_YEARS, MortalityData, rates_from
from mortnet.errors import MortnetError, counted
from mortnet.kernels.batching import chunks
from mortnet.kernels.likelihood import Counts
from mortnet.kernels.progress import Solver, converted
from mortnet.kernels.tracking import with_gradient_of
from mortnet.modelling.counts import counts_of
from mortnet.models.apc import resampling
from mortnet.models.apc.base import AgePeriodCohort, interpolated, with_level_at
from mortnet.models.apc.cells import Cells, offered_weight
from mortnet.models.apc.chord import Chord
from mortnet.models.apc.cohort_trend import without_cohort_trend
from mortnet.models.apc.description import GAPCDescription
from mortnet.models.apc.hunt_villegas import differentiable_fixed_point, hunt_villegas
from mortnet.models.apc.maximum_likelihood import Estimate, bytes_each, chord_at, maximise, starting_values
from mortnet.models.apc.optimality import differentiable_maximum
from mortnet.models.apc.predictor import Predictor, identified
from mortnet.models.apc.settings import GAPCSettings
from mortnet.models.apc.terms import Terms
from mortnet.models.apc.words import FREE
from mortnet.settings.cell_values import on_grid


class GAPC(AgePeriodCohort, Bootstrapped):
    """A model of your own terms (Villegas, Kaishev and Millossovich 2018).

        link(x, t) = offset(x, t) + a(x) + sum_i b_i(x) k_i(t) + b_0(x) g(t - x)

    Deaths are Poisson with log m as the link, or binomial with logit q. Each b is a fixed function of age
    or is free.
    """

    name = "gapc"
    Settings = GAPCSettings
    settings: GAPCSettings
    shared = ("offset",)

    #: The offset [age, year] from the first year on. It is NaN beyond what was given, and has no years if
    #: there is none.
    offset: Tensor
    #: The number [...] of cells without deaths whose rate is held at the floor.
    floored: Tensor
    #: The number [...] of bootstrap replicates that did not converge.
    unsettled: Tensor

    @property
    def binomial(self) -> bool:
        return self.settings.family == "binomial"

    def is_estimated(self, name: str) -> bool:
        level = self.settings.age_level
        period = self.settings.period
        cohort = self.settings.cohort
        free = {"level": level, "age_loading": FREE in period, "cohort_loading": cohort == FREE}
        return free.get(name, name in self.estimated)

    def terms(self, axes: Axes) -> Terms:
        settings = self.settings
        return Terms.of(settings.age_level, settings.period, settings.cohort, settings.cohort_trend, axes)

    def masked(self, data: MortalityData) -> MortalityData:
        if self.settings.weights is None:
            return data
        weight = on_grid(self.settings.weights, data.axes.ages, data.axes.years, 1.0)
        return replace(data, rates=np.where(weight > 0, data.rates, np.nan))

    def offered(self, windows: Windows) -> Counts:
        """Return the counts with the weights that the settings give them."""
        weight = offered_weight(windows, self.settings.weights, self.settings.clip)
        if (years := int((weight > 0).any(2).sum(2).min())) < FEWEST_YEARS:
            raise MortnetError(
                f"model.weights and model.clip leave {counted(years, 'year')} with weight; "
                f"a fit needs {FEWEST_YEARS}"
            )
        return counts_of(windows, weight, self.binomial)

    def negative_log_likelihood(self, batch: Batch) -> Tensor | None:
        terms = self.terms(batch.data.axes)
        if terms.structure.restricted:
            return None
        offered = self.offered(batch.windows)
        counts = Cells.of(
            offered, terms.shapes(len(offered.deaths), batch.device), terms.structure
        ).fitted_to()
        return -counts.log_likelihood(self.predictor().surface(self.past_offset(counts))).sum()

    @torch.inference_mode()
    def solve_batch(self, windows: Windows, variants: Sequence[GAPCSettings], run: Run) -> Solver[State]:
        offset = {"offset": self._offset_grid(windows.axes).to(windows.device)}
        state = yield from self.view(offset)._maximised(windows, run)
        return state | offset | self._earlier_indices(state, windows, run)

    def _maximised(self, windows: Windows, run: Run) -> Solver[State]:
        terms = self.terms(windows.axes)
        offered = self.offered(windows)
        members = len(windows)
        start = None
        chord = None
        if run.refit_cache and (past := windows.past) is not None:
            causes = torch.arange(len(offered.deaths) // members, device=windows.device)
            tables = run.refit_cache.tables
            key = type(self), repr(self.settings), past
            warm_start, chord = yield from run.refit_cache.once(
                key, lambda: self._warm_start(terms, offered.take(causes), tables)
            )
            start = warm_start.take(causes.repeat(members))
            chord = chord and chord.take(causes.repeat(members))
        solver = self._estimate(terms, offered, start, "gapc", chord)
        cells, estimate = yield from converted(solver, partial(self._unfinished, windows))
        state = _by_fit(self._state(terms, cells, estimate.predictor), members)
        unsettled = torch.zeros_like(windows.length)
        if self.settings.bootstrap != "none" and windows.wanted != "points":
            samples = []
            by_window = torch.arange(len(offered.deaths), device=windows.device).view(members, -1)
            for window, causes in enumerate(by_window):
                own = offered.take(causes), cells.used.take(causes), estimate.predictor.take(causes)
                sample, unsettled[window] = yield from self._bootstrap(terms, *own, run.seed)
                samples.append(sample)
            state |= {
                REPLICATE + name: torch.stack([sample[name] for sample in samples]) for name in samples[0]
            }
        return state | {
            "floored": estimate.floored.view(members, -1).sum(1),
            "unsettled": unsettled,
            "converged": estimate.converged.view(members, -1).all(1),
            "iterations": estimate.iterations.view(members, -1).amax(1),
        }

    def _unfinished(self, windows: Windows, predictor: Predictor) -> State:
        """Return the state of the stack at an iterate."""
        terms = self.terms(windows.axes)
        cells = self._cells(terms, self.offered(windows))
        none = torch.zeros_like(windows.length)
        outcome = {"floored": none, "unsettled": none, "converged": none > 0, "iterations": none}
        return _by_fit(self._state(terms, cells, predictor), len(windows)) | outcome | {"offset": self.offset}

    @staticmethod
    def _cells(terms: Terms, offered: Counts) -> Cells:
        return Cells.of(offered, terms.shapes(len(offered.deaths), offered.deaths.device), terms.structure)

    def with_gradients(self, windows: Windows) -> State:
        terms = self.terms(windows.axes)
        offered = self.offered(windows)
        cells = self._cells(terms, offered)
        shown = self.predictor().map(lambda part: part.flatten(0, 1))
        # The solver left the unknown years and cohorts at zero, and `_state` fills them again.
        best = replace(
            shown,
            period_index=shown.period_index * cells.year_known[:, None],
            cohort_index=shown.cohort_index * cells.cohort_known,
        )
        problem = cells.fitted_to(), self.past_offset(offered), best
        if self.settings.algorithm == "newton":
            best = differentiable_maximum(*problem, terms.structure)
        else:
            best = differentiable_fixed_point(*problem)
        tracked = self._state(terms, cells, best)
        state = {name: with_gradient_of(part, tracked[name]) for name, part in shown.tensors.items()}
        return _by_fit(state, len(windows))

    def _warm_start(
        self, terms: Terms, offered: Counts, tables: int
    ) -> Solver[tuple[Predictor, Chord | None]]:
        """Fit the first of `tables` similar tables, and return a start and a Hessian for the others."""
        cells, estimate = yield from self._estimate(terms, offered, None, "gapc")
        known = cells.fitted_to(), self.past_offset(offered), cells.cohort_known
        return estimate.predictor, chord_at(*known, estimate.predictor, terms.structure, tables)

    def _estimate(
        self, terms: Terms, offered: Counts, start: Predictor | None, stage: str, chord: Chord | None = None
    ) -> Solver[tuple[Cells, Estimate]]:
        """Maximise the likelihood from `start`, or else from starting values of its own."""
        settings = self.settings
        structure = terms.structure
        shapes = terms.shapes(len(offered.deaths), offered.deaths.device)
        cells = Cells.of(offered, shapes, structure)
        counts = cells.fitted_to()
        offset = self.past_offset(offered)

        # A cohort that has deaths in only some of the tables has no place in the Hessian of the others.
        if chord and not cells.cohort_known.eq(chord.cohort_known[chord.cause]).all():
            chord = None

        def refit(members: Tensor | slice, start: Predictor) -> Solver[Estimate]:
            own = None if offset is None else offset[members]
            limits = settings.tolerance, settings.max_iterations
            return maximise(
                counts.take(members), own, start, structure, *limits, stage, chord and chord.take(members)
            )

        estimate = yield from refit(slice(None), start or starting_values(counts, offset, shapes, structure))
        if structure.restricted:
            estimate = yield from without_cohort_trend(counts, estimate, structure, refit)
        if settings.algorithm != "newton":
            estimate = yield from hunt_villegas(counts, offset, estimate, settings.max_iterations)
        return cells, estimate

    def _state(self, terms: Terms, cells: Cells, predictor: Predictor) -> dict[str, Tensor]:
        """Return the tensors of a fit, identified and with the gaps of its indices filled."""
        if cells.empty.any():
            link = cells.typical_link()
            offset = self.past_offset(cells.used)
            if offset is not None:
                seen = cells.offered.weight.any(1)
                link = link - (offset * seen[:, None]).sum(2) / seen.sum(1, keepdim=True)
            predictor = with_level_at(predictor, cells.empty, link, cells.year_known)
        known = {"year_known": cells.year_known, "cohort_known": cells.cohort_known}
        return interpolated(identified(predictor, terms.structure, cells.year_known), **known).tensors | known

    def _bootstrap(
        self, terms: Terms, offered: Counts, used: Counts, fitted: Predictor, seed: int
    ) -> Solver[tuple[dict[str, Tensor], Tensor]]:
        """Return the state [replicate, cause, ...] of one window's refits, and how many did not converge."""
        generator = torch.Generator(used.deaths.device).manual_seed(seed)
        causes = len(used.deaths)
        parts = []
        converged = []
        for chunk in chunks(
            self.settings.replicates, causes * bytes_each(fitted, terms.structure), used.deaths.device
        ):
            size = chunk.stop - chunk.start
            sample = self._resampled(offered, used, fitted, size, generator)
            start = fitted.map(lambda part, size=size: torch.cat([part] * size))
            cells, estimate = yield from self._estimate(terms, sample, start, "bootstrap")
            state = self._state(terms, cells, estimate.predictor)
            parts.append({name: part.unflatten(0, (size, causes)) for name, part in state.items()})
            converged.append(estimate.converged.view(size, causes).all(1))
        state = {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
        return state, (~torch.cat(converged)).sum()

    def _resampled(
        self, offered: Counts, used: Counts, fitted: Predictor, size: int, generator: torch.Generator
    ) -> Counts:
        """Draw `size` bootstrap samples [replicate and cause, age, year] of one window's counts."""
        if self.settings.bootstrap == "semiparametric":
            return resampling.semiparametric(offered, size, generator)
        link = fitted.surface(self.past_offset(used)) * (used.weight > 0)
        deaths = resampling.residual(used, link, size, generator).deaths
        return replace(resampling.repeated(offered, size), deaths=deaths)

    def replicates(self, data: MortalityData, seed: int) -> Iterator[tuple[Model, MortalityData]]:
        if self.settings.bootstrap == "none":
            return
        offered = self.offered(Windows([data], torch.device("cpu")))
        terms = self.terms(data.axes)
        used = self._cells(terms, offered).used
        fitted = self.predictor().map(Tensor.detach)
        generator = torch.Generator("cpu").manual_seed(seed)
        for _ in range(self.settings.replicates):
            drawn = self._resampled(offered, used, fitted, 1, generator).deaths.numpy()
            deaths = np.where(offered.weight.numpy() > 0, drawn, np.asarray(data.deaths))
            rates = rates_from(deaths, np.asarray(data.exposure))
            yield self.cloned(bootstrap="none"), replace(data, deaths=deaths, rates=rates, qx=None)

    def keep_replicates(self, fits: Sequence[Model]) -> None:
        unsettled = self.unsettled.new_tensor(sum(not fit.converged for fit in fits))
        self.keep(replicate_state(self, fits) | {"unsettled": unsettled})

    def _offset_grid(self, axes: Axes) -> Tensor:
        """Return the offset on a grid [age, year].

        An offset by age alone has one column. Otherwise a column of NaN follows the last year given.
        """
        table = self.settings.offset
        years = list(axes.years[:1])
        if table is None:
            return torch.from_numpy(np.zeros((len(axes.ages), 0)))
        if "year" in table:
            for year in count(axes.years[1], axes.year_step):
                years.append(year)
                if year not in table["year"]:
                    break
        return torch.from_numpy(on_grid(table, axes.ages, years, np.nan))

    def _offset_in(self, years: Tensor) -> Tensor:
        return self.offset[None, None].take_along_dim(years.clamp(max=self.offset.shape[1] - 1), 3)

    def past_offset(self, counts: Counts) -> Tensor | None:
        """Return the offset in the shape of the counts, or None if there is none."""
        if not self.offset.numel():
            return None
        years = torch.arange(counts.deaths.shape[2], device=counts.deaths.device).view(1, 1, 1, -1)
        return self._offset_in(years)[0].expand_as(counts.deaths)

    def from_link(self, link: Tensor, years: Tensor) -> Tensor:
        return super().from_link(link + self._offset_in(years) if self.offset.numel() else link, years)

    def upgraded(self, state: State, data: MortalityData) -> State:
        return state | {"offset": state["offset"][0, 0]}

    def describe(self, data: MortalityData) -> Description:
        return GAPCDescription(self, data)


def _by_fit(state: State, fits: int) -> State:
    """Split the first axis of each tensor [fit and cause, ...] into [fit, cause, ...]."""
    return {name: part.unflatten(0, (fits, len(part) // fits)) for name, part in state.items()}
