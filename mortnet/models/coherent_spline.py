"""P-spline surfaces for the causes of death that add up to the surface of their total."""

from dataclasses import dataclass

from mortnet.data.container import MortalityData
from mortnet.models.pspline import PSpline
from mortnet.models.spline_layers import SplineSettings


@dataclass(frozen=True)
class _Settings(SplineSettings):
    sum_constraint: bool


class CoherentSpline(PSpline):
    """Camarda and Durbán (2023): a `PSpline` for each cause c and one for the total, subject to

        sum_c m_c(x, t) = m_total(x, t)

    on a grid of ages and of observed and future years, by Lagrange multipliers. Each surface keeps the
    smoothing parameters and the bounds of its own fit.
    """

    name = "coherent_spline"
    _settings_type = _Settings
    settings: _Settings

    def _with_total(self, causes: int) -> bool:
        return causes > 1

    def _constrained(self) -> bool:
        return self.settings.sum_constraint

    def _warnings(self, data: MortalityData) -> list[str]:
        alone = f"{data.source} has one cause, so there is no sum to constrain and {self.name} is a pspline"
        return super()._warnings(data) + [alone] * (len(data.causes) == 1)
