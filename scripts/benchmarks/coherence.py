"""The example of Camarda and Durbán (2023), and how its life expectancy depends on what they leave unsaid."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

import mortnet as mn
from mortnet.models import CoherentSpline, PSpline

_FIRST_AGE, _END = 30, 2040
#: The years left out at the start, and the settings.
_VARIANTS: tuple[tuple[int, dict[str, Any]], ...] = (
    (0, {"spacing_year": 2}),
    (1, {"spacing_year": 2}),
    (0, {"spacing_year": 2, "shape_age": "none"}),
    (0, {"spacing_year": 5}),
    (1, {"spacing_year": 5}),
    (0, {"spacing_year": 5, "kappa": 1000}),
)


def adults(file: Path) -> mn.MortalityData:
    return mn.read(file, sex="male").select(ages=(_FIRST_AGE, 200))


def five_causes(data: mn.MortalityData) -> mn.MortalityData:
    return mn.prepare(data, causes="coherent_spline")


def coherence(files: Sequence[Path], reading: Mapping[str, Any]) -> pd.DataFrame:
    whole, rows = five_causes(adults(files[0]).select(years=reading["years"])), []
    for later, settings in _VARIANTS:
        data = whole.select(years=(int(whole.years[later]), int(whole.years[-1])))
        runs = {
            "constrained": (CoherentSpline(**settings), data),
            "total alone": (PSpline(**settings), mn.prepare(data, causes="all")),
            "causes apart": (CoherentSpline(**settings, sum_constraint=False), data),
        }
        for name, (model, given) in runs.items():
            forecast = mn.fit(model, given).forecast(_END - int(data.years[-1]))
            last = forecast.life_expectancy(_FIRST_AGE).iloc[-1][["e", "lower", "upper"]]
            gaps = {key: value for key, value in forecast.summary().items() if key.startswith("gap")}
            rows.append({"from": data.years[0], "settings": settings, "model": name, **last, **gaps})
    return pd.DataFrame(rows)
