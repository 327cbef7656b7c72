"""The training data as tensors: a batch of windows that share their first year."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from mortnet.data.container import MortalityData, years_with_data
from mortnet.data.log_rates import log_rates, sparse_series
from mortnet.kernels.gaps import bridge


@dataclass(frozen=True)
class Windows:
    """Windows of unequal length, padded with zeros to the longest.

    `log_rate` and `missing` are [window, cause, age, year]. A missing cell holds a first guess and must
    get no weight. `present` [window, year] marks the years that have any data, and `length` [window]
    counts the years whether they have or not.
    """

    log_rate: Tensor
    missing: Tensor
    present: Tensor
    length: Tensor
    #: Results that depend only on the windows and the key, which the fits of one search share.
    memo: dict[Hashable, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, windows: Sequence[MortalityData], device: torch.device) -> "Windows":
        """Each window is prepared from its own years alone."""
        longest = max(len(window.years) for window in windows)
        prepared = [
            [pad(part, (0, longest - part.shape[-1])) for part in _prepare(window)] for window in windows
        ]
        log_rate, missing, present = (torch.stack(parts).to(device) for parts in zip(*prepared, strict=True))
        return cls(
            log_rate, missing, present, torch.tensor([len(window.years) for window in windows], device=device)
        )

    def __len__(self) -> int:
        return len(self.length)

    @property
    def within(self) -> Tensor:
        """[window, year]: false on the padding."""
        return torch.arange(self.present.shape[1], device=self.length.device) < self.length[:, None]

    def bridge_years(self, index: Tensor) -> Tensor:
        """An index [window, component, year] with straight lines through the years that have no data."""
        return bridge(index, self.present[:, None], extend=True) * self.within[:, None]


def _prepare(data: MortalityData) -> tuple[Tensor, Tensor, Tensor]:
    log_rate = torch.from_numpy(log_rates(data))
    known, present = ~log_rate.isnan(), torch.from_numpy(years_with_data(data))
    guess = bridge(log_rate, known)
    guess = bridge(guess.mT, known.any(2)[:, None]).mT
    held = torch.from_numpy(sparse_series(data))[..., None] & present
    return log_rate.where(known, guess), ~known & ~held, present
