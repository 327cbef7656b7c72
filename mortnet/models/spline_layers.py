"""The settings, bases and counts that a spline model's fit and its forecast share."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from mortnet.data.axes import Axes
from mortnet.data.container import FEWEST_YEARS
from mortnet.data.log_rates import HALF_A_DEATH
from mortnet.errors import MortnetError
from mortnet.kernels.bspline import spline_basis, with_infant
from mortnet.kernels.likelihood import Counts
from mortnet.kernels.pspline import Design
from mortnet.models.age_functions import age_points
from mortnet.models.counts import filled_deaths, observed_counts, thin_series
from mortnet.models.windows import Windows

# Under the sum constraint a step takes time in the cube of a surface's coefficients: at this many, about
# a second for each cause.
_MOST_COUPLED = 3000


@dataclass(frozen=True)
class SplineSettings:
    spacing_age: float
    spacing_year: float
    infant: str
    lambda_age: float | tuple[float, ...]
    lambda_year: float | tuple[float, ...]
    widen: bool
    shape_age: float | str
    shape_year: float | str
    kappa: float
    overdispersion: bool
    covariance: str
    tolerance: float
    max_iterations: int


def design_for(
    axes: Axes, periods: int, settings: SplineSettings, device: torch.device, coupled: bool
) -> Design:
    """For the ages of `axes` and that many periods. An age group stands at its middle."""
    ages = torch.from_numpy(age_points(axes)).to(device)
    if settings.infant != "none" and axes.ages[:2] == (0, 1):
        age = with_infant(spline_basis(ages[1:], settings.spacing_age), tied=settings.infant == "camarda")
    else:
        age = spline_basis(ages, settings.spacing_age)
    years = axes.year_step * torch.arange(periods, dtype=ages.dtype, device=device)
    year = spline_basis(years, settings.spacing_year)
    if coupled and age.size * year.size > _MOST_COUPLED:
        raise MortnetError(
            f"{periods * axes.year_step} years need {age.size * year.size:,} coefficients a cause, and "
            f"the sum constraint takes {_MOST_COUPLED:,} at most; use fewer years or raise model.spacing_year"
        )
    return Design(age, year)


def alike(windows: Windows) -> Iterator[tuple[Tensor, int]]:
    """The windows of each length, which have the same knots and so make one batch."""
    for length in windows.length.unique().tolist():
        yield (windows.length == length).nonzero()[:, 0], length


def layers(windows: Windows, members: Tensor, length: int, with_total: bool) -> Counts:
    """[member, layer, age, year]: the causes and, if wanted, their total, with a missing cause interpolated.

    A thin series gets half a death more, spread over its years.
    """
    counts = observed_counts(windows)
    deaths, exposure = (part.unflatten(0, (len(windows), -1)) for part in (counts.deaths, counts.exposure))
    if with_total:
        filled = filled_deaths(windows, deaths, exposure)
        deaths = torch.cat([deaths, filled.sum(1, keepdim=True)], 1)
        exposure = torch.cat([exposure, exposure.amax(1, keepdim=True)], 1)
    deaths, exposure = deaths[members, ..., :length], exposure[members, ..., :length]
    thin, usual = thin_series(deaths, exposure, FEWEST_YEARS)
    added = thin.to(deaths) * HALF_A_DEATH / length
    exposure = exposure + added / usual.exp()
    return Counts(deaths + added, exposure, (exposure > 0).to(deaths), binomial=False)


def joined(members: Sequence[Tensor], states: Sequence[Mapping[str, Tensor]]) -> dict[str, Tensor]:
    """The states of those batches as one, in the windows' order, with shorter last axes padded."""
    order, whole = torch.cat(list(members)).argsort(), {}
    for name in states[0]:
        parts = [state[name] for state in states]
        longest = max(part.shape[-1] for part in parts)
        parts = [pad(part, (0, longest - part.shape[-1])) if part.ndim > 1 else part for part in parts]
        whole[name] = torch.cat(parts)[order]
    return whole
