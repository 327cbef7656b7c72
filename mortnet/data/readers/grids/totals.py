"""Recognises the causes of a table that are sums of others, so that no death is counted twice."""

import numpy as np

from mortnet.data import icd
from mortnet.data.axes import TOTAL, Floats
from mortnet.data.readers.grids.grid import Grid
from mortnet.errors import listing, quote
from mortnet.notices import Notice

#: Published counts are rounded, so a total and its parts agree only this well.
ROUNDING = 1e-3


def distinct_causes(grid: Grid, values: Floats, notes: list[Notice]) -> list[int]:
    """Return the positions of the causes to keep."""
    return _without_total(grid, values, _without_nesting(grid, values, notes), notes)


def _adds_up(values: Floats, parts: list[int], total: int) -> bool:
    whole = np.nan_to_num(values[total])
    return bool(np.abs(np.nansum(values[parts], axis=0) - whole).sum() <= ROUNDING * whole.sum())


def _without_nesting(grid: Grid, values: Floats, notes: list[Notice]) -> list[int]:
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
        if inner and _adds_up(values, inner, outer):
            sums.append(causes[outer])
            continue
        # A range with fewer deaths than a cause within it is the remainder of that range.
        if inner and not (np.nansum(values[inner], axis=0) > values[outer] * (1 + ROUNDING)).any():
            details += [causes[at] for at in inner]
            kept = {at: own for at, own in kept.items() if at not in inner}
        kept[outer] = codes[outer]
    if sums:
        text = f"left out as sums of other causes: {listing(sums)}"
        notes.append(grid.about(Notice("causes_total", text, topic="sums_of_causes")))
    if details:
        text = f"left out as parts of other causes: {listing(details)}"
        notes.append(grid.about(Notice("causes_total", text, topic="parts_of_causes")))
    return sorted(kept)


def _without_total(grid: Grid, values: Floats, kept: list[int], notes: list[Notice]) -> list[int]:
    """Return the kept causes, less one that is the total by its name or by its numbers."""
    causes = grid.axes.causes
    if len(kept) == 1:
        return kept
    sums = np.nansum(values, axis=(1, 2))
    total = causes.index(TOTAL) if TOTAL in causes else kept[int(sums[kept].argmax())]
    parts = [cause for cause in kept if cause != total]
    matches = _adds_up(values, parts, total)
    if causes[total] != TOTAL:
        if len(parts) < 2 or not matches or not sums[total]:
            return kept
        text = f"the cause {quote(causes[total])} is the sum of the others and is left out"
        notes.append(grid.about(Notice("causes_total", text, topic="unnamed_total")))
    elif not matches and sums[total]:
        text = (
            f"the causes add up to {sums[parts].sum() / sums[total]:.1%} "
            f"of the file's own total; '{TOTAL}' and life expectancy use the sum of the causes"
        )
        notes.append(grid.about(Notice("causes_total", text)))
    return parts
