"""Expected present values of annuities and insurances of 1.

`q` [..., year] holds a life's probabilities of dying in each coming year. After them its hazard is a constant
`open_rate` [...]; without one, the contract ends there. `interest` is a yearly rate, or the spot rates for
1, 2, ... years, beyond which the last forward rate goes on. Deaths are spread evenly over each year.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from mortnet.errors import MortnetError

Interest = float | Sequence[float] | Tensor


def annuity(
    q: Tensor,
    interest: Interest,
    *,
    open_rate: Tensor | None = None,
    term: int | None = None,
    deferred: int = 0,
    timing: str = "advance",
    frequency: int = 1,
) -> Tensor:
    """[...]: of 1 a year while the life lasts, in `frequency` parts, in `advance` or in `arrears`."""
    late = {"advance": 0, "arrears": 1}[timing]
    share = (torch.arange(frequency, dtype=q.dtype, device=q.device) + late) / frequency

    def paid(dying: Tensor, start: Tensor, end: Tensor) -> Tensor:
        discount = start[:, None].lerp(end[:, None], share).exp()
        return discount.mean(1) - dying * (discount * share).mean(1)

    return _present_value(paid, q, interest, open_rate, term, deferred)


def insurance(
    q: Tensor,
    interest: Interest,
    *,
    open_rate: Tensor | None = None,
    term: int | None = None,
    deferred: int = 0,
) -> Tensor:
    """[...]: of 1 at the end of the year of death."""
    return _present_value(lambda dying, _, end: dying * end.exp(), q, interest, open_rate, term, deferred)


def _present_value(
    paid: Callable[[Tensor, Tensor, Tensor], Tensor],
    q: Tensor,
    interest: Interest,
    open_rate: Tensor | None,
    term: int | None,
    deferred: int,
) -> Tensor:
    """`paid` values each year for one alive at its start, from its q and the log discount at its two ends."""
    spot = torch.as_tensor(interest, dtype=q.dtype, device=q.device).reshape(-1).log1p()
    years = max(q.shape[-1], len(spot), deferred) + 1 if term is None else deferred + term
    if open_rate is not None and years > q.shape[-1]:
        q = torch.cat([q, -(-open_rate).expm1()[..., None].expand(*q.shape[:-1], years - q.shape[-1])], -1)
    q = q[..., :years]
    time = torch.arange(max(q.shape[-1], len(spot)) + 1, dtype=q.dtype, device=q.device)
    known = -time[: len(spot) + 1] * pad(spot, (1, 0))
    discount = torch.cat([known, known[-1] + (known[-1] - known[-2]) * time[1 : len(time) - len(spot)]])
    alive = pad((1 - q).cumprod(-1), (1, 0), value=1.0)[..., :-1]
    each = alive * paid(q, discount[: q.shape[-1]], discount[1 : q.shape[-1] + 1])
    value = each[..., deferred:].sum(-1)
    if open_rate is None or term is not None:
        return value
    # From the last year on, each is worth the same share of the one before.
    decay = open_rate - (known[-1] - known[-2])
    if (decay <= 0).any():
        raise MortnetError("with this negative interest the value is infinite; give a term")
    return value + each[..., -1] / decay.expm1()
