"""The ranks of a sweep's backtests, as means over its populations."""

import pandas as pd

# Jobs that differ only in these are the same contest on another population.
_POPULATION_KEYS = ("data.path", "data.exposure", "data.sex", "data.country", "seed")


def ranking(table: pd.DataFrame, errors: list[dict[str, float]], swept: list[str]) -> pd.DataFrame:
    """From the rows of `sweep.csv`, and the `log_mse` of each by horizon. Empty for other tasks."""
    keys = [*(key for key in swept if key not in _POPULATION_KEYS), "label", "ahead"]
    rows = [
        {**table.loc[i, ["group", *keys[:-1]]], "ahead": int(horizon), "error": error}
        for i, by_horizon in enumerate(errors)
        for horizon, error in by_horizon.items()
    ]
    scores = pd.DataFrame(rows, columns=["group", *keys, "error"])
    ranked = scores.assign(rank=scores.groupby(["group", "ahead"])["error"].rank())
    return (
        ranked.groupby(keys, sort=False, dropna=False)
        .agg(backtests=("rank", "size"), mean_rank=("rank", "mean"), median_log_mse=("error", "median"))
        .reset_index()
    )
