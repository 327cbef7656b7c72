"""Diebold and Mariano's test of equal errors, in the form of Harvey, Leybourne and Newbold (1997)."""

import math
from itertools import combinations

import numpy as np
import pandas as pd

from mortnet.data.axes import Floats

_COLUMNS = ["model", "other", "horizon", "origins", "difference", "statistic", "p_value"]


def comparisons(errors: pd.DataFrame, year_step: int) -> pd.DataFrame:
    """Test each pair of models at each horizon, on the `log_mse` at the origins that both have."""
    squared = errors[errors["metric"] == "log_mse"]
    series = {key: part.set_index("origin")["value"] for key, part in squared.groupby(["model", "horizon"])}
    rows = []
    for model, other in combinations(squared["model"].unique(), 2):
        for horizon in sorted(squared["horizon"].unique()):
            if (model, horizon) in series and (other, horizon) in series:
                differences = (series[model, horizon] - series[other, horizon]).dropna().to_numpy()
                if len(differences):
                    test = paired_test(differences, horizon // year_step)
                    rows.append((model, other, horizon, len(differences), differences.mean(), *test))
    return pd.DataFrame(rows, columns=_COLUMNS)


def paired_test(differences: Floats, steps: int) -> tuple[float, float]:
    """Return the statistic and its two-sided p-value, or NaN unless the origins outnumber the steps and vary.

    Forecasts of `steps` periods from neighbouring origins overlap, so the variance has `steps - 1` lags.
    """
    count = len(differences)
    centred = differences - differences.mean()
    if count <= steps or not centred.any():
        return math.nan, math.nan
    covariances = np.array([centred[lag:] @ centred[: count - lag] for lag in range(steps)]) / count
    variance = 2 * covariances.sum() - covariances[0]
    if variance <= 0:
        # With Bartlett's weights the variance cannot be negative.
        variance = 2 * covariances @ (1 - np.arange(steps) / steps) - covariances[0]
    correction = math.sqrt((count - steps) * (count - steps + 1)) / count
    statistic = correction * float(differences.mean()) / math.sqrt(variance / count)
    from scipy.special import stdtr

    return statistic, 2 * float(stdtr(count - 1, -abs(statistic)))
