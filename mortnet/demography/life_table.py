"""Period life tables from central death rates.

With n an age group's width and a the years lived in it by those who die there,

    q = n m / (1 + (n - a) m)        e_x = n (1 - q) + a q + (1 - q) e_(x+n)

An open last group has e = 1/m. After a closed one nothing is added, so e counts the years lived before
the table ends.
"""

from collections.abc import Sequence
from math import isinf

import torch
from torch import Tensor
from torch.nn.functional import pad

from mortnet.settings.questions import INFANT

_Rules = dict[str | None, Sequence[tuple[float, float, float]]]

# Andreev and Kingkade (2015): a0 = intercept + slope * m0 from each lower limit of m0 on.
_INFANT: _Rules = {
    "male": ((0.0, 0.14929, -1.99545), (0.02300, 0.02832, 3.26021), (0.08307, 0.29915, 0.0)),
    "female": ((0.0, 0.14903, -2.05527), (0.01724, 0.04667, 3.88089), (0.06891, 0.31411, 0.0)),
}
_INFANT_RULES: dict[str, _Rules] = {
    "andreev_kingkade": _INFANT,
    # As Preston, Heuveline and Guillot (2001) restate it in m0.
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
# Below this n m, the constant-hazard formula loses its digits and a is n/2 to within them.
_SMALL_HAZARD = 1e-4
# a depends on m, so m is found from q by iteration, which is slow only where nearly all of a wide group die.
_MOST_ROUNDS = 100
_SETTLED = 1e-11


def life_expectancy(
    rates: Tensor, ages: Sequence[int], widths: Sequence[float], sex: str | None, infant: str = INFANT
) -> Tensor:
    """e [..., age] at the start of each group, from rates [..., age]. An open group's width is infinite."""
    closed = len(ages) - isinf(widths[-1])
    if not closed:
        return 1 / rates
    width = rates.new_tensor(widths[:closed])
    rate = rates[..., :closed]
    spare = width - _usual_years_of_the_dying(rates, ages, widths, sex, closed, infant)
    # L / l = q / m. With a held to 1/m, where all die, it is 1/m.
    within = width / (spare * rate).add_(1).maximum(width * rate)
    return to_come(
        within, (1 - within * rate).clamp_(min=0), 1 / rates[..., -1] if closed < len(ages) else None
    )


def to_come(own: Tensor, surviving: Tensor, last: Tensor | None = None) -> Tensor:
    """For those alive at each age, the sum of what is `own` [..., age] to that group and to the later ones.

    `last` [...] is that sum for one more group, which is added to the result.
    """
    sums = [] if last is None else [last]
    for part, share in zip(own.unbind(-1)[::-1], surviving.unbind(-1)[::-1], strict=True):
        sums.append(part.addcmul(share, sums[-1]) if sums else part)
    return torch.stack(sums[::-1]).movedim(0, -1)


def death_distribution(
    rates: Tensor, ages: Sequence[int], widths: Sequence[float], sex: str | None, infant: str = INFANT
) -> Tensor:
    """The shares [..., age] that die in each group. Those who outlive a closed last group are one more."""
    return shares_dying(dying_probability(rates, ages, widths, sex, infant))


def dying_probability(
    rates: Tensor, ages: Sequence[int], widths: Sequence[float], sex: str | None, infant: str = INFANT
) -> Tensor:
    """q [..., closed age]."""
    closed = len(ages) - isinf(widths[-1])
    return (
        lived_and_dying(rates, ages, widths, sex, closed, infant)[1].clamp(max=1)
        if closed
        else rates[..., :0]
    )


def shares_dying(dying: Tensor) -> Tensor:
    """From q [..., closed age]: the shares that die in each of those groups, and after them."""
    return pad((1 - dying).cumprod(-1), (1, 0), value=1.0) * pad(dying, (0, 1), value=1.0)


def log_rate_of(
    log_dying: Tensor, ages: Sequence[int], widths: Sequence[float], sex: str | None, infant: str = INFANT
) -> Tensor:
    """The log rates [..., closed age] from which the life table makes these log q."""
    closed = log_dying.shape[-1]
    dying = log_dying.exp()
    width = dying.new_tensor(widths[:closed])
    rate = -(-dying.clamp(max=1 - _SMALL_HAZARD)).log1p() / width
    for _ in range(_MOST_ROUNDS):
        years = width - (width - _years_lived_by_the_dying(rate, ages, widths, sex, closed, infant)) * dying
        rate, before = dying / years, rate
        if ((rate - before).abs() <= _SETTLED * rate).all():
            break
    return log_dying - years.log()


def gini(
    rates: Tensor, ages: Sequence[int], widths: Sequence[float], sex: str | None, infant: str = INFANT
) -> Tensor:
    """[...]: of the age at death of those alive at the first age, as 1 - (integral of l^2) / (integral of l).

    Those who outlive a closed last group count as dying at its end.
    """
    closed = len(ages) - isinf(widths[-1])
    alive = torch.ones_like(rates[..., 0])
    square = years = ages[0] * alive
    if closed:
        lived, q = lived_and_dying(rates, ages, widths, sex, closed, infant)
        width = rates.new_tensor(widths[:closed])
        left = (1 - q.clamp(max=1)).cumprod(-1)
        dying = pad(left[..., :-1], (1, 0), value=1.0) * q.clamp(max=1)
        alive = left[..., -1]
        through = width * left
        by_the_dying = lived * dying
        # Within a group the dying are taken to survive as (1 - u)^k, with the k that gives their a.
        pairs = by_the_dying * (2 * left + width * dying / (2 * width - lived))
        square = square + (through * left + pairs).sum(-1)
        years = years + (through + by_the_dying).sum(-1)
    if closed < len(ages):
        square = square + alive.square() / (2 * rates[..., -1])
        years = years + alive / rates[..., -1]
    return 1 - square / years


def lived_and_dying(
    rates: Tensor,
    ages: Sequence[int],
    widths: Sequence[float],
    sex: str | None,
    closed: int,
    infant: str = INFANT,
) -> tuple[Tensor, Tensor]:
    """a and q [..., closed age]."""
    width = rates.new_tensor(widths[:closed])
    rate = rates[..., :closed]
    lived = _years_lived_by_the_dying(rates, ages, widths, sex, closed, infant)
    return lived, width * rate / (1 + (width - lived) * rate)


def _years_lived_by_the_dying(
    rates: Tensor,
    ages: Sequence[int],
    widths: Sequence[float],
    sex: str | None,
    closed: int,
    infant: str = INFANT,
) -> Tensor:
    """a [..., closed age]. Beyond a = 1/m, q would exceed 1."""
    most = rates[..., :closed].clamp(min=_SMALL_HAZARD).reciprocal()
    return most.minimum(_usual_years_of_the_dying(rates, ages, widths, sex, closed, infant))


def _usual_years_of_the_dying(
    rates: Tensor,
    ages: Sequence[int],
    widths: Sequence[float],
    sex: str | None,
    closed: int,
    infant: str = INFANT,
) -> Tensor:
    """Broadcasts to a: 1/2 for single years, Greville's rule for groups, and the rules for children."""
    width = rates.new_tensor(widths[:closed])
    rate = rates[..., :closed]
    infants = (ages[0], widths[0]) == (0, 1)
    if all(size == 1 for size in widths[:closed]):
        lived = torch.full_like(rate if infants else width, 0.5)
    else:
        lived = torch.where(width == 1, 0.5, _greville(rate, ages, width))
    if infants:
        lived[..., 0] = _from_infant_rate(rates[..., 0], _INFANT_RULES[infant], sex)
        if closed > 1 and widths[1] == 4:
            lived[..., 1] = _from_infant_rate(rates[..., 0], _CHILD, sex)
    return lived


def _greville(rate: Tensor, ages: Sequence[int], width: Tensor) -> Tensor:
    """n/2 - n^2 (m - k)/12, with its term in m replaced by the exact one of a constant hazard."""
    hazard = (width * rate).clamp(min=_SMALL_HAZARD)
    closed = len(width)
    grouped = width * (1 / hazard - (-hazard).exp() / -(-hazard).expm1())
    if closed == 1:
        return grouped
    middle = rate.new_tensor(ages[:closed]) + width / 2
    position = torch.arange(closed, device=rate.device)
    below = (position - 1).clamp(min=0)
    above = (position + 1).clamp(max=closed - 1)
    log_rate = rate.clamp(min=torch.finfo(rate.dtype).tiny).log()
    slope = (log_rate[..., above] - log_rate[..., below]) / (middle[above] - middle[below])
    # As a factor, the term in k agrees to first order and keeps a inside the group at any width.
    return grouped * (1 + torch.tanh(width * slope.clamp(-STEEPEST, STEEPEST) / 6))


def _from_infant_rate(infant: Tensor, rules: _Rules, sex: str | None) -> Tensor:
    """A piecewise linear rule in m0; the mean of the two sexes' rules if the sex is neither."""
    values = []
    for pieces in [rules[sex]] if sex in rules else rules.values():
        value = torch.zeros_like(infant)
        for lower, intercept, slope in pieces:
            value = torch.where(infant >= lower, intercept + slope * infant, value)
        values.append(value)
    return torch.stack(values).mean(0)
