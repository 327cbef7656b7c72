"""Melts any table into long form: a row for each year, age and sex, and a column for each measure."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mortnet import limits
from mortnet.data.readers.labels import is_total, is_year
from mortnet.data.readers.layouts.layout import TIDY, WIDE, Layout
from mortnet.data.readers.layouts.publishers import HMD, LAYOUTS, PREPROCESSORS, READERS, recognised
from mortnet.data.readers.numbers import has_numbers
from mortnet.data.readers.shapes.headers import MEASURE_ROLES, wide_columns
from mortnet.data.readers.shapes.stubs import column_of, filled_down, section_columns
from mortnet.data.readers.shapes.tiers import Heading, add_tier, names_measure, says_only, spread
from mortnet.data.readers.table import Table
from mortnet.data.readers.words.roles import symbol_in
from mortnet.data.readers.words.units import per_named
from mortnet.data.readers.words.vocabulary import plain
from mortnet.errors import listing, quote
from mortnet.notices import Notice

Rows = Sequence[Sequence[str]]
_AXES = ("year", "age", "sex")
_LABELS = (*_AXES, "cause")


def layout_of(table: Table) -> Layout:
    """Return the layout that the user names, or that the header or title shows.

    Naming its columns makes a table an ordinary one.
    """
    dialect = table.dialect
    if dialect.layout is not None:
        return LAYOUTS[dialect.layout]
    layout = recognised(table.header, table.title) or TIDY
    if not (layout.name in READERS or layout.name.startswith("who")):
        return layout
    labelled = {"year", "age"} <= {dialect.role_of(cell) for cell in table.header}
    return (
        TIDY if labelled and {plain(name) for name in dialect.columns.values()} & set(table.names) else layout
    )


def melt(
    table: Table, shape: str, above: Rows = (), below: Rows = (), sections: Mapping[int, str] | None = None
) -> Table:
    """Melt a table into long form.

    `above` are the rows of the title, any of which may belong to the header. `below` are the header's further
    rows.
    """
    printed = tuple(
        dict.fromkeys(cell for row in (table.printed, table.header, *below) for cell in row if cell)
    )
    table = replace(table, printed=printed)
    wide = wide_columns(table.header, [shape]) if shape in ("year", "age") else None
    if wide and (order := _labels_first(table, wide[1])) != sorted(order):
        table = table.with_columns(order)
        above, below = ([[row[at] for at in order] for row in rows] for rows in (above, below))
        wide = wide_columns(table.header, [shape])
    named = [plain(name) for role, name in table.dialect.columns.items() if role in MEASURE_ROLES]
    if wide:
        table, heading = _parse_wide_header(table, *wide, above, below)
    elif (table.layout is HMD and not sections and _is_plain(table, below)) or (
        any(table.names.count(name) == 1 for name in named) and not below
    ):
        heading = Heading([])
    else:
        table, heading = _parse_long_header(table, above, below)
    if heading.down or sections:
        table = replace(table, layout=TIDY if table.layout is HMD else table.layout)
    table = replace(table, title="\n".join([table.title, *heading.remarks]).strip("\n"))
    stubs = [at for at in range(len(table.header)) if at not in heading.columns]
    table = _with_named_stubs(table, heading, stubs, wide[0] if wide else None)
    headings = section_columns(table, sections or {})
    return _with_sections(stacked(table, heading) if heading.down else table, headings)


def _label_role(table: Table, column: int, texts: Sequence[str]) -> str | None:
    """Return `age`, `year` or `sex` if a column is so headed. Over numbers, "years" is only their unit."""
    role = next((role for role in map(table.dialect.role_of, texts) if role in _AXES), None)
    return None if role == "year" and not any(map(is_year, table.labels(column))) else role


def _with_sections(table: Table, headings: Mapping[str, pd.Series]) -> Table:
    """Add a column for each kind of heading that stands between the rows."""
    for name, labels in headings.items():
        if name == "section" or table.find(name) is None:
            table = table.with_column(name, labels if table.lines is None else table.lines.map(labels))
    return table


def _labels_first(table: Table, columns: Sequence[int]) -> list[int]:
    """Return the order of the columns in which the labels that follow the years or ages come before them."""
    roles = [table.dialect.role_of(cell) for cell in table.header]
    lacking = set(_LABELS) - set(roles[: columns[0]])
    late = [at for at in range(columns[-1] + 1, len(roles)) if roles[at] in lacking]
    return [*range(columns[0]), *late, *(at for at in range(columns[0], len(roles)) if at not in late)]


def _is_plain(table: Table, below: Rows) -> bool:
    return not below and table.names.count("mx") < 2 and table.names.count("qx") < 2


def _parse_wide_header(
    table: Table, axis: str, columns: list[int], above: Rows, below: Rows
) -> tuple[Table, Heading]:
    header = table.header
    dialect = table.dialect
    if any(any(row[at] and not header[at] for at in range(columns[0], len(header))) for row in below):
        # A year over several sexes or measures.
        years = spread(header, header, range(columns[0], len(header)))
        heads = {header[at] for at in columns}
        columns = [at for at, text in years.items() if text in heads and any(row[at] for row in below)]
        header = tuple(years[at] if at in columns else cell for at, cell in enumerate(header))
    others = [
        cell or (f"number {at + 1}" if has_numbers(table.cells[at]) else "")
        for at, cell in enumerate(header)
        if at > columns[0] and at not in columns
    ]
    # The labels may be set again before each further block.
    if words := [cell for cell in others if cell and not is_total(cell) and cell not in header[: columns[0]]]:
        table = table.noted(_columns_left_out(words))
    # Above the labels may stand their header, but also the caption of a row of sexes or years.
    upper = [row for row in above[-2:] if any(row[columns[0] :])]
    names = [
        next((row[at] for row in (header, *below) if row[at] and dialect.role_of(row[at]) != axis), "")
        or next((row[at] for row in upper[::-1] if row[at] and dialect.role_of(row[at]) not in _AXES), "")
        for at in range(columns[0])
    ]
    # A corner such as GEO/AGE names the rows, and then the columns.
    corners = (re.fullmatch(r"(.+?) ?[/\\] ?(.+)", name) for name in names)
    names = [
        corner[1] if corner and dialect.role_of(corner[2]) == axis else name
        for name, corner in zip(names, corners, strict=True)
    ]
    stubs = [at for at in range(columns[0]) if not is_total(header[at])]
    table = replace(table, header=(*names, *header[columns[0] :]), title=f"{table.title}\n{header[0]}")
    table = replace(table, layout=WIDE if table.layout is TIDY else table.layout)
    heading = Heading(columns)
    add_tier(heading, {at: header[at] for at in columns}, "", [axis], dialect)
    _add_other_tiers(heading, table, above, below)
    return _drop_columns(table, heading, set(range(len(header))) - {*stubs, *columns})


def _parse_long_header(table: Table, above: Rows, below: Rows) -> tuple[Table, Heading]:
    header = list(table.header)
    dialect = table.dialect
    for at, cell in enumerate(header):
        labelled = (
            row[at]
            for row in below
            if dialect.role_of(row[at]) == "cause" or _label_role(table, at, [row[at]])
        )
        header[at] = cell or next(labelled, "")
    roles = [dialect.role_of(cell) for cell in header]
    table = replace(table, header=tuple(header))
    columns = [
        at
        for at, role in enumerate(roles)
        if role not in _LABELS and any(row[at] for row in (header, *below)) and _holds_numbers(table, at)
    ]
    if not columns:
        return table, Heading([])
    if below:
        header = [spread(header, below[-1], columns).get(at, cell) for at, cell in enumerate(header)]
    heading = _heading_of_long(replace(table, header=tuple(header)), columns, above, below)
    axes = [tier for name, tier in heading.down.items() if name in _AXES]
    placed = [at for at in columns if all(tier[at] for tier in axes)]
    # A measure with no year, age or sex in its header is a total, and the columns beside it may be its parts.
    wholes = {at for at in columns if at not in placed and roles[at] in MEASURE_ROLES}
    has_parts = any(names_measure(tier[at], dialect) for tier in heading.measures for at in placed)
    if wholes and has_parts and "sex" in heading.down:
        table = replace(table, depends_on_sex=True)
    if wholes and not (has_parts and ("sex" not in heading.down or dialect.sex in ("female", "male"))):
        placed = []
    unclear = [at for at in columns if at not in placed and any(tier[at] for tier in axes)]
    if placed != columns:
        heading = _heading_of_long(replace(table, header=tuple(header)), placed, above, below)
    has_repeats = len({header[at] for at in placed}) < len(placed)
    if not heading.down or not (set(heading.down) & set(_AXES) or has_repeats):
        return with_units(table, columns, below), Heading([])
    if left := sorted({*unclear, *wholes}):
        table = table.noted(_columns_left_out([header[at] for at in left]))
    return _drop_columns(table, heading, {*left, *_repeated_labels(table, roles)})


def _columns_left_out(headers: Sequence[str]) -> Notice:
    return Notice("rows_chosen", f"left out the columns {listing(headers)}", topic="columns_left_out")


def _heading_of_long(table: Table, columns: list[int], above: Rows, below: Rows) -> Heading:
    heading = Heading(columns)
    if not columns:
        return heading
    add_tier(
        heading, {at: table.header[at] for at in columns}, "", _missing_axes(table, heading), table.dialect
    )
    # Without a measure or a label among them, they are only the names of its columns.
    if (
        heading.down.keys() == {"column"}
        and not below
        and len({table.header[at] for at in columns}) == len(columns)
    ):
        return Heading(columns)
    _add_other_tiers(heading, table, above, below)
    return heading


def _holds_numbers(table: Table, column: int) -> bool:
    return has_numbers(table.cells[column]) or names_measure(table.header[column], table.dialect)


def _missing_axes(table: Table, heading: Heading) -> list[str]:
    stubs = [cell for at, cell in enumerate(table.header) if at not in heading.columns]
    present = {table.dialect.role_of(cell) for cell in stubs}
    present |= {role for role, names in table.layout.columns.items() if set(names) & set(map(plain, stubs))}
    return [role for role in _AXES if role not in present and role not in heading.down]


def _add_other_tiers(heading: Heading, table: Table, above: Rows, below: Rows) -> None:
    columns = heading.columns
    dialect = table.dialect
    header = [" ".join(row[at] for row in (table.header, *below)) for at in range(len(table.header))]

    def caption(row: Sequence[str]) -> str:
        return next((cell for cell in reversed(row[: columns[0]]) if cell), "")

    for at, row in enumerate(below):
        lowest = at == len(below) - 1 and len({row[column] for column in columns} - {""}) > 1
        tier = {column: row[column] for column in columns} if lowest else spread(row, header, columns)
        add_tier(heading, tier, caption(row), _missing_axes(table, heading), dialect)
    tiers = [(row, spread(row, header, columns)) for row in reversed(above)]
    for row, tier in tiers:
        for role in _missing_axes(table, heading):
            # One label over all the columns could be the end of a title, unless its caption says what it is.
            if says_only(tier, role) and (
                len(set(tier.values())) > 1 or dialect.role_of(caption(row)) == role
            ):
                add_tier(heading, tier, "", [role], dialect)
                break
    for row, tier in tiers[:4]:
        is_new = all(tier.values()) and len(set(tier.values())) > 1 and tier not in heading.down.values()
        if is_new and not heading.tells_apart():
            add_tier(heading, tier, caption(row), _missing_axes(table, heading), dialect)
    heading.drop_explanations()


def with_units(table: Table, columns: Sequence[int], below: Rows) -> Table:
    """Add the rows below a plain header to it, as its units or the rest of its words."""
    for at in columns:
        own = [row[at] for row in below if row[at]]
        if symbols := [text for text in own if symbol_in(text) and len(text) < 8]:
            units = [text for text in (table.header[at], *own) if per_named(text)]
            table = table.renamed(at, _with_unit(symbols[0], *units))
        elif own:
            table = table.renamed(at, _with_unit(*filter(None, (table.header[at], *own))))
    return table


def _with_unit(name: str, *units: str) -> str:
    return " ".join([name, *(unit if unit[0] + unit[-1] == "()" else f"({unit})" for unit in units)])


def _repeated_labels(table: Table, roles: Sequence[str | None]) -> set[int]:
    """Return the columns that give the ages or years again before a further block."""
    repeats = {
        at
        for at, role in enumerate(roles)
        if role in ("year", "age") and table.header[at] in table.header[:at]
    }
    for at in repeats:
        ours, first = (
            table.cells[column].astype(str).str.removesuffix(".0")
            for column in (at, table.header.index(table.header[at]))
        )
        table.refuse((ours != first) & (ours != ""), f"its blocks are not for the same {roles[at]}")
    return repeats


def _drop_columns(table: Table, heading: Heading, dropped: set[int]) -> tuple[Table, Heading]:
    """Drop some columns, and put the labels before the columns of numbers."""
    stubs = [at for at in range(len(table.header)) if at not in dropped and at not in heading.columns]
    moved = {old: new for new, old in enumerate(heading.columns, len(stubs))}

    def at_new_places(tier: Mapping[int, str]) -> dict[int, str]:
        return {moved[at]: text for at, text in tier.items()}

    return table.with_columns([*stubs, *heading.columns]), Heading(
        list(moved.values()),
        {name: at_new_places(tier) for name, tier in heading.down.items()},
        [at_new_places(tier) for tier in heading.measures],
        [at_new_places(tier) for tier in heading.units],
        heading.remarks,
    )


def _with_named_stubs(table: Table, heading: Heading, stubs: list[int], across: str | None) -> Table:
    """Name the columns of labels that have no header, by what their labels are."""
    if table.layout.name in READERS:
        return table
    labels = table.with_columns(stubs)
    found = {role: labels.find(role) for role in _LABELS if role not in heading.down}
    for role in (role for role in _AXES if role in found and found[role] is None):
        free = [at for at in stubs if at not in found.values()]
        if role == "sex" or heading.down:
            found[role] = column_of(table, role, free)
        if found[role] is None and role == "age" and across == "year":
            if not free or not re.search(r"\d", "".join(table.labels(free[-1]))):
                seen = f"; it has {listing(table.labels(free[-1]))}" if free else ""
                raise table.error(f"its columns are by year, and no column before them gives the age{seen}")
            found[role] = free[-1]
        if (at := found[role]) is not None and not (
            table.header[at] and plain(table.header[at]) in map(plain, table.dialect.where)
        ):
            table = table.renamed(at, role)
    last = max((at for at in found.values() if at is not None), default=0)
    if table.layout.name not in PREPROCESSORS or across == "year":
        # An empty cell among numbers is a missing one.
        outer = [at for at in stubs[:last] if at in found.values() or not _holds_numbers(table, at)]
        table = filled_down(table, outer)
    # Between the labels and the numbers, it may be a year or an age whose header is damaged.
    if across and any(at is not None for at in found.values()) and stubs[-1] > last:
        name = table.header[stubs[-1]]
        if has_numbers(table.cells[stubs[-1]]) and not re.search("(?i)code|id$", name):
            text = f"the numbers under {quote(name)} are not read, as that is no {across}"
            table = table.noted(Notice("rows_chosen", text, topic="column_not_read"))
    for at in stubs if across else ():
        table = table if table.header[at] else table.renamed(at, f"column {at + 1}")
    return table


def stacked(table: Table, heading: Heading) -> Table:
    """Stack the blocks of columns that share a year, an age or a sex, one under another."""
    blocks: dict[tuple[str, ...], dict[str, int]] = {}
    for at in heading.columns:
        labels = tuple(tier[at] for tier in heading.down.values())
        if any(
            name != "sex" and name in _AXES and is_total(label)
            for name, label in zip(heading.down, labels, strict=True)
        ):
            continue
        name = " ".join(tier[at] for tier in heading.measures if tier[at])
        name = _with_unit(name, *(tier[at] for tier in heading.units if tier[at]))
        if blocks.setdefault(labels, {}).setdefault(name, at) != at:
            said = ", ".join(f"the {role} {label}" for role, label in zip(heading.down, labels, strict=True))
            raise table.error(f"two columns are for {said}" + (f" and headed {quote(name)}" if name else ""))
    names = list(dict.fromkeys(name for block in blocks.values() for name in block))
    height = len(table.cells)
    stubs = range(heading.columns[0])
    limits.FIELDS.check(height * len(blocks) * len(names), f"{table.source} has")
    rows = np.tile(np.arange(height), len(blocks))
    empty = pd.Series(np.nan, range(height), dtype=object)

    def repeated(labels: pd.Series, positions: np.ndarray) -> pd.Series:
        codes, distinct = pd.factorize(labels.astype(object).where(labels.notna(), "").astype(str))
        return pd.Series(pd.Categorical.from_codes(codes[positions], pd.Index(distinct)))

    columns = [
        *(repeated(table.cells[at], rows) for at in stubs),
        *(
            repeated(pd.Series(labels), np.arange(len(blocks)).repeat(height))
            for labels in zip(*blocks, strict=True)
        ),
        *(
            pd.concat(
                [table.cells[block[name]] if name in block else empty for block in blocks.values()],
                ignore_index=True,
            )
            for name in names
        ),
    ]
    return replace(
        table,
        header=(*table.header[: len(stubs)], *heading.down, *(name or "value" for name in names)),
        cells=pd.concat(columns, axis=1, ignore_index=True),
        crossed=names == [""],
        lines=pd.Series(table.cells.index[rows]),
    )
