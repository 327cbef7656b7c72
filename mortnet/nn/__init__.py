"""The differentiable layers, penalties and losses that mortnet's models are made of."""

from mortnet.nn.differences import difference_matrix, difference_penalty
from mortnet.nn.group_mcp import group_mcp_penalty, group_mcp_prox
from mortnet.nn.implicit import minimiser, root
from mortnet.nn.losses import (
    NegativeBinomialLoss,
    binomial_deviance,
    negative_binomial_loss,
    poisson_deviance,
)
from mortnet.nn.splines import GLAM, BSplineBasis, SplineSurface
from mortnet.nn.sum_constraint import constrain_sum, sum_gap

__all__ = [
    "GLAM",
    "BSplineBasis",
    "NegativeBinomialLoss",
    "SplineSurface",
    "binomial_deviance",
    "constrain_sum",
    "difference_matrix",
    "difference_penalty",
    "group_mcp_penalty",
    "group_mcp_prox",
    "minimiser",
    "negative_binomial_loss",
    "poisson_deviance",
    "root",
    "sum_gap",
]
