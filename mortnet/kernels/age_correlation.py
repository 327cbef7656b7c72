"""How alike neighbouring ages are."""

from torch import Tensor

_WIDEST_GROUP = 5.0


def matern(position: Tensor, reach: Tensor | float) -> Tensor:
    """Matérn's correlation of order 3/2, whose draws are smooth."""
    distance = (position[:, None] - position).abs() * 3**0.5 / reach
    return (1 + distance) * (-distance).exp()


def midpoints(ages: Tensor, widths: Tensor) -> Tensor:
    return ages + widths.where(widths.isfinite(), _WIDEST_GROUP) / 2


def positions(middle: Tensor) -> Tensor:
    """Age with childhood stretched, since infants are less like children than adults are like each other."""
    return middle - 20 * (-middle / 4).exp()
