"""One country's series from WHO's bulk files, across their ICD revisions and age formats."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from mortnet import limits
from mortnet.data import icd
from mortnet.data.axes import TOTAL, Axes, Floats, sorted_causes
from mortnet.data.cause_groups import Cause, Grouping
from mortnet.data.readers.grids.grid import Grid
from mortnet.data.readers.layouts.who_bulk.lists import LISTS, CauseList
from mortnet.data.readers.layouts.who_bulk.rows import (
    AGES,
    NOT_STANDARD,
    UNKNOWN,
    ages_of,
    country_of,
    is_population,
    national_rows,
)
from mortnet.data.readers.records import choose_sex
from mortnet.data.readers.table import Table
from mortnet.errors import MortnetError, listing
from mortnet.notices import Notice

#: The codes change with each ICD revision, so they are always grouped. These groups exist in every revision.
DEFAULT_CAUSES = "adapt"

_COUNTS = [*AGES, UNKNOWN]
# The tolerance within which a year's causes must add up to its total.
_AGREEMENT = 1e-3


def read_who_bulk(
    tables: Sequence[Table], sex: str | None, years: tuple[int, int] | None, causes: object
) -> tuple[Grid, Grid]:
    """Read the deaths by group of causes, and the population, from their files in any order."""
    of_deaths = [table for table in tables if not is_population(table)]
    if not of_deaths:
        raise tables[0].error(
            "it holds WHO's populations only; give a file of deaths, such as Morticd10_part1"
        )
    country = country_of(of_deaths[0])
    source = " + ".join(table.source for table in of_deaths)
    if len(of_deaths) == len(tables):
        raise MortnetError(f"{source} has deaths and no population; give WHO's file pop after it")
    for table in of_deaths:
        if (other := country_of(table)) != country:
            raise table.error(f"it is for the country {other}, and {of_deaths[0].source} for {country}")
    sex = choose_sex(of_deaths[0], ["female", "male", "total"], sex)
    notes = [note for table in tables for note in table.notes]
    deaths, people = (
        _chosen([table for table in tables if is_population(table) == kind], country, sex, years, notes)
        for kind in (False, True)
    )
    only_totals = deaths["cause"].isin([known.total for known in LISTS.values()]).all()
    grouping = Grouping.of(causes if causes is not None else TOTAL if only_totals else DEFAULT_CAUSES)
    deaths, people = _usable_years(deaths, people, source, notes)
    grouped = _grouped(_net_of_items(deaths, grouping, source, notes), grouping, source, notes)

    formats = {int(code) for rows in (grouped, people) for code in rows["format"]}
    ages = tuple(age for age in AGES if all(age in ages_of(code) for code in formats))
    span = tuple(range(int(people["year"].min()), int(people["year"].max()) + 1))
    limits.PERIODS.check(len(span), f"{source} spans")
    widths = tuple(float(end - start) for start, end in pairwise([*ages, np.inf]))
    axes = Axes(sorted_causes(set(grouped["group"])), ages, widths, span, 1)
    revisions = deaths.groupby("year")["list"].first().map(lambda name: LISTS[name].revision)
    changes = tuple(int(year) for year in revisions.index[1:][np.diff(revisions) != 0])
    done = [
        f"country {country}; codes grouped "
        + (f"by the preset {grouping.preset}" if grouping.preset else "as given")
    ]
    if own := sorted(
        {year for rows in (grouped, people) for year in rows["year"][rows["format"] >= NOT_STANDARD]}
    ):
        text = (
            f"{source}: the age format of {listing(own)} is NS, so a group is taken to begin at each column "
            "that has a count"
        )
        notes.append(Notice("age_format", text))
    if len(formats) > 1:
        named = sorted({str(code) if code < NOT_STANDARD else "NS" for code in formats})
        done.append(f"the age formats {listing(named)} joined into the groups that they share")
    counts, unknown = _on_grid(grouped, axes)
    main = Grid(
        source, axes, {"deaths": counts}, sex, tuple(notes), unknown, grouping.ranges(), changes, tuple(done)
    )
    all_causes = Axes((TOTAL,), ages, widths, span, 1)
    counts, unknown = _on_grid(people.assign(group=TOTAL), all_causes)
    return main, Grid(str(people["source"].iloc[0]), all_causes, {"exposure": counts}, sex, (), unknown)


def _chosen(
    tables: Sequence[Table], country: str, sex: str, years: tuple[int, int] | None, notes: list[Notice]
) -> pd.DataFrame:
    rows = pd.concat([national_rows(table, country) for table in tables], ignore_index=True)
    source = " + ".join(table.source for table in tables)
    rows = rows if years is None else rows[rows["year"].between(*years)]
    key = ["year", "sex", "cause"]
    if (repeated := rows[rows.duplicated(key, keep=False)].sort_values(key, kind="stable")).size:
        one = repeated.iloc[0]
        other = repeated.iloc[1]
        raise MortnetError(
            f"{one['source']}, line {one['line']} and {other['source']}, line {other['line']}: two rows for "
            f"year {one['year']}, {one['sex']} {one['cause']}".rstrip()
            + "; rows are never summed"
        )
    if sex != "total":
        is_total = rows["cause"] == rows["list"].map({name: known.total for name, known in LISTS.items()})
        if unsexed := rows.loc[is_total & (rows["sex"] == "unknown"), _COUNTS].sum().sum():
            text = f"{source}: left out {unsexed:,.0f} deaths of unknown sex"
            notes.append(Notice("unknown_sex", text, topic="deaths_of_unknown_sex"))
        rows = rows[rows["sex"] == sex]
    else:
        known = rows[rows["sex"] != "unknown"].groupby("year")["sex"].nunique()
        rows = rows[rows["year"].isin(known.index[known == 2])]
    if rows.empty:
        when = "" if years is None else f" in {years[0]}-{years[1]}"
        raise MortnetError(f"{source} has no national rows for the country {country} and the sex {sex}{when}")
    return rows


def _usable_years(
    deaths: pd.DataFrame, people: pd.DataFrame, source: str, notes: list[Notice]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    def without_ages(rows: pd.DataFrame) -> pd.Series:
        return ~rows["format"].map(ages_of).astype(bool)

    # A few deaths of unknown sex may come without ages, and count as of unknown age.
    ageless = set(deaths.loc[without_ages(deaths) & (deaths["sex"] != "unknown"), "year"])
    unlisted = deaths[~deaths["list"].isin(list(LISTS))]
    reasons = {
        "no population by age": set(deaths["year"])
        - (set(people["year"]) - set(people["year"][without_ages(people)])),
        "no deaths by age": ageless,
        f"a list of causes that mortnet does not know ({listing(sorted(set(unlisted['list'])))})": set(
            unlisted["year"]
        ),
    }
    gaps = {reason: f"{reason} in {listing(sorted(years))}" for reason, years in reasons.items() if years}
    usable = set(deaths["year"]).difference(*reasons.values())
    if not usable:
        raise MortnetError(f"{source} has {' and '.join(gaps.values())}, which leaves no year")
    notes += [
        Notice("years_left_out", f"{source} has {text}; those years are left out", topic=reason)
        for reason, text in gaps.items()
    ]
    return deaths[deaths["year"].isin(usable)], people[people["year"].isin(usable)]


def _net_of_items(deaths: pd.DataFrame, grouping: Grouping, source: str, notes: list[Notice]) -> pd.DataFrame:
    """Reduce each subtotal to the deaths that no item under it has, so that each is counted once."""
    key = ["year", "sex"]
    for name in deaths["list"].unique():
        known = LISTS[name]
        listed = deaths[deaths["list"] == name]
        if not known.subtotals:
            continue
        items = listed[listed["cause"].map(known.is_item)]
        kept: list[pd.DataFrame] = []
        for code, (first, last) in known.subtotals.items():
            if grouping.named_group(Cause(code, 0, name)):
                raise _overlap(name, code)
            rows = listed[listed["cause"] == code].copy()
            parts = pd.concat([items[items["cause"].between(first, last)], *kept])
            taken = parts.groupby(key)[_COUNTS].sum().reindex(pd.MultiIndex.from_frame(rows[key]))
            net = rows[_COUNTS] - taken.fillna(0).to_numpy()
            rows[_COUNTS] = net.clip(lower=0)
            kept.append(rows[net.sum(axis=1) >= 0.5])
            if years := sorted(set(kept[-1]["year"])):
                text = f"{source}: {code} replaces absent items of {name}:{first}-{last} in {listing(years)}"
                notes.append(Notice("causes_unmatched", text, topic="subtotal_used"))
            deaths = pd.concat([deaths.drop(rows.index), kept[-1]])
    return deaths


def _overlap(name: str, code: str) -> MortnetError:
    return MortnetError(f"data.causes: {name}:{code} overlaps that list's own items; name those")


def _group_of_detail(code: str, name: str, known: CauseList, grouping: Grouping) -> str | None:
    """Return the group of a detail code.

    Return None if it stays with the item around it, as it does when a group names that item.
    """
    if group := grouping.named_group(Cause(code, 0, name)):
        return group
    if code not in known.moved or grouping.named_group(Cause(str(known.item_around(code)), 0, name)):
        return None
    return grouping.group_of(Cause(code, icd.codes(known.moved[code]), name))


def _grouped(deaths: pd.DataFrame, grouping: Grouping, source: str, notes: list[Notice]) -> pd.DataFrame:
    """Return rows with a `group` each, whose counts add up to that group's. Deductions are negative."""
    moves = []
    items = []
    for name, code in deaths[["list", "cause"]].drop_duplicates().itertuples(index=False):
        known = LISTS[name]
        if code == known.total:
            moves.append((name, code, "total", grouping.rest, grouping.rest))
        elif known.is_item(code) or code in known.subtotals:
            items.append(Cause(code, known.codes(code), name))
            moves.append((name, code, "item", grouping.group_of(items[-1]), grouping.rest))
        elif group := _group_of_detail(code, name, known, grouping):
            if (item := known.item_around(code)) is None:
                raise _overlap(name, code)
            moves.append(
                (name, code, "detail", group, grouping.group_of(Cause(item, known.codes(item), name)))
            )
    table = pd.DataFrame(moves, columns=["list", "cause", "kind", "group", "taken_from"])
    notes += grouping.check(items, set(table["group"]), source)
    rows = deaths.merge(table, on=["list", "cause"])
    if lost := sorted(set(deaths["year"]) - set(rows["year"])):
        raise MortnetError(f"{source} has no code of its list of causes in {listing(lost)}")
    _compare_with_totals(rows, grouping.rest, source, notes)

    # The rest are the total less the groups. A year that has no total has only its items to go by.
    has_total = rows["kind"].eq("total").groupby([rows["year"], rows["sex"]]).transform("any")
    moved = rows[(rows["kind"] == "detail") | ((rows["kind"] == "item") & has_total)]
    taken = moved.assign(group=moved["taken_from"])
    taken[_COUNTS] *= -1
    result = pd.concat([rows, taken])
    return result.assign(
        format=result["format"].where(result["format"].map(ages_of).astype(bool), result["format"].min())
    )


def _compare_with_totals(rows: pd.DataFrame, rest: str, source: str, notes: list[Notice]) -> None:
    sums = rows[_COUNTS].sum(axis=1).groupby([rows["year"], rows["kind"]]).sum().unstack()
    sums = sums.reindex(columns=["item", "total"]).dropna(subset="total").fillna(0)
    excess = sums["item"] - sums["total"]
    if rest == TOTAL:
        return
    if over := sums.index[excess > _AGREEMENT * sums["total"]].tolist():
        raise MortnetError(
            f"{source}: the causes add up to more than the total in {listing(over)}, so some overlap"
        )
    if short := sums.index[-excess > _AGREEMENT * sums["total"]].tolist():
        text = (
            f"{source}: the causes fall short of the total in {listing(short)}; {rest} takes the difference"
        )
        notes.append(Notice("causes_total", text, topic="causes_short"))


def _on_grid(rows: pd.DataFrame, axes: Axes) -> tuple[Floats, Floats]:
    """Return counts [cause, age, year] and those of unknown age [cause, year]. An absent code had none."""
    counts = np.zeros((len(axes.causes), len(axes.years), len(_COUNTS)))
    year = rows["year"].to_numpy(int) - axes.years[0]
    np.add.at(
        counts,
        (pd.Index(axes.causes).get_indexer(pd.Index(rows["group"])), year),
        rows[_COUNTS].to_numpy(float),
    )
    counts[:, np.setdiff1d(np.arange(len(axes.years)), year)] = np.nan
    firsts = [AGES.index(age) for age in axes.ages]
    by_age = np.add.reduceat(counts[..., :-1], firsts, axis=2).transpose(0, 2, 1)
    if len(negative := np.argwhere(by_age < -0.5)):
        raise MortnetError(
            f"{rows['source'].iloc[0]}: the causes exceed their total at {axes.cell(*negative[0])}"
        )
    return by_age.clip(min=0), np.nan_to_num(counts[..., -1]).clip(min=0)
