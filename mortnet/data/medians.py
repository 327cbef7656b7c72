"""Medians of rows with gaps, for which `np.nanmedian` is slow and warns of an empty row."""

import numpy as np

from mortnet.data.axes import Floats

#: The standard deviation of a normal distribution, as a multiple of its median absolute deviation.
MEDIAN_TO_DEVIATION = 1.4826


def row_medians(values: Floats) -> Floats:
    """Return the median [row] of the finite values [row, column], or zero for a row that has none."""
    finite = np.isfinite(values)
    count = finite.sum(axis=1)
    ordered = np.sort(np.where(finite, values, np.inf), axis=1)
    row = np.arange(len(values))
    return np.where(count > 0, (ordered[row, (count - 1) // 2] + ordered[row, count // 2]) / 2, 0.0)
