"""Figures from a paper, which a backtest shows beside its own."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mortnet.errors import MortnetError
from mortnet.settings.kinds import is_finite
from mortnet.settings.rules import refuse_unknown


@dataclass(frozen=True)
class Shown:
    """The factor, the digits and the words with which a metric is shown."""

    factor: int
    digits: int
    words: str


#: The metrics that figures may be given for, under the key `<metric>_x<factor>`.
SHOWN = {
    "log_mse": Shown(1000, 2, "mean squared error of log rates"),
    "kld": Shown(100, 3, "Kullback-Leibler divergence of the death distribution"),
    "jsd": Shown(100, 3, "Jensen-Shannon divergence of the death distribution"),
    "jsd_geometric": Shown(100, 3, "Jensen-Shannon divergence from the geometric mean"),
}
_KEYS = {f"{metric}_x{shown.factor}": metric for metric, shown in SHOWN.items()}
_SEXES = ("female", "male", "total")

#: The figures at horizons of 1, 2, ... years, by metric and by a model's label.
_Figures = Mapping[str, Mapping[str, list[float]]]


@dataclass(frozen=True)
class Published:
    source: str
    figures: _Figures
    #: The figures that hold only for data of one sex.
    by_sex: Mapping[str, _Figures]

    @classmethod
    def of(cls, config: Any) -> "Published | None":
        if config is None:
            return None
        if not isinstance(config, dict) or not isinstance(config.get("source"), str) or len(config) < 2:
            raise MortnetError("published must have a source, and figures under the likes of log_mse_x1000")
        rest = {key: value for key, value in config.items() if key != "source" and key not in _SEXES}
        return cls(
            config["source"], _figures(rest), {sex: _figures(config[sex]) for sex in _SEXES if sex in config}
        )

    def for_sex(self, sex: str | None) -> "Published":
        if self.by_sex and sex not in self.by_sex and not self.figures:
            raise MortnetError(f"the published figures are for data.sex={' or '.join(self.by_sex)}")
        return Published(self.source, {**self.figures, **self.by_sex.get(str(sex), {})}, {})

    def row(self, metric: str, model: str, horizons: list[int]) -> list[float] | None:
        """Return a model's figures at these horizons, with NaN for a gap, or None if it has no figures."""
        row = self.figures.get(metric, {}).get(model)
        return None if row is None else [row[h - 1] if h <= len(row) else float("nan") for h in horizons]


def _figures(config: Any) -> _Figures:
    if not isinstance(config, dict) or not all(
        isinstance(rows, dict)
        and all(isinstance(row, list) and all(map(is_finite, row)) for row in rows.values())
        for rows in config.values()
    ):
        raise MortnetError(
            "published must have, under the likes of log_mse_x1000, a list of numbers for each model"
        )
    refuse_unknown("published metric", config, _KEYS)
    return {_KEYS[key]: rows for key, rows in config.items()}
