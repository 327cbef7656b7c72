"""A study as the data of a fit: on the age groups of its reference, and split by its rating factors."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mortnet.actuarial.experience.study import Grouping, Study
from mortnet.data.axes import OLDEST, TOTAL, Axes, Floats
from mortnet.data.container import MortalityData, rates_from
from mortnet.data.labelled import SEX
from mortnet.data.populations import Populations
from mortnet.data.rating_cells import AMOUNT, RatingCells, RatingFactor
from mortnet.errors import MortnetError, quote, warn
from mortnet.notices import Notice

# The amounts are summed at sizes this far apart in their logs, which is about 22%.
_STEP = 0.2
# The effect of size is constant beyond the smallest and the largest size that this many rows reach.
_FEWEST_AT_END = 5
_MOST_SIZES = 45
_MOST_LEVELS = 100
_NO_FACTORS = (SEX, "age", "year")


def as_tables(
    study: Study, by: Sequence[str], rating: Sequence[str], like: Axes | None
) -> MortalityData | Populations:
    """Return a study's deaths and exposures by lives, with a table for each group under the names `by`.

    Args:
        like: The axes of a reference, whose age groups and periods the tables are to have.
    """
    source = study.records.table.source
    simulated = study.records.is_simulated
    if not study.records.has_years:
        raise MortnetError(f"a fit needs calendar years, and {source} has no date_of_birth or entry_date")
    factors = {name: _factor(study, name) for name in rating}
    groupings = {name: study.grouping(name) for name in by}
    cells = study.cells(groupings | factors, by_amounts=False)
    axes = _axes(cells, like)
    cells["age"] = np.array(axes.ages)[np.searchsorted(axes.ages, cells["age"], side="right") - 1]
    cells["year"] -= (cells["year"] - axes.years[0]) % axes.year_step
    warn(of_amounts := _revaluation_warnings(study, rating))
    notes = (*study.notices, *of_amounts)
    if not by:
        table = _table(cells, axes, rating, study.sex, source)
        return replace(table, notes=notes, simulated=simulated)
    members = {}
    for label, own in cells.groupby([*by], observed=True):
        names = dict(zip(by, map(str, label), strict=True))
        table = _table(own, axes, rating, names.get(SEX, study.sex), source)
        members[(*names.values(),)] = replace(table, simulated=simulated)
    labels = tuple(sorted(members))
    return Populations(tuple(by), labels, tuple(members[label] for label in labels), source, notes)


def _factor(study: Study, name: str) -> Grouping:
    if name in _NO_FACTORS:
        raise MortnetError(f"{name} is no rating factor, as the rates already differ by it")
    if name == AMOUNT and study.amount is not None:
        return _sizes(study.amount)
    codes, labels = study.grouping(name)
    if len(labels) > min(_MOST_LEVELS, len(codes) / 2):
        raise MortnetError(
            f"the rating factor {quote(name)} has {len(labels):,} categories in {len(codes):,} rows; "
            f"group them into at most {_MOST_LEVELS} bands"
        )
    return codes, labels


def _sizes(amount: Floats) -> Grouping:
    """Round each log amount to an even grid. The grid is fixed, so that it reveals no member's amount."""
    paid = np.sort(amount[amount > 0])
    if not len(paid):
        raise MortnetError("every amount is 0, so the amount is no rating factor; set rating=[]")
    inner = min(_FEWEST_AT_END, (len(paid) + 1) // 2)
    lowest, highest = np.rint(np.log(paid[[inner - 1, -inner]]) / _STEP).astype(int)
    lowest = max(lowest, highest - _MOST_SIZES + 1)
    nearest = np.rint(np.log(np.maximum(amount, paid[0])) / _STEP).astype(int).clip(lowest, highest)
    return nearest - lowest, (_STEP * np.arange(lowest, highest + 1)).tolist()


def _revaluation_warnings(study: Study, rating: Sequence[str]) -> list[Notice]:
    if AMOUNT not in rating or study.revaluation is not None:
        return []
    text = (
        "the amounts are taken as they stand; if a pension is frozen at death while the others rise, small "
        "pensions look deadlier than they are, and the value is too high"
    )
    advice = (
        "give the past yearly rise, as in experience.revaluation=0.025, or 0 if the amounts are comparable"
    )
    return [Notice("unrevalued_amounts", text, advice)]


def _axes(cells: pd.DataFrame, like: Axes | None) -> Axes:
    """Return the groups of the reference that hold the cells, with single ages outside those."""
    widths = dict.fromkeys(range(OLDEST + 1), 1.0)
    for age, width in zip(like.ages, like.age_widths, strict=True) if like else ():
        widths = {other: own for other, own in widths.items() if not age < other < age + width} | {age: width}
    youngest, oldest = cells["age"].min(), cells["age"].max()
    groups = {age: widths[age] for age in sorted(widths) if age <= oldest and age + widths[age] > youngest}
    step = like.year_step if like else 1
    first = int(cells["year"].min())
    first -= (first - like.years[0]) % step if like else 0
    years = tuple(range(first, int(cells["year"].max()) + 1, step))
    return Axes((TOTAL,), tuple(groups), tuple(groups.values()), years, step)


def _table(
    cells: pd.DataFrame, axes: Axes, rating: Sequence[str], sex: str | None, source: str
) -> MortalityData:
    """Return one population's table, cut to its own ages and years."""
    totals = cells.groupby(["age", "year"])[["deaths", "exposure"]].sum()
    whole = totals.reindex(pd.MultiIndex.from_product([axes.ages, axes.years]), fill_value=0)
    deaths, exposure = (whole[name].to_numpy(dtype=float).reshape(axes.shape) for name in totals)
    table = MortalityData(axes, rates_from(deaths, exposure), deaths, exposure[0], sex, source)
    spans = {f"{name}s": (cells[name].min(), cells[name].max()) for name in ("age", "year")}
    return replace(table.select(**spans), rating_cells=_rating_cells(cells, rating) if rating else None)


def _rating_cells(cells: pd.DataFrame, rating: Sequence[str]) -> RatingCells:
    factors = tuple(RatingFactor(name, tuple(cells[name].cat.categories.tolist())) for name in rating)
    groups = cells.groupby([*rating, "age", "year"], observed=True, as_index=False)
    sums = groups[["deaths", "exposure"]].sum()
    codes = np.stack([sums[name].cat.codes.to_numpy(dtype=np.int64) for name in rating], 1)
    levels, group = np.unique(codes, axis=0, return_inverse=True)
    age, year = (sums[name].to_numpy(dtype=np.int64, copy=True) for name in ("age", "year"))
    deaths, exposure = (sums[name].to_numpy(dtype=float, copy=True) for name in ("deaths", "exposure"))
    return RatingCells(factors, levels.astype(np.int64), group.ravel(), age, year, deaths, exposure)
