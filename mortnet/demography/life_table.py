"""Period life tables from central death rates.

With n an age group's width and a the years lived in it by those who die there,

    q = n m / (1 + (n - a) m)        e_x = n (1 - q) + a q + (1 - q) e_(x+n)

An open last group has e = 1/m. If the last group is closed, e counts only the years lived before the table
ends.

Intermediate tensors are changed in place wherever autograd allows it, since the paths of a forecast make
them too large for the cache.
"""

from collections.abc import Iterator, Sequence
from itertools import groupby
from math import isinf

import torch
from torch import Tensor

from mortnet.demography.layout import MemoryLayout, constant_age
from mortnet.settings.questions import INFANT

_Rules = dict[str | None, Sequence[tuple[float, float, float]]]

# Andreev and Kingkade (2015): a0 = intercept + slope * m0 from each lower limit of m0 on.
_INFANT: _Rules = {
    "male": ((0.0, 0.14929, -1.99545), (0.02300, 0.02832, 3.26021), (0.08307, 0.29915, 0.0)),
    "female": ((0.0, 0.14903, -2.05527), (0.01724, 0.04667, 3.88089), (0.06891, 0.31411, 0.0)),
}
_INFANT_RULES: dict[str, _Rules] = {
    "andreev_kingkade": _INFANT,
    # Preston, Heuveline and Guillot (2001) restate this rule in m0.
    "coale_demeny": {
        "male": ((0.0, 0.045, 2.684), (0.107, 0.330, 0.0)),
        "female": ((0.0, 0.053, 2.800), (0.107, 0.350, 0.0)),
    },
    "half": {None: ((0.0, 0.5, 0.0),)},
}
# Coale and Demeny's a for ages 1-4, in the same form.
_CHILD: _Rules = {
    "male": ((0.0, 1.651, -2.816), (0.107, 1.352, 0.0)),
    "female": ((0.0, 1.522, -1.518), (0.107, 1.361, 0.0)),
}
# Adult mortality rises by about 10% a year of age. A steeper slope between two groups is noise.
STEEPEST = 0.15
# Below this n m, the constant-hazard formula loses precision, and a = n/2 is as accurate.
_SMALL_HAZARD = 1e-4
# a depends on m, so m is found from q by iteration, which is slow only where nearly all of a wide group die.
_MAX_ITERATIONS = 100
_TOLERANCE = 1e-11


def life_expectancy(
    rates: Tensor, ages: Sequence[int], widths: Sequence[float], sex: str | None, infant: str = INFANT
) -> Tensor:
    """Return e [..., age] at the start of each group, from rates [..., age].

    An open group's width is infinite.
    """
    closed = len(ages) - isinf(widths[-1])
    if not closed:
        return 1 / rates
    width = rates.new_tensor(widths[:closed])
    rate = rates[..., :closed]
    years_lost = width - _uncapped_a(rates, ages, widths, sex, closed, infant)
    # L / l = q / m. With a capped at 1/m, where all die, it is 1/m.
    years_lived = width / (years_lost * rate).add_(1).maximum(width * rate)
    surviving = (years_lived * rate).neg_().add_(1).clamp_(min=0)
    return expected_remaining(years_lived, surviving, 1 / rates[..., -1] if closed < len(ages) else None)


def expected_remaining(own: Tensor, surviving: Tensor, last: Tensor | None = None) -> Tensor:
    """Return the expected sum of `own` [..., age] from each group on, for a person alive at its start.

    `surviving` [..., age] is the probability of reaching the next group. `last` [...] is the sum for one more
    group, which is appended to the result.
    """
    layout = MemoryLayout.for_age_loop(own)
    sums = [] if last is None else [*layout.unbind(last[..., None])]
    for part, share in zip(layout.unbind(own)[::-1], layout.unbind(surviving)[::-1], strict=True):
        sums.append(part.addcmul(share, sums[-1]) if sums else part)
    return layout.stack(sums[::-1])


def death_distribution(
    rates: Tensor, ages: Sequence[int], widths: Sequence[float], sex: str | None, infant: str = INFANT
) -> Tensor:
    """Return the shares [..., age] that die in each group.

    Those who outlive a closed last group are one more entry.
    """
    return shares_dying(dying_probability(rates, ages, widths, sex, infant))


def dying_probability(
    rates: Tensor, ages: Sequence[int], widths: Sequence[float], sex: str | None, infant: str = INFANT
) -> Tensor:
    """Return q [..., closed age] from rates [..., age]."""
    closed = len(ages) - isinf(widths[-1])
    if not closed:
        return rates[..., :0]
    _, dying = lived_and_dying(rates, ages, widths, sex, closed, infant)
    return dying.clamp_(max=1)


def survivors(surviving: Tensor) -> Tensor:
    """Return l [..., age + 1] for a radix of 1, from the probabilities [..., age] of surviving each group."""
    layout = MemoryLayout.of(surviving)
    return layout.cumprod(layout.cat([constant_age(1.0, surviving), surviving]))


def shares_dying(dying: Tensor) -> Tensor:
    """Return the shares [..., age + 1] that die in each closed group of q [..., age], and after them."""
    return survivors(1 - dying) * MemoryLayout.of(dying).cat([dying, constant_age(1.0, dying)])


def log_rate_of(
    log_dying: Tensor, ages: Sequence[int], widths: Sequence[float], sex: str | None, infant: str = INFANT
) -> Tensor:
    """Return the log rates [..., closed age] from which the life table makes these log q."""
    closed = log_dying.shape[-1]
    dying = log_dying.exp()
    width = dying.new_tensor(widths[:closed])
    rate = -(-dying.clamp(max=1 - _SMALL_HAZARD)).log1p() / width
    for _ in range(_MAX_ITERATIONS):
        years = width - (width - _capped_a(rate, ages, widths, sex, closed, infant)) * dying
        previous = rate
        rate = dying / years
        if ((rate - previous).abs() <= _TOLERANCE * rate).all():
            break
    return log_dying - years.log()


def gini(
    rates: Tensor, ages: Sequence[int], widths: Sequence[float], sex: str | None, infant: str = INFANT
) -> Tensor:
    """Return the Gini coefficient [...] of the age at death of those alive at the first age.

    Those who outlive a closed last group count as dying at its end.
    """
    q, a = q_and_a(rates, ages, widths, sex, infant)
    return gini_of_columns(q, a, survivors(1 - q[..., :-1]), widths, ages[0])


def gini_of_columns(q: Tensor, a: Tensor, alive: Tensor, widths: Sequence[float], first_age: int) -> Tensor:
    """Return 1 - (integral of l^2) / (integral of l) [...], from a table's q, a and l [..., age]."""
    surviving = 1 - q
    years_of_survivors = surviving * finite_widths(widths, q)
    years_of_the_dying = a * q
    # Within a group the dying are taken to survive as (1 - u)^k, with the k that gives their a.
    pairs = (q / (a * -inverse_widths(widths, q)).add_(2)).add_(surviving, alpha=2)
    square = (pairs * years_of_the_dying).addcmul_(years_of_survivors, surviving).mul_(alive).mul_(alive)
    years = (years_of_survivors + years_of_the_dying).mul_(alive)
    return 1 - (first_age + square.sum(-1)) / (first_age + years.sum(-1))


def finite_widths(widths: Sequence[float], like: Tensor) -> Tensor:
    """Return n [age], with zero for an open group, through which nobody lives."""
    return like.new_tensor([0 if isinf(width) else width for width in widths])


def inverse_widths(widths: Sequence[float], like: Tensor) -> Tensor:
    """Return 1/n [age], which is zero for an open group."""
    return like.new_tensor([1 / width for width in widths])


def q_and_a(
    rates: Tensor, ages: Sequence[int], widths: Sequence[float], sex: str | None, infant: str = INFANT
) -> tuple[Tensor, Tensor]:
    """Return q and a [..., age] of every group. An open one has q = 1 and a = 1/m."""
    closed = len(ages) - isinf(widths[-1])
    if not closed:
        return torch.ones_like(rates), 1 / rates
    a, q = lived_and_dying(rates, ages, widths, sex, closed, infant)
    q.clamp_(max=1)
    if closed == rates.shape[-1]:
        return q, a
    layout = MemoryLayout.of(rates)
    open_rate = rates[..., closed:]
    return layout.cat([q, torch.ones_like(open_rate)]), layout.cat([a, 1 / open_rate])


def lived_and_dying(
    rates: Tensor,
    ages: Sequence[int],
    widths: Sequence[float],
    sex: str | None,
    closed: int,
    infant: str = INFANT,
) -> tuple[Tensor, Tensor]:
    """Return a and q [..., closed age] of the first `closed` groups of rates [..., age]."""
    width = rates.new_tensor(widths[:closed])
    rate = rates[..., :closed]
    lived = _capped_a(rates, ages, widths, sex, closed, infant)
    return lived, (rate * width).div_((width - lived).mul_(rate).add_(1))


def log_slope(
    rates: Tensor, ages: Sequence[int], widths: Sequence[float], groups: range, floor: float
) -> Tensor:
    """Return the slope of log m by age [..., group] at these `groups`, between the groups beside each.

    `rates` [..., closed age] count as at least `floor`. The first and last group are their own neighbours.
    """
    last = rates.shape[-1] - 1
    neighbours = [min(max(group, 0), last) for group in range(groups.start - 1, groups.stop + 1)]
    middles = [ages[group] + widths[group] / 2 for group in neighbours]
    distance = [max(above - below, 1) for below, above in zip(middles, middles[2:], strict=False)]
    parts = [
        rates.narrow(-1, neighbours[0], 1),
        rates.narrow(-1, groups.start, len(groups)),
        rates.narrow(-1, neighbours[-1], 1),
    ]
    log_rate = MemoryLayout.of(rates).cat(parts).clamp_(min=floor).log_()
    rise = log_rate[..., 2:] - log_rate[..., :-2]
    return rise.div_(rates.new_tensor(distance)).clamp_(-STEEPEST, STEEPEST)


def _capped_a(
    rates: Tensor, ages: Sequence[int], widths: Sequence[float], sex: str | None, closed: int, infant: str
) -> Tensor:
    """Return a [..., closed age], capped at 1/m. Beyond that, q would exceed 1."""
    cap = rates[..., :closed].clamp(min=_SMALL_HAZARD).reciprocal_()
    return cap.minimum(_uncapped_a(rates, ages, widths, sex, closed, infant))


def _uncapped_a(
    rates: Tensor, ages: Sequence[int], widths: Sequence[float], sex: str | None, closed: int, infant: str
) -> Tensor:
    """Return a before its cap, as a tensor that broadcasts to [..., closed age].

    It is 1/2 for single ages. Wider groups follow Greville's rule, and infants and children have their own.
    """
    rate = rates[..., :closed]
    parts = []
    if (ages[0], widths[0]) == (0, 1):
        parts.append(_from_infant_rate(rate[..., :1], _INFANT_RULES[infant], sex))
        if closed > 1 and widths[1] == 4:
            parts.append(_from_infant_rate(rate[..., :1], _CHILD, sex))
    elif all(width == 1 for width in widths[:closed]):
        return rates.new_full((closed,), 0.5)
    for is_single, groups in runs([width == 1 for width in widths[:closed]], start=len(parts)):
        if is_single:
            parts.append(constant_age(0.5, rate).expand(*rate.shape[:-1], len(groups)))
        else:
            parts.append(_greville(rate, ages, widths, groups))
    return parts[0] if len(parts) == 1 else MemoryLayout.of(rate).cat(parts)


def runs(values: Sequence[float], start: int = 0) -> Iterator[tuple[float, range]]:
    """Yield each run of equal values from the position `start` on, as its value and its positions."""
    for value, run in groupby(values[start:]):
        stop = start + len(list(run))
        yield value, range(start, stop)
        start = stop


def _greville(rates: Tensor, ages: Sequence[int], widths: Sequence[float], groups: range) -> Tensor:
    """Return a [..., group] for these `groups` of rates [..., closed age].

    Greville's rule is n/2 - n^2 (m - k)/12. Its term in m is replaced by the exact one of a constant hazard,
    n (1/h - 1/(exp(h) - 1)) with h = n m.
    """
    width = rates.new_tensor(widths[groups.start : groups.stop])
    log_survival = (rates[..., groups.start : groups.stop] * -width).clamp_(max=-_SMALL_HAZARD)
    one = rates.new_ones(())
    # -1/(exp(h) - 1) is written as 1 + 1/(exp(-h) - 1), which cannot overflow.
    share = one.addcdiv(one, log_survival.expm1()).addcdiv_(one, log_survival, value=-1)
    # As the factor 1 + tanh(n k / 6) = 2 sigmoid(n k / 3), the term in k agrees to first order and keeps a
    # inside the group at any width.
    slope = log_slope(rates, ages, widths, groups, torch.finfo(rates.dtype).tiny)
    return share.mul_(2 * width).mul_(slope.mul_(width / 3).sigmoid_())


def _from_infant_rate(infant: Tensor, rules: _Rules, sex: str | None) -> Tensor:
    """Apply a piecewise linear rule to m0. If the sex is neither of the two, their rules are averaged."""
    values = []
    for pieces in [rules[sex]] if sex in rules else rules.values():
        value = infant.new_zeros(())
        for lower, intercept, slope in pieces:
            value = torch.where(infant >= lower, (infant * slope).add_(intercept), value)
        values.append(value)
    return values[0] if len(values) == 1 else (values[0] + values[1]) / 2
