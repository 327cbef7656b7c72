"""Life tables, present values and population projections as differentiable functions of tensors.

They have any leading axes, and also take NumPy arrays and lists.
"""

from mortnet.data.age_grid import extended_ages, single_age_labels
from mortnet.demography.old_ages import kannisto
from mortnet.demography.population import PopulationAccounts, project_population
from mortnet.demography.present_values import annuity, insurance
from mortnet.demography.splitting import single_ages
from mortnet.demography.table import LifeTable, arriaga, arriaga_by_cause

__all__ = [
    "LifeTable",
    "PopulationAccounts",
    "annuity",
    "arriaga",
    "arriaga_by_cause",
    "extended_ages",
    "insurance",
    "kannisto",
    "project_population",
    "single_age_labels",
    "single_ages",
]
