"""A file of weights or offsets: a row for each year and age, and one column of values."""

from mortnet.data.readers.labels import UNKNOWN_AGE, parse_age, parse_year
from mortnet.data.readers.numbers import numbers
from mortnet.data.readers.records import parsed
from mortnet.data.readers.sources import open_tables
from mortnet.data.readers.table import Dialect
from mortnet.errors import listing
from mortnet.files import FilePath

# Among several other columns, the values are under one of these.
_VALUE_HEADERS = ("value", "weight", "weights", "offset")


def read_cell_values(path: FilePath, decimal: str | None) -> tuple[dict[str, list[float]], tuple[str, ...]]:
    """Return the columns `year`, `age` and `value`, and reading's notices. A span stands for its start."""
    table = open_tables(path, Dialect(layout="tidy", decimal=decimal))[0]
    year = table.find("year")
    age = table.find("age")
    others = [at for at, name in enumerate(table.names) if name and at not in (year, age)]
    others = [at for at in others if table.names[at] in _VALUE_HEADERS] or others
    if year is None or age is None or len(others) != 1:
        raise table.error(f"expected the columns year, age and one of values, not {listing(table.header)}")
    values = numbers(table, others)[others[0]]
    ages = parsed(table, table.cells[age], parse_age)
    if (unusable := values.isna() | ages.isna() | ages.isin([UNKNOWN_AGE])).any():
        raise table.error("each row needs one age and a value", unusable.idxmax())
    years = parsed(table, table.cells[year], parse_year)
    columns = {
        "year": [span[0] for span in years],
        "age": [span[0] for span in ages],
        "value": values.tolist(),
    }
    return columns, table.notes
