"""The two quantiles that end an interval, from simulated paths."""

import numpy as np
from torch import Tensor

from mortnet.kernels.batching import blocks

# Fewer paths than this are sorted sooner than they are partitioned twice.
_FEWEST_TO_PARTITION = 400


def interval_ends(values: Tensor, level: float) -> np.ndarray:
    """Return the lower and upper quantiles [2, ...] of `values` [..., path] that enclose `level` percent.

    They are interpolated as by `np.quantile`, which is several times slower. Any NaN makes both ends NaN.
    """
    if values.ndim > 1 and len(parts := blocks(values, 0)) > 1:
        return np.concatenate([interval_ends(values[block], level) for block in parts], axis=1)
    paths = values.shape[-1]
    position, share = divmod((1 - level / 100) / 2 * (paths - 1), 1)
    below = int(position)
    ordered = _with_sorted_tails(values.numpy(), below + 2)
    outer = ordered[..., [below, paths - 1 - below]]
    inner = ordered[..., [below + 1, paths - 2 - below]]
    ends = (1 - share) * outer + share * inner
    # NaN is sorted last, and must not go unseen.
    return np.moveaxis(np.where(np.isnan(ordered[..., -1:]), np.nan, ends), -1, 0)


def _with_sorted_tails(values: np.ndarray, count: int) -> np.ndarray:
    """Return a copy of `values` [..., path] whose first and last `count` are those that a sort would give."""
    ordered = values.copy(order="C")
    paths = values.shape[-1]
    if paths < _FEWEST_TO_PARTITION or count > paths // 8:
        ordered.sort()
        return ordered
    # NumPy uses vector instructions for a partition only if it is at a single position.
    ordered.partition(count - 1)
    ordered[..., count:].partition(paths - 2 * count)
    ordered[..., :count].sort()
    ordered[..., -count:].sort()
    return ordered
