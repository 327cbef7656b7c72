"""Recognises the causes of a table that are sums of others, so that no death is counted twice."""

import numpy as np

from mortnet.data import icd
from mortnet.data.axes import TOTAL, Floats
from mortnet.data.readers.grids.grid import Grid
from mortnet.data.readers.grids.subsets import ROUNDING, Subsets
from mortnet.errors import MortnetError, listing, quote
from mortnet.notices import Notice

# Causes whose sum passes the table's own total by this share surely overlap.
_OVERLAP = 0.05
# Longer lists are lists of codes, whose nesting the codes themselves show.
_MOST_SEARCHED = 500


def distinct_causes(grid: Grid, values: Floats, notes: list[Notice], all_causes_kept: bool) -> list[int]:
    """Return the positions of the causes to keep, and add a notice of each kind that is left out.

    Causes that still add up to clearly more than the table's total are refused if `all_causes_kept`.
    """
    causes = grid.axes.causes
    if len(causes) == 1:
        return [0]
    subsets = Subsets(values)
    total = causes.index(TOTAL) if TOTAL in causes else None
    found: list[Notice] = []
    kept = [at for at in _without_nesting(grid, values, subsets, found) if at != total]
    if total is None or not subsets.sizes[total]:
        kept = _without_sums(grid, subsets, kept, found)
    elif not subsets.adds_up(kept, total):
        every = [at for at in range(len(causes)) if at != total]
        exceeds = subsets.sizes[kept].sum() > subsets.sizes[total] and len(every) <= _MOST_SEARCHED
        if exceeds and (chapters := subsets.parts_of(total, every, is_expected=True)):
            details = listing([causes[at] for at in every if at not in chapters])
            found = [_left_out(grid, f"as parts of other causes: {details}", "parts_of_causes")]
            kept = chapters
        else:
            kept = _without_sums(grid, subsets, kept, found)
            found += _total_warnings(grid, subsets, kept, total, all_causes_kept)
    notes += found
    return kept


def _left_out(grid: Grid, reason: str, topic: str) -> Notice:
    return grid.about(Notice("causes_total", f"left out {reason}", topic=topic))


def _without_nesting(grid: Grid, values: Floats, subsets: Subsets, notes: list[Notice]) -> list[int]:
    """Return the positions of the causes to keep where one cause's ICD codes hold those of others.

    The inner causes are kept if they add up to the outer one, and otherwise the outer one alone.
    """
    ranges = dict(grid.ranges)
    causes = grid.axes.causes
    codes = [icd.stated_codes(label) or icd.codes(ranges.get(label, "")) for label in causes]
    kept: dict[int, int] = {}
    sums = []
    details = []
    # From the narrowest out, so that each is compared with the causes that are left within it.
    for outer in sorted(range(len(causes)), key=lambda at: codes[at].bit_count()):
        wide = codes[outer].bit_count() > 1
        inner = [
            at
            for at, own in kept.items()
            if wide and own & codes[outer] and own != codes[outer] and icd.within(own, codes[outer])
        ]
        if inner and subsets.adds_up(inner, outer):
            sums.append(causes[outer])
            continue
        # A range with fewer deaths than a cause within it is the remainder of that range.
        if inner and not (np.nansum(values[inner], axis=0) > values[outer] * (1 + ROUNDING)).any():
            details += [causes[at] for at in inner]
            kept = {at: own for at, own in kept.items() if at not in inner}
        kept[outer] = codes[outer]
    if sums:
        notes.append(_left_out(grid, f"as sums of other causes: {listing(sums)}", "sums_of_causes"))
    if details:
        notes.append(_left_out(grid, f"as parts of other causes: {listing(details)}", "parts_of_causes"))
    return sorted(kept)


def _without_sums(grid: Grid, subsets: Subsets, causes: list[int], notes: list[Notice]) -> list[int]:
    """Return the causes, less those whose numbers are the sum of several others'."""
    names = grid.axes.causes
    ascending = sorted(causes, key=lambda at: subsets.sizes[at])
    kept: list[int] = []
    sums = []
    for whole in ascending:
        if whole == ascending[-1] and len(kept) > 1 and subsets.sizes[whole] and subsets.adds_up(kept, whole):
            text = f"the cause {quote(names[whole])} is the sum of the others and is left out"
            notes.append(grid.about(Notice("causes_total", text, topic="unnamed_total")))
        elif 1 < len(kept) <= _MOST_SEARCHED and len(subsets.parts_of(whole, kept)) > 1:
            sums.append(names[whole])
        else:
            kept.append(whole)
    if sums:
        notes.append(_left_out(grid, f"as sums of other causes: {listing(sums)}", "sums_by_numbers"))
    return sorted(kept)


def _total_warnings(
    grid: Grid, subsets: Subsets, kept: list[int], total: int, is_final: bool
) -> list[Notice]:
    """Warn if the causes do not add up to the table's own total. Refuse a clear overlap that `is_final`."""
    if subsets.adds_up(kept, total):
        return []
    share = subsets.sizes[kept].sum() / subsets.sizes[total]
    finding = f"the causes add up to {share:.1%} of the file's own total"
    if share > 1 + _OVERLAP and is_final:
        raise MortnetError(
            f"{grid.source}: {finding}, so some are parts of others; keep one level of them with "
            "data.where.cause=[a,b] or data.causes=[a,b]"
        )
    return [
        grid.about(
            Notice("causes_total", f"{finding}; '{TOTAL}' and life expectancy use the sum of the causes")
        )
    ]
