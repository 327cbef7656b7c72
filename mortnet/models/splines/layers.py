"""The bases, counts and state that a spline model's fit and its forecast share."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from mortnet.core.batched import BatchedModel, State
from mortnet.core.windows import Windows
from mortnet.data.axes import Axes
from mortnet.data.container import FEWEST_YEARS
from mortnet.data.log_rates import HALF_A_DEATH
from mortnet.errors import MortnetError
from mortnet.kernels.batching import padded_to
from mortnet.kernels.likelihood import Counts
from mortnet.kernels.progress import Solver, converted, reported_as
from mortnet.kernels.tracking import with_gradient_of
from mortnet.modelling.counts import filled_deaths, observed_counts, thin_series
from mortnet.models.splines.basis import spline_basis, with_infant
from mortnet.models.splines.settings import SplineSettings
from mortnet.models.splines.surfaces import Design
from mortnet.nn.splines import GLAM

# Under the sum constraint a step takes time in the cube of a surface's coefficients: at this many, about
# a second for each cause.
_MOST_COUPLED = 3000
# Half the width, in per cent, of the secant that gives a bound's derivative in its share.
_SECANT = 1e-4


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


def solved_by_length(
    windows: Windows, solve: Callable[[Tensor, int], Solver[State]], common: State
) -> Solver[State]:
    """Solve the windows of each length in turn, and return the `common` tensors updated by their states.

    An iterate is reported only if all the windows have one length, since it would lack the others.
    """
    batches = list(by_length(windows))
    states = []
    for members, length in batches:
        solver = converted(solve(members, length), common.__or__)
        if len(batches) > 1:
            solver = reported_as(solver, lambda report: replace(report, iterate=None))
        states.append((yield from solver))
    return common | joined([members for members, _ in batches], states)


def mapped_by_length(windows: Windows, function: Callable[[Tensor, int], State]) -> State:
    """Call `function(members, length)` for the windows of each length, and join the resulting states."""
    batches = list(by_length(windows))
    return joined([members for members, _ in batches], [function(*batch) for batch in batches])


def surface_state(design: Design, coefficients: Tensor) -> State:
    """Return the tensors that give the log rates, from coefficients [member, layer, row, column]."""
    age, year = (basis.values.expand(len(coefficients), -1, -1) for basis in (design.age, design.year))
    return {"coefficients": coefficients, "age_basis": age, "year_basis": year}


def slopes_of(design: Design, coefficients: Tensor) -> Tensor:
    """Return the slopes [member, layer, over age and over time, age, year] of the surfaces."""
    return torch.stack([slope(coefficients) for slope in design.slopes], 2)


def joined(members: Sequence[Tensor], states: Sequence[State]) -> State:
    """Join the states of several batches in the windows' order, and pad the shorter axes."""
    order = torch.cat(list(members)).argsort()
    whole = {}
    for name in states[0]:
        parts = [state[name] for state in states]
        shape = [max(sizes) for sizes in zip(*(part.shape for part in parts), strict=True)]
        whole[name] = torch.cat([padded_to(part, shape) for part in parts])[order]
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
        shares = self.settings.shape_age, self.settings.shape_year
        return torch.stack([*map(_middle_range, past.unbind(-3), shares)], -3)


def _middle_range(slope: Tensor, share: Tensor | float | str) -> Tensor:
    """Return the ends [..., layer, 2, age] of the middle `share` per cent of slopes [..., age, year]."""
    sides = slope.new_tensor([-1, 1])
    if isinstance(share, str):
        return (sides[:, None] * torch.inf).expand(*slope.shape[:-2], 2, slope.shape[-2])

    def ends(values: Tensor, per_cent: float) -> Tensor:
        levels = 0.5 + sides * per_cent / 200
        fits = values.reshape(-1, *values.shape[-3:])
        quantiles = torch.stack([each.nanquantile(levels, -1).movedim(0, 1) for each in fits])
        return quantiles.view(*values.shape[:-2], 2, -1)

    if not isinstance(share, Tensor):
        return ends(slope, share)
    # A quantile is piecewise linear in its level. At a corner, which round shares often meet, autograd would
    # give a slope of zero; a short secant gives the mean of the two slopes.
    low = max(share.item() - _SECANT, 0)
    high = min(share.item() + _SECANT, 100)
    secant = (ends(slope.detach(), high) - ends(slope.detach(), low)) / (high - low)
    return with_gradient_of(ends(slope, share.item()), secant * share)
