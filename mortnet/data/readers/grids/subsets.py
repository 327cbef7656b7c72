"""Finds the causes whose numbers add up to those of another, cell by cell."""

from collections.abc import Sequence

import numpy as np

from mortnet.data.axes import Floats, Integers, Mask

#: Published counts are rounded, so a total and its parts agree only this well.
ROUNDING = 1e-3
# The cells are summed into this many bins, which is enough to tell any two sets of causes apart.
_BINS = 401
# A sum in fewer cells than this, or than twice the causes to choose from, could come by chance.
_FEWEST_CELLS = 6
_MOST_NODES = 200
# A set of fewer causes is preferred if it misses the whole by at most this many times the least gap.
_NEARLY_AS_CLOSE = 3
# A slight cost of each part, as a share of the whole, leads the search to an exact sum where there is one.
_PART_COST = 1e-7


class Subsets:
    """Searches one table's causes for exact sums.

    Args:
        values: The deaths or rates [cause, age, year]. A missing cell counts as zero.
    """

    def __init__(self, values: Floats) -> None:
        self._cells = np.nan_to_num(values).reshape(len(values), -1)
        padded = np.pad(self._cells, ((0, 0), (0, -self._cells.shape[1] % _BINS)))
        self._bins = padded.reshape(len(values), -1, _BINS).sum(1)
        #: The sum of each cause over all cells.
        self.sizes = self._bins.sum(1)

    def adds_up(self, parts: Sequence[int], whole: int) -> bool:
        """Return whether these causes add up to another, within its rounding."""
        gaps = np.abs(self._cells[list(parts)].sum(0) - self._cells[whole])
        return bool(gaps.sum() <= ROUNDING * self.sizes[whole])

    def parts_of(self, whole: int, others: Sequence[int], *, is_expected: bool = False) -> list[int]:
        """Return the fewest of the other causes that add up to this one, or none.

        Unless such a sum `is_expected`, it must hold in more cells than chance could explain.
        """
        target = self._bins[whole]
        excess = (self._bins[list(others)] - target).clip(min=0).sum(1)
        within = np.array(others, dtype=int)[
            (excess <= ROUNDING * self.sizes[whole]) & (self.sizes[list(others)] > 0)
        ]
        is_positive = target > 0
        if self.sizes[within].sum() < (1 - ROUNDING) * self.sizes[whole] or not len(within):
            return []
        if not is_expected and is_positive.sum() < max(_FEWEST_CELLS, 2 * len(within)):
            return []
        # As shares of the whole, so that the solver's tolerances mean the same for deaths and for rates.
        shares = self._bins[within][:, is_positive].T / self.sizes[whole]
        wanted = target[is_positive] / self.sizes[whole]
        if not _is_linear_combination(shares, wanted):
            return []
        parts = within[_closest_subset(shares, wanted)].tolist()
        return parts if parts and self.adds_up(parts, whole) else []


def _is_linear_combination(shares: Floats, wanted: Floats) -> bool:
    """Return whether any weighted sum of the columns gives `wanted`. This quickly ends most searches."""
    gram = shares.T @ shares
    # The ridge lets columns be in proportion to one another.
    ridge = np.diag(1e-10 * gram.diagonal() + 1e-30)
    weights = np.linalg.solve(gram + ridge, shares.T @ wanted)
    return bool(np.abs(shares @ weights - wanted).sum() <= 2 * ROUNDING)


def _closest_subset(shares: Floats, wanted: Floats) -> Mask:
    """Return a mask of the fewest columns of `shares` [bin, cause] whose sum is near the wanted one.

    Two integer programmes choose x in {0, 1}. The first finds the least gap |shares x - wanted|, summed over
    the bins, and the second the fewest columns that come nearly as close. The mask is empty if no sum is
    within the rounding.
    """
    from scipy.optimize import Bounds, LinearConstraint, milp

    bins, causes = shares.shape
    # In these units one death is far above the solver's tolerance.
    scale = 1e4
    is_gap = np.repeat([0, 1], [causes, 2 * bins])
    equations = np.hstack([scale * shares, np.eye(bins), -np.eye(bins)])

    def minimised(costs: Floats | Integers, largest_gap: float) -> Floats | None:
        constraints = [
            LinearConstraint(equations, scale * wanted, scale * wanted),
            LinearConstraint(is_gap, 0, largest_gap),
        ]
        bounds = Bounds(0, np.where(is_gap, np.inf, 1))
        options = {"node_limit": _MOST_NODES}
        return milp(costs, constraints=constraints, integrality=1 - is_gap, bounds=bounds, options=options).x

    if (closest := minimised(np.where(is_gap, 1, scale * _PART_COST), scale * ROUNDING)) is None:
        return np.zeros(causes, dtype=bool)
    fewest = minimised(1 - is_gap, min(_NEARLY_AS_CLOSE * (closest @ is_gap) + 1e-4, scale * ROUNDING))
    return (closest if fewest is None else fewest)[:causes] > 0.5
