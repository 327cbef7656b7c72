"""The bases, counts and state that a spline model's fit and its forecast share."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from mortnet.core.batched import BatchedModel, State
from mortnet.core.windows import Windows
from mortnet.data.axes import Axes
from mortnet.data.container import FEWEST_YEARS
from mortnet.data.log_rates import HALF_A_DEATH
from mortnet.errors import MortnetError
from mortnet.kernels.likelihood import Counts
from mortnet.modelling.counts import filled_deaths, observed_counts, thin_series
from mortnet.models.splines.basis import spline_basis, with_infant
from mortnet.models.splines.settings import SplineSettings
from mortnet.models.splines.surfaces import Design
from mortnet.nn.splines import GLAM

# Under the sum constraint a step takes time in the cube of a surface's coefficients: at this many, about
# a second for each cause.
_MOST_COUPLED = 3000


def design_for(
    axes: Axes,
    periods: int,
    settings: SplineSettings,
    device: torch.device,
    coupled: bool,
    shares: Tensor | None = None,
) -> Design:
    """Return the bases for the ages of `axes` and that many periods. An age group stands at its middle."""
    ages = torch.from_numpy(axes.age_points).to(device)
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
    return Design(age, year, None if shares is None else shares_over(shares, periods))


def shares_over(shares: Tensor, periods: int) -> Tensor:
    """Extend shares [layer, age, year] to that many periods, by repeating the last year's."""
    return shares[..., torch.arange(periods, device=shares.device).clamp(max=shares.shape[-1] - 1)]


def by_length(windows: Windows) -> Iterator[tuple[Tensor, int]]:
    """Yield the windows of each length, and that length. They have the same knots, and so make one batch."""
    for length in windows.length.unique().tolist():
        yield (windows.length == length).nonzero()[:, 0], length


def layers(
    windows: Windows, members: Tensor, length: int, with_total: bool, shares: Tensor | None = None
) -> Counts:
    """Return the counts [member, layer, age, year] of the causes and, if wanted, of their total.

    The total interpolates a missing cause. A thin series gets half a death more, spread over its years. If
    `shares` are given, the causes stand for populations that have those shares of the exposure, and their
    total is known in the years that all of them have.
    """
    counts = observed_counts(windows)
    deaths, exposure = (part.unflatten(0, (len(windows), -1)) for part in (counts.deaths, counts.exposure))
    if with_total:
        filled = filled_deaths(windows, deaths, exposure)
        deaths = torch.cat([deaths, filled.sum(1, keepdim=True)], 1)
        exposure = torch.cat([exposure, exposure.amax(1, keepdim=True)], 1)
    if shares is not None:
        everyone = exposure[:, :-1].any(2, keepdim=True).all(1, keepdim=True)
        weight = torch.cat([shares.expand_as(exposure[:, :-1]), everyone.expand_as(exposure[:, -1:])], 1)
        deaths = deaths * (weight > 0)
        exposure = exposure * weight
    deaths = deaths[members, ..., :length]
    exposure = exposure[members, ..., :length]
    thin, usual = thin_series(deaths, exposure, FEWEST_YEARS)
    added = thin.to(deaths) * HALF_A_DEATH / length
    exposure = exposure + added / usual.exp()
    return Counts(deaths + added, exposure, (exposure > 0).to(deaths), binomial=False)


def surface_state(design: Design, coefficients: Tensor) -> State:
    """Return the tensors that give the log rates, from coefficients [member, layer, row, column]."""
    age, year = (basis.values.expand(len(coefficients), -1, -1) for basis in (design.age, design.year))
    return {"coefficients": coefficients, "age_basis": age, "year_basis": year}


def joined(members: Sequence[Tensor], states: Sequence[State]) -> State:
    """Join the states of several batches in the windows' order, and pad the shorter axes."""
    order = torch.cat(list(members)).argsort()
    whole = {}
    for name in states[0]:
        parts = [state[name] for state in states]
        shape = [max(sizes) for sizes in zip(*(part.shape for part in parts), strict=True)]
        for at, part in enumerate(parts):
            spare = [
                side for axis in range(part.ndim - 1, 0, -1) for side in (0, shape[axis] - part.shape[axis])
            ]
            parts[at] = pad(part, spare) if any(spare) else part
        whole[name] = torch.cat(parts)[order]
    return whole


class SplineState(BatchedModel):
    """The state of a fitted spline model. Its layers are the causes and, in the coherent model, the total.

    The surfaces cover the window's years, and in a refit for a forecast its `steps` too.
    """

    settings: SplineSettings
    estimation_error_only = True
    estimated = ("coefficients",)
    shared = ("causes", "steps")

    coefficients: Tensor  # [..., layer, row, column]
    age_basis: Tensor  # [..., age, row]
    year_basis: Tensor  # [..., year, column]
    multipliers: Tensor  # [..., age, year], NaN where there is no constraint
    #: The next three tensors come from each layer's own fit to the observed years.
    slopes: Tensor  # [..., layer, over age and over time, age, year], per year
    smoothing: Tensor  # [..., layer, 2]
    dispersion: Tensor  # [..., layer]
    present: Tensor  # [..., year]
    causes: Tensor
    steps: Tensor

    @property
    def exposure_shares(self) -> Tensor | None:
        """The shares [layer, age, year] of the exposure if the layers are populations, or else None."""
        return getattr(self, "shares", None)

    def surface(self) -> Tensor:
        """Return the log rates [..., layer, age, year]."""
        return GLAM(self.age_basis[..., None, :, :], self.year_basis[..., None, :, :])(self.coefficients)

    def in_sample(self) -> Tensor:
        return self.surface()[..., : int(self.causes), :, : self.present.shape[-1]]

    def project(self, steps: int) -> Tensor:
        return self.ahead(steps)[..., : int(self.causes), :, :]

    def ahead(self, steps: int) -> Tensor:
        """Return the forecast log rates [..., layer, age, step].

        Beyond the surface they follow its last observed slope over time, kept within its bounds.
        """
        last = (self.length - 1)[..., None, None, None]
        covered = int(self.steps)
        step = torch.arange(1, steps + 1, device=last.device)
        on_surface = self.surface().take_along_dim(last + step.clamp(max=covered), -1)
        if steps <= covered:
            return on_surface
        low, high = self.bounds()[..., 1, :, :, None].unbind(-3)
        slope = self.slopes[..., 1, :, :].take_along_dim(last, -1).clamp(low, high)
        return on_surface + slope * (self.year_step * (step - covered).clamp(min=0))

    def bounds(self) -> Tensor:
        """Return the slopes' bounds [..., layer, over age and time, lower and upper, age].

        They are quantiles over the years with data.
        """
        past = self.slopes.where(self.present[..., None, None, None, :], torch.nan)
        ends = []
        for slope, share in zip(
            past.unbind(-3), (self.settings.shape_age, self.settings.shape_year), strict=True
        ):
            sides = slope.new_tensor([-1, 1])
            if isinstance(share, str):
                ends.append((sides[:, None] * torch.inf).expand(*slope.shape[:-2], 2, slope.shape[-2]))
            else:
                levels = 0.5 + sides * share / 200
                fits = slope.reshape(-1, *slope.shape[-3:])
                quantiles = torch.stack([each.nanquantile(levels, -1).movedim(0, 1) for each in fits])
                ends.append(quantiles.view(*slope.shape[:-2], 2, -1))
        return torch.stack(ends, -3)
