"""One set of age groups for a table whose groups lie within one another, or change from year to year."""

import math
from collections.abc import Collection
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from mortnet.data.readers.labels import REMAINING_AGES, UNKNOWN_AGE
from mortnet.data.readers.records import MEASURES, Records
from mortnet.data.readers.words.ages import Group
from mortnet.errors import listing
from mortnet.notices import Notice

_COUNTS = ["deaths", "exposure"]


def on_one_set_of_ages(records: Records, years: tuple[int, int] | None) -> Records:
    """Bring the records to the finest age groups that all of these `years` share.

    Groups that fit no such set are left as they are, to be refused later.
    """
    if not _overlap(_groups(records.rows)):
        return records
    if exact := _between_exact_ages(records):
        return exact
    rows = records.rows
    table = records.table
    measures = [name for name in MEASURES if name in rows]
    rows = rows.dropna(subset=measures, how="all")
    if years:
        # A population at the start or the end of a year serves its neighbour too.
        margin = measures == ["exposure"] and records.population_at is not None
        within = np.array([years[0] - margin <= year <= years[1] + margin for year, _ in rows["year"]], bool)
        rows = rows[within] if within.any() else rows
    by_year = {year: _with_open_group(part) for year, part in rows.groupby("year", sort=False)}
    tilings = {year: _finest(_groups(part)) for year, part in by_year.items()}
    if not any(tilings.values()) or None in tilings.values():
        return replace(records, rows=pd.concat(by_year.values())) if by_year else records
    notes = list(records.notes)
    spare = set()
    for year, part in by_year.items():
        spare |= (extra := _groups(part) - set(tilings[year] or ()))
        by_year[year] = part[[age not in extra for age in part["age"]]]
    if spare:
        text = f"left out the ages {_labels(spare)}, which others cover"
        notes.append(table.about(Notice("ages_joined", text, topic="ages_covered")))
    rows = pd.concat(by_year.values())
    if (repeated := rows.duplicated(["year", "age", "cause"], keep=False)).any():
        # Keep only enough of the duplicate rows for the later error to name them.
        twice = rows[repeated.to_numpy()]
        age = max(_groups(twice), key=_is_whole, default=UNKNOWN_AGE)
        rows = twice[[each == age for each in twice["age"]]] if age != UNKNOWN_AGE else rows
    elif _overlap(_groups(rows)):
        kinds = {tiling for tiling in tilings.values() if tiling}
        rows, note = _summed(rows, kinds) if set(measures) & set(_COUNTS) else _finest_rates(rows, kinds)
        notes += [table.about(note)] if note else []
    return replace(records, rows=rows, notes=tuple(notes))


def _groups(rows: pd.DataFrame) -> set[Group]:
    return set(rows["age"].tolist()) - {None, UNKNOWN_AGE}


def _end(group: Group) -> float:
    return round(group[0] + (group[1] or 1), 9)


def _is_whole(group: Group) -> bool:
    return not group[0] % 1 and (math.isinf(group[1]) or not group[1] % 1)


def _label(group: Group) -> str:
    if not _is_whole(group):
        return f"{group[0] * 12:g}-{_end(group) * 12:g} months"
    if math.isinf(group[1]):
        return f"{group[0]:g}+"
    return f"{group[0]:g}" + (f"-{_end(group) - 1:g}" if group[1] > 1 else "")


def _labels(groups: Collection[Group]) -> str:
    return listing([_label(group) for group in sorted(groups)])


def _overlap(groups: Collection[Group]) -> bool:
    spans = sorted({(group[0], _end(group)) for group in groups})
    return (
        REMAINING_AGES in groups
        or not all(map(_is_whole, groups))
        or any(end > round(start, 9) for (_, end), (start, _) in pairwise(spans))
    )


def _between_exact_ages(records: Records) -> Records | None:
    """Reread a life table's 0-1, 1-5, 5-10 as running between birthdays. Return None for other labels."""
    groups = sorted(_groups(records.rows))
    if len(groups) < 3 or any(
        group[1] < 2 or _end(group) - 1 != following[0] for group, following in pairwise(groups)
    ):
        return None
    meant = {(start, width): (start, width - 1) for start, width in groups if width > 1}
    ages = pd.Series([meant.get(age, age) for age in records.rows["age"]], records.rows.index, dtype=object)
    written = _label(groups[1])
    read = _label(meant[groups[1]])
    text = f"each age group ends where the next begins, so that {written} is {read}"
    notice = Notice("ages_joined", text, topic="exact_ages")
    return replace(records, rows=records.rows.assign(age=ages)).noted(notice)


def _with_open_group(rows: pd.DataFrame) -> pd.DataFrame:
    """Give `REMAINING_AGES` in one year's rows the age at which the closed groups end."""
    if REMAINING_AGES not in (groups := _groups(rows)):
        return rows
    start = max((_end(group) for group in groups if not math.isinf(group[1])), default=0)
    ages = [(math.ceil(start), math.inf) if age == REMAINING_AGES else age for age in rows["age"]]
    return rows.assign(age=pd.Series(ages, rows.index, dtype=object))


def _finest(groups: set[Group]) -> tuple[Group, ...] | None:
    """Return the most groups that follow one another from the first age to the last."""
    if not _overlap(groups):
        return tuple(sorted(groups))
    best: dict[float, tuple[Group, ...]] = {round(min(groups)[0], 9): ()}

    def score(tiling: tuple[Group, ...]) -> tuple[int, int]:
        return sum(map(_is_whole, tiling)), -len(tiling)

    for group in sorted(groups):
        if (before := best.get(round(group[0], 9))) is not None:
            best[_end(group)] = max(best.get(_end(group), (*before, group)), (*before, group), key=score)
    if (finest := best.get(max(map(_end, groups)))) is None:
        return None
    edges = {edge for group in finest for edge in (round(group[0], 9), _end(group))}
    # Each of the others is a sum of these, or a part of one.
    is_nested = all(
        {round(group[0], 9), _end(group)} <= edges
        or not any(round(group[0], 9) < edge < _end(group) for edge in edges)
        for group in groups
    )
    return finest if is_nested else None


def _summed(rows: pd.DataFrame, tilings: set[tuple[Group, ...]]) -> tuple[pd.DataFrame, Notice | None]:
    """Sum the counts into the finest whole-year groups that none of the years' groups straddle."""
    every = {group for tiling in tilings for group in tiling}
    edges = sorted(
        edge
        for edge in {edge for group in every for edge in (round(group[0], 9), _end(group))}
        if (math.isinf(edge) or not edge % 1) and not any(round(g[0], 9) < edge < _end(g) for g in every)
    )
    shared = [(int(start), end - start) for start, end in pairwise(edges)]
    parents = {g: parent for g in every for parent in shared if parent[0] <= g[0] and _end(g) <= _end(parent)}
    if len(parents) < len(every) or len(shared) < 2:
        return rows, None
    ages = rows["age"].map(parents.__contains__).to_numpy(bool)
    known = _as_counts(rows[ages])
    measures = [name for name in MEASURES if name in rows]
    known = known.assign(
        row=known.index, parent=pd.Series([parents[age] for age in known["age"]], known.index, dtype=object)
    )
    known["span"] = [min(_end(age), 999) - age[0] for age in known["age"]]
    parts = known.groupby(["year", "parent", "cause"], sort=False)
    counts = [name for name in _COUNTS if name in known]
    sums = parts[[*counts, "span"]].sum().where(parts[[*counts, "span"]].count().eq(parts.size(), axis=0))
    sums = (
        sums.assign(row=parts["row"].first()).reset_index().set_index("row").rename(columns={"parent": "age"})
    )
    # A group with an absent part is missing.
    absent = [
        not math.isclose(span, min(_end(age), 999) - age[0])
        for span, age in zip(sums["span"], sums["age"], strict=True)
    ]
    sums.loc[absent, counts] = np.nan
    if "rate" in measures and len(counts) == 2:
        sums["rate"] = sums["deaths"] / sums["exposure"].where(sums["exposure"] > 0)
    joined = sorted(
        {
            parent
            for group, parent in parents.items()
            if _end(group) - group[0] != parent[1] and group != parent
        }
    )
    advice = "data.years can leave out the coarser years" if len(tilings) > 1 else ""
    note = Notice(
        "ages_joined", f"its ages are joined into {_labels(joined)}, to give one set of groups", advice
    )
    kept = ["year", "age", "cause", *(name for name in measures if name in sums)]
    return pd.concat([sums[kept].rename_axis(None), rows.loc[~ages, kept]]), note


def _as_counts(rows: pd.DataFrame) -> pd.DataFrame:
    """Add the count that a rate and the other count imply."""
    if "rate" not in rows or set(_COUNTS) <= set(rows):
        return rows
    if "exposure" in rows:
        return rows.assign(deaths=rows["rate"] * rows["exposure"])
    rows = rows.assign(exposure=rows["deaths"] / rows["rate"].where(rows["rate"] > 0))
    # A cause without deaths has the exposure of the others.
    shared = rows.groupby(["year", "age"], sort=False)["exposure"].transform("median")
    return rows.assign(exposure=rows["exposure"].fillna(shared))


def _finest_rates(rows: pd.DataFrame, tilings: set[tuple[Group, ...]]) -> tuple[pd.DataFrame, Notice | None]:
    """Keep the finest groups of rates, which cannot be summed.

    The years that end at a lower open age then lack the ages from there on.
    """
    finest = max(sorted(tilings), key=len)
    spare = {group for tiling in tilings for group in tiling} - set(finest)
    if not all(math.isinf(width) for _, width in spare) or not all(map(_is_whole, finest)):
        return rows, None
    text = f"left out the rates of {_labels(spare)}, as other years go on to {_label(finest[-1])}"
    return rows[[age not in spare for age in rows["age"]]], Notice("ages_joined", text, topic="open_rates")
