"""Which columns of a table by age hold its quantity, and for which sex and year."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from mortnet.data.labelled import OTHER_SEX
from mortnet.data.readers.choices import Choice, called
from mortnet.data.readers.labels import parse_sex
from mortnet.data.readers.numbers import counts_rows, has_numbers
from mortnet.data.readers.shapes.tiers import sex_splitter, year_and_rest
from mortnet.data.readers.table import Table
from mortnet.data.readers.words.roles import role_of, symbol_in
from mortnet.data.readers.words.titles import sex_named, without_sexes
from mortnet.data.readers.words.units import without_unit
from mortnet.data.readers.words.vocabulary import plain
from mortnet.errors import MortnetError, listing, quote
from mortnet.notices import Notice

# Actuaries write x for a man's age and y for a woman's.
_Q = re.compile(r"(?<![a-z])n?q[ _(]?([xy])(?![a-z])", re.IGNORECASE)
_IMPROVEMENT = re.compile(r"improvement|\bscale\b|\btrend", re.IGNORECASE)
_QUANTITIES = ("qx", "improvement", "population", "deaths")
_LETTERS = [("m",), ("l",)]

# The bounds of an interval are not reported as alternatives to the value between them.
_BOUNDS = ("lower", "upper")


@dataclass(frozen=True)
class ValueColumn:
    """A column of numbers, with what the texts over it say."""

    position: int
    texts: tuple[str, ...]
    sex: str | None
    year: str
    #: The texts without the sex and the unit.
    words: tuple[str, ...]
    #: The quantity that they name: `qx`, `improvement`, `population`, a symbol such as `lx`, or none.
    quantity: str | None

    @property
    def name(self) -> str:
        return " ".join(self.texts)

    @property
    def has_words(self) -> bool:
        """Whether its heading says more than its sex, its year and its unit."""
        return any(re.search(r"[^\W\d_]", text) and role_of(text) != "value" for text in self.words)


def chosen_columns(
    table: Table, wanted: str | None, looks_right: Callable[[pd.Series], bool], stand_ins: Sequence[str]
) -> tuple[list[ValueColumn], list[Notice]]:
    """Return the columns of the table's quantity, of which no two are for one sex and year.

    Args:
        wanted: The user's name for them.
        looks_right: Whether numbers by age could be the quantity, for a column that does not say what it is.
        stand_ins: The quantities to fall back on, in order.
    """
    dialect = table.dialect
    quantity = dialect.quantity
    columns = value_columns(table)
    choice = Choice(table.source, "column", f"{dialect.prefix}columns.{quantity}")
    plausible = [
        column
        for column in columns
        if column.quantity == quantity
        or (column.quantity is None and (not column.has_words or looks_right(rough_numbers(table, column))))
    ]
    # Every refusal, and every choice by number, counts the columns in this order.
    numbered = [*plausible, *(column for column in columns if column not in plausible)]

    def find(name: str, choice: Choice) -> list[ValueColumn]:
        found = _called(numbered, name, choice)
        return [column for column in found if column in plausible] or found

    if by_sex := {sex: dialect.columns[sex] for sex in OTHER_SEX if sex in dialect.columns}:
        choices = {sex: replace(choice, option=f"{dialect.prefix}columns.{sex}") for sex in by_sex}
        return [
            _of_sex(find(name, choices[sex]), numbered, sex, choices[sex]) for sex, name in by_sex.items()
        ], []
    if wanted is not None:
        return _distinct(find(wanted, choice), numbered, choice), []
    usual = [each for each in plausible if not dialect.headers(quantity).isdisjoint(map(plain, each.words))]
    named = [each for each in plausible if each.quantity == quantity]
    bare = [each for each in plausible if each.sex and (named or not each.has_words)]
    chosen = usual or [each for each in plausible if each in named or each in bare] or plausible
    for other in stand_ins:
        chosen = chosen or [column for column in columns if column.quantity == other]
    if not chosen:
        seen = listing([column.name for column in columns]) or "no column of numbers"
        raise table.error(f"it needs a column {quantity}, and has {seen}; name it with {choice.option}")
    chosen = _distinct(chosen, numbered, choice)
    passed = [each for each in plausible if each not in chosen and plain(each.name) not in _BOUNDS]
    if not passed and not any(column.has_words and column.quantity is None for column in chosen):
        return chosen, []
    text = f"its {quantity} is read from {listing([quote(column.name) for column in chosen])}"
    text += f", and not from {listing([quote(column.name) for column in passed])}" if passed else ""
    return chosen, [table.about(Notice("column_chosen", text, f"{choice.option} names the column"))]


def are_by_year(columns: Sequence[ValueColumn]) -> bool:
    """Return whether every column stands under a year, and not all under the same one."""
    years = {column.year for column in columns}
    return len(years) > 1 and all(years)


def label_columns(table: Table) -> dict[str, int]:
    """Return the positions of the table's age, and of any year and sex."""
    found = {role: table.find(role) for role in ("age", "year", "sex")}
    return {role: at for role, at in found.items() if at is not None}


def value_columns(table: Table) -> list[ValueColumn]:
    """Describe each column of numbers."""
    if table.crossed:
        return [ValueColumn(len(table.header) - 1, (), None, "", (), None)]
    labels = label_columns(table).values()
    positions = [
        at
        for at, name in enumerate(table.header)
        if at not in labels and has_numbers(table.cells[at]) and (name or not counts_rows(table.cells[at]))
    ]
    columns = [_described(table, at, by_letters=True) for at in positions]
    # One letter is a sex only beside that of the other sex, since tables are called B and M too.
    if not set(OTHER_SEX) <= {column.sex for column in columns}:
        columns = [_described(table, at, by_letters=False) for at in positions]
    letters = [{letter.lower() for letter in _Q.findall(column.name)} for column in columns]
    if any("y" in map(str.lower, _Q.findall(name)) for name in (*table.header, *table.printed)):
        sexes = ["female" if own == {"y"} else "male" if own == {"x"} else None for own in letters]
        columns = [replace(each, sex=each.sex or sex) for each, sex in zip(columns, sexes, strict=True)]
    return columns


def _described(table: Table, position: int, *, by_letters: bool) -> ValueColumn:
    texts = table.tiers[position] if table.tiers else (table.header[position],)
    split = sex_splitter(table.dialect)
    sex = None
    year = ""
    words = []
    # A lower row of the header overrules an upper one.
    for text in texts:
        label, rest = split(text)
        if len(label) == 1 and not by_letters:
            label, rest = "", text
        sex = parse_sex(label) if label else sex_named(text) or sex
        # A sex in words may stand among others, as in "Male smokers".
        rest = without_sexes(text) if sex_named(text) else rest
        year = year_and_rest(rest)[0] or year
        words.append(re.sub(r"[(\[]\s*[)\]]", "", without_unit(rest)).strip(" ,-_"))
    quantity = next(
        filter(None, (_quantity_named(table, text) for text in (*words[::-1], *texts[::-1]))), None
    )
    # mortnet's own life tables head their rates and survivors with one letter.
    if quantity is None and sex is None and texts in _LETTERS:
        quantity = f"{texts[0]}x"
    return ValueColumn(position, texts, sex, year, tuple(words), quantity)


def _quantity_named(table: Table, text: str) -> str | None:
    """Return the quantity that a heading names. A "rate" may be any, as actuaries call q one."""
    role = table.dialect.role_of(text)
    if _IMPROVEMENT.search(text):
        return "improvement"
    if _Q.search(text):
        return "qx"
    if role == "exposure" and plain(text) not in ("ex", "nx"):
        return "population"
    if symbol := re.fullmatch(r"\d*n?([a-z]x)", plain(text)):
        return symbol[1]
    return symbol_in(text) or (role if role in (*_QUANTITIES, table.dialect.quantity) else None)


def rough_numbers(table: Table, column: ValueColumn) -> pd.Series:
    """Return a column's numbers well enough to tell what they are, whatever their decimal mark."""
    text = table.cells[column.position].astype(str).str.replace(",", ".").str.rstrip("%‰ ")
    return pd.to_numeric(text, errors="coerce").dropna()


def _called(numbered: Sequence[ValueColumn], wanted: str, choice: Choice) -> list[ValueColumn]:
    """Return the columns that have this text over them, or else those that a refusal has listed under it."""
    for same in (str, plain):
        if found := [column for column in numbered if same(wanted) in map(same, column.texts)]:
            return found
    names = [column.name for column in numbered]
    if not (positions := called(names, wanted)):
        raise choice.refusal(names, wanted, [])
    return [numbered[at] for at in positions]


def _of_sex(
    found: list[ValueColumn], numbered: Sequence[ValueColumn], sex: str, choice: Choice
) -> ValueColumn:
    """Return the one column among those `found` that can be this sex's, and otherwise refuse."""
    found = [column for column in found if column.sex == sex] or found
    if len(found) > 1:
        raise _unclear(found, numbered, choice)
    return replace(found[0], sex=sex, year="")


def _distinct(
    chosen: list[ValueColumn], numbered: Sequence[ValueColumn], choice: Choice
) -> list[ValueColumn]:
    """Return the columns if their sexes and years tell them apart, and otherwise refuse."""
    has_years = are_by_year(chosen)
    chosen_sexes = {column.sex for column in chosen}
    places = {(column.sex, column.year * has_years) for column in chosen}
    if len(places) == len(chosen) and (len(chosen_sexes) == 1 or None not in chosen_sexes):
        return chosen
    raise _unclear(chosen, numbered, choice)


def _unclear(found: Sequence[ValueColumn], numbered: Sequence[ValueColumn], choice: Choice) -> MortnetError:
    return choice.refusal([column.name for column in numbered], None, [*map(numbered.index, found)])
