"""The penalised tensor decomposition."""

from collections.abc import Sequence
from typing import ClassVar

from torch import Tensor

from mortnet.core.model import no_gradient
from mortnet.core.windows import Windows
from mortnet.kernels.progress import Solver
from mortnet.models.tensor.als import Decomposition
from mortnet.models.tensor.components import Components
from mortnet.models.tensor.cpd import START, TensorModel
from mortnet.models.tensor.gradients import (
    Penalty,
    penalised_with_gradients,
    unpenalised_with_gradients,
    with_gradients_of,
)
from mortnet.models.tensor.members import Members, Rules, axis_bounds
from mortnet.models.tensor.penalised import penalise
from mortnet.models.tensor.settings import AdaptSettings, PTDSettings
from mortnet.models.tensor.unrolled_cycle import unrolled_cycle

# A cycle that meets a tolerance as small as this has reached its fixed point.
_FIXED_POINT_TOLERANCE = 1e-9
# Any other cycle is repeated in torch, where this many sweeps take minutes.
_MOST_SWEEPS = 2000


class PTD(TensorModel):
    """The CPD with trend-filtered age and year factors (Madrid-Padilla and Scott 2017).

        penalty = sum_r lambda_age |D v_r|_1 + lambda_year |D w_r|_1

    D takes differences of order k + 1, so that a factor is piecewise constant, linear or quadratic for
    order k = 0, 1 or 2. The fit starts from the unpenalised CPD.
    """

    name = "ptd"
    Settings = PTDSettings
    settings: PTDSettings
    _adaptive: ClassVar[bool] = False
    # The gradients pass through the unpenalised start, which a fit does not keep.
    gradients_need_solver = True

    #: Only in a refit that is being differentiated: the position [fit, component] that each component had in
    #: the start, whether the cycle [fit] met its tolerance, and its number of sweeps.
    start_position: Tensor
    cycle_converged: Tensor
    cycle_sweeps: Tensor

    def refine(
        self,
        windows: Windows,
        tensor: Tensor,
        start: Decomposition,
        variants: Sequence[PTDSettings],
        window: Tensor,
        rank: Tensor,
    ) -> Solver[Decomposition]:
        def each_member(setting: str, like: Tensor) -> Tensor:
            by_variant = like.new_tensor([getattr(variant, setting) for variant in variants])
            return by_variant.repeat_interleave(len(windows))

        members = Members(
            window=window,
            rank=rank,
            years=windows.length[window],
            order_age=each_member("order_age", rank),
            order_year=each_member("order_year", rank),
            penalty_age=each_member("lambda_age", tensor),
            penalty_year=each_member("lambda_year", tensor),
        )
        return penalise(tensor, windows.missing, start.components, members, self._rules)

    @property
    def _rules(self) -> Rules:
        return Rules(self._adaptive, self.settings.tolerance, self.settings.max_sweeps)

    def _differentiable(self, fit: int, tensor: Tensor, missing: Tensor, present: Tensor) -> Components:
        settings = self.settings
        own = self._of_fit(fit)
        position = self.start_position[fit, : len(own.scale)]
        start = unpenalised_with_gradients(self._of_fit(fit, START), tensor, missing, present, settings.ridge)
        if self.cycle_converged[fit] and settings.tolerance <= _FIXED_POINT_TOLERANCE:
            return penalised_with_gradients(own, tensor, missing, *self._penalties(start.take(position)))
        if (sweeps := int(self.cycle_sweeps[fit])) > _MOST_SWEEPS:
            raise no_gradient(
                self.name,
                f"its {sweeps:,} sweeps reach no fixed point, and are too many to repeat; "
                f"set model.max_sweeps to {_MOST_SWEEPS} or less",
            )
        unrolled = unrolled_cycle(start, tensor, missing, *self._penalties(start), self._rules)
        return with_gradients_of(own, unrolled.take(position))

    def _penalties(self, start: Components) -> tuple[Penalty, Penalty]:
        """Return the penalties on the ages and on the years of one fit that has this start."""
        settings = self.settings
        by_age = self._penalty(start.age, settings.order_age, settings.lambda_age)
        by_year = self._penalty(start.year, settings.order_year, settings.lambda_year)
        return by_age, by_year

    def _penalty(self, start: Tensor, order: int, size: Tensor | float) -> Penalty:
        """Return the penalty on one axis of one fit, given its factors [component, entry] at the start."""
        orders, length = self.length.new_tensor([[order], [start.shape[1]]])
        bound = axis_bounds(start[None], orders, length, size * start.new_ones(1), self._adaptive)
        return Penalty(order, bound[0])


class Adapt(PTD):
    """ADAPT, the adaptively penalised decomposition of Zhang, Huang, Hui and Haberman (2023), equation 3.

        (log m(c, x, t) - mean) / sd = sum_r d_r u_r(c) v_r(x) w_r(t)

        penalty = sum_r sum_k lambda_age  |(D v_r)_k| / |(D v0_r)_k|
                            + lambda_year |(D w_r)_k| / |(D w0_r)_k|

    v0 and w0 are the factors of the unpenalised CPD. A bend that is large there costs little, so two
    penalties serve all components, however much their smoothness differs.
    """

    name = "adapt"
    Settings = AdaptSettings
    _adaptive = True
