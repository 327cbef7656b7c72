"""Converts between death rates and the composition of a life table's deaths (Oeppen 2008).

The parts of the composition run through the ages of each cause in turn. Those who outlive a closed last age
are one more part.
"""

from dataclasses import dataclass
from math import isinf

import numpy as np
import torch
from torch import Tensor

from mortnet.core.tensors import cell_exposure_tensor, death_tensor
from mortnet.core.windows import Windows
from mortnet.data.axes import Floats, Mask
from mortnet.data.container import MortalityData, years_with_data
from mortnet.data.log_rates import HALF_A_DEATH
from mortnet.demography.life_table import dying_probability, log_rate_of, shares_dying
from mortnet.kernels.gaps import interpolate
from mortnet.kernels.tracking import with_gradient_of

#: The cap on a closed age group's rate. A higher rate is noise, and would leave no one in the next group.
HIGHEST_RATE = 1.0
# A wide age group's probability of dying is capped too, since few outlive it even at lower rates.
_HIGHEST_PROBABILITY = 0.999
_OLD_AGE = 80


@dataclass(frozen=True)
class PartAxis:
    """The age groups and the sex that say what the parts of a composition stand for."""

    ages: tuple[int, ...]
    widths: tuple[float, ...]
    sex: str | None

    @property
    def is_open(self) -> bool:
        return isinf(self.widths[-1])

    def by_cause(self, parts: Tensor) -> Tensor:
        """Reshape parts [..., part] to [..., cause, age], without any part for the survivors."""
        return (parts if self.is_open else parts[..., :-1]).unflatten(-1, (-1, len(self.ages)))

    def log_rates(self, log_share: Tensor, open_rate: Tensor) -> Tensor:
        """Convert log shares [..., part], in any scale, to log rates [..., cause, age].

        `open_rate` [...] is the log rate of an open last age group.
        """
        cells = self.by_cause(log_share)
        total = cells.logsumexp(-2)
        dying = total if self.is_open else torch.cat([total, log_share[..., -1:]], -1)
        alive = dying.flip(-1).logcumsumexp(-1).flip(-1)
        rate = log_rate_of((dying - alive)[..., :-1], self.ages, self.widths, self.sex)
        rate = torch.cat([rate, open_rate[..., None]], -1) if self.is_open else rate
        return cells + (rate - total)[..., None, :]


@dataclass(frozen=True)
class Composition:
    """The life table's deaths as shares. Tensors are [window, part, year]."""

    log_share: Tensor
    #: The observed shares, which are zero where no death was observed.
    observed: Tensor
    #: The variance that counting deaths gives to a log share; zero if there are no counts.
    noise: Tensor
    #: The log of the total rate at the last age: [window, year].
    last_rate: Tensor

    @classmethod
    def of(
        cls, windows: Windows, part_axis: PartAxis, zero_share: float | None, fewest_deaths: float
    ) -> "Composition":
        """Return the composition of each window.

        A zero counts as half a death, or else as `zero_share` with no effect on the survivors.
        """
        graduated = windows.stack(lambda data: _graduated(data, fewest_deaths), torch.nan).movedim(3, 1)
        rates = graduated.where(graduated > 0, windows.log_rate.exp().movedim(3, 1))
        seen = windows.stack(lambda data: data.rates > 0).movedim(3, 1)
        zero = windows.stack(lambda data: data.rates == 0).movedim(3, 1) & graduated.isnan()
        rates = rates if zero_share is None else rates * ~zero
        total = rates.sum(2)
        dying = dying_probability(
            total.clamp(max=HIGHEST_RATE), part_axis.ages, part_axis.widths, part_axis.sex
        )
        if windows.data[0].qx is not None:
            given = windows.stack(lambda data: np.asarray(data.qx)).mT[..., : dying.shape[2]]
            is_given = (given > 0) & seen[:, :, 0, : dying.shape[2]]
            dying = with_gradient_of(given, dying).where(is_given, dying)
        shares = shares_dying(dying.clamp(max=_HIGHEST_PROBABILITY))
        cells = shares[:, :, None, : len(part_axis.ages)] * rates / total[:, :, None]
        cells = cells if zero_share is None else cells.where(~zero, zero_share)
        noise = windows.stack(_counting_noise).movedim(3, 1) * graduated.isnan()

        def as_parts(values: Tensor, survivors: Tensor) -> Tensor:
            return torch.cat([values.flatten(2), survivors], 2).mT.contiguous()

        survivors = shares[..., len(part_axis.ages) :]
        return cls(
            as_parts(cells, survivors).log(),
            as_parts(cells * seen, survivors),
            as_parts(noise, 0 * survivors),
            total[..., -1].log(),
        )


def sparse_top(data: MortalityData, fewest_deaths: float) -> Mask:
    """Mark the oldest ages [age], each of which averages fewer than `fewest_deaths` deaths a year."""
    if data.deaths is None:
        return np.zeros(len(data.ages), dtype=bool)
    few = np.nansum(data.deaths, (0, 2)) < fewest_deaths * years_with_data(data).sum()
    return np.logical_and.accumulate(few[::-1])[::-1] & (data.ages >= _OLD_AGE)


def _graduated(data: MortalityData, fewest_deaths: float) -> Floats | Tensor:
    """Return graduated rates [cause, age, year] at the ages of `sparse_top`, and NaN at the others.

    Each is the age's rate over all years, times the year's level at all old ages. The noise of the observed
    rates would carry over to every later share, and take up the components.
    """
    top = sparse_top(data, fewest_deaths)
    if not top.any():
        return np.full(data.rates.shape, np.nan)
    deaths = death_tensor(data)
    exposure = cell_exposure_tensor(data)
    lived = exposure.sum(2)
    old = torch.from_numpy(data.ages >= _OLD_AGE)
    usual = (deaths.sum(2) + HALF_A_DEATH / len(deaths)) / lived.clamp(min=1)
    usual = interpolate(usual, lived > 0)[..., None]
    seen, expected = (part[:, old].sum((0, 1)) + HALF_A_DEATH for part in (deaths, usual * exposure))
    return (usual * seen / expected).where(torch.from_numpy(top)[:, None], torch.nan)


def _counting_noise(data: MortalityData) -> Floats:
    """Return the Poisson variance of each log rate, 1 / deaths.

    It is capped, since a zero counts as half a death.
    """
    return (
        np.zeros(data.rates.shape) if data.deaths is None else np.nan_to_num(1 / np.maximum(data.deaths, 2))
    )
