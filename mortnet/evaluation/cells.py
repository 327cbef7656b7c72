"""A backtest's errors cell by cell: by cause, by age, and the tests of Zhang et al. (2023, table 3)."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from mortnet.data.axes import Axes, Floats

_MEASURES = ["log_mse", "log_mae", "log_bias", "cells"]
_TESTS = ["model", "other", "cells", "difference", "t_p_value", "wilcoxon_p_value"]


@dataclass(frozen=True)
class CellErrors:
    """The errors of one model in one population."""

    axes: Axes
    #: By origin, [cause, age, step]: the forecast log rate less the observed one, NaN where there is none.
    by_origin: Mapping[int, Floats]

    def stacked(self, origins: list[int]) -> Floats:
        """Return the errors [origin, cause, age, step] of these origins, padded with NaN."""
        parts = [self.by_origin[origin] for origin in origins]
        errors = np.full((len(parts), *parts[0].shape[:2], max(part.shape[2] for part in parts)), np.nan)
        for row, part in zip(errors, parts, strict=True):
            row[..., : part.shape[2]] = part
        return errors

    def table(self, by_age: bool) -> pd.DataFrame:
        """Return the mean errors for each cause and age, or else for each cause and horizon."""
        errors = self.stacked([*self.by_origin])
        over = (0, 3) if by_age else (0, 2)
        cells = (~np.isnan(errors)).sum(over)
        means = [np.nansum(part, over) / np.maximum(cells, 1) for part in (errors**2, np.abs(errors), errors)]
        steps = self.axes.year_step * np.arange(1, errors.shape[3] + 1)
        labels: dict[str, Any] = {"cause": self.axes.causes} | (
            {"age": self.axes.ages} if by_age else {"horizon": steps}
        )
        table = pd.MultiIndex.from_product([*labels.values()], names=[*labels]).to_frame(index=False)
        table = table.assign(
            **{name: part.ravel() for name, part in zip(_MEASURES, [*means, cells], strict=True)}
        )
        return table[table["cells"] > 0]


def cell_table(errors: Mapping[str, CellErrors], *, by_age: bool) -> pd.DataFrame:
    tables = [each.table(by_age).assign(model=model) for model, each in errors.items()]
    return pd.concat(tables, ignore_index=True)[
        ["model", "cause", "age" if by_age else "horizon", *_MEASURES]
    ]


def cell_tests(errors: Mapping[str, CellErrors]) -> pd.DataFrame:
    """Return two-sample tests of each pair of models' absolute errors, in the cells that both have."""
    return pd.DataFrame(_tested(errors), columns=_TESTS)


def _tested(errors: Mapping[str, CellErrors]) -> Iterator[tuple[Any, ...]]:
    from scipy import stats

    for (model, own), (other, theirs) in combinations(errors.items(), 2):
        origins = [origin for origin in own.by_origin if origin in theirs.by_origin]
        if not origins or own.axes.shape[:2] != theirs.axes.shape[:2]:
            continue
        both = np.abs([own.stacked(origins).ravel(), theirs.stacked(origins).ravel()])
        one, two = both[:, ~np.isnan(both).any(0)]
        if len(one) > 1 and np.ptp(one) + np.ptp(two) > 0:
            tests = (
                stats.ttest_ind(one, two, equal_var=False),
                stats.mannwhitneyu(one, two, method="asymptotic"),
            )
            yield model, other, len(one), one.mean() - two.mean(), *(float(test.pvalue) for test in tests)
