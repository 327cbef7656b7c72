"""Reads when and why members left. Both members' records and books of lives may have these columns."""

import re
from collections.abc import Mapping, Sequence
from enum import IntEnum

import numpy as np
import pandas as pd

from mortnet.actuarial.inputs.calendar import Days, as_days
from mortnet.data.axes import Floats, Integers, Mask
from mortnet.data.readers.dates import read_dates
from mortnet.data.readers.labels import as_written
from mortnet.data.readers.records import parsed_column
from mortnet.data.readers.table import SYNONYMS, Table
from mortnet.data.readers.words.vocabulary import SEX_HEADERS, plain, words_of
from mortnet.errors import quote

#: The usual headers of the columns that records and books share.
MEMBER_COLUMNS = {
    "id": (
        *("id", "member id", "member number", "member no", "membership number", "member ref"),
        *("person id", "policy id", "policy number", "policy no"),
    ),
    "date_of_birth": ("date_of_birth", "dob", "birth date", "born"),
    "sex": (*SYNONYMS["sex"], *sorted(SEX_HEADERS)),
    "amount": ("amount", "pension", "annual amount", "annual pension"),
    "entry_date": (
        *("entry_date", "date of entry", "entry", "enter", "start date", "pension start date"),
        *("pension start", "commencement date", "date of commencement"),
        *("retirement date", "date of retirement"),
    ),
    "exit_date": (
        *("exit_date", "date of exit", "exit", "leaving date", "date of leaving", "date left"),
        *("termination date", "date ceased"),
    ),
    "exit_reason": (
        *("exit_reason", "reason of exit", "reason for exit", "reason", "exit type", "leaving reason"),
        *("termination reason", "status", "died", "dead", "death", "event"),
    ),
    "date_of_death": ("date_of_death", "death date", "dod"),
}  # fmt: skip


class Outcome(IntEnum):
    """How a row ends."""

    #: The member is still there. An exit date is then only the last on which they were seen.
    STAYS = 0
    DIED = 1
    LEFT = 2
    #: `outcomes` resolves the next two: a flag that says only "not dead", and an empty reason.
    NOT_DEAD = 3
    BLANK = 4
    UNKNOWN = 5


_REASONS = {
    Outcome.DIED: r"death|died|dead|deceased",
    Outcome.LEFT: r"left|leaver|leaving|exit(ed)?|transfer(red|s)?( ?out)?|(trivial|full)? ?commut(ation|ed)"
    r"|withdraw(al|n)|lapsed?|surrender(ed)?|refund(ed)?|terminat(ed|ion)|ceased|cessation|expir(ed|y)"
    r"|matur(ed|ity)|retire(d|ment)|emigrat(ed|ion)|buy ?out|other",
    Outcome.STAYS: r"alive|active|in ?force|in ?payment|current|censored|pensioner|deferred",
    Outcome.BLANK: r"|n ?a[nt]?|none|null",
}
_FLAGS = {Outcome.DIED: ("1", "true", "yes", "y"), Outcome.NOT_DEAD: ("0", "false", "no", "n")}
# Under these headers, 1 may as well stand for a member who is alive.
_NO_FLAG_OF_DEATH = re.compile(r"status|alive|censor|active|inforce")
_NO_DATE = re.compile(r"-+|no?|false|0+([.,]0*)?|alive", re.IGNORECASE)


def found_columns(table: Table, roles: Sequence[str]) -> dict[str, int]:
    """Return the position of each role that the table has a column for.

    The first of several identifiers is taken. A column of reasons is preferred to one called `status`.
    """
    found = {}
    for role in roles:
        usual = [at for at, name in enumerate(table.names) if name in table.dialect.headers(role)]
        if role == "exit_reason" and len(usual) > 1:
            usual = [at for at in usual if table.names[at] != "status"]
        is_settled = len(usual) > 0 if role == "id" else role == "exit_reason" and len(usual) == 1
        at = usual[0] if is_settled and role not in table.dialect.columns else table.find(role)
        if at is not None:
            found[role] = at
    return found


def exit_days(table: Table, found: Mapping[str, int], order: str | None) -> tuple[Days, Mask]:
    """Return the earlier of each row's dates of exit and of death, and a mask of the deaths."""
    left, died = (_days(table, found.get(role), order) for role in ("exit_date", "date_of_death"))
    is_death = ~np.isnat(died) & ~(left < died)
    return np.where(is_death, died, left), is_death


def _days(table: Table, column: int | None, order: str | None) -> Days:
    if column is not None and not pd.api.types.is_datetime64_any_dtype(table.cells[column]):
        is_empty = parsed_column(table, column, lambda cell: bool(_NO_DATE.fullmatch(cell.strip())))
        table = table.with_cells(column, table.cells[column].where(~is_empty.astype(bool)))
    return as_days(read_dates(table, column, order))


def outcomes(
    table: Table, found: Mapping[str, int], exit: Floats, is_death: Mask, *, strict: bool
) -> Integers:
    """Return each row's `Outcome`, and refuse a row whose reason of exit is not known.

    Args:
        exit: When each row ends, or NaN if it does not.
        is_death: The rows that end with a date of death.
        strict: Whether a death must be told from other exits. A valuation needs only to know who has left.
    """
    has_exit = ~np.isnan(exit)
    outcome = np.full(len(exit), int(Outcome.BLANK))
    if (at := found.get("exit_reason")) is not None:
        has_flags = not _NO_FLAG_OF_DEATH.search(table.names[at])
        outcome = parsed_column(table, at, lambda label: int(_outcome(label, has_flags))).astype(np.int64)
        is_unknown = (outcome == Outcome.UNKNOWN) & ~is_death
        _refuse_unknown(table, at, is_unknown if strict else is_unknown & has_exit)
        # As a status, "retired" is what a pensioner is.
        is_retired = parsed_column(table, at, lambda label: plain(label) == "retired").astype(bool)
        ends = np.isin(outcome, (Outcome.DIED, Outcome.LEFT)) & ~is_retired
        problem = "says that this member has died or left, and there is no date of exit"
        table.refuse(ends & ~has_exit, f"the column {quote(table.header[at])} {problem}")
    outcome[is_death] = Outcome.DIED
    is_blank = has_exit & (outcome == Outcome.BLANK)
    if strict and "date_of_death" not in found:
        table.refuse(is_blank, "it has an exit and no exit_reason; write death, left or alive")
    # Where every row has an exit, those who are alive on the last date were seen until then.
    is_seen_to_end = has_exit.all() & (exit == np.fmax.reduce(exit))
    is_not_dead = outcome == Outcome.NOT_DEAD
    outcome[is_blank | is_not_dead] = Outcome.LEFT
    outcome[~has_exit | (is_not_dead & is_seen_to_end)] = Outcome.STAYS
    return outcome


def _outcome(label: str, has_flags: bool) -> Outcome:
    words = " ".join(words_of(as_written(label)))
    for outcome, flags in _FLAGS.items():
        if has_flags and words in flags:
            return outcome
    return next((each for each, known in _REASONS.items() if re.fullmatch(known, words)), Outcome.UNKNOWN)


def _refuse_unknown(table: Table, column: int, is_unknown: Mask) -> None:
    if is_unknown.any():
        label = as_written(str(table.cells[column].iloc[is_unknown.argmax()]))
        option = quote(f"{table.dialect.prefix}labels.exit_reason.{label}=...")
        table.refuse(
            is_unknown,
            f"{quote(label)} is no known reason of exit; {option} says if it is death, left or alive",
        )


def people(table: Table, column: int | None, birth: Floats) -> Integers | None:
    """Return a number for each row's person, or None if every row is a different person.

    A person is an identifier with a date of birth, since a widow often keeps the member's identifier.
    """
    if column is None:
        return None
    codes, distinct = pd.factorize(table.cells[column])
    if len(distinct) == len(codes):
        return None
    is_blank = (codes < 0) | np.isin(codes, np.flatnonzero(distinct == ""))
    codes = np.where(is_blank, -1 - np.arange(len(codes)), codes)
    keys = pd.DataFrame({"id": codes, "birth": birth.round(2)})
    return np.array(keys.groupby(["id", "birth"], sort=False, dropna=False).ngroup(), dtype=np.int64)


def next_spells(person: Integers | None, entry: Floats) -> Integers:
    """Return the position of the same person's next row by the time of entry, or -1 for their last."""
    following = np.full(len(entry), -1)
    if person is not None:
        order = np.lexsort((entry, person))
        is_same = person[order[:-1]] == person[order[1:]]
        following[order[:-1][is_same]] = order[1:][is_same]
    return following
