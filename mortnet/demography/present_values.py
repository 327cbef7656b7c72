"""Expected present values of annuities and insurances of 1.

`q` [..., year] holds a life's probabilities of dying in each coming year. After them its hazard is a constant
`open_rate` [...]; without one, the contract ends there. `interest` is a yearly rate, or the spot rates for
1, 2, ... years, beyond which the last forward rate goes on, or a mapping or Series from terms to spot rates.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from mortnet.demography.arrays import takes_arrays
from mortnet.errors import MortnetError
from mortnet.settings.interest import by_year
from mortnet.settings.questions import ESCALATES_RULE, TIMING_RULE, WITHIN_YEAR_RULE

Interest = float | Sequence[float] | Mapping[float, float] | Tensor


@takes_arrays("q", "open_rate", "second", "second_open_rate")
def annuity(
    q: Tensor,
    interest: Interest,
    *,
    open_rate: Tensor | None = None,
    term: int | None = None,
    deferred: int = 0,
    timing: str = "advance",
    frequency: int = 1,
    escalation: float = 0.0,
    escalates: str = "yearly",
    within_year: str = "uniform",
    second: Tensor | None = None,
    second_open_rate: Tensor | None = None,
    guarantee: int = 0,
) -> Tensor:
    """Return the expected present value [...] of 1 a year while the life lasts.

    It is paid in `frequency` parts a year, in `advance` or in `arrears`.

    Args:
        escalation: The yearly rise after the first payment.
        escalates: Payments rise `yearly`, on the first one's anniversaries, or at `each_payment`.
        within_year: Deaths are `uniform` over a year, or follow a `constant_force`.
        second: The q of a second, independent life. The annuity then pays while both last.
        guarantee: The years for which it pays whatever happens, once the lives have reached its start.
    """
    in_arrears = TIMING_RULE.check("timing", timing) == "arrears"
    share = (torch.arange(frequency, dtype=q.dtype, device=q.device) + in_arrears) / frequency
    is_constant_force = WITHIN_YEAR_RULE.check("within_year", within_year) == "constant_force"
    growth = math.log1p(escalation)
    log_growth = (
        (ESCALATES_RULE.check("escalates", escalates) == "each_payment") * growth * (share - share[0])
    )

    def paid(dying: Sequence[Tensor], start: Tensor, end: Tensor) -> Tensor:
        discount = (start[:, None].lerp(end[:, None], share) + log_growth).exp()
        if is_constant_force:
            surviving = math.prod(1 - each for each in dying)
            return (discount * cast(Tensor, surviving)[..., None] ** share).mean(-1)
        value = discount.mean(1) - sum(dying) * (discount * share).mean(1)
        return value if len(dying) == 1 else value + dying[0] * dying[1] * (discount * share**2).mean(1)

    lives = [(q, open_rate)] if second is None else [(q, open_rate), (second, second_open_rate)]
    value = _present_value(paid, lives, interest, term, deferred, growth)
    if not guarantee:
        return value
    years = min(guarantee, term or guarantee)
    immortal = [(q.new_zeros(deferred + years), None)]
    certain = _present_value(paid, immortal, interest, years, deferred, growth)
    begins = math.prod(_surviving(*life, deferred) for life in lives)
    return value - _present_value(paid, lives, interest, years, deferred, growth) + begins * certain


@takes_arrays("q", "open_rate")
def insurance(
    q: Tensor,
    interest: Interest,
    *,
    open_rate: Tensor | None = None,
    term: int | None = None,
    deferred: int = 0,
) -> Tensor:
    """Return the expected present value [...] of 1 paid at the end of the year of death."""
    return _present_value(
        lambda dying, _, end: dying[0] * end.exp(), [(q, open_rate)], interest, term, deferred
    )


def log_discount(interest: Interest, years: int, like: Tensor) -> Tensor:
    """Return the log discount factors at the times 0, 1, ..., `years`, or to the end of a longer curve."""
    yearly = by_year("interest", interest)
    spot = torch.as_tensor(yearly, dtype=like.dtype, device=like.device).reshape(-1).log1p()
    time = torch.arange(max(years, len(spot)) + 1, dtype=like.dtype, device=like.device)
    known = -time[: len(spot) + 1] * pad(spot, (1, 0))
    return torch.cat([known, known[-1] + (known[-1] - known[-2]) * time[1 : len(time) - len(spot)]])


def _present_value(
    paid: Callable[[Sequence[Tensor], Tensor, Tensor], Tensor],
    lives: Sequence[tuple[Tensor, Tensor | None]],
    interest: Interest,
    term: int | None,
    deferred: int,
    growth: float = 0.0,
) -> Tensor:
    """Sum the discounted payments of each year, times the probability that all `lives` reach its start.

    `paid` gives a year's value for lives who reach it, from their q and the log discount at the year's two
    ends.
    """
    like = lives[0][0]
    curve = len(log_discount(interest, 0, like)) - 1
    years = max(*(q.shape[-1] for q, _ in lives), curve, deferred) + 1 if term is None else deferred + term
    years = min([years, *(q.shape[-1] for q, open_rate in lives if open_rate is None)])
    dying = [_continued(q, open_rate, years) for q, open_rate in lives]
    discount = log_discount(interest, years, like)
    surviving = cast(Tensor, math.prod(1 - q for q in dying))
    alive = pad(surviving.cumprod(-1), (1, 0), value=1.0)[..., :-1]
    log_growth = growth * (torch.arange(years, dtype=like.dtype, device=like.device) - deferred)
    each = alive * paid(dying, discount[:years] + log_growth, discount[1 : years + 1] + log_growth)
    value = each[..., deferred:].sum(-1)
    open_rates = [open_rate for _, open_rate in lives if open_rate is not None]
    if len(open_rates) < len(lives) or term is not None:
        return value
    # After the last year, the yearly values form a geometric series.
    decay = sum(open_rates) - (discount[-1] - discount[-2]) - growth
    if (decay <= 0).any():
        cause = "escalation" if growth > 0 else "negative interest"
        raise MortnetError(f"with this {cause} the value is infinite; give a term")
    return value + each[..., -1] / decay.expm1()


def _surviving(q: Tensor, open_rate: Tensor | None, years: int) -> Tensor:
    """Return the probability [...] of surviving `years` years, which is 0 if the table ends before then."""
    return (1 - _continued(q, open_rate, years)).prod(-1) * (open_rate is not None or years < q.shape[-1])


def _continued(q: Tensor, open_rate: Tensor | None, years: int) -> Tensor:
    """Return q for exactly `years` years, continued at any `open_rate`."""
    if open_rate is None or years <= q.shape[-1]:
        return q[..., :years]
    return torch.cat([q, -(-open_rate).expm1()[..., None].expand(*q.shape[:-1], years - q.shape[-1])], -1)
