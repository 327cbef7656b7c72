"""Names the columns of a table by age or of a list from the rows of its header. Neither is melted."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from mortnet.data.readers.numbers import has_numbers
from mortnet.data.readers.shapes.melting import _AXES, Rows, _label_role, _repeated_labels, _with_sections
from mortnet.data.readers.shapes.stubs import column_of, filled_down, section_columns
from mortnet.data.readers.shapes.tiers import spread
from mortnet.data.readers.table import Table
from mortnet.data.readers.words.titles import sexes_named

# This many rows above a header may belong to it.
_UPPER_TIERS = 3


def with_tiers(table: Table, above: Rows, below: Rows, sections: Mapping[int, str]) -> Table:
    """Give each column of a table by age the texts that stand over it, and name its columns of labels.

    The columns of numbers stay side by side, since the user may have to choose among them.
    """
    rows = [table.header, *below]
    texts = list(zip(*rows, strict=True))
    roles = _label_roles(table, texts)
    names = [_label_header(table, role, own) for role, own in zip(roles, texts, strict=True)]
    repeats = _repeated_labels(replace(table, header=tuple(names)), roles)
    columns = [at for at, role in enumerate(roles) if role is None and has_numbers(table.cells[at])]
    upper = [row for row in above[-_UPPER_TIERS:] if _is_tier(table, row)]
    over_numbers = _texts_over([*upper, *rows], texts, columns)
    tiers = tuple(over_numbers.get(at, (name,)) for at, name in enumerate(names))
    # The text over a column of numbers may be a unit, such as "years", that would pass for a role.
    header = tuple(
        "" if at in columns and table.dialect.role_of(name) in _AXES else name
        for at, name in enumerate(names)
    )
    printed = tuple(dict.fromkeys(cell for row in (table.printed, *upper, *rows) for cell in row if cell))
    table = replace(table, header=header, tiers=tiers, printed=printed)
    stubs = [at for at in range(min(columns, default=0)) if roles[at] != "age"]
    table = filled_down(table, stubs).with_columns([at for at in range(len(header)) if at not in repeats])
    return _with_sections(table, section_columns(table, sections))


def _label_roles(table: Table, texts: Sequence[Sequence[str]]) -> list[str | None]:
    """Return `age`, `year` or `sex` for each column of such labels. The ages may have no header."""
    roles = [_label_role(table, at, own) for at, own in enumerate(texts)]
    unheaded = [at for at, cell in enumerate(table.header) if not cell]
    if "age" not in roles and (ages := column_of(table, "age", unheaded[:2])) is not None:
        roles[ages] = "age"
    return roles


def _label_header(table: Table, role: str | None, texts: Sequence[str]) -> str:
    """Return the text that names a column's role, or else its first text."""
    if role is None:
        return next(filter(None, texts), "")
    return next((text for text in texts if table.dialect.role_of(text) == role), role)


def _is_tier(table: Table, row: Sequence[str]) -> bool:
    """Return whether a row above the header belongs to it. A title has one cell, or begins over the ages."""
    corner = row[0]
    is_caption = not corner or table.dialect.role_of(corner) or sexes_named(corner)
    return bool(is_caption) and len(row) - row.count("") > 1


def _texts_over(
    rows: Rows, own_texts: Sequence[Sequence[str]], columns: Sequence[int]
) -> dict[int, tuple[str, ...]]:
    """Return the texts over each of these columns. A cell of an upper row spreads over several columns."""
    if not columns:
        return {}
    joined = [" ".join(own) for own in own_texts]
    upper = [spread(row, joined, columns) for row in rows[:-1]]
    return {at: tuple(filter(None, (*(tier[at] for tier in upper), rows[-1][at]))) for at in columns}


def with_group_names(table: Table, above: Rows) -> Table:
    """Put the row above a list's header before the names that repeat, as Member and Spouse before Age."""
    repeated = [at for at, name in enumerate(table.names) if name and table.names.count(name) > 1]
    if not (above and repeated):
        return table
    groups = spread(above[-1], table.header, range(len(table.header)))
    for at in repeated:
        table = table.renamed(at, f"{groups[at]} {table.header[at]}".strip())
    return table
