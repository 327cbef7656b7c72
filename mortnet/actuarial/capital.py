"""The capital for mortality risk: over one year, over the whole run-off, and by the standard stress."""

import numpy as np
import pandas as pd
from scipy.special import betainc
from torch import Tensor

from mortnet.actuarial.valuation import SOLVENCY
from mortnet.data.axes import Floats

#: Solvency II's factors on every q: for payments during life, and for a payment on death.
LONGEVITY_STRESS = 0.8
MORTALITY_STRESS = 1.15
# The share of the highest draws to which the exponential tail is fitted.
_TAIL = 0.05


def capital_frame(forecast: Tensor, refitted: Tensor, stressed: Tensor) -> pd.DataFrame:
    """Return the three measures of capital as shares of the value, with a row for each value.

    Each argument holds values [draw, n]: on the paths of the `forecast`, on the forecasts of the refits, and
    under the standard stress.
    """
    point, *paths = forecast.numpy()
    refits = refitted.numpy()[1:]
    on_paths = np.array(paths or [point])
    amounts = {
        "one_year": (harrell_davis(refits, SOLVENCY), refits.mean(0)),
        "run_off": (np.quantile(on_paths, SOLVENCY, axis=0), point),
        "stress": (stressed[0].numpy(), point),
    }
    # A value of zero needs no capital, and must not be divided by.
    scale = {name: np.where(base > 0, base, 1) for name, (_, base) in amounts.items()}
    shares = {name: (high - base) / scale[name] for name, (high, base) in amounts.items()}
    sampled = {"one_year": refits, "run_off": on_paths}
    errors = {f"{name}_se": quantile_error(draws, SOLVENCY) / scale[name] for name, draws in sampled.items()}
    return pd.DataFrame({"value": point, **shares, "refits": len(refits), **errors})


def quantile_error(draws: Floats, probability: float) -> Floats:
    """Return the standard error of a quantile of [draw, ...]: sqrt(p (1 - p) / n) over the density there.

    Few draws lie that far out, so the density is that of an exponential tail fitted to the highest draws.
    """
    highest = np.sort(draws, 0)[-1 - max(1, round(_TAIL * len(draws))) :]
    mean_excess = (highest - highest[0]).sum(0) / max(1, len(highest) - 1)
    return mean_excess * np.sqrt(probability / (1 - probability) / len(draws))


def harrell_davis(draws: Floats, probability: float) -> Floats:
    """Return Harrell and Davis's (1982) quantile of [draw, ...], a beta-weighted mean of the sorted draws."""
    n = len(draws)
    below = betainc((n + 1) * probability, (n + 1) * (1 - probability), np.arange(n + 1) / n)
    return np.diff(below) @ np.sort(draws, 0)
