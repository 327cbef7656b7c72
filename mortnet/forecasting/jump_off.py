"""The shift that starts a forecast from the observed rates."""

from torch import Tensor

from mortnet.kernels.gaps import last_known


def jump_off_shift(observed: Tensor, fitted: Tensor) -> Tensor:
    """Each series' latest residual [..., cause, age, 1], or zero if it has none.

    Both are log rates [..., cause, age, year], and `observed` is NaN where it is missing.
    """
    latest = last_known(~observed.isnan())[..., -1:].clamp(min=0)
    shift = observed.gather(-1, latest) - fitted.gather(-1, latest.expand(*fitted.shape[:-1], 1))
    return shift.where(~observed.isnan().all(-1, keepdim=True), 0.0)
