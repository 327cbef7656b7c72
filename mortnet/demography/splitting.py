"""Age groups split into single years, which cohorts and yearly payments need."""

from collections.abc import Iterator, Sequence
from math import isinf

from torch import Tensor

from mortnet.demography.arrays import takes_arrays
from mortnet.demography.layout import MemoryLayout
from mortnet.demography.life_table import dying_probability, log_slope, runs
from mortnet.demography.table import LifeTable

# A group in which all die is taken to leave this share.
_FEWEST_SURVIVORS = 1e-12


@takes_arrays("rates")
def single_ages(
    rates: Tensor, ages: Sequence[int], widths: Sequence[float], sex: str | None = None
) -> Tensor:
    """Return the rates [..., single age] with which each group keeps its probability of surviving.

    Within a group the hazard is log-linear, with the slope between the groups beside it.
    """
    closed = len(ages) - isinf(widths[-1])
    if all(width == 1 for width in widths[:closed]):
        return rates
    dying = dying_probability(rates, ages, widths, sex)
    parts = []
    for groups, log_survival in _split_runs(rates, dying, ages, widths):
        if log_survival is None:
            parts.append(rates[..., groups])
        else:
            # This is the m whose q = m / (1 + m/2) is that of the hazard h: 2 tanh(h/2).
            minus_q = log_survival.expm1_()
            parts.append(minus_q / (minus_q * -0.5).sub_(1))
    return MemoryLayout.for_age_loop(rates).cat([*parts, rates[..., closed:]])


def single_age_q(
    rates: Tensor,
    ages: Sequence[int],
    widths: Sequence[float],
    sex: str | None,
    table: LifeTable | None = None,
) -> Tensor:
    """Return the one-year probabilities of dying [..., single age] at the rates that `single_ages` gives.

    In an open group the probability is 1 - exp(-m). `table`, the life table of `rates` [..., age], saves
    computing its q again.
    """
    closed = len(ages) - isinf(widths[-1])
    dying = dying_probability(rates, ages, widths, sex) if table is None else table.q[..., :closed]
    parts = [
        dying[..., groups] if log_survival is None else -log_survival.expm1_()
        for groups, log_survival in _split_runs(rates, dying, ages, widths)
    ]
    if closed and ages[0] == 0 and widths[0] > 1:
        # Age 0 was split from a wider group, and the rule for infants applies to its rate.
        first = parts[0][..., :1]
        infants = dying_probability(first / (1 - first / 2), (0,), (1.0,), sex)
        parts[:1] = [infants, parts[0][..., 1:]]
    return MemoryLayout.for_age_loop(rates).cat([*parts, -(-rates[..., closed:]).expm1()])


def _split_runs(
    rates: Tensor, dying: Tensor, ages: Sequence[int], widths: Sequence[float]
) -> Iterator[tuple[slice, Tensor | None]]:
    """Yield each run of closed groups of one width, with the log probabilities of surviving its single ages.

    These are [..., single age], from the groups' q, `dying` [..., closed age]. They are None for a run that
    has single ages already.
    """
    closed = dying.shape[-1]
    layout = MemoryLayout.for_age_loop(rates)
    for width, run in runs(widths[:closed]):
        groups = slice(run.start, run.stop)
        if width == 1:
            yield groups, None
            continue
        growth = log_slope(rates[..., :closed], ages, widths, run, _FEWEST_SURVIVORS).exp_()
        # The hazards of a group's years form a geometric series, which Horner's rule sums.
        series = growth + 1
        for _ in range(int(width) - 2):
            series.mul_(growth).add_(1)
        years = [(1 - dying[..., groups]).clamp_(min=_FEWEST_SURVIVORS).log_().div_(series)]
        for _ in range(int(width) - 1):
            years.append(years[-1] * growth)
        yield groups, layout.interleave(years)
