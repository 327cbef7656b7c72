"""The exact Gaussian likelihood of ARMA(p, q) for a batch of series, with no filter run over time.

If phi(B) (w - mean) = theta(B) e, then w - mean is theta(B) times a pure autoregression, whose density is
known. w gives that autoregression but for q values before the series begins, and these are integrated out.
The mean and the variance are profiled out.
"""

from dataclasses import dataclass
from functools import cached_property
from math import log, pi

import torch
from torch import Tensor
from torch.nn.functional import pad

#: A parameter is the inverse tanh of a partial autocorrelation. This limit keeps that within 0.9999.
LIMIT = 5.0


@dataclass(frozen=True)
class Sample:
    """A batch of series [member, time], which are zero where they are not `within` their length."""

    values: Tensor
    within: Tensor
    #: Whether each member's mean is estimated: [member]. If it is not, the mean is zero.
    constant: Tensor

    def take(self, members: Tensor | slice) -> "Sample":
        return Sample(self.values[members], self.within[members], self.constant[members])


class Profile:
    """The profile likelihood of a sample at the AR parameters [member, p] and MA parameters [member, q].

    Zeros at the end of either give a lower order.
    """

    def __init__(self, sample: Sample, ar: Tensor, ma: Tensor) -> None:
        self.ar = _stationary(ar)
        self.ma = -_stationary(ma)
        p = ar.shape[1]
        q = ma.shape[1]
        self._count = sample.within.sum(1).to(ar)
        # Taken out first, since the sums below would lose their digits to a large mean.
        level = sample.values.sum(1) / self._count.clamp(min=1) * sample.constant
        series = pad(
            sample.values - level[:, None] * sample.within, (q, max(0, p - q - sample.values.shape[1]))
        )
        impulse = torch.zeros_like(series)
        impulse[:, 0] = 1
        hidden = _undo_moving_average(torch.stack([impulse, series], 1), self.ma)
        within = pad(
            pad(sample.within, (q, 0), value=True), (0, series.shape[1] - q - sample.within.shape[1])
        )
        self._rows = _regressors(_filtered(hidden, -self.ar, 1), q).mul_(within[:, None])
        gram = self._rows @ self._rows.mT
        if p:
            # An autoregression's first p values are less certain than a start from zeros makes them.
            early = _regressors(hidden[..., :p], q) @ pad(self.ar, (0, p - 1)).unfold(1, p, 1)
            gram = gram - early @ early.mT
        root = torch.linalg.cholesky_ex(gram[:, :q, :q]).L
        self._root = root
        self._cross = torch.linalg.solve_triangular(root, gram[:, :q, q:], upper=False)
        sums = gram[:, q:, q:] - self._cross.mT @ self._cross
        #: The variance of the estimated mean, divided by the variance of the shocks.
        self.mean_variance = sums[:, 0, 0].reciprocal().where(sample.constant & (self._count > 0), 0.0)
        self._shift = sums[:, 0, 1] * self.mean_variance
        self.mean = level + self._shift
        self.squares = (sums[:, 1, 1] - self._shift * sums[:, 0, 1]).clamp(min=0)
        # A series that is fitted exactly would otherwise be judged by its rounding errors.
        exact = 1e-12 * sample.values.square().sum(1) + 1e-24
        lags = torch.arange(1, p + 1, device=ar.device)
        volume = 2 * (root.diagonal(dim1=1, dim2=2).log().sum(1) + (lags * ar.cosh().log()).sum(1))
        #: Minus twice the log-likelihood, less a term in the length alone.
        self.cost = (self._count * self.squares.maximum(exact).log() + volume).nan_to_num(nan=torch.inf)

    @property
    def deviance(self) -> Tensor:
        """Minus twice the log-likelihood."""
        return self.cost + self._count * (1 + log(2 * pi)) - self._count.xlogy(self._count)

    @cached_property
    def errors(self) -> Tensor:
        """The shocks [member, time], estimated from the whole series. The first p - q are only rough."""
        q = self.ma.shape[1]
        last = torch.stack([-self._shift, torch.ones_like(self._shift)], 1)[..., None]
        before = torch.linalg.solve_triangular(self._root.mT, -self._cross @ last, upper=True)
        return (torch.cat([before, last], 1).mT @ self._rows)[:, 0, q:]


def _regressors(filtered: Tensor, q: int) -> Tensor:
    """Return a row for each value before the series begins, one for the mean, and one for the series.

    `filtered` [member, 2, time] holds a filtered impulse and the filtered series.
    """
    size = filtered.shape[2]
    delayed = pad(filtered[:, 0], (q, 0)).unfold(1, size, 1)
    return torch.cat([delayed[:, 1:], delayed[:, :1].cumsum(2), filtered[:, 1:]], 1)


def _stationary(parameters: Tensor) -> Tensor:
    """Return the coefficients of the autoregression with these partial autocorrelations (Durbin-Levinson)."""
    coefficients = parameters[..., :0]
    for partial in parameters.tanh().unbind(-1):
        last = partial[..., None]
        coefficients = torch.cat([coefficients - last * coefficients.flip(-1), last], -1)
    return coefficients


def _filtered(rows: Tensor, coefficients: Tensor, lag: int) -> Tensor:
    """Apply (1 + c_1 B^lag + c_2 B^2lag + ...) to rows [member, row, time]."""
    result = rows.clone()
    for power, coefficient in enumerate(coefficients[:, None, None].unbind(3), start=1):
        if power * lag < rows.shape[2]:
            result[..., power * lag :].addcmul_(rows[..., : -power * lag], coefficient)
    return result


def _undo_moving_average(rows: Tensor, ma: Tensor) -> Tensor:
    """Apply 1 / theta(B) to the rows.

    1 / theta(B) = theta(-B) / [theta(B) theta(-B)], and that product is a polynomial in B^2. So each pass
    doubles the lag at which the remaining polynomial begins.
    """
    q = ma.shape[1]
    lag = 1
    power = torch.arange(q + 1, device=ma.device)
    signs = 1 - 2 * (power % 2)
    even = ((power[:, None] + power).view(-1, 1) == 2 * power).to(ma)
    polynomial = pad(ma, (1, 0), value=1.0)
    while q and lag < rows.shape[2]:
        mirrored = polynomial * signs
        rows = _filtered(rows, mirrored[:, 1:], lag)
        polynomial = (polynomial[..., None] * mirrored[:, None]).flatten(1) @ even
        lag = 2 * lag
        # Numbers this small add nothing, and would go on to underflow, which is slow.
        polynomial = torch.nn.functional.hardshrink(polynomial, 1e-30)
    return rows
