"""The capital for mortality risk: over one year, over the whole run-off, and by the standard stress."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import betainc
from torch import Tensor

from mortnet.actuarial.surface import Surface
from mortnet.actuarial.valuation import SOLVENCY
from mortnet.data.axes import Floats
from mortnet.data.labelled import Label

Surfaces = Mapping[Label, Surface]
#: Solvency II's factors on every q: for payments during life, and for a payment on death.
LONGEVITY_STRESS = 0.8
MORTALITY_STRESS = 1.15


def capital_frame(
    values: Callable[[Surfaces], Tensor], forecast: Surfaces, refitted: Surfaces, stress: float
) -> pd.DataFrame:
    """Shares of the value, for each column of the `values` [draw, n]."""
    point, *paths = values(forecast).numpy()
    again = values(refitted).numpy()[1:]
    stressed = values(
        {label: replace(each, stress=stress, with_paths=False) for label, each in forecast.items()}
    )
    amounts = {
        "one_year": (harrell_davis(again, SOLVENCY), again.mean(0)),
        "run_off": (np.quantile(paths or [point], SOLVENCY, axis=0), point),
        "stress": (stressed[0].numpy(), point),
    }
    # What is worth nothing needs no capital.
    shares = {name: (high - base) / np.where(base > 0, base, 1) for name, (high, base) in amounts.items()}
    return pd.DataFrame({"value": point, **shares, "refits": len(again)})


def harrell_davis(draws: Floats, chance: float) -> Floats:
    """Harrell and Davis's (1982) upper quantile of [draw, ...]: the ordered draws, weighted by a beta
    density."""
    n = len(draws)
    below = betainc((n + 1) * chance, (n + 1) * (1 - chance), np.arange(n + 1) / n)
    return np.diff(below) @ np.sort(draws, 0)
