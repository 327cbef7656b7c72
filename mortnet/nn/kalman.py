"""A Kalman filter for death counts, which learns how volatile each series is as it goes."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from mortnet.kernels import batching
from mortnet.kernels.adjoints import add_to_corner

# The likelihood is linearised at the observed rate if the expected deaths, or the error in them, far exceed
# this number.
_FEW_DEATHS = 20.0
# The variance that stands for no observation.
_NO_WEIGHT = 1e12
_LEAST_DEATHS = 1e-9
# The most that a year's surprise counts for in the volatility.
_SURPRISE_CAP = 8.0
_VOLATILITY = (1e-4, 1e3)
# The prior mean and standard deviation of a year's excess, as shares of the last year's.
_EXCESS_PERSISTENCE = 0.6
_EXCESS_SD = 0.6
# After a shock, the prior mean is multiplied by a logistic function of the share of it that the year's deaths
# show. These are that function's steepness, and the size below which an excess cannot be detected.
_SHARPNESS = 5.0
_SMALL_EXCESS = 0.01
# A shock year adds this standard deviation, and this multiple of its departure from the trend.
_LEAST_EXCESS = 0.04
_EXCESS_SCALE = 1.3
# An age has an excess of its own if its neighbours depart this much further than all ages do, and this many
# standard errors more. At twice that departure, its own excess is as free as the common one.
_LOCAL_DEPARTURE = 0.2
_LOCAL_ERRORS = 1.5
# The vague prior of a local linear trend's first state.
_FIRST_LEVEL_SD = 3.0
_FIRST_SLOPE_SD = 0.05


@dataclass(frozen=True)
class Dynamics:
    """A linear state space model of log rates, whose state begins with a level for each age.

        state(t) = transition state(t - 1) + change
        log m(t) = design state(t) + shock

    The covariances may have a first axis for the series. `local_linear_trend` makes the usual model.

    Attributes:
        transition: The matrix [state, state] that moves the state by one period.
        design: The matrix [age, state] that gives the log rates.
        prior: The covariance of the first state.
        drift: The covariance of one period's changes in the state, apart from the levels'.
        walk: The covariance [age, age] of one period's lasting changes in the levels.
        shock: The covariance [age, age] of one period's passing shocks.
        learning_rate: One period moves the log volatility by this share of its surprise.
        break_size: A period whose change has more than this many times its expected variance is a shock or a
            coding break.
    """

    transition: Tensor
    design: Tensor
    prior: Tensor
    drift: Tensor
    walk: Tensor
    shock: Tensor
    learning_rate: Tensor | float = 0.0
    break_size: Tensor | float = math.inf

    @staticmethod
    def local_linear_trend(level: Tensor, slope: Tensor, damping: Tensor | float = 0.0) -> "Dynamics":
        """Return Harvey's (1989) local linear trend, whose state is each age's level and then its slope.

        Args:
            level: The covariance [age, age] of one period's changes in the levels.
            slope: The covariance [age, age] of one period's changes in the slopes.
            damping: The share of a slope that is lost in each period.
        """
        each_age = torch.ones_like(level[0]).diag()
        none = torch.zeros_like(each_age)
        transition = torch.cat([each_age.repeat(1, 2), torch.cat([none, (1 - damping) * each_age], 1)])
        prior = torch.block_diag(_FIRST_LEVEL_SD**2 * each_age, _FIRST_SLOPE_SD**2 * each_age)
        design = torch.cat([each_age, none], 1)
        return Dynamics(transition, design, prior, torch.block_diag(none, slope), level, none)

    def moved(self, rows: Tensor) -> Tensor:
        """Return the transition matrix times `rows` [..., state, column]."""
        return self.transition @ rows

    def carried(self, covariance: Tensor) -> Tensor:
        """Return the covariance [series, state, state] after a transition, as a new tensor."""
        return self.transition @ covariance @ self.transition.mT

    def read(self, rows: Tensor) -> Tensor:
        """Return the design matrix times `rows` [..., state, column]."""
        return self.design @ rows


@dataclass(frozen=True)
class Filtered:
    """The filter's estimates after one period.

    Attributes:
        state: The mean [series, state] of the state.
        covariance: The covariance [series, state, state] of the state.
        volatility: The factor [series] on the variances.
        surprise: The period's squared change [series], as a share of its variance.
        excess: The part [series, age] of the log rates that is put down to a shock, if the filter was told of
            any.
    """

    state: Tensor
    covariance: Tensor
    volatility: Tensor
    surprise: Tensor
    excess: Tensor | None = None

    @classmethod
    def joined(cls, parts: Sequence["Filtered"]) -> "Filtered":
        return cls(*(torch.cat(column) for column in zip(*(part._tensors for part in parts), strict=True)))

    def take(self, series: Tensor) -> "Filtered":
        return Filtered(*(part[series] for part in self._tensors))

    @property
    def _tensors(self) -> tuple[Tensor, ...]:
        return self.state, self.covariance, self.volatility, self.surprise

    def given(self, part: slice, value: Tensor, variance: Tensor) -> Tensor:
        """Return the state after observing a `part` of it as `value`, with an error of this `variance`."""
        innovation = (value - self.state[:, part])[..., None]
        score = torch.linalg.solve_ex(self.covariance[:, part, part] + variance, innovation).result
        return self.state + (self.covariance[..., part] @ score)[..., 0]


@dataclass(frozen=True)
class Shocks:
    """An excess on top of the state. It is free in a shock year, and dies away in the years after it.

    Attributes:
        is_shock: Whether each year is a shock year.
        has_excess: Whether each year may have any excess.
        correlation: The correlation [age, age] of an excess.
        nearby: The weights [age, age] with which neighbouring ages show how far an age is off its trend.
    """

    is_shock: Sequence[bool]
    has_excess: Sequence[bool]
    correlation: Tensor
    nearby: Tensor


def kalman_filter(
    deaths: Tensor,
    exposure: Tensor,
    start: Tensor | Filtered,
    dynamics: Dynamics,
    shocks: Shocks | None = None,
) -> Iterator[Filtered]:
    """Filter Poisson counts, and yield the estimates after each period.

    Each series has a volatility, which scales `walk` and `shock`, and whose root scales `drift`. It follows
    the score of the likelihood (Creal, Koopman and Lucas 2013). A break widens `walk` and `shock` for that
    period alone, so that it moves the level and leaves the slope.

    Args:
        deaths: The counts [series, age, year].
        exposure: The exposures, in the same shape. They are zero in a cell that has no data.
        start: The state [series, state], at which a series stays until it has data; or the last estimates of
            an earlier run, to go on from.
        dynamics: The state space model.
        shocks: The years whose excess is to be kept out of the state.

    Example:
        >>> dynamics = mortnet.nn.Dynamics.local_linear_trend(1e-4 * torch.eye(90), 1e-6 * torch.eye(90))
        >>> *_, last = mortnet.nn.kalman_filter(deaths, exposure, start, dynamics)
        >>> level, slope = last.state.chunk(2, 1)
    """
    ages = deaths.shape[1]
    if isinstance(start, Filtered):
        state = start.state[..., None]
        covariance = start.covariance
        volatility = start.volatility[:, None, None]
    else:
        state = start[..., None]
        covariance = dynamics.prior.expand(len(start), -1, -1)
        volatility = start.new_ones(len(start), 1, 1)
    begun = torch.full_like(volatility, isinstance(start, Filtered), dtype=torch.bool)
    # From this year on, every series has begun.
    all_begun_from = 0
    if not isinstance(start, Filtered):
        empty_first_years = ((exposure > 0).any(1).cumsum(1) == 0).sum(1)
        all_begun_from = int(empty_first_years.max()) + 1
    change = dynamics.walk + dynamics.shock
    identity = state.new_ones(ages).diag()
    excess = None
    for year, (year_deaths, year_exposure) in enumerate(
        zip(deaths.unbind(2), exposure.unbind(2), strict=True)
    ):
        moved = dynamics.carried(covariance).addcmul_(volatility.sqrt(), dynamics.drift)
        moved = add_to_corner(moved, volatility * dynamics.walk)
        state = dynamics.moved(state).where(begun, state)
        covariance = moved if year >= all_begun_from else moved.where(begun, covariance)

        cross_covariance = dynamics.read(covariance)
        variance = dynamics.read(cross_covariance.mT).mT.addcmul(volatility, dynamics.shock)
        link = dynamics.read(state)[..., 0]
        excess_covariance = None
        if shocks and shocks.has_excess[year]:
            excess, excess_covariance = _excess_prior(
                year_deaths, year_exposure, link, excess, shocks.is_shock[year], shocks
            )
            link = link + excess
            variance = variance + excess_covariance
        else:
            excess = None
        innovation, noise = _linearised(year_deaths, year_exposure, link, variance.diagonal(0, 1, 2))
        variance = variance.addcmul(identity, noise[..., None])
        root, failure = torch.linalg.cholesky_ex(variance)
        whitening = torch.linalg.solve_triangular(root, identity, upper=False)
        precision = whitening.mT @ whitening
        score = precision @ innovation
        usual = (precision * change).sum((1, 2), keepdim=True)
        surprise = score.mT @ change @ score / usual

        extra = volatility * (surprise - dynamics.break_size).clamp(min=0)
        cross_covariance = torch.cat([cross_covariance, innovation], 2)
        # Breaks are rare, so a CPU skips their update. On a GPU the test would cost more than the update.
        if batching.on_host(extra.device) and not extra.any():
            solved = whitening @ cross_covariance
        else:
            jump = extra * dynamics.walk
            covariance = add_to_corner(covariance, jump)
            cross_covariance = add_to_corner(cross_covariance, jump)
            root, failure = torch.linalg.cholesky_ex(variance.addcmul(extra, change))
            solved = torch.linalg.solve_triangular(root, cross_covariance, upper=False)
        gain, whitened = solved.split([covariance.shape[-1], 1], -1)
        state = state + gain.mT @ whitened
        covariance = covariance.baddbmm_(gain.mT, gain, alpha=-1)
        # A failed factorisation gives NaN, which the fit detects later without synchronising each period.
        state = state.where((failure == 0)[:, None, None], torch.nan)

        if excess is not None and excess_covariance is not None:
            excess_score = torch.linalg.solve_triangular(root.mT, whitened, upper=True)
            excess = excess + (excess_covariance @ excess_score)[..., 0]

        has_data = (year_exposure > 0).any(1)[:, None, None]
        # Where Poisson noise exceeds the real changes, a period says little of their size.
        evidence = (begun & has_data) * volatility * usual / (1 + volatility * usual)
        step = dynamics.learning_rate * evidence * (surprise.clamp(max=_SURPRISE_CAP) - 1)
        step = step if excess is None else 0 * step
        volatility = (volatility * step.exp()).clamp(*_VOLATILITY)
        begun = begun | has_data
        yield Filtered(state[..., 0], covariance, volatility.flatten(), surprise.flatten(), excess)


def _excess_prior(
    deaths: Tensor, exposure: Tensor, link: Tensor, last: Tensor | None, is_shock: bool, shocks: Shocks
) -> tuple[Tensor, Tensor]:
    """Return the prior mean [series, age] and covariance of a year's excess, given the `last` year's."""
    last = torch.zeros_like(link) if last is None else last
    spread = _EXCESS_SD**2 * last[..., None] * last[:, None]
    mean = _EXCESS_PERSISTENCE * last
    expected = exposure * link.exp()
    near_deaths, near_expected = (part @ shocks.nearby + 1 for part in (deaths, expected))
    departure = (near_deaths / near_expected).log()
    if not is_shock:
        # Rates that are back on their trend show that the excess is over, and not that the trend has fallen.
        shown = departure * mean / (mean.square() + _SMALL_EXCESS**2)
        goes_on = (_SHARPNESS * (shown - 0.5)).sigmoid()
        return mean * goes_on.where(exposure > 0, 1.0), spread * (1 + shocks.correlation + shocks.nearby) / 3
    # The excess may be as large as the year's own departure, which for a new cause has no bound.
    size = (deaths.sum(1).clamp(min=1) / expected.sum(1).clamp(min=_LEAST_DEATHS)).log()
    size = size.where(deaths.sum(1) > 1, 0.0)[:, None]
    new = (_LEAST_EXCESS**2 + (_EXCESS_SCALE * size).square())[..., None]
    covariance = spread * (1 + shocks.correlation) / 2 + new * shocks.correlation

    # One age alone is more likely a typing error, so its neighbours must depart too.
    neighbours = ((near_deaths - deaths) / (near_expected - expected)).log()
    error = (deaths.clamp(min=1) @ shocks.nearby.square()).sqrt() / near_deaths
    usual = mean.maximum(size.clamp(min=0))
    share = ((neighbours - usual - _LOCAL_ERRORS * error) / _LOCAL_DEPARTURE - 1).clamp(0, 1)
    local = _EXCESS_SCALE * share * (departure - usual)
    identity = torch.ones_like(link[0]).diag()
    local_correlation = (shocks.correlation + shocks.nearby + identity) / 3
    return mean, covariance + local[..., None] * local[:, None] * local_correlation


def _linearised(deaths: Tensor, exposure: Tensor, link: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """Approximate the Poisson likelihood by a normal one.

    Return its mean less the `link` [series, age, 1], and its variance.

    Expanded at the expected count it is unbiased for few deaths, zeros included, but overshoots when the
    count is far off or the `variance` of the link is large. So the point moves towards the observed count.
    """
    expected = (exposure * link.exp()).clamp(min=_LEAST_DEATHS)
    gap = deaths - expected
    evidence = expected + gap.square() / (expected + 1) + _FEW_DEATHS * variance * deaths
    point = (deaths - gap * _FEW_DEATHS / (_FEW_DEATHS + evidence)).clamp(min=_LEAST_DEATHS)
    innovation = (point / expected).log() + (deaths - point) / point
    return innovation.where(exposure > 0, 0.0)[..., None], (1 / point).where(exposure > 0, _NO_WEIGHT)
