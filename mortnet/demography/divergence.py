"""How far apart two distributions of deaths are, as Shang and Haberman (2023) compute it."""

from torch import Tensor

DIVERGENCES = ("kld", "jsd", "jsd_geometric")

# The published figures raise smaller shares to these, before scaling each distribution to sum to one.
_LEAST_FOR_KLD = 1e-16
_LEAST_FOR_JSD = 1e-4


def divergence(kind: str, observed: Tensor, forecast: Tensor) -> Tensor:
    """Return the divergence between two sets of shares [..., part], over the parts with observed deaths.

    `kld` is the mean of the two directed Kullback-Leibler divergences. `jsd` is the mean of each one's from
    their mean, and `jsd_geometric` from their geometric mean.
    """
    seen = observed > 0
    least = _LEAST_FOR_KLD if kind == "kld" else _LEAST_FOR_JSD

    def directed(one: Tensor, other: Tensor) -> Tensor:
        one, other = (part.clamp(min=least) for part in (one, other))
        one, other = (part / (part * seen).sum(-1, keepdim=True) for part in (one, other))
        return (seen * one * (one / other).log()).sum(-1)

    if kind == "kld":
        return (directed(observed, forecast) + directed(forecast, observed)) / 2
    if kind == "jsd":
        middle = (observed + forecast) / 2
    else:
        # A root has no derivative at zero.
        middle = (observed * forecast).where(seen, 1.0).sqrt() * seen
    return (directed(observed, middle) + directed(forecast, middle)) / 2
