"""The backtest that users hold."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from mortnet.evaluation.paired import comparisons


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """Errors of forecasts from past origins. Made by `mortnet.backtest`."""

    #: The labels of the models.
    models: tuple[str, ...]
    origins: tuple[int, ...]
    horizon: int
    seconds: float
    warnings: tuple[str, ...]
    _errors: pd.DataFrame
    _windows: pd.DataFrame
    _year_step: int

    def to_frame(self) -> pd.DataFrame:
        """The table of `scores.csv`: each metric's mean over the origins, and their number as `n_origins`."""
        return self._scores.copy()

    @cached_property
    def _scores(self) -> pd.DataFrame:
        keys = ["model", "horizon", "metric"]
        means = self._errors.groupby(keys, sort=False)["value"].mean().reset_index()
        scored = self._errors[self._errors["metric"] == "log_mse"].assign(metric="n_origins")
        table = pd.concat([means, scored.groupby(keys, sort=False)["value"].count().reset_index()])
        order = table.assign(model=table["model"].map(self.models.index)).reset_index(drop=True)
        return table.iloc[order.sort_values(keys[:2], kind="stable").index].reset_index(drop=True)

    def by_origin(self) -> pd.DataFrame:
        """The table of `scores_by_origin.csv`."""
        return self._errors.copy()

    def comparisons(self) -> pd.DataFrame:
        """The table of `comparisons.csv`: paired tests of the differences in `log_mse`."""
        return comparisons(self._errors, self._year_step)

    def windows(self) -> pd.DataFrame:
        """The table of `windows.csv`: how each model's fit at each origin went."""
        return self._windows.copy()

    def _wide(self, metric: str) -> pd.DataFrame:
        """One metric, with a row for each model that has it and a column for each horizon."""
        scores = self._scores
        table = scores[scores["metric"] == metric].pivot(index="model", columns="horizon", values="value")
        return table.loc[[model for model in self.models if model in table.index]]

    def __repr__(self) -> str:
        span = f"{self.origins[0]}-{self.origins[-1]}"
        return f"Backtest({', '.join(self.models)} from {span}, horizon {self.horizon})"
