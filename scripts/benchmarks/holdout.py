"""Errors on the last five years, which neither the fit nor the tuning sees."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import mortnet as mn
from mortnet.data.log_rates import log_rates

HORIZON = 5


def well_counted(training: mn.MortalityData) -> np.ndarray:
    """The series [cause, age] with ten deaths a year lately, whose log rates are more than noise."""
    if training.deaths is None:
        raise mn.MortnetError(f"{training.source} has no counts, by which the cells to score are chosen")
    return np.nan_to_num(training.deaths[..., -5:]).mean(axis=2) >= 10


def split(data: mn.MortalityData, origin: int, horizon: int) -> tuple[mn.MortalityData, mn.MortalityData]:
    return data.select(years=(0, origin)), data.select(years=(origin + 1, origin + horizon))


def holdout(files: Sequence[Path], reading: Mapping[str, Any]) -> pd.DataFrame:
    rows = []
    for file in files:
        data = mn.read(file, **reading)
        training, test = split(data, int(data.years[-1]) - HORIZON, HORIZON)
        for model in ("adapt", "lc_svd"):
            plain, tuning = mn.fit(model, training), mn.tune(model, training, HORIZON)
            for label, fit, seconds in (
                ("default", plain, plain.seconds),
                ("tuned", tuning.fit, tuning.seconds),
            ):
                error = np.log(fit.forecast(HORIZON).rate[: len(data.causes)]) - log_rates(test)
                rows.append(
                    {
                        "file": file.name,
                        "test": f"{test.years[0]}-{test.years[-1]}",
                        "model": model,
                        "settings": label,
                        "rank": fit.settings["rank"],
                        "norm": np.sqrt(np.nansum(error**2)),
                        "log_mse": np.nanmean(error**2),
                        "log_mse_10_deaths": np.nanmean(error[well_counted(training)] ** 2),
                        "seconds": seconds,
                    }
                )
    return pd.DataFrame(rows)
