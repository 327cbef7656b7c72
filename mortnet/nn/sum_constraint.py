"""The constraint that rates add up to a total (Camarda and Durbán 2023), on the log scale."""

import torch
from torch import Tensor


def sum_gap(log_rates: Tensor, log_total: Tensor, log_share: Tensor | float = 0.0) -> Tensor:
    """Return log sum_c share_c exp(log_rates_c) - log_total, which is zero where the parts add up.

    Its square, times a weight, is a soft constraint.

    Args:
        log_rates: The log rates [..., part, age, year] of causes or populations.
        log_total: The log rates [..., age, year] of their total.
        log_share: The logs of the populations' shares of the exposure, which broadcast to `log_rates`.
            Causes need none.

    Returns:
        The gaps [..., age, year].

    Example:
        >>> halves = torch.full((2, 1, 1), 0.5).log()
        >>> sum_gap(halves, torch.zeros(1, 1)).item()
        0.0
    """
    return torch.logsumexp(log_rates + log_share, -3) - log_total


def constrain_sum(log_rates: Tensor, log_total: Tensor, log_share: Tensor | float = 0.0) -> Tensor:
    """Return log_rates - `sum_gap`: the parts, scaled by one factor in each cell to add up to the total.

    Args:
        log_rates: The log rates [..., part, age, year] of causes or populations.
        log_total: The log rates [..., age, year] of their total.
        log_share: As for `sum_gap`.

    Returns:
        Log rates [..., part, age, year] that meet the constraint in every cell.

    Example:
        >>> constrain_sum(torch.zeros(2, 1, 1), torch.zeros(1, 1)).exp().flatten()
        tensor([0.5000, 0.5000])
    """
    return log_rates - sum_gap(log_rates, log_total, log_share)[..., None, :, :]
