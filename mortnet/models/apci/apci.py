"""The APCI model, with improvements that converge to a long-term rate."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from mortnet.core.batch import Run
from mortnet.core.batched import BatchedModel, State
from mortnet.core.description import Description
from mortnet.core.windows import Windows
from mortnet.data.container import MortalityData
from mortnet.kernels.progress import Solver
from mortnet.kernels.tracking import in_inference_mode
from mortnet.models.apci.convergence import Improvements
from mortnet.models.apci.description import APCIDescription
from mortnet.models.apci.fitting import fit_windows, old_age_shares
from mortnet.models.apci.newton import trend_surface
from mortnet.models.apci.settings import APCISettings


class APCI(BatchedModel):
    """A CMI-style projection from the age-period-cohort-improvement model (Richards et al. 2019).

        log m(x, t) = alpha(x) + beta(x) (t - mean t) + kappa(t) + gamma(t - x)

    is fitted to ages 20 to 100 of each cause, by Poisson deviance with penalties on differences. kappa has
    no linear part and gamma no quadratic one. The last year's improvements then converge: those of age and
    period to `long_run`, and those of each cohort to zero.

    Younger ages have a fit of their own without gamma. Older ones follow the oldest fitted age, less and
    less up to 110. It is not the CMI's model, and has not been compared with that model's results.
    """

    name = "apci"
    Settings = APCISettings
    settings: APCISettings
    default_shocks = "auto"
    passes_gradients = True
    estimated = ("level", "slope", "period_index", "cohort_index", "young_slope", "young_period_index")
    shared = ("ages", "long_run_share")

    level: Tensor  # [..., cause, age]
    slope: Tensor  # [..., cause, adult age]
    period_index: Tensor  # [..., cause, year of the window], which ends with the fit's last year
    cohort_index: Tensor  # [..., cause, cohort of those ages and years], or empty
    young_slope: Tensor  # like `slope` and `period_index`, but empty without ages under 20
    young_period_index: Tensor
    size_factor: Tensor  # [..., cause]
    time: Tensor  # [..., year of the window]
    earlier: Tensor  # [..., cause, age, year]: the observed log rates before the window
    ages: Tensor  # [age] each
    long_run_share: Tensor

    @in_inference_mode
    def solve_batch(self, windows: Windows, variants: Sequence[APCISettings], run: Run) -> Solver[State]:
        return (yield from fit_windows(windows, variants))

    def _all_ages(self, young: Tensor, adult: Tensor) -> Tensor:
        """Join the changes [..., age, year] of the young and the adults, and add those of the oldest ages.

        The oldest ages follow the oldest adult age.
        """
        shares = old_age_shares(self.ages, young.shape[-2] + adult.shape[-2])
        return torch.cat([young, adult, shares[:, None] * adult[..., -1:, :]], -2)

    def _changes(self, cohorts: bool = True) -> Tensor:
        """Return the log rates less their level, [..., cause, age, year of the window]."""
        time = self.time[..., None, :]
        none = self.cohort_index[..., :0]
        adult = trend_surface(self.slope, self.period_index, self.cohort_index if cohorts else none, time)
        if not self.young_slope.shape[-1]:
            return self._all_ages(adult[..., :0, :], adult)
        return self._all_ages(trend_surface(self.young_slope, self.young_period_index, none, time), adult)

    def improvements(self) -> Improvements:
        """Return the improvements of the last year, with the rules by which they converge."""
        whole, age_period = (
            -self._changes(cohorts)[..., -2:].diff()[..., 0] / self.year_step for cohorts in (True, False)
        )
        target = self.settings.long_run * self.long_run_share
        return Improvements(self.ages, age_period, whole - age_period, target, self.settings.convergence)

    def in_sample(self) -> Tensor:
        fitted = self.level[..., None] + self._changes()
        before = self.earlier.shape[-1]
        span = fitted.shape[-1]
        place = torch.arange(before + span, device=fitted.device) + span - self.length[..., None, None, None]
        fitted = fitted.take_along_dim(place.clamp(0, span - 1), -1)
        return fitted.where(place >= 0, pad(self.earlier, (0, span)))

    def project(self, steps: int) -> Tensor:
        step = int(self.year_step)
        fallen = self.improvements().ahead(steps * step).cumsum(-1)[..., step - 1 :: step]
        return self.level[..., None] + self._changes()[..., -1:] - fallen

    def masked(self, data: MortalityData) -> MortalityData:
        before = len(data.years) - self.settings.periods(data.year_step)
        return data.without_years(np.arange(len(data.years)) < before) if before > 0 else data

    def drift_periods(self) -> int | None:
        return self.settings.periods(int(self.year_step))

    def describe(self, data: MortalityData) -> Description:
        return APCIDescription(self, data)
