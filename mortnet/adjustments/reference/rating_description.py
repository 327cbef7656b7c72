"""What the rating factors of an experience show: each level's deaths, and its ratio to the whole."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import torch

from mortnet.adjustments.reference.rating import age_term
from mortnet.adjustments.reference.ratio import Ratio
from mortnet.data.axes import Axes, Floats
from mortnet.data.rating_cells import RatingCells, RatingFactor
from mortnet.notices import Notice

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The half-width of a normal 95% interval, in standard deviations.
NORMAL_95 = 1.96
_AGES = (65, 75, 85)
#: The age at which the notes and charts give the effect of a factor.
USUAL_AGE = 75
#: A chart shows the observed ratio of a level only if at least this many deaths are expected.
FEWEST_EXPECTED = 10
# The sizes that a summary names are those below and above which this share of the deaths is expected.
_TAIL = 0.1
_MOST_NAMED = 6
RATING_TITLE = "Rating factor"


class RatingDescription:
    """The table, notes and plots of an experience's rating factors."""

    def __init__(self, ratio: Ratio, cells: RatingCells, axes: Axes, rates: Floats) -> None:
        """Describe the factors, given the experience's fitted `rates` [age, year], NaN in unused cells."""
        self._ratio = ratio
        self._cells = cells
        is_inside = np.isin(cells.age, axes.ages) & np.isin(cells.year, axes.years)
        self._age = np.searchsorted(axes.ages, cells.age[is_inside])
        self._year = np.searchsorted(axes.years, cells.year[is_inside])
        self._group = cells.group[is_inside]
        own = rates[self._age, self._year]
        self._deaths = np.where(np.isnan(own), 0.0, cells.deaths[is_inside])
        self._expected = np.nan_to_num(own) * cells.exposure[is_inside]
        self._axes = axes

    def mean_factor(self) -> Floats:
        """Return the mean [age, year] over the members of their factor on the experience's rate."""
        level, slope = self._effects @ self._cells.membership.T
        terms = age_term(torch.from_numpy(self._axes.age_points + 0.5)).numpy()
        rated = self._expected * np.exp(level[self._group] + slope[self._group] * terms[self._age])
        sums = np.zeros((2, *self._axes.shape[1:]))
        for total, values in zip(sums, (rated, self._expected), strict=True):
            np.add.at(total, (self._age, self._year), values)
        return np.divide(sums[0], sums[1], out=np.ones_like(sums[0]), where=sums[1] > 0)

    def table(self) -> pd.DataFrame:
        """Return `factor,level,actual,expected,age,ratio,lower,upper`. A size is its amount, rounded."""
        cells = self._cells
        assert self._ratio.rating_root is not None
        root = self._ratio.rating_root.numpy()
        actual, expected = (
            np.bincount(self._group, each, len(cells.levels)) @ cells.membership
            for each in (self._deaths, self._expected)
        )
        labels = {
            "factor": [factor.name for factor in cells.factors for _ in factor.levels],
            "level": [name for factor in cells.factors for name in _level_names(factor)],
            "actual": actual,
            "expected": expected,
        }
        parts = []
        for age in _AGES:
            term = age_term(torch.tensor(age + 0.5, dtype=torch.float64, device="cpu")).item()
            effect = self._effects[0] + term * self._effects[1]
            margin = NORMAL_95 * np.linalg.norm(root[0] + term * root[1], axis=1)
            ends = {
                name: np.exp(effect + side * margin)
                for name, side in (("ratio", 0), ("lower", -1), ("upper", 1))
            }
            parts.append(pd.DataFrame({**labels, "age": age, **ends}))
        return pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)

    def notes(self) -> list[tuple[str, str]]:
        notes: list[tuple[str, str]] = []
        for factor, rows in self._at_usual_age():
            if factor.is_amount:
                share = rows["expected"].cumsum() / rows["expected"].sum()
                rows = rows.iloc[np.unique(np.searchsorted(share, [_TAIL, 1 - _TAIL]))]
            elif len(rows) > _MOST_NAMED:
                rows = rows.loc[[rows["ratio"].idxmin(), rows["ratio"].idxmax()]]
            levels = [f"{float(level):,.10g}" if factor.is_amount else level for level in rows["level"]]
            ratios = (
                f"{ratio:.0%} for {factor.name} {level}"
                for ratio, level in zip(rows["ratio"], levels, strict=True)
            )
            text = f"the death rate at {USUAL_AGE}, as a share of the average, is {', '.join(ratios)}"
            notes.append(("rating", Notice("rating", text, topic=f"rating by {factor.name}")))
        return notes

    def plots(self) -> dict[str, "Figure"]:
        from mortnet.charts.canvas import BLUE, canvas, fan, plain

        charts = {}
        for factor, rows in self._at_usual_age():
            figure, panel = canvas()
            ratio, lower, upper = (rows[name].to_numpy() for name in ("ratio", "lower", "upper"))
            if factor.is_amount:
                places = np.exp(np.array(factor.levels))
                fan(panel, places, ratio, lower, upper, BLUE)
                panel.set_xscale("log")
                panel.xaxis.set_major_formatter("{x:,.0f}")
            else:
                places = np.arange(len(rows))
                panel.errorbar(places, ratio, [ratio - lower, upper - ratio], fmt="s", color=BLUE)
                panel.set_xticks(
                    places, [*map(plain, rows["level"])], rotation=90 * (len(rows) > _MOST_NAMED)
                )
            is_shown = (rows["expected"] >= FEWEST_EXPECTED).to_numpy()
            panel.plot(places[is_shown], (rows["actual"] / rows["expected"])[is_shown], ".", color="0.3")
            panel.set(xlabel=plain(factor.name), ylabel=f"Share of the whole's rate, at {USUAL_AGE}")
            charts[f"{RATING_TITLE}: {factor.name}"] = figure
        return charts

    @property
    def _effects(self) -> Floats:
        assert self._ratio.rating_effects is not None
        return self._ratio.rating_effects.numpy(force=True)

    def _at_usual_age(self) -> list[tuple[RatingFactor, pd.DataFrame]]:
        table = self.table()
        table = table[table["age"] == USUAL_AGE]
        return [(factor, table[table["factor"] == factor.name]) for factor in self._cells.factors]


def _level_names(factor: RatingFactor) -> list[str]:
    if not factor.is_amount:
        return [*map(str, factor.levels)]
    return [f"{float(f'{size:.3g}'):.10g}" for size in np.exp(np.array(factor.levels))]
