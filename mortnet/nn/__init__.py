"""The differentiable layers, penalties and losses that mortnet's models are made of."""

from mortnet.nn.autoencoder import ConvAutoencoder
from mortnet.nn.cp import CPTensor, cp_tensor
from mortnet.nn.differences import difference_matrix, difference_penalty
from mortnet.nn.group_mcp import group_mcp_penalty, group_mcp_prox
from mortnet.nn.implicit import minimiser, root
from mortnet.nn.kalman import Dynamics, Filtered, Shocks, kalman_filter
from mortnet.nn.log_ratio import centred_log_ratio, inverse_centred_log_ratio
from mortnet.nn.losses import (
    NegativeBinomialLoss,
    binomial_deviance,
    negative_binomial_loss,
    poisson_deviance,
)
from mortnet.nn.pca import PrincipalComponents, decaying_weights, weighted_pca
from mortnet.nn.splines import GLAM, BSplineBasis, SplineSurface
from mortnet.nn.sum_constraint import constrain_sum, sum_gap
from mortnet.nn.trend_filter import trend_filter_penalty, trend_filter_prox
from mortnet.nn.walk import RandomWalk, random_walk

__all__ = [
    "GLAM",
    "BSplineBasis",
    "CPTensor",
    "ConvAutoencoder",
    "Dynamics",
    "Filtered",
    "NegativeBinomialLoss",
    "PrincipalComponents",
    "RandomWalk",
    "Shocks",
    "SplineSurface",
    "binomial_deviance",
    "centred_log_ratio",
    "constrain_sum",
    "cp_tensor",
    "decaying_weights",
    "difference_matrix",
    "difference_penalty",
    "group_mcp_penalty",
    "group_mcp_prox",
    "inverse_centred_log_ratio",
    "kalman_filter",
    "minimiser",
    "negative_binomial_loss",
    "poisson_deviance",
    "random_walk",
    "root",
    "sum_gap",
    "trend_filter_penalty",
    "trend_filter_prox",
    "weighted_pca",
]
