"""Which cells a count model is fitted to, and with what weight."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mortnet.core.windows import Windows
from mortnet.data.log_rates import HALF_A_DEATH
from mortnet.kernels.gaps import interpolate
from mortnet.kernels.likelihood import Counts
from mortnet.models.apc.maximum_likelihood import mean_rate
from mortnet.models.apc.predictor import Predictor, Structure, cohort_of, cohort_sums
from mortnet.settings.cell_values import CellValues, on_grid


def offered_weight(windows: Windows, weights: CellValues | None, clip: int) -> Tensor:
    """Return the user's weights [window, cause, age, year], zero in missing cells and clipped cohorts."""
    weight = windows.stack(lambda data: 1.0 * ~data.missing)
    axes = windows.axes
    if weights:
        weight = weight * torch.from_numpy(on_grid(weights, axes.ages, axes.years, 1.0)).to(weight)
    if clip:
        cohort = cohort_of(weight)
        youngest = (windows.length + len(axes.ages) - 2).view(-1, 1, 1, 1)
        weight = weight * ((cohort >= clip) & (cohort <= youngest - clip))
    return weight


@dataclass(frozen=True)
class Cells:
    """The cells [member, age, year] that can inform a model's parameters."""

    offered: Counts
    #: The offered cells, less the cohorts without deaths and the years with fewer cells than period indices.
    used: Counts
    year_known: Tensor
    cohort_known: Tensor
    #: The gaps at ages that have too few years for a free loading. They are filled with pseudo-deaths.
    imputed: Tensor
    #: The ages [member, age] whose level no cell fixes.
    empty: Tensor

    @classmethod
    def of(cls, offered: Counts, shapes: Predictor, structure: Structure) -> "Cells":
        """Find the cells that can be used.

        `shapes` has the fixed loadings, and ones for a free cohort loading.
        """
        terms, ages = shapes.age_loading.shape[1:]
        usable = offered.weight > 0
        cohort_known = usable[:, 0, :0]
        if shapes.has_cohorts:
            # The likelihood is highest as such a cohort's index goes to minus infinity, where its cells
            # fit perfectly and tell nothing of the other parameters.
            loaded = shapes.cohort_loading[..., None] != 0
            cohort = cohort_of(usable)
            usable = usable & ((cohort_sums(offered.deaths * loaded) > 0)[:, cohort] | ~loaded)
        year_known = usable.sum(1) >= max(1, min(terms, ages))
        usable = usable & year_known[:, None]
        fillable = year_known[:, None] & ~usable
        if shapes.has_cohorts:
            cohort_known = cohort_sums((usable & loaded).to(offered.deaths)) > 0
            fillable = fillable & cohort_known[:, cohort]
        years = usable.sum(2)
        sparse = (2 * years < year_known.sum(1, keepdim=True)) & bool(structure.free or structure.free_cohort)
        imputed = fillable & sparse[..., None]
        empty = (years == 0) & ~imputed.any(2) & (structure.level | ~year_known.any(1, keepdim=True))
        return cls(offered, offered.only(usable), year_known, cohort_known, imputed, empty)

    def typical_link(self) -> Tensor:
        """Return the link [member, age] of each age's mean rate, interpolated across ages without data."""
        offered = self.offered
        return interpolate(offered.link_of(mean_rate(offered))[..., 0], (offered.weight > 0).any(2))

    def fitted_to(self) -> Counts:
        """Return the used cells, with half a death at the age's mean rate in each imputed cell."""
        used = self.used
        imputed = self.imputed
        if not imputed.any():
            return used
        link = self.typical_link()[..., None]
        exposure = HALF_A_DEATH / (link.sigmoid() if used.binomial else link.exp())
        return replace(
            used,
            deaths=used.deaths.where(~imputed, HALF_A_DEATH),
            exposure=used.exposure.where(~imputed, exposure),
            weight=used.weight.where(~imputed, 1.0),
        )
