"""The training data as tensors: a batch of windows that share their first year."""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from mortnet.core.refit_cache import past_of
from mortnet.core.tensors import cell_exposure_tensor, death_tensor, detached, log_rate_tensor
from mortnet.data.container import MortalityData, years_with_data
from mortnet.data.implied_counts import with_counts
from mortnet.data.log_rates import sparse_series
from mortnet.kernels.age_correlation import midpoints
from mortnet.kernels.gaps import interpolate


class Windows:
    """Copies of one population with different years cut off or hidden, padded to the longest window.

    Each window is prepared from its own years alone. A model may skip the work that is not `wanted`: each of
    `points`, `intervals` and `tables` includes those before it.
    """

    def __init__(
        self,
        data: Sequence[MortalityData],
        device: torch.device,
        wanted: Literal["points", "intervals", "tables"] = "tables",
    ) -> None:
        self.data = data
        self.device = device
        self.wanted = wanted
        #: The labels of the longest window.
        self.axes = max((window.axes for window in data), key=lambda axes: len(axes.years))
        #: The number of years [window], whether they have data or not.
        self.length = torch.tensor([len(window.years) for window in data], device=device)
        #: Results that depend only on the windows and the key, which the fits of one search share.
        self.memo: dict[Hashable, Any] = {}

    def __len__(self) -> int:
        return len(self.data)

    def detached(self) -> "Windows":
        """Return the same windows without any gradients."""
        return Windows([detached(window) for window in self.data], self.device, self.wanted)

    def stack(self, array: Callable[[MortalityData], NDArray[Any] | Tensor], padding: float = 0) -> Tensor:
        """Return a tensor [window, ..., year] that holds the `array` [..., year] of each window."""
        arrays = [array(window) for window in self.data]
        if any(isinstance(part, Tensor) and part.requires_grad for part in arrays):
            return self._padded([torch.as_tensor(part) for part in arrays], padding)
        parts = [part.numpy() if isinstance(part, Tensor) else np.asarray(part) for part in arrays]
        stacked = np.full((len(parts), *parts[0].shape[:-1], len(self.axes.years)), padding, parts[0].dtype)
        for row, part in zip(stacked, parts, strict=True):
            row[..., : part.shape[-1]] = part
        with torch.inference_mode(False):
            return torch.from_numpy(stacked).to(self.device)

    def _padded(self, parts: Sequence[Tensor], padding: float = 0) -> Tensor:
        years = len(self.axes.years)
        # A solver in inference mode may be the first to ask, and a model that needs autograd the next.
        with torch.inference_mode(False):
            padded = [pad(part, (0, years - part.shape[-1]), value=padding) for part in parts]
            return torch.stack(padded).to(self.device)

    @cached_property
    def _logs(self) -> list[Tensor]:
        return [self._padded(parts) for parts in zip(*map(_prepare, self.data), strict=True)]

    @property
    def log_rate(self) -> Tensor:
        """The log rates [window, cause, age, year], with a guess in missing cells and zeros as padding."""
        return self._logs[0]

    @property
    def missing(self) -> Tensor:
        """The cells of `log_rate` that must get no weight."""
        return self._logs[1]

    @cached_property
    def present(self) -> Tensor:
        """The mask [window, year] of the years that have any data."""
        return self.stack(years_with_data)

    @cached_property
    @torch.inference_mode(False)
    def middle(self) -> Tensor:
        """The middle [age] of each age group."""
        ages, widths = torch.tensor(
            [self.axes.ages, self.axes.age_widths], dtype=torch.float64, device=self.device
        )
        return midpoints(ages, widths)

    @cached_property
    def past(self) -> Hashable | None:
        """The windows' common `past_of`, or None if they differ in more than their last year's deaths."""
        first, *others = self.data
        past = first.rates[..., :-1].tobytes()
        missing = first.missing.tobytes()
        alike = all(
            data.axes == first.axes
            and data.exposure is first.exposure
            and data.rates[..., :-1].tobytes() == past
            and data.missing.tobytes() == missing
            for data in others
        )
        return past_of(first) if alike else None

    @property
    def within(self) -> Tensor:
        """The mask [window, year] that is false on the padding."""
        return torch.arange(self.present.shape[1], device=self.length.device) < self.length[:, None]

    def interpolate_years(self, index: Tensor) -> Tensor:
        """Return an index [window, component, year] with straight lines through the years without data."""
        return interpolate(index, self.present[:, None], extend=True) * self.within[:, None]


def _prepare(data: MortalityData) -> tuple[Tensor, Tensor]:
    """Return a table's log rates with guesses in their gaps, and the mask of the cells without weight."""
    log_rate = log_rate_tensor(data)
    known = ~log_rate.isnan()
    present = torch.from_numpy(years_with_data(data))
    guess = interpolate(log_rate, known)
    guess = interpolate(guess.mT, known.any(2)[:, None]).mT
    is_sparse = torch.from_numpy(sparse_series(data))[..., None] & present
    return log_rate.where(known, guess), ~known & ~is_sparse


def weighted_counts(windows: Windows) -> tuple[Tensor, Tensor]:
    """Return deaths and exposures [window, cause, age, year], implied if need be, and zero where missing."""
    counted = Windows([with_counts(window) for window in windows.data], windows.device)
    return counted.stack(death_tensor), counted.stack(cell_exposure_tensor)
