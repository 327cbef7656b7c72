"""The solver of the exact proximal step of weighted trend filtering, for a batch of series.

    prox(y) = argmin_b  1/2 |y - b|^2 + sum_k bound_k |(D b)_k|

D takes differences of order k + 1 for trend filtering of order k. The step is solved in its dual,

    minimise 1/2 |y - D'z|^2  subject to |z_k| <= bound_k,     b = y - D'z,

by projected Newton steps. D is padded to a square, and a row that does not exist has a bound of zero,
so that series of different orders and lengths share one batch. Series are rows, [series, 1, entry]: torch
multiplies a batch of rows by matrices several times faster than matrices by columns.
"""

import torch
from torch import Tensor
from torch.linalg import solve_triangular
from torch.nn.functional import pad

from mortnet.kernels.batching import nonzero_indices

_STENCILS = ((-1.0, 1.0, 0.0, 0.0), (1.0, -2.0, 1.0, 0.0), (-1.0, 3.0, -3.0, 1.0))
_BANDWIDTH = 3

# The optimality residual that passes as zero, relative to the largest |y|. It is about a thousand
# roundings of D b. On long, straight series z dwarfs y and its rounding adds a smaller share.
TOLERANCE = 1e-11
DUAL_SHARE = 0.01

# This many gradient steps precede Newton's. They are safe and cheap, and find most of the bounds that would
# each cost a factorisation.
_GRADIENT_STEPS = 2
_STEP_LENGTHS = (1.0, 0.5, 0.2, 0.05, 0.01, 0.0)
# A Newton step fixes or frees at least one bound, and usually many.
STEPS_PER_ENTRY = 20


def stencils(order: Tensor, like: Tensor) -> Tensor:
    """Return the difference coefficients [series, 4, 1] for orders [series] of 0, 1 or 2."""
    return like.new_tensor(_STENCILS)[order, :, None]


def _convolve(padded: Tensor, stencil: Tensor, size: int) -> Tensor:
    """Return the first `size` weighted sums of four neighbours in contiguous rows, through a strided view."""
    shifts = padded.as_strided((padded.shape[0], _BANDWIDTH + 1, size), (padded.stride(0), 1, 1))
    return (shifts * stencil).sum(1, keepdim=True)


def difference(series: Tensor, stencil: Tensor) -> Tensor:
    """Return D b for rows [series, 1, entry]. The last `order + 1` entries are padding."""
    return _convolve(pad(series, (0, _BANDWIDTH)).contiguous(), stencil, series.shape[2])


def existing_rows(order: Tensor, length: Tensor, size: int) -> Tensor:
    """Mark the rows of the padded D that lie within a series of `length` entries: [series, 1, size]."""
    return torch.arange(size, device=order.device) < (length - order - 1)[:, None, None]


class _Problems:
    """The state of some proximal problems, apart from their matrices, packed into one row each.

    The rows are short and the batches small, so the number of tensor operations sets the time. Packed
    like this, a problem is gathered or stored in one.
    """

    def __init__(self, rows: Tensor, size: int) -> None:
        self.rows = rows
        self.size = size
        # The zeros that lead each row are the padding of the dual in D'z.
        fields = rows.split_with_sizes(self.layout(size), 2)
        _, self.dual, self.y, self.upper, self.lower, self.stencil, self.reversed, self.slack = fields

    @staticmethod
    def layout(size: int) -> list[int]:
        return [_BANDWIDTH, size, size, size, size, _BANDWIDTH + 1, _BANDWIDTH + 1, 1]

    def take(self, chosen: Tensor) -> "_Problems":
        return _Problems(self.rows.index_select(0, chosen), self.size)

    def smoothed(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Return b, and the dual's slope of descent D b."""
        smooth = y - _convolve(self.rows, self.reversed.mT, self.size)
        return smooth, difference(smooth, self.stencil.mT)

    def evaluate(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return b, the dual's slope of descent, and whether the dual is short of its optimum."""
        smooth, slope = self.smoothed(y)
        projected = (self.dual + slope).clamp_(self.lower, self.upper).sub_(self.dual)
        return smooth, slope, projected.abs_().amax(2, keepdim=True) > self.slack


def _solved(factor: Tensor, columns: Tensor) -> Tensor:
    """Return (L L')^-1 times the columns, as rows. `cholesky_solve` would copy each factor first."""
    return solve_triangular(factor.mT, solve_triangular(factor, columns, upper=False), upper=True).mT


class TrendFilter:
    """A set of proximal problems that are each solved many times, for slowly changing y.

    While a problem's active set stands, which is nearly always, its dual is an affine function of y.
    That function is kept, so a call costs one matrix-vector product and a check of optimality.

    `order` is [problem]; `bound` is [problem, 1, entry] and zero outside `existing_rows`.
    """

    def __init__(self, order: Tensor, bound: Tensor) -> None:
        problems, _, size = bound.shape
        self._order = order
        self._kept = kept = _Problems(bound.new_zeros(problems, 1, sum(_Problems.layout(size))), size)
        stencil = stencils(order, bound).mT
        kept.upper[:] = bound
        kept.lower[:] = -bound
        kept.stencil[:] = stencil
        kept.reversed[:] = stencil.flip(2)
        self._response = bound.new_zeros(problems, size, size)

        self._identity = torch.eye(size, dtype=bound.dtype, device=bound.device)
        every_order = stencils(torch.arange(len(_STENCILS), device=order.device), bound)
        units = self._identity[:, None]
        self._matrix = torch.stack(
            [difference(units, one.expand(size, -1, -1))[:, 0].T for one in every_order]
        )
        self._gram = self._matrix @ self._matrix.mT
        self._step_lengths = bound.new_tensor(_STEP_LENGTHS)[:, None]
        #: Whether each problem's solves were exact: [problem]. It turns false when one runs out of steps.
        self.exact = torch.ones_like(order, dtype=torch.bool)

    def dual(self, y: Tensor, problem: Tensor) -> Tensor:
        """Return the dual z [series, 1, entry] at the rows y with which these problems were last called."""
        return self._predicted(y, problem).dual

    def _predicted(self, y: Tensor, problem: Tensor) -> _Problems:
        """Return a copy of these problems, with the feasible duals that their kept active sets give at y."""
        own = self._kept.take(problem)
        change = torch.bmm(y - own.y, self._response.index_select(0, problem))
        own.dual.add_(change).clamp_(own.lower, own.upper)
        return own

    def __call__(self, y: Tensor, problem: Tensor) -> Tensor:
        """Return prox(y) for rows [series, 1, entry].

        Row i belongs to `problem[i]`, and no problem repeats.
        """
        own = self._predicted(y, problem)
        smooth, slope, stale = own.evaluate(y)
        if len(rows := nonzero_indices(stale)):
            own.y.copy_(y)
            self._solve(
                own.take(rows), problem.index_select(0, rows), slope.index_select(0, rows), smooth, rows
            )
        return smooth

    def _solve(self, own: _Problems, problem: Tensor, slope: Tensor, result: Tensor, rows: Tensor) -> None:
        """Find and keep new active sets, from feasible duals. prox(y) goes to the `rows` of `result`."""
        steepest = own.stencil.abs().sum(2, keepdim=True).square_()
        for _ in range(_GRADIENT_STEPS):
            own.dual.addcdiv_(slope, steepest).clamp_(own.lower, own.upper)
            slope = own.smoothed(own.y)[1]
        free = (own.dual.abs() < own.upper) | (own.dual * slope < 0)
        for _ in range(STEPS_PER_ENTRY * own.size):
            mask = free.to(slope.dtype)
            order = self._order.index_select(0, problem)
            system = self._identity.lerp(self._gram.index_select(0, order), mask.mT * mask)
            factor = torch.linalg.cholesky_ex(system).L
            newton = _solved(factor, (slope * mask).mT)
            whole_step = ((own.dual + newton).abs_() <= own.upper).all(2, keepdim=True)
            if len(short := nonzero_indices(~whole_step)):
                steps = (part.index_select(0, short) for part in (newton, slope, order))
                stopped = self._search(own.take(short), *steps)
                own.dual.add_(newton).index_copy_(0, short, stopped)
            else:
                own.dual.add_(newton)
            size = own.y.abs().add_(own.dual.abs(), alpha=DUAL_SHARE).amax(2, keepdim=True)
            torch.mul(size, TOLERANCE, out=own.slack)
            smooth, slope, unsolved = own.evaluate(own.y)
            result.index_copy_(0, rows, smooth)
            self._kept.rows.index_copy_(0, problem, own.rows)

            left = nonzero_indices(unsolved)
            if not left.numel():
                self._keep_response(problem, order, mask, factor)
                return
            # Bounds are released only at the minimum over the free entries, and in between entries
            # can only be stopped. With that rule no active set comes back, so the search ends.
            free &= (own.dual.abs() < own.upper) | (own.dual * newton < 0)
            free |= whole_step & (own.dual * slope < 0)
            if left.numel() < problem.numel():
                solved = nonzero_indices(~unsolved)
                self._keep_response(
                    *(part.index_select(0, solved) for part in (problem, order, mask, factor))
                )
                own = own.take(left)
                problem, rows, slope, free = (
                    part.index_select(0, left) for part in (problem, rows, slope, free)
                )
        self.exact[problem] = False

    def _keep_response(self, problem: Tensor, order: Tensor, mask: Tensor, factor: Tensor) -> None:
        """Store the derivative dz/dy on the free entries, which is (D D')^-1 D."""
        free_rows = self._matrix.index_select(0, order).mul_(mask.mT)
        self._response.index_copy_(0, problem, _solved(factor, free_rows))

    def _search(self, own: _Problems, newton: Tensor, slope: Tensor, order: Tensor) -> Tensor:
        """Return the best of several projected steps, none shorter than the step to the first bound."""
        limit = own.upper.copysign(newton)
        room = ((limit - own.dual) / newton).nan_to_num_(nan=1.0, posinf=1.0, neginf=1.0)
        length = self._step_lengths.maximum(room.amin(2, keepdim=True).clamp_(max=1.0))
        # Entries that reach their bound are set to it: rounding must not leave them a hair inside.
        trial = torch.where((length >= room) & (room < 1), limit, own.dual.addcmul(length, newton))
        move = trial - own.dual
        rise = torch.bmm(move, self._matrix.index_select(0, order)).square_().addcmul_(move, slope, value=-2)
        best = rise.sum(2, keepdim=True).argmin(1, keepdim=True)
        return trial.take_along_dim(best, 1).clamp_(own.lower, own.upper)
