"""How often the 95% intervals of the default models held the outcome."""

from collections.abc import Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

import mortnet as mn
from benchmarks.holdout import split, well_counted
from mortnet.forecasting.projection import expectancy

_HORIZON = 10
_YEARS_HELD_OUT = (10, 14)
_FEWEST_TRAINING_YEARS = 11


def intervals(files: Sequence[Path], reading: Mapping[str, Any]) -> pd.DataFrame:
    """Means over the files and origins that leave enough training years, which `fits` counts."""
    rows = []
    for file in files:
        data = mn.read(file, **reading)
        for held_out, model in product(_YEARS_HELD_OUT, ("adapt", "lc_svd")):
            if len(data.years) - held_out < _FEWEST_TRAINING_YEARS:
                continue
            training, test = split(data, int(data.years[-1]) - held_out, _HORIZON)
            forecast, causes = (
                mn.fit(model, training).forecast(_HORIZON, interval="observed"),
                len(data.causes),
            )
            held = (forecast.lower[:causes] <= test.rates) & (test.rates <= forecast.upper[:causes])
            share = np.nanmean(np.where(test.missing, np.nan, held)[well_counted(training)], axis=0)
            table = forecast.life_expectancy(int(data.ages[0]))
            seen = expectancy(torch.from_numpy(test.rates.sum(axis=0)), test)[0].numpy()
            covered = ((table["lower"] <= seen) & (seen <= table["upper"]))[np.isfinite(seen)].mean()
            rows.append((model, share[0], share[4], share[9], covered))
    by_model = pd.DataFrame(
        rows, columns=["model", "rates_h1", "rates_h5", "rates_h10", "e_h1_to_10"]
    ).groupby("model")
    return by_model.mean().assign(fits=by_model.size()).reset_index()
