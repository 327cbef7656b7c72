"""Cross-validation on several populations. A candidate's score is the mean of theirs."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import torch

from mortnet.adjustments.shocks.term import ShockOptions
from mortnet.core.joint import JointModel
from mortnet.core.model import Model
from mortnet.data.container import reindex
from mortnet.data.log_rates import log_rates
from mortnet.data.populations import Populations
from mortnet.errors import MortnetError
from mortnet.estimation.populations import fit_populations
from mortnet.evaluation.criterion import Criterion
from mortnet.evaluation.cross_validation import Score, Validation
from mortnet.evaluation.fold_errors import point_error
from mortnet.evaluation.splits import Fold
from mortnet.forecasting.point import project_point
from mortnet.training.runner import Runner


class EachValidation:
    """Of populations that are fitted apart, each on its own folds."""

    def __init__(self, parts: Sequence[Validation]) -> None:
        self._parts = parts

    def score(
        self, candidates: Sequence[Mapping[str, Any]], projections: Mapping[str, Sequence[Any]]
    ) -> list[Score]:
        each = (
            sorted(part.score(candidates, projections), key=lambda score: score.candidate)
            for part in self._parts
        )
        return [_mean(scores) for scores in zip(*each, strict=True)]


def _mean(scores: Sequence[Score]) -> Score:
    errors = np.linalg.norm([score.errors for score in scores], axis=0) / len(scores)
    return replace(
        scores[0],
        folds=tuple(np.mean([score.folds for score in scores], axis=0).tolist()),
        converged=all(score.converged for score in scores),
        errors=tuple(errors.tolist()),
        by_step={
            step: float(np.nanmean([each.by_step[step] for each in scores])) for step in scores[0].by_step
        },
    )


class JointValidation:
    """All the populations are cut at each fold's origin, and fitted together."""

    def __init__(
        self,
        model: Model,
        data: Populations,
        folds: Sequence[Fold],
        criterion: Criterion,
        jump_off: str,
        seed: int,
        runner: Runner,
        treatment: ShockOptions,
    ) -> None:
        self._model = model
        self._data = data
        self._folds = folds
        self._criterion = criterion
        self._jump_off = jump_off
        self._seed = seed
        self._runner = runner
        self._treatment = treatment

    def score(
        self, candidates: Sequence[Mapping[str, Any]], projections: Mapping[str, Sequence[Any]]
    ) -> list[Score]:
        scores = []
        for (number, candidate), values in product(enumerate(candidates), product(*projections.values())):
            settings = {**candidate, **dict(zip(projections, values, strict=True))}
            norms, squares, converged = zip(
                *(self._fold(settings, fold) for fold in self._folds), strict=True
            )
            by_step = dict(enumerate(np.nanmean(squares, axis=0).tolist(), 1))
            scores.append(Score(number, settings, norms, all(converged), by_step=by_step))
        return scores

    def _fold(self, settings: Mapping[str, Any], fold: Fold) -> tuple[float, np.ndarray, bool]:
        """The mean error, the mean square at each step, and whether the fit converged."""
        origin = fold.training.axes.years[-1]
        years = fold.validation.axes.years
        training = self._data.select(years=(self._data.axes.years[0], origin))
        fitted = fit_populations(
            self._runner, self._model.cloned(**settings), training, self._seed, self._treatment
        )
        ahead = None
        if isinstance(fitted.model, JointModel):
            ahead = self._runner.joint_forecaster(fitted.bare, fitted.calm, len(years), self._seed)
        errors = []
        sizes = []
        for at, (label, table) in enumerate(fitted.calm.items()):
            if table.axes.years[-1] == origin < self._data[label].axes.years[-1]:
                rates = project_point(fitted.member(at, ahead), table, len(years), self._jump_off)[0]
                outcome = reindex(self._data[label], replace(table.axes, years=years))
                forecast = np.log(rates[: len(outcome.causes)])
                observed = log_rates(outcome)
                errors.append(np.square(forecast - observed))
                sizes.append(
                    float(
                        point_error(
                            self._criterion, torch.from_numpy(forecast), torch.from_numpy(observed), outcome
                        )
                    )
                )
        if not errors:
            raise MortnetError(f"no population of {self._data.source} can be scored from {origin}")
        by_step = np.ma.masked_invalid(errors).mean((0, 1, 2)).filled(np.nan)
        return float(np.mean(sizes)), by_step, fitted.model.converged and (ahead or fitted.model).converged
