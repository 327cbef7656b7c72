"""Block cross-validation (SriDaran et al. 2021, section 4.5), with all folds and horizons as one batch."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mortnet.core.model import Model
from mortnet.core.windows import Windows
from mortnet.data.container import MortalityData
from mortnet.data.log_rates import log_rates
from mortnet.evaluation.cross_validation import Score, like_candidates
from mortnet.evaluation.splits import Block
from mortnet.kernels.batching import chunks
from mortnet.modelling.jump_off import Observed
from mortnet.training.runner import Runner

# A member's fit and its score hold a few arrays of the size of the data.
_COPIES = 2
# A window holds more, and they are shared by its candidates.
_WINDOW_COPIES = 8


class BlockValidation:
    def __init__(
        self,
        model: Model,
        data: MortalityData,
        blocks: Sequence[Block],
        jump_off: str,
        seed: int,
        runner: Runner,
    ) -> None:
        self._model = model
        self._data = data
        self._blocks = blocks
        self._jump_off = jump_off
        self._seed = seed
        self._runner = runner
        self._observed = torch.from_numpy(log_rates(data)).movedim(2, 0)

    def score(
        self, candidates: Sequence[Mapping[str, Any]], projections: Mapping[str, Sequence[Any]]
    ) -> list[Score]:
        """Each candidate's mean squared error at each horizon. Blocks have no `projections`."""
        steps = np.array([block.steps for block in self._blocks])
        size = self._observed.nbytes
        scores = []
        device = self._runner.device
        for group in like_candidates(self._model, candidates):
            # The candidates of one window share their work, so it is the windows that are cut up first.
            for batch in (group[chunk] for chunk in chunks(len(group), 2 * _COPIES * size, device)):
                settings = [candidates[i] for i in batch]
                parts = chunks(len(self._blocks), (_COPIES * len(batch) + _WINDOW_COPIES) * size, device)
                outcomes = [self._errors(settings, self._blocks[part]) for part in parts]
                errors, converged = (torch.cat(column, 1).numpy() for column in zip(*outcomes, strict=True))
                for i, row, settled in zip(batch, errors, converged, strict=True):
                    means, spreads = zip(
                        *(_mean_and_error(row[steps == h]) for h in np.unique(steps)), strict=True
                    )
                    by_step = dict(zip(np.unique(steps).tolist(), means, strict=True))
                    scores.append(Score(i, candidates[i], means, bool(settled.all()), spreads, by_step))
        return scores

    @torch.no_grad()
    def _errors(
        self, settings: Sequence[Mapping[str, Any]], blocks: Sequence[Block]
    ) -> tuple[Tensor, Tensor]:
        """[candidate, block]: the error in the last year, NaN if no cell is scored; and convergence."""
        windows = Windows([block.training(self._data) for block in blocks], self._runner.device, "points")
        model = self._model.cloned(**settings[0])
        fits = self._runner.train(model, windows, self._seed, settings)
        present = windows.present.cpu().repeat(len(settings), 1)
        last = present.new_tensor([block.last for block in blocks] * len(settings), dtype=torch.long)
        error = fits.carried_to(last, present) - self._observed[last]
        if self._jump_off != "fitted":
            before = last.new_tensor([block.first for block in blocks])
            fitted = fits.in_sample().unflatten(0, (len(settings), -1))
            shift = Observed.by(model, [*windows.data]).shift(fitted, self._jump_off, before)
            error = error + shift.flatten(0, 1)[..., 0]
        return error.square().nanmean((1, 2)).view(len(settings), -1), fits.converged.view(len(settings), -1)


def _mean_and_error(errors: np.ndarray) -> tuple[float, float]:
    errors = errors[~np.isnan(errors)]
    if not len(errors) or np.isinf(errors).any():
        return np.inf, 0.0
    return float(errors.mean()), float(errors.std(ddof=1) / len(errors) ** 0.5) if len(errors) > 1 else 0.0
