"""The error of a forecast of the held-out years, and the error of a simple trend for comparison."""

from torch import Tensor

from mortnet.core.batch import Batch

# The simple trend is fitted to this many years.
_TREND_YEARS = 20
# The squared rounding error of a log rate in float32.
_ROUNDING = 1e-12


def squared_log_error(log_rate: Tensor, batch: Batch) -> Tensor:
    """Return the mean squared error of log rates [..., age, year] over the batch's cells with data."""
    return (batch.weight * (log_rate - batch.log_rate).square()).sum() / batch.weight.sum()


def trend_error(training: Batch, held_out: Batch) -> float:
    """Return the held-out `squared_log_error` of a straight line through each age's recent log rates."""
    last = training.years[-1]
    past = training.years - last
    recent = past > -max(_TREND_YEARS, training.data.year_step + 1)
    past = past[recent]
    log_rate = training.log_rate[..., recent]
    centred = past - past.mean()
    slope = (log_rate * centred).sum(-1, keepdim=True) / centred.square().sum()
    line = log_rate.mean(-1, keepdim=True) + slope * (held_out.years - last - past.mean())
    return max(float(squared_log_error(line, held_out)), _ROUNDING)
