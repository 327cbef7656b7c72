"""Deaths that vary far more than counts of people can, as amounts of pension or of sums insured do."""

import numpy as np

from mortnet.data.axes import Floats
from mortnet.data.container import MortalityData, years_with_data
from mortnet.notices import Notice

# Deaths count as amounts if their variance is this many times a Poisson variance, and their log rates are
# also this rough. A large nation's counts can pass the first test and a small one's the second, but not both.
_LEAST_DISPERSION = 5.0
_LEAST_ROUGHNESS = 0.04
_FEWEST_CONTRASTS = 5
_RECENT_PERIODS = 10
# The lowest nine tenths of a chi-squared variable with one degree of freedom have this mean.
_KEPT = 0.9
_KEPT_MEAN = 0.623
# Deaths are very sparse if this share of the cells has none.
_SPARSE = 0.75
_COHORT_DEVIATIONS = 5.0


def amount_per_death(deaths: Floats, expected: Floats) -> float:
    """Return how many units of `deaths` are worth one counted death: 1 for counts, and far more for amounts.

    Both arguments are [age, year], and `expected` need only have the right shape over age. The result is the
    dispersion of a quasi-Poisson model. It is estimated from the second differences over age of actual over
    expected deaths, in which any smooth departure from the expected ones cancels.
    """
    known = (expected > 0) & ~np.isnan(deaths)
    if not deaths[known].sum() > 0:
        return 1.0
    expected = np.where(known, expected * deaths[known].sum() / expected[known].sum(), np.nan)
    ratio = deaths / expected
    contrast = ratio[:-2] - 2 * ratio[1:-1] + ratio[2:]
    variance = 1 / expected[:-2] + 4 / expected[1:-1] + 1 / expected[2:]
    if (usable := ~np.isnan(contrast)).sum() < _FEWEST_CONTRASTS:
        return 1.0
    if _follows_cohorts(np.where(deaths[1:-1] > 0, contrast, np.nan)):
        return 1.0
    # The half of the cells with the most deaths say the most.
    usable &= variance <= np.median(variance[usable])
    contrast = contrast[usable]
    variance = variance[usable]
    dispersion = contrast**2 / variance
    # Trimming keeps a few odd cohorts from passing for amounts. It would leave nothing of very sparse deaths.
    typical = _trimmed_mean if np.quantile(deaths[1:-1][usable], _SPARSE) else np.mean
    roughness = np.sqrt(typical(contrast**2) / 6)
    if typical(dispersion) < _LEAST_DISPERSION or roughness < _LEAST_ROUGHNESS:
        return 1.0
    return float(dispersion.mean())


def _follows_cohorts(contrast: Floats) -> bool:
    """Return whether the roughness [age, year] recurs a year older in the next year, as chance never does."""
    signs = np.sign(contrast[:-1, :-1] * contrast[1:, 1:])
    signs = signs[~np.isnan(signs)]
    return bool(signs.sum() > _COHORT_DEVIATIONS * np.sqrt(len(signs)))


def _trimmed_mean(squares: Floats) -> float:
    """Estimate the mean of squared normal errors without the largest tenth of them."""
    return float(np.sort(squares)[: round(_KEPT * len(squares))].mean()) / _KEPT_MEAN


def amount_warnings(data: MortalityData) -> list[str]:
    """Warn if the deaths of the last years look like amounts. Each age is set against its own mean rate."""
    if data.deaths is None or data.exposure is None:
        return []
    recent = np.flatnonzero(years_with_data(data))[-_RECENT_PERIODS:]
    deaths = data.deaths[..., recent].sum(0)
    exposure = np.where(np.isnan(deaths), 0.0, data.exposure[:, recent])
    lived = exposure.sum(1, keepdims=True)
    expected = exposure * np.nansum(deaths, 1, keepdims=True) / np.where(lived > 0, lived, np.inf)
    if (amount := amount_per_death(deaths, expected)) == 1:
        return []
    text = (
        f"the deaths vary {amount:,.0f} times as much as counts do, as amounts of money would, so their "
        "chance is taken for real change"
    )
    return [
        Notice("amounts", text, "give numbers of lives, or set them against a nation with reference.path")
    ]
