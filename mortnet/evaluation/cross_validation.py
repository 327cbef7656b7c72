"""Scores candidate settings on folds, with as many fits in one batch as the model allows."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from typing import Any, Protocol

import torch
from torch import Tensor

from mortnet.adjustments.shocks.term import ShockOptions, shock_adjusted
from mortnet.core.fits import Fits, Variants
from mortnet.core.model import Model
from mortnet.core.windows import Windows
from mortnet.data.log_rates import log_rates
from mortnet.evaluation.criterion import Criterion
from mortnet.evaluation.fold_errors import interval_error, point_error
from mortnet.evaluation.splits import Fold
from mortnet.kernels.batching import chunks
from mortnet.modelling.jump_off import Observed, point_forecast
from mortnet.training.runner import Runner

# Scoring a member holds a few arrays of the size of the data.
_COPIES = 3
# A search that is killed loses one batch, so none has more candidates than this.
_MOST_CANDIDATES = 400


@dataclass(frozen=True)
class Score:
    """One candidate's error on each fold; or its mean squared error at each horizon of the blocks."""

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
        criterion: Criterion,
        jump_off: str,
        seed: int,
        runner: Runner,
        treatment: ShockOptions,
    ) -> None:
        self._model = model
        self._jump_off = jump_off
        self._seed = seed
        self._runner = runner
        self._folds = folds
        self._criterion = criterion
        terms = [treatment.term(model.masked(fold.training)) for fold in folds]
        calm = [shock_adjusted(fold.training, term) for fold, term in zip(folds, terms, strict=True)]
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
            variants = [candidates[i] for i in batch]
            model = self._model.cloned(**variants[0])
            how = (
                variants,
                mixes,
                self._criterion,
                self._jump_off,
                self._seed,
                self._targets.numpy().tobytes(),
            )
            found = self._runner.resumed(
                model, self._windows, how, partial(self._scored, model, variants, mixes)
            )
            scores += [
                Score(i, {**candidates[i], **mix}, tuple(folds), settled, by_step=dict(enumerate(each, 1)))
                for mix, columns in zip(mixes, found, strict=True)
                for i, folds, each, settled in zip(batch, *columns, strict=True)
            ]
        return scores

    def _batches(self, candidates: Sequence[Mapping[str, Any]]) -> Iterator[list[int]]:
        held = _COPIES * (self._seen.log_rate.nbytes + self._targets.nbytes)
        for group in like_candidates(self._model, candidates):
            for part in (group[chunk] for chunk in chunks(len(group), held, self._runner.device)):
                yield from (part[at : at + _MOST_CANDIDATES] for at in range(0, len(part), _MOST_CANDIDATES))

    def _scored(self, model: Model, variants: Variants, mixes: Variants) -> list[list[list[Any]]]:
        """For each mix: the errors [candidate, fold], mean squares [candidate, step], and convergence."""
        fits = self._runner.train(model, self._windows, self._seed, variants)
        steps = self._targets.shape[-1]
        found = []
        known = ~self._targets.isnan()
        for mix in mixes:
            ahead = self._runner.forecaster(fits.with_settings(**mix), self._windows, steps, self._seed)
            converged = (fits.converged & ahead.converged).view(len(variants), -1).all(1)
            projected = point_forecast(ahead, self._seen, steps, self._jump_off)
            squares = (projected - self._targets).where(known, 0.0).square().sum((1, 2, 3)) / known.sum(
                (0, 1, 2)
            )
            errors = torch.stack([self._errors(ahead, projected, at) for at in range(len(self._folds))], 1)
            found.append([part.tolist() for part in (errors, squares, converged)])
        return found

    def _errors(self, fits: Fits, projected: Tensor, fold: int) -> Tensor:
        """[candidate], from log rates [candidate, fold, cause, age, step]."""
        forecasts = projected[:, fold]
        target = self._targets[fold]
        if self._criterion.metric != "interval_score":
            return point_error(self._criterion, forecasts, target, self._folds[fold].validation)
        training = self._windows.data[fold]
        options = (self._jump_off, self._seed)
        return projected.new_tensor(
            [
                interval_error(fits[at * len(self._folds) + fold], training, forecast, target, *options)
                for at, forecast in enumerate(forecasts)
            ]
        )
