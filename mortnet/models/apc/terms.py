"""Turns the settings of a generalised age-period-cohort model into its arrays, constraints and size."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mortnet.data.axes import Axes, Floats
from mortnet.errors import MortnetError
from mortnet.models.apc.age_functions import AgeFunction, age_functions, stacked
from mortnet.models.apc.predictor import Predictor, Structure
from mortnet.models.apc.words import Term

# A function of unit length that lies this near to the span of others is one of their combinations.
_IN_SPAN = 1e-8
# The dense system of this many period and cohort values takes 2 GB and a few seconds a step.
_MOST_INDICES = 8000


@dataclass(frozen=True)
class Terms:
    """A model's age functions on given axes, and which of its parts are estimated."""

    axes: Axes
    period: list[AgeFunction]
    cohort: AgeFunction | None
    structure: Structure

    @classmethod
    def of(
        cls, level: bool, period: tuple[Term, ...], cohort: Term, cohort_trend: int | str, axes: Axes
    ) -> "Terms":
        functions = age_functions(period, axes)
        cohort_function = None if cohort == "none" else age_functions([cohort], axes)[0]
        indices = len(functions) * len(axes.years)
        if cohort_function is not None:
            indices += len(axes.ages) + len(axes.years)
        if indices > _MOST_INDICES:
            raise MortnetError(
                f"{len(functions)} period terms over {len(axes.years)} years are too many to fit at once; "
                "use fewer, or let model=gapc_mcp choose among them"
            )
        degree = constrained = -1
        if cohort_function is not None:
            degree = _unidentified_degree(level, functions, cohort_function, axes)
            constrained = max(degree, cohort_trend) if isinstance(cohort_trend, int) else degree
        free = tuple(term for term, function in enumerate(functions) if function.free)
        free_cohort = bool(cohort_function and cohort_function.free)
        structure = Structure(level, free, free_cohort, constrained, restricted=constrained > degree)
        return cls(axes, functions, cohort_function, structure)

    def shapes(self, members: int, device: torch.device) -> Predictor:
        """Return a predictor with the fixed loadings, ones for a free cohort loading, and else zeros."""
        _, ages, years = self.axes.shape
        cohort = np.ones(ages) if self.cohort is None or self.cohort.free else self.cohort.values
        cohorts = 0 if self.cohort is None else ages + years - 1
        arrays = (
            np.zeros(ages),
            stacked(self.period, self.axes),
            np.zeros((len(self.period), years)),
            cohort,
        )
        parts = (torch.from_numpy(array).to(device) for array in (*arrays, np.zeros(cohorts)))
        return Predictor(*(part.expand(members, *part.shape) for part in parts))

    @property
    def independent(self) -> int:
        """The number of period terms that are not combinations of the others."""
        return min(
            len(_span(stacked(self.period, self.axes))) + len(self.structure.free), len(self.axes.ages)
        )

    def parameters(self, ages: Tensor, years: Tensor, cohorts: Tensor) -> Tensor:
        """Count the free parameters, from the numbers of ages, years and cohorts that have weight."""
        structure = self.structure
        count = structure.per_age * ages + self.independent * (
            years - int(structure.level) - len(structure.free)
        )
        return count + (cohorts - structure.cohort_trend - 1 - int(structure.free_cohort)).clamp(min=0)


def _span(functions: Floats) -> Floats:
    """Return orthonormal rows that span the functions [term, age]."""
    size = np.linalg.norm(functions, axis=1)
    _, values, rows = np.linalg.svd(functions[size > 0] / size[size > 0, None], full_matrices=False)
    return rows[values > _IN_SPAN]


def _unidentified_degree(level: bool, period: list[AgeFunction], cohort: AgeFunction, axes: Axes) -> int:
    """Return the highest degree of a trend in the cohort index that the other terms can take over, or -1.

    In b0(x) (t - x)^k, the part without t can go to the level. Every other part needs a period term whose
    age function is b0(x) x^j (Hunt and Blake 2020).
    """
    degree = int(level) - 1
    if cohort.free:
        return degree
    span = _span(stacked(period, axes))
    x = axes.age_points
    for power in range(len(span)):
        needed = cohort.values * (x - x.mean()) ** power
        if np.linalg.norm(needed - span.T @ (span @ needed)) > _IN_SPAN * np.linalg.norm(needed):
            break
        degree += 1
    return degree
