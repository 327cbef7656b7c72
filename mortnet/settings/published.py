"""Figures from a paper, which a backtest shows beside its own."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mortnet.errors import MortnetError
from mortnet.settings.terms import is_finite


@dataclass(frozen=True)
class Published:
    source: str
    #: 1000 times the mean squared error of log rates at horizons of 1, 2, ... years, by a model's label.
    log_mse_x1000: Mapping[str, list[float]]

    @classmethod
    def of(cls, config: Any) -> "Published | None":
        if config is None:
            return None
        figures = config.get("log_mse_x1000") if isinstance(config, dict) and len(config) == 2 else None
        if (
            not isinstance(figures, dict)
            or not isinstance(config.get("source"), str)
            or not all(isinstance(row, list) and all(map(is_finite, row)) for row in figures.values())
        ):
            raise MortnetError(
                "published must have a source, and under log_mse_x1000 a list of numbers for each model"
            )
        return cls(config["source"], figures)

    def at(self, model: str, horizon: int) -> float | None:
        row = self.log_mse_x1000.get(model, [])
        return row[horizon - 1] if horizon <= len(row) else None
