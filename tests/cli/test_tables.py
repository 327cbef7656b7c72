import numpy as np
import pandas as pd
import pytest

from mortnet.cli.publishing import tables
from mortnet.cli.publishing.tables import write_csv, write_parquet

LABELS = [
    "east",
    "",
    " a ",
    "a,b",
    'say "x"',
    "two\nlines",
    "\rx",
    "=2+2",
    "-1",
    "@n",
    "\tt",
    "Île",
    "nan",
    "'",
]
EDGES = [
    0.0,
    np.nan,
    np.inf,
    5e-324,
    *(float(f"{digits}e{power}") for power in range(-12, 24) for digits in (1, 2, 1.5)),
]


def awkward_table(seed, rows=1500):
    random = np.random.default_rng(seed)

    def drawn(values, dtype=object):
        return pd.Series([values[at] for at in random.integers(len(values), size=rows)], dtype=dtype)

    sign = random.choice([-1, 1], rows)
    edges = np.resize([*EDGES, *np.nextafter(EDGES, 0), *np.nextafter(EDGES, np.inf)], rows)
    columns = {
        "any bits": np.frombuffer(random.bytes(8 * rows)),
        "rate": sign * 10 ** random.uniform(-11, 18, rows),
        "rounded": random.normal(size=rows).round(2) * 10.0 ** random.integers(-7, 3, rows),
        "=edge": sign * edges,
        "empty": np.full(rows, np.nan),
        "year": random.integers(-(2**62), 2**62, rows),
        "a,flag": sign > 0,
        "count": drawn([1, -20, None], "Int64"),
        "maybe": drawn([True, False, None], "boolean"),
        "label": drawn([*LABELS, None], None),
        "string": drawn([*LABELS, None], "string"),
        "object": drawn([*LABELS, None, np.nan]),
        "category": drawn([*LABELS, None], "category"),
        "tuples": drawn([("a", "b"), (1,), None]),
        "mixed": drawn([1, 1.0, True, "-all", 2.5e-5, np.float64(0.1), None, pd.NA, np.nan]),
        "numbers": drawn([1, 2.5, None]),
        "flags": drawn([True, False, None]),
        "nothing": drawn([None]),
        "late text": pd.Series([None] * (rows - 1) + ["x"], dtype=object),
        "late number": pd.Series(["=x"] * (rows - 1) + [1], dtype=object),
    }
    return pd.DataFrame({name: columns[name] for name in random.permutation(list(columns)).tolist()})


def assert_written_as_by_pandas(table, folder):
    write_csv(folder / "ours.csv", table)
    tables._write_with_pandas(folder / "pandas.csv", table)
    assert (folder / "ours.csv").read_bytes().split(b"\n") == (folder / "pandas.csv").read_bytes().split(
        b"\n"
    )


@pytest.mark.parametrize("seed", range(5))
def test_a_large_table_has_the_bytes_that_pandas_writes(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "_BLOCK_CELLS", 7000)
    table = awkward_table(seed)
    table = pd.concat([table[:900], table[900:][::-1]])
    assert tables._columns_for_arrow(table) is not None
    assert_written_as_by_pandas(table, tmp_path)


@pytest.mark.parametrize(
    "change",
    [
        lambda table: table[["empty"]],
        lambda table: table[:0],
        lambda table: table.assign(single=np.float32(0.1)),
        lambda table: table.assign(day=pd.Timestamp("2020-01-01")),
        lambda table: table.assign(age=pd.Categorical(table["count"])),
        lambda table: table.rename(columns={"rate": 2020}),
    ],
)
def test_an_unusual_table_has_the_bytes_that_pandas_writes(change, tmp_path):
    assert_written_as_by_pandas(change(awkward_table(0)), tmp_path)


@pytest.mark.parametrize("repeats", [1, 1000])
def test_formulas_are_escaped_and_floats_are_written_as_python_prints_them(repeats, tmp_path):
    table = pd.DataFrame({"=by": ["-a", "b,c"] * repeats, "rate": [-1.5e-5, np.nan] * repeats, "n": 2.0})
    write_csv(tmp_path / "table.csv", table)
    expected = "'=by,rate,n\n" + '\'-a,-1.5e-05,2.0\n"b,c",,2.0\n' * repeats
    assert (tmp_path / "table.csv").read_text() == expected


def test_a_parquet_file_reads_back_equal(tmp_path):
    table = awkward_table(0)
    write_parquet(tmp_path / "table.parquet", table)
    read = pd.read_parquet(tmp_path / "table.parquet")
    objects = [name for name in table if table[name].dtype == object]
    pd.testing.assert_frame_equal(read.drop(columns=objects), table.drop(columns=objects), check_exact=True)
    for name in objects:
        present = table[name].dropna()
        expected = present.map(str) if name in ("tuples", "mixed", "late number") else present
        assert read[name].dropna().to_dict() == expected.to_dict()
