"""How often group MCP finds the terms of the model that a population was simulated from."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

import mortnet as mn

_TRUE_TERMS = (
    ["constant"],
    ["constant", "cohort"],
    ["constant", "linear"],
    ["constant", "linear", "cohort"],
    ["constant", "put:45"],
    ["constant", "put:45", "cohort"],
)
_POPULATIONS, _YEARS, _SEEDS = (5e6, 5e7), 41, 10


def recovery(files: Sequence[Path], reading: Mapping[str, Any]) -> pd.DataFrame:
    rows = []
    for file in files:
        data = mn.read(file, **reading)
        for terms in _TRUE_TERMS:
            period, cohort = [term for term in terms if term != "cohort"], "cohort" in terms
            fit = mn.fit(mn.models.GAPC(period=period, cohort="constant" if cohort else "none"), data)
            for population in _POPULATIONS:
                found = [
                    _chosen(fit.simulate(_YEARS, population=population, seed=seed)) for seed in range(_SEEDS)
                ]
                exact, within = (
                    sum(each == terms for each in found),
                    sum(set(terms) <= set(each) for each in found),
                )
                rows.append((file.name, " ".join(terms), population, _SEEDS, exact, within))
    return pd.DataFrame(
        rows, columns=["file", "true_terms", "population", "trials", "exactly", "among_others"]
    )


def _chosen(data: mn.MortalityData) -> list[str]:
    tuning = mn.tune("gapc_mcp", data, horizon=5, cv={"horizons": "last", "rule": "one_se"})
    return tuning.fit.summary()["selected_terms"]
