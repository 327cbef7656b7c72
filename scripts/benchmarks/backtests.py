"""The errors and the coverage of the models for all causes, over many populations."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import mortnet as mn

_ORIGINS, _HORIZON = (2000, 2009), 10
_COLUMNS = [
    ("log_mse", 1),
    ("log_mse", 10),
    ("coverage", 1),
    ("coverage", 10),
    ("e_coverage", 1),
    ("e_coverage", 10),
]


def backtests(files: Sequence[Path], reading: Mapping[str, Any], only: Sequence[str] = ()) -> pd.DataFrame:
    """Geometric means of the squared errors over the files, and plain means of the rest."""
    models: dict[str, Any] = {
        name: name for name in ("lc", "lc2", "apc", "rh", "cbdx", "splat", "cplat", "m7x")
    }
    models |= {
        "gapc_mcp": "gapc_mcp",
        "lc_svd": "lc_svd",
        "pspline": "pspline",
        "coda": "coda",
        "lc, bootstrap": mn.models.LeeCarter(bootstrap="residual"),
    }
    models = {name: models.get(name, name) for name in only} or models
    results = [
        mn.backtest(models, mn.read(file, **reading), _ORIGINS, _HORIZON, interval="observed")
        for file in files
    ]
    scores = pd.concat([result.to_frame() for result in results])
    table = pd.DataFrame(index=pd.Index(list(models), name="model"))
    for metric, horizon in _COLUMNS:
        part = scores[(scores["metric"] == metric) & (scores["horizon"] == horizon)].groupby("model")["value"]
        table[f"{metric}_h{horizon}"] = (
            part.agg(lambda v: np.exp(np.log(v).mean())) if metric == "log_mse" else part.mean()
        )
    windows = pd.concat([result.windows() for result in results])
    return table.assign(not_ok=(windows["status"] != "ok").groupby(windows["model"]).sum()).reset_index()
