"""The reports' charts, as matplotlib figures that belong to no window."""

from mortnet.report.overlays import observed, overlay
from mortnet.report.plots import (
    age_profile,
    cross_validation,
    decomposition,
    errors,
    influence,
    life_expectancy,
    model,
    rates,
    residuals,
)
from mortnet.report.population_plots import deaths, pyramid

__all__ = [
    "age_profile",
    "cross_validation",
    "deaths",
    "decomposition",
    "errors",
    "influence",
    "life_expectancy",
    "model",
    "observed",
    "overlay",
    "pyramid",
    "rates",
    "residuals",
]
