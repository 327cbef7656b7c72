"""Several populations in one fit of `auto`, beside a fit to each on its own."""

import os
from collections.abc import Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import mortnet as mn
from benchmarks.holdout import well_counted
from benchmarks.leaderboard import CONFIRMING, quiet_single_thread
from mortnet.core.pools import summed
from mortnet.data.log_rates import log_rates
from mortnet.evaluation.metrics import Outcomes, inside

_MODELS = {"joint": mn.models.Auto(), "apart": mn.models.Auto(joint=False)}
_LAST_YEAR, _HORIZON, _HELD_OUT = 2019, 10, (10, 15, 20)


def regions(files: Sequence[Path], reading: Mapping[str, Any], origins: str | None = None) -> pd.DataFrame:
    """Files with a column of regions first, and both sexes. Ten years are scored, or five of a short
    series."""
    rows = []
    for file in files:
        place = str(pd.read_csv(file, nrows=0).columns[0])
        data = mn.read(file, by=[place, "sex"], **{key: value for key, value in reading.items() if value})
        horizon = _HORIZON if len(data.years) > 2 * _HORIZON else _HORIZON // 2
        errors = mn.backtest(_MODELS, data, origins or "last", horizon, interval="observed").by_origin()
        errors["of"] = np.where(errors[place] == "all", "sums", "regions")
        means = errors.pivot_table("value", ["origin", "of"], ["metric", "model"])
        for origin, of in means.index:
            row = means.loc[origin].loc[of]
            deviance = row["poisson_deviance"]
            rows.append(
                {"file": file.name, "origin": origin, "of": of, "deviance_apart": deviance["apart"]}
                | {"deviance": deviance["joint"], "saved": 1 - deviance["joint"] / deviance["apart"]}
                | {"coverage": row["coverage", "joint"], "e_coverage": row["e_coverage", "joint"]}
            )
    return pd.DataFrame(rows)


def sexes(files: Sequence[Path], reading: Mapping[str, Any]) -> pd.DataFrame:
    """HMD's files, at the leaderboard's ages and origins."""
    options = {"ages": (20, 89), "years": (1960, _LAST_YEAR)} | {
        key: value for key, value in reading.items() if value
    }
    with ProcessPoolExecutor(os.cpu_count(), get_context("spawn"), quiet_single_thread) as pool:
        table = pd.DataFrame([row for rows in pool.map(partial(_both_sexes, options), files) for row in rows])
    halves = [table.assign(countries="all"), table[table.pop("confirming")].assign(countries="confirming")]
    means = pd.concat(halves).drop(columns="confirming").groupby(["countries", "model"]).mean()
    return means.assign(log_mse_x1000=1000 * np.exp(means["log_mse_x1000"])).reset_index()


def _both_sexes(options: Mapping[str, Any], file: Path) -> list[dict[str, Any]]:
    data, rows = mn.read(file, by="sex", **options), []
    for held_out in _HELD_OUT:
        origin = int(data.years[-1]) - held_out
        test = data.select(years=(origin + 1, origin + _HORIZON))
        women, men = (Outcomes.of(table) for table in test.members)
        for name, model in _MODELS.items():
            forecast = mn.fit(model, data.select(years=(0, origin))).forecast(_HORIZON, interval="observed")
            error = np.log(forecast.rate[:2]) - np.stack([log_rates(table) for table in test.members])
            scored = np.stack([well_counted(table) for table in forecast.fit.data.members])
            gap, lived = forecast.gap("female", "male"), women.expectancy - men.expectancy
            whole = forecast["all"].life_expectancy(int(data.ages[0]))
            seen = Outcomes.of(summed(test.members, test.axes, "")).expectancy
            rows.append(
                {
                    "confirming": file.parent.name.startswith(CONFIRMING),
                    "model": name,
                    "log_mse_x1000": np.mean(
                        [
                            np.log(np.nanmean(one[..., -1][cells] ** 2))
                            for one, cells in zip(error, scored, strict=True)
                        ]
                    ),
                    "coverage": np.nanmean(inside(test.rates, forecast.lower[:2], forecast.upper[:2])),
                    "sum_e_coverage": np.nanmean(
                        inside(seen, whole["lower"].to_numpy(), whole["upper"].to_numpy())
                    ),
                    "gap_coverage": np.nanmean(
                        inside(lived, gap["lower"].to_numpy(), gap["upper"].to_numpy())
                    ),
                    "gap_width": (gap["upper"] - gap["lower"]).mean(),
                    "gap_error": (gap["gap"] - lived).abs().mean(),
                }
            )
    return rows
