"""The centred log-ratio transform of compositions (Aitchison 1986), and its inverse."""

from torch import Tensor

from mortnet.errors import MortnetError


def centred_log_ratio(shares: Tensor, dim: int = -1) -> Tensor:
    """Return the log of each share relative to the geometric mean of its composition.

        z_i = log d_i - mean_j log d_j

    Args:
        shares: Positive shares in any scale, such as a life table's deaths.
        dim: The axis of the parts.

    Returns:
        The log-ratios, which have the shape of `shares` and sum to zero along `dim`.

    Example:
        >>> mortnet.nn.centred_log_ratio(torch.tensor([0.8, 0.2]))
        tensor([ 0.6931, -0.6931])
    """
    if not (shares > 0).all():
        raise MortnetError("centred_log_ratio needs positive shares; replace zeros and missing values first")
    log_share = shares.log()
    return log_share - log_share.mean(dim, keepdim=True)


def inverse_centred_log_ratio(log_ratio: Tensor, dim: int = -1) -> Tensor:
    """Return the shares that have these log-ratios.

        d_i = exp z_i / sum_j exp z_j

    Args:
        log_ratio: The log-ratios. They need not sum to zero, since a common constant has no effect.
        dim: The axis of the parts.

    Returns:
        The shares, which have the shape of `log_ratio` and sum to one along `dim`.

    Example:
        >>> mortnet.nn.inverse_centred_log_ratio(torch.tensor([0.6931, -0.6931]))
        tensor([0.8000, 0.2000])
    """
    return log_ratio.softmax(dim)
