"""Spans of years that are not simply one after another."""

from dataclasses import replace
from itertools import pairwise

import pandas as pd

from mortnet.data.readers.records import Records
from mortnet.notices import Notice


def with_plain_periods(records: Records) -> Records:
    """Reread spans of years that do not simply follow one another.

    The UN's 1950-1955 ends in 1954. Spans that overlap or lie apart stand for their middle years.
    """
    spans = sorted(set(records.rows["year"].tolist()))
    if not spans or not all(width > 1 for _, width in spans):
        return records
    gaps = [following[0] - start - width for (start, width), following in pairwise(spans)]
    widths = {width for _, width in spans}
    if widths <= {6, 11} and len(widths) == 1 and all(start % 5 == 0 for start, _ in spans):
        meant = {(start, width): (start, width - 1) for start, width in spans}
        how = "a period ends where the next begins, so that {} is {}"
    elif any(gap < 0 or gap % max(widths) for gap in gaps) and (len(widths) == 1 or all(gaps)):
        meant = {(start, width): (start + int(width - 1) // 2, 0) for start, width in spans}
        how = "its periods overlap or lie apart, and each stands for its middle year, as {} for {}"
    else:
        return records
    example = [
        f"{start}-{start + int(width) - 1}" if width else str(start)
        for start, width in (spans[-1], meant[spans[-1]])
    ]
    years = pd.Series([meant[span] for span in records.rows["year"]], records.rows.index, dtype=object)
    notice = Notice("periods", how.format(*example), topic=how)
    return replace(records.noted(notice), rows=records.rows.assign(year=years), pooled=not meant[spans[0]][1])
