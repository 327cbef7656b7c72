"""A backtest's models in the order of their errors, each set against the best."""

import numpy as np
import pandas as pd

from mortnet.data.axes import Floats, Mask

#: A difference is more than chance if its p-value is under this, after Holm's correction for the horizons.
SIGNIFICANCE = 0.05


def mean_over_horizons(by_horizon: pd.DataFrame) -> "pd.Series[float]":
    """Return each model's mean of a metric [model, horizon].

    It is over the horizons that all the models have, so that none gains by failing at the long ones. If they
    share none, each has the mean over its own.
    """
    return by_horizon.dropna(axis=1).mean(axis=1).fillna(by_horizon.mean(axis=1))


def ranking(metrics: dict[str, pd.DataFrame], comparisons: pd.DataFrame) -> pd.DataFrame:
    """Return the table of `scores_by_model.csv`, from some metrics [model, horizon] and the paired tests."""
    means = {name: mean_over_horizons(table) for name, table in metrics.items() if not table.empty}
    table = pd.DataFrame(means).sort_values("log_mse", kind="stable").rename_axis("model").reset_index()
    best = table["model"].iloc[0]
    least = table["log_mse"].iloc[0]
    table.insert(2, "ratio", table["log_mse"] / least if least else np.nan)
    tests = [_against(model, best, comparisons) for model in table["model"]]
    return table.join(pd.DataFrame(tests, columns=["horizons_tested", "worse_at", "better_at"]))


def _against(model: str, best: str, comparisons: pd.DataFrame) -> tuple[int, str, str]:
    pair = {model, best}
    tests = comparisons[comparisons["model"].isin(pair) & comparisons["other"].isin(pair)].dropna()
    is_worse = (tests["difference"] > 0) == (tests["model"] == model)
    is_significant = holm(tests["p_value"].to_numpy(float))
    worse_at, better_at = (tests.loc[is_significant & side, "horizon"] for side in (is_worse, ~is_worse))
    return len(tests), " ".join(map(str, worse_at)), " ".join(map(str, better_at))


def holm(p_values: Floats) -> Mask:
    """Return which hypotheses Holm's (1979) step-down procedure rejects."""
    order = np.argsort(p_values)
    passes = p_values[order] * np.arange(len(order), 0, -1) < SIGNIFICANCE
    rejected = np.zeros(len(order), dtype=bool)
    rejected[order] = np.logical_and.accumulate(passes)
    return rejected
