"""How wide the intervals of the largest causes' deaths are, beside the errors that followed."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import mortnet as mn
from benchmarks.holdout import split

_LARGEST = 5
_HORIZONS = (1, 5)
_ORIGINS = 7


def cause_intervals(files: Sequence[Path], reading: Mapping[str, Any]) -> list[pd.DataFrame]:
    """Return the 95% half-widths and the root mean square errors in per cent, and their ratios in brief."""
    rows = [{"file": file.stem, **row} for file in files for row in _outcomes(mn.read(file, **reading))]
    table = pd.DataFrame(rows).groupby(["file", "cause", "horizon"]).mean()
    table["rmse"] = np.sqrt(table.pop("squared_error"))
    table["ratio"] = table["half_width"] / table["rmse"]
    summary = table.groupby("horizon").agg(
        inside=("inside", "mean"), least=("ratio", "min"), median=("ratio", "median"), most=("ratio", "max")
    )
    return [table.reset_index(), summary.reset_index()]


def _outcomes(data: mn.MortalityData) -> Iterator[dict[str, Any]]:
    """Yield a row for each large cause, horizon, and origin that the longest horizon allows."""
    largest = np.argsort(-np.asarray(data.deaths)[..., -10:].sum((1, 2)))[:_LARGEST]
    for origin in data.years[: -max(_HORIZONS)][-_ORIGINS:].tolist():
        training, test = split(data, origin, max(_HORIZONS))
        forecast = mn.fit("auto", training).forecast(max(_HORIZONS), interval="observed")
        exposure = np.asarray(test.exposure)
        drawn = 100 * np.log(np.einsum("pyca,ay->pcy", forecast.sample_paths().numpy(), exposure))
        lower, upper = np.quantile(drawn, [0.025, 0.975], axis=0)
        expected = 100 * np.log((forecast.rate[: len(data.causes)] * exposure).sum(1))
        actual = 100 * np.log(np.asarray(test.deaths).sum(1))
        for at in ((cause, horizon - 1) for cause in largest for horizon in _HORIZONS):
            yield {
                "cause": data.causes[at[0]],
                "horizon": at[1] + 1,
                "inside": float(lower[at] <= actual[at] <= upper[at]),
                "half_width": (upper[at] - lower[at]) / 2,
                "squared_error": (actual[at] - expected[at]) ** 2,
            }
