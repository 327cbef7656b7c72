"""Scores candidate settings on rolling origins, with as many fits in one batch as the model allows."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from typing import Any, Protocol

import torch
from torch import Tensor

from mortnet.core.fits import Variants
from mortnet.core.model import Model
from mortnet.core.windows import Windows
from mortnet.data.container import MortalityData, reindex
from mortnet.data.log_rates import log_rates
from mortnet.data.populations import Populations
from mortnet.errors import MortnetError
from mortnet.estimation.batches import Context, FitBatch, Series
from mortnet.estimation.estimate import estimate, fits_jointly, suited_to
from mortnet.estimation.panel import Panel
from mortnet.evaluation.criterion import Criterion
from mortnet.evaluation.fold_errors import interval_error, point_error
from mortnet.evaluation.plan import TuningPlan
from mortnet.kernels.batching import chunks

# Scoring a candidate holds a few arrays of the size of the data.
_COPIES = 3
# A search that is killed loses one batch, so none has more candidates than this.
_MOST_CANDIDATES = 400


@dataclass(frozen=True)
class Score:
    """One candidate's error on each fold, or its mean squared error at each horizon of the blocks."""

    candidate: int
    settings: Mapping[str, Any]
    folds: tuple[float, ...]
    converged: bool
    #: For blocks: the standard error at each horizon.
    errors: tuple[float, ...] = ()
    #: The mean squared error at each step ahead.
    by_step: Mapping[int, float] = field(default_factory=dict)

    @property
    def mean(self) -> float:
        return sum(self.folds) / len(self.folds)


class Validation(Protocol):
    def score(
        self, candidates: Sequence[Mapping[str, Any]], projections: Mapping[str, Sequence[Any]]
    ) -> list[Score]: ...


def like_candidates(model: Model, candidates: Sequence[Mapping[str, Any]]) -> list[list[int]]:
    """Return the positions of the candidates, in groups that the model can fit as one batch."""
    batched = model.spec.having("batched")
    groups = defaultdict(list)
    for position, candidate in enumerate(candidates):
        groups[tuple(value for key, value in candidate.items() if key not in batched)].append(position)
    return list(groups.values())


class CrossValidation:
    """Each fold is a panel. A candidate's error on it is the mean of its populations' errors."""

    def __init__(
        self, model: Model, data: Populations, plan: TuningPlan, jump_off: str, context: Context
    ) -> None:
        self._model = model
        self._cv = plan.cv
        self._jump_off = jump_off
        self._context = context
        self._is_joint = len(plan.parts) > 1 and fits_jointly(model, data)
        self._panels, self._outcomes = (
            _joint_folds(model, data, plan) if self._is_joint else _independent_folds(data, plan)
        )
        self._observed = {
            series: torch.from_numpy(log_rates(table)) for series, table in self._outcomes.items()
        }
        self._steps = max(observed.shape[-1] for observed in self._observed.values())

    def score(
        self, candidates: Sequence[Mapping[str, Any]], projections: Mapping[str, Sequence[Any]]
    ) -> list[Score]:
        """Fit each candidate once on every fold, and score it with every mix of the projection settings."""
        mixes = [dict(zip(projections, values, strict=True)) for values in product(*projections.values())]
        if not self._is_joint:
            return self._scores(candidates, range(len(candidates)), mixes)
        # A joint model is fitted anew for each mix.
        return [
            score
            for position, mix in product(range(len(candidates)), mixes)
            for score in self._scores([{**candidates[position], **mix}], [position], [{}])
        ]

    def _scores(self, candidates: Variants, numbers: Sequence[int], mixes: Variants) -> list[Score]:
        context = self._context
        training = [table for panel in self._panels for table in panel.data.members]
        outcomes = b"".join(observed.numpy().tobytes() for observed in self._observed.values())
        scores = []
        for batch in self._batches(candidates, training):
            variants = [candidates[position] for position in batch]
            model = self._model.cloned(**variants[0])
            how = variants, mixes, self._cv, self._jump_off, context.seed, context.shocks, outcomes
            work = partial(self._scored, model, variants, mixes)
            found = context.runner.resumed(model, Windows(training, context.runner.device), how, work)
            scores += [
                Score(
                    numbers[at],
                    {**candidates[at], **mix},
                    tuple(folds),
                    converged,
                    by_step=dict(enumerate(squares, 1)),
                )
                for mix, columns in zip(mixes, found, strict=True)
                for at, folds, squares, converged in zip(batch, *columns, strict=True)
            ]
        return scores

    def _batches(self, candidates: Variants, training: Sequence[MortalityData]) -> Iterator[list[int]]:
        candidate_bytes = _COPIES * sum(table.rates.nbytes for table in (*training, *self._outcomes.values()))
        for group in like_candidates(self._model, candidates):
            for chunk in chunks(len(group), candidate_bytes, self._context.runner.device):
                part = group[chunk]
                yield from (part[at : at + _MOST_CANDIDATES] for at in range(0, len(part), _MOST_CANDIDATES))

    def _scored(self, model: Model, variants: Variants, mixes: Variants) -> list[list[list[Any]]]:
        """Return each mix's errors [candidate, fold], mean squares [candidate, step] and convergence."""
        estimates = estimate(model, self._panels, self._context, variants, "points")
        estimates.raise_any_failure()
        results = []
        for mix in mixes:
            errors: list[list[Tensor]] = [[] for _ in self._panels]
            squares = torch.zeros(len(variants), self._steps, dtype=torch.float64, device="cpu")
            cells = torch.zeros_like(squares[0])
            converged = torch.ones_like(squares[:, 0], dtype=torch.bool)
            for series, forecast, batch in estimates.point_forecasts(self._steps, self._jump_off, **mix):
                if series not in self._outcomes:
                    continue
                position = estimates.place_of(series)[1]
                target = self._target(series, batch, position)
                known = ~target.isnan()
                steps = target.shape[-1]
                log_rate = forecast.log_rate[..., :steps]
                errors[series.panel].append(self._errors(series, batch, position, log_rate, target))
                squares[:, :steps] += (log_rate - target).where(known, 0.0).square().sum((1, 2))
                cells[:steps] += known.sum((0, 1))
                converged &= forecast.converged
            by_fold = torch.stack([torch.stack(own).mean(0) for own in errors], 1)
            results.append([part.tolist() for part in (by_fold, squares / cells, converged)])
        return results

    def _target(self, series: Series, batch: FitBatch, position: int) -> Tensor:
        """Return the log rates to be forecast.

        A fold's excess is the same for all candidates, so it is subtracted from the outcome instead of being
        added to each forecast.
        """
        term = batch.data.terms[position]
        observed = self._observed[series]
        return observed if term is None else observed - term.at(self._outcomes[series].axes.years)

    def _errors(
        self, series: Series, batch: FitBatch, position: int, log_rate: Tensor, target: Tensor
    ) -> Tensor:
        """Return each candidate's error, from the forecasts [candidate, cause, age, step] of one series."""
        outcome = self._outcomes[series]
        criterion = Criterion.of(self._cv, outcome.axes)
        if criterion.metric != "interval_score":
            return point_error(criterion, log_rate, target, outcome)
        training = batch.data.windows.data[position]
        models = (batch.fits[variant * len(batch.series) + position] for variant in range(len(log_rate)))
        return log_rate.new_tensor(
            [
                interval_error(model, training, target, self._jump_off, self._context.seed)
                if forecast.isfinite().all()
                else torch.inf
                for model, forecast in zip(models, log_rate, strict=True)
            ]
        )


def _independent_folds(
    data: Populations, plan: TuningPlan
) -> tuple[list[Panel], dict[Series, MortalityData]]:
    """Return the training panels and the outcomes of populations that are fitted each on its own folds."""
    panels = []
    outcomes: dict[Series, MortalityData] = {}
    for number, folds in enumerate(zip(*(part.folds for part in plan.parts.values()), strict=True)):
        panels.append(
            Panel(replace(data, labels=tuple(plan.parts), members=tuple(fold.training for fold in folds)))
        )
        outcomes |= {
            Series(number, label): fold.validation for label, fold in zip(plan.parts, folds, strict=True)
        }
    return panels, outcomes


def _joint_folds(
    model: Model, data: Populations, plan: TuningPlan
) -> tuple[list[Panel], dict[Series, MortalityData]]:
    """Return the training panels and the outcomes of populations that are all cut at each fold's origin."""
    panels = []
    outcomes: dict[Series, MortalityData] = {}
    for number, fold in enumerate(plan.folds):
        origin = fold.training.axes.years[-1]
        panels.append(suited_to(model, Panel(data).up_to(origin)))
        scored = {
            Series(number, label): reindex(data[label], replace(table.axes, years=fold.validation.axes.years))
            for label, table in panels[-1].data.items()
            if table.axes.years[-1] == origin < data[label].axes.years[-1]
        }
        if not scored:
            raise MortnetError(f"no population of {data.source} can be scored from {origin}")
        outcomes |= scored
    return panels, outcomes
