"""Made-up tables, the files in which people keep them, and what is read back."""

from pathlib import Path

import numpy as np
from openpyxl import Workbook

AGES = np.arange(60, 111)


def gompertz(level, ages=AGES):
    """q at single ages, to six digits, and 1 at the last."""
    return np.append(-np.expm1(-level * np.exp(0.09 * (np.asarray(ages)[:-1] - 60))), 1).round(6)


MEN, WOMEN = gompertz(0.008), gompertz(0.005)


def rows_of(*columns):
    return [list(row) for row in zip(*(np.asarray(column).tolist() for column in columns), strict=True)]


def text(name, *rows, delimiter=","):
    """Write rows, each a line or a list of cells, and return the file's name."""
    lines = (row if isinstance(row, str) else delimiter.join(map(str, row)) for row in rows)
    Path(name).write_text("\n".join(lines) + "\n", encoding="utf-8")
    return name


def workbook(name, sheets):
    book = Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append([None if cell == "" else cell for cell in row])
    book.save(name)
    return name


def xtbml(name, title, tables, kind=78):
    """Write XTbML. `tables` maps each description to its axes and the XML of its values."""
    parts = "".join(
        f"<Table><MetaData><TableDescription>{description}</TableDescription>"
        + "".join(f"<AxisDef><AxisName>{axis}</AxisName></AxisDef>" for axis in axes)
        + f"</MetaData><Values>{values}</Values></Table>"
        for description, (axes, values) in tables.items()
    )
    about = f'<ContentType tc="{kind}">Some</ContentType><TableName>{title}</TableName>'
    return text(name, f"<XTbML><ContentClassification>{about}</ContentClassification>{parts}</XTbML>")


def by_age(values, ages=AGES):
    return "<Axis>" + "".join(f'<Y t="{age}">{q}</Y>' for age, q in rows_of(ages, values)) + "</Axis>"


def pension_workbook():
    """Sheets for kinds of work, each with sexes over states of life that cover different ages."""
    active, retired = np.where(AGES <= 80, 0.5, np.nan), np.where(AGES >= 62, 1, np.nan)

    def sheet(level):
        sides = [np.append(q[:-1] * level, 1) * part for q in (MEN, WOMEN) for part in (active, retired)]
        body = [["" if np.isnan(cell) else cell for cell in row] for row in rows_of(AGES, *sides)]
        return [
            ["", "Pension tables 2014"],
            [],
            ["", "", "Males", "", "", "Females"],
            ["", "Age", "Employee", "Healthy Annuitant", "", "Employee", "Healthy Annuitant"],
            *(["", *row[:3], "", *row[3:]] for row in body),
            [],
            ["", "Copyright 2014, by the compilers."],
        ]

    notes = [["Notes"], ["Age", "is the age on the nearest birthday"]]
    return workbook("pension.xlsx", {"Notes": notes, "Total": sheet(1), "Blue Collar": sheet(1.1)})


def q_of(basis, year=None):
    """Return the q [age] of a basis, or by label those of several."""
    table = basis.life_table(year)
    if not hasattr(basis, "by"):
        return table["q"].to_numpy()
    return {", ".join(label): rows["q"].to_numpy() for label, rows in table.groupby(list(basis.by))}


def assert_read(basis, expected, year=None):
    found = q_of(basis, year)
    if isinstance(expected, dict):
        assert sorted(found) == sorted(expected)
        found, expected = (np.concatenate([each[name] for name in expected]) for each in (found, expected))
    np.testing.assert_allclose(found, expected, rtol=1e-9)
