"""How alike neighbouring ages are."""

from torch import Tensor

_WIDEST_GROUP = 5.0


def matern(position: Tensor, length_scale: Tensor | float) -> Tensor:
    """Return Matérn's correlation matrix of order 3/2, whose draws are smooth."""
    distance = (position[:, None] - position).abs() * 3**0.5 / length_scale
    return (1 + distance) * (-distance).exp()


def midpoints(ages: Tensor, widths: Tensor) -> Tensor:
    """Return the middle of each age group. An open group counts as five years wide."""
    return ages + widths.where(widths.isfinite(), _WIDEST_GROUP) / 2


def positions(middle: Tensor) -> Tensor:
    """Return ages with childhood stretched, as infants differ more from children than adults from adults."""
    return middle - 20 * (-middle / 4).exp()
