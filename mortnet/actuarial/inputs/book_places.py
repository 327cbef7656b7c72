"""The population, and the age in its table, of each life of a book."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mortnet.actuarial.inputs.benefits import Benefits
from mortnet.actuarial.inputs.book import Book
from mortnet.actuarial.inputs.in_force import Headcount
from mortnet.data.age_grid import TOP, AgeGrid
from mortnet.data.axes import TOTAL, Floats, Integers
from mortnet.data.container import MortalityData
from mortnet.data.labelled import OTHER_SEX, SEX, Label, name_of, spouses_of
from mortnet.data.readers.labels import as_written
from mortnet.data.readers.records import parsed
from mortnet.data.readers.selection import column_called
from mortnet.errors import listing, quote
from mortnet.notices import Notice
from mortnet.settings.book_terms import BookTerms


@dataclass(frozen=True)
class Placed:
    """A book's lives on the tables that they follow. The last axis is the member and the spouse."""

    #: The book of those who are in force, and the count of all its rows.
    book: Book
    headcount: Headcount
    benefits: Benefits
    #: Each life's population and exact age [life, 2]. Without a spouse, both entries are the member's.
    population: Integers
    age: Floats
    #: The ages after any age rating, at which the lives enter their tables.
    rated_age: Floats
    warnings: list[Notice]


def placed(
    book: Book,
    by: Sequence[str],
    tables: Mapping[Label, MortalityData],
    terms: BookTerms,
    factors: Sequence[str] = (),
) -> Placed:
    """Find each life's population and age on the date of the terms. `factors` name any rating factors.

    With several populations, the book has a column for each name, or else its lives follow their sum.
    """
    book, headcount, warnings = book.in_force(terms.day)
    benefits = Benefits.of(book, terms)
    table = book.table
    lives = book.lives
    labels = list(tables)
    columns = {name: book.columns.get(SEX) if name == SEX else column_called(table, name) for name in by}
    warnings += [*book.check_other_columns([*by, *factors]), *benefits.notices]
    keys = pd.DataFrame({"": lives["sex"], " ": lives["spouse_sex"]})
    for name, at in columns.items():
        if at is not None:
            keys[name] = (
                lives["sex"].replace("total", TOTAL)
                if name == SEX
                else parsed(table, table.cells[at], as_written)
            )
        elif any(label[by.index(name)] == TOTAL for label in labels):
            keys[name] = TOTAL
            text = f"{table.source} has no column {name}, so its lives follow the sum of those populations"
            warnings.append(Notice("book_columns", text))
        elif len(values := {label[by.index(name)] for label in labels}) == 1:
            keys[name] = values.pop()
        else:
            raise table.error(f"it needs a column {name}, to say which population each life belongs to")

    married = benefits.spouse_share > 0
    population = np.zeros((len(lives), 2), dtype=int)
    positions = {label: at for at, label in enumerate(labels)}
    for key, rows in keys.groupby([*keys.columns], sort=False).indices.items():
        sex, spouse_sex, *own = map(str, key)  # type: ignore[call-overload]
        label = tuple(own)
        chosen = np.isin(np.arange(len(lives)), rows)
        if label not in tables:
            known = listing([name_of(each) for each in labels])
            table.refuse(chosen, f"there is no population {quote(name_of(label))}; the forecast has {known}")
        if OTHER_SEX.get(modelled := str(tables[label].sex)) == sex:
            table.refuse(
                chosen, f"this life is {sex}, and the rates are {modelled}; fit both with data.by=sex"
            )
        if sex in OTHER_SEX and modelled not in OTHER_SEX:
            text = f"{table.source} has sexes, and all are valued on the same rates"
            warnings.append(Notice("book_sexes", text, "data.by=sex fits each"))
        wanted = spouse_sex or OTHER_SEX.get(modelled)
        other = label if wanted == modelled or spouses_of(by, label) not in tables else spouses_of(by, label)
        if married[rows].any() and modelled in OTHER_SEX and tables[other].sex != wanted:
            warnings.append(same_sex_warning(modelled))
        population[rows] = positions[label]
        population[chosen & married, 1] = positions[other]

    own_age = book.ages(terms.day)
    exact = np.stack([own_age, np.where(married, book.ages(terms.day, "spouse_"), own_age)], 1)
    common = terms.common.age_rating
    added = lives["age_rating"].fillna(common).to_numpy()
    age = exact + np.stack([added, np.where(married, common, added)], 1)
    rating = " after its age rating" if (age != exact).any() else ""
    grids = [AgeGrid.of(data, terms.kannisto, single=True) for data in tables.values()]
    first, end = np.array([(grid.ages[0], grid.ages[-1] + grid.widths[-1]) for grid in grids]).T
    for at, who in enumerate(("life", "spouse")):
        starts = first[population[:, at]]
        ends = end[population[:, at]]
        young = age[:, at] < starts
        old = age[:, at] >= ends
        table.refuse(
            young,
            f"this {who}{rating} is younger than the table, which begins at {starts[young.argmax()]:g}",
        )
        table.refuse(
            old,
            f"this {who}{rating} is older than the table, which ends at {ends[old.argmax()]:g}"
            + ("; kannisto=true extends it" if ends[old.argmax()] <= TOP else ""),
        )
    return Placed(book, headcount, benefits, population, exact, age, [*dict.fromkeys(warnings)])


def same_sex_warning(sex: str | None) -> Notice:
    text = f"spouses are valued on the same {sex} rates"
    return Notice("book_sexes", text, "data.by=sex gives them those of their own sex", topic="spouses")
