"""Scores candidate settings on folds, with as many fits in one batch as the model allows."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any, Protocol

import torch
from torch import Tensor

from mortnet.core.jump_off import Observed, point_forecast
from mortnet.core.model import Model
from mortnet.core.shocks import Treatment, without_excess
from mortnet.core.windows import Windows
from mortnet.data.log_rates import log_rates
from mortnet.evaluation.splits import Fold
from mortnet.kernels.batching import chunks
from mortnet.training.runner import Runner

# Scoring a member holds a few arrays of the size of the data.
_COPIES = 3


@dataclass(frozen=True)
class Score:
    """One candidate's tensor norm on each fold; or its mean squared error at each horizon of the blocks."""

    candidate: int
    settings: Mapping[str, Any]
    folds: tuple[float, ...]
    converged: bool
    #: The standard errors of the latter.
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
    """The positions of the candidates, in groups that the model can fit as one batch."""
    groups = defaultdict(list)
    for i, candidate in enumerate(candidates):
        groups[
            tuple(value for key, value in candidate.items() if key not in model.spec.having("batched"))
        ].append(i)
    return list(groups.values())


class CrossValidation:
    def __init__(
        self,
        model: Model,
        folds: Sequence[Fold],
        jump_off: str,
        seed: int,
        runner: Runner,
        treatment: Treatment,
    ) -> None:
        self._model, self._jump_off, self._seed, self._runner = model, jump_off, seed, runner
        terms = [treatment.term(model.masked(fold.training)) for fold in folds]
        calm = [without_excess(fold.training, term) for fold, term in zip(folds, terms, strict=True)]
        self._windows = Windows(calm, runner.device, "points")
        self._targets = torch.stack([torch.from_numpy(log_rates(fold.validation)) for fold in folds])
        self._seen = Observed.by(model, calm)
        # A fold's excess is the same for all candidates, so it is taken from what they are to forecast.
        for target, fold, term in zip(self._targets, folds, terms, strict=True):
            if term is not None:
                target -= term.at(fold.validation.axes.years)

    def score(
        self, candidates: Sequence[Mapping[str, Any]], projections: Mapping[str, Sequence[Any]]
    ) -> list[Score]:
        """Fit each candidate once on every fold, and score it with every mix of the projection settings."""
        mixes = [dict(zip(projections, values, strict=True)) for values in product(*projections.values())]
        scores = []
        for batch in self._batches(candidates):
            model, steps = self._model.cloned(**candidates[batch[0]]), self._targets.shape[-1]
            fits = self._runner.train(model, self._windows, self._seed, [candidates[i] for i in batch])
            for mix in mixes:
                ahead = self._runner.forecaster(fits.with_settings(**mix), self._windows, steps, self._seed)
                converged = (fits.converged & ahead.converged).view(len(batch), -1).all(1).tolist()
                norms, squares = self._errors(point_forecast(ahead, self._seen, steps, self._jump_off))
                scores += [
                    Score(
                        i, {**candidates[i], **mix}, tuple(folds), settled, by_step=dict(enumerate(each, 1))
                    )
                    for i, folds, each, settled in zip(
                        batch, norms.tolist(), squares.tolist(), converged, strict=True
                    )
                ]
        return scores

    def _batches(self, candidates: Sequence[Mapping[str, Any]]) -> Iterator[list[int]]:
        for group in like_candidates(self._model, candidates):
            for chunk in chunks(
                len(group), _COPIES * (self._seen.log_rate.nbytes + self._targets.nbytes), self._runner.device
            ):
                yield group[chunk]

    def _errors(self, projected: Tensor) -> tuple[Tensor, Tensor]:
        """Norms [candidate, fold], infinite where a fit broke down; and mean squares [candidate, step]."""
        known = ~self._targets.isnan()
        error = (projected - self._targets).where(known, 0.0)
        norms = error.flatten(2).norm(dim=2).nan_to_num(nan=torch.inf, posinf=torch.inf)
        return norms, error.square().sum((1, 2, 3)) / known.sum((0, 1, 2))
