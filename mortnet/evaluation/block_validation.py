"""Block cross-validation (SriDaran et al. 2021, section 4.5), with all folds and horizons as one batch."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mortnet.core.fits import Variants
from mortnet.core.model import Model
from mortnet.data.container import MortalityData
from mortnet.data.log_rates import log_rates
from mortnet.data.populations import Populations
from mortnet.estimation.batches import Context, FitBatch
from mortnet.estimation.estimate import estimate, remove_shocks
from mortnet.estimation.panel import Panel
from mortnet.evaluation.cross_validation import Score, like_candidates
from mortnet.evaluation.plan import TuningPlan
from mortnet.evaluation.splits import Block
from mortnet.kernels.batching import chunks

# A candidate's fit and its score hold a few arrays of the size of the data.
_COPIES = 2
# A window holds more such arrays, which its candidates share.
_WINDOW_COPIES = 8


class BlockValidation:
    """A candidate's score is the mean of its scores on each population's own blocks."""

    def __init__(
        self, model: Model, data: Populations, plan: TuningPlan, jump_off: str, context: Context
    ) -> None:
        self._model = model
        self._jump_off = jump_off
        # A block is hidden from the model, but not from the estimate of the shocks.
        self._context = replace(context, shocks=None)
        self._parts = [
            (remove_shocks(model, data[label], context.shocks)[0], part.blocks)
            for label, part in plan.parts.items()
        ]

    def score(
        self, candidates: Sequence[Mapping[str, Any]], projections: Mapping[str, Sequence[Any]]
    ) -> list[Score]:
        """Return each candidate's mean squared error at each horizon. Blocks have no `projections`."""
        each = [self._scores(table, blocks, candidates) for table, blocks in self._parts]
        return [_mean([scores[position] for scores in each]) for position in range(len(candidates))]

    def _scores(
        self, table: MortalityData, blocks: Sequence[Block], candidates: Variants
    ) -> dict[int, Score]:
        steps = np.array([block.steps for block in blocks])
        size = table.rates.nbytes
        device = self._context.runner.device
        scores = {}
        for group in like_candidates(self._model, candidates):
            # The candidates of one window share their work, so it is the windows that are cut up first.
            for batch in (group[chunk] for chunk in chunks(len(group), 2 * _COPIES * size, device)):
                variants = [candidates[position] for position in batch]
                parts = chunks(len(blocks), (_COPIES * len(batch) + _WINDOW_COPIES) * size, device)
                outcomes = [
                    outcome for part in parts for outcome in self._errors(table, blocks[part], variants)
                ]
                errors, converged = (torch.cat(column, 1).numpy() for column in zip(*outcomes, strict=True))
                for position, row, fold_converged in zip(batch, errors, converged, strict=True):
                    by_step = {int(ahead): _mean_and_error(row[steps == ahead]) for ahead in np.unique(steps)}
                    means, spreads = zip(*by_step.values(), strict=True)
                    scores[position] = Score(
                        position,
                        candidates[position],
                        means,
                        bool(fold_converged.all()),
                        spreads,
                        dict(zip(by_step, means, strict=True)),
                    )
        return scores

    def _errors(
        self, table: MortalityData, blocks: Sequence[Block], variants: Variants
    ) -> list[tuple[Tensor, Tensor]]:
        """Return, batch by batch, the errors and the convergence [candidate, block]."""
        panels = [Panel.of(block.training(table)) for block in blocks]
        estimates = estimate(self._model.cloned(**variants[0]), panels, self._context, variants, "points")
        estimates.raise_any_failure()
        observed = torch.from_numpy(log_rates(table)).movedim(2, 0)
        return [
            (
                self._last_year_errors(batch, [blocks[series.panel] for series in batch.series], observed),
                batch.converged,
            )
            for batch in estimates.batches
        ]

    @torch.no_grad()
    def _last_year_errors(self, batch: FitBatch, blocks: Sequence[Block], observed: Tensor) -> Tensor:
        """Return the mean squared error [candidate, block] in each block's last year, or NaN without data."""
        candidates = len(batch.converged)
        present = batch.data.windows.present.cpu().repeat(candidates, 1)
        last = present.new_tensor([block.last for block in blocks] * candidates, dtype=torch.long)
        error = batch.fits.carried_to(last, present) - observed[last]
        if self._jump_off != "fitted":
            before = last.new_tensor([block.first for block in blocks])
            fitted = batch.fits.in_sample().unflatten(0, (candidates, -1))
            error = error + batch.seen.shift(fitted, self._jump_off, before).flatten(0, 1)[..., 0]
        return error.square().nanmean((1, 2)).view(candidates, -1)


def _mean_and_error(errors: np.ndarray) -> tuple[float, float]:
    errors = errors[~np.isnan(errors)]
    if not len(errors) or np.isinf(errors).any():
        return np.inf, 0.0
    standard_error = errors.std(ddof=1) / len(errors) ** 0.5 if len(errors) > 1 else 0.0
    return float(errors.mean()), float(standard_error)


def _mean(scores: Sequence[Score]) -> Score:
    """Return the mean of one candidate's scores on several populations."""
    errors = np.linalg.norm([score.errors for score in scores], axis=0) / len(scores)
    folds = np.mean([score.folds for score in scores], axis=0).tolist()
    return replace(
        scores[0],
        folds=tuple(folds),
        converged=all(score.converged for score in scores),
        errors=tuple(errors.tolist()),
        by_step=dict(zip(scores[0].by_step, folds, strict=True)),
    )
