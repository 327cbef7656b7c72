"""Past a limit the refusal comes before the work: these run in a process with little memory and time."""

import gzip
import random
import sys
import zipfile
from functools import partial
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

from mortnet import limits
from tests.processes import python

MEGABYTE = limits.MEGABYTE
CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (1500 * 2**20,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
from mortnet.cli.main import main
status = main(sys.argv[1:])
assert "torch" not in sys.modules
sys.exit(status)
"""


def large():
    with Path("file").open("wb") as file:
        file.truncate(limits.FILE_SIZE.most + 1)


def packed(start=b""):
    Path("file").write_bytes(gzip.compress(start) + gzip.compress(b"2000,60,1,1000\n" * 70_000) * 2000)


def declared():
    with zipfile.ZipFile("file", "w") as archive:
        archive.writestr("table", "year")
        archive.infolist()[0].file_size = 2 * limits.FILE_SIZE.most


def stray_cell():
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "year", 1
    book.save("file")


def long_parquet():
    pd.DataFrame({"year": pd.Series(0, range(limits.LINES.most + 1), dtype="int8")}).to_parquet("file")


def diagonal():
    rows = "".join(f"{1900 + n % 100},{n % 101},c{n},0.0001\n" for n in range(1000))
    Path("file").write_text("year,age,cause,rate\n" + rows)


def many_series():
    """Write 200 causes. Their rates differ, or the reader would search long for sums among them."""
    rate = partial(random.Random(0).uniform, 0.0001, 0.0002)
    rows = "".join(f"{year},{n % 100},c{n // 100},{rate()}\n" for n in range(20_000) for year in (1, 2, 3))
    Path("file").write_text("year,age,cause,rate\n" + rows)


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
@pytest.mark.parametrize(
    ("make", "words", "limit"),
    [
        (large, [], "500 MB"),
        (packed, [], "100 MB"),
        (lambda: packed(b"Country,Admin1,SubDiv\n"), ["data.country=4290"], "3,000,000 lines"),
        (declared, [], "500 MB"),
        (lambda: Path("file").write_text("year,age\n" + "," * 30 * MEGABYTE), [], "20,000,000 fields"),
        (stray_cell, [], "20,000,000 fields"),
        (long_parquet, [], "3,000,000 lines"),
        (diagonal, [], "5,000,000 cells"),
        (
            lambda: Path("file").write_text("year,age,rate\n201,1,0.1\n2011,1,0.1\n2012,1,0.1"),
            [],
            "500 periods",
        ),
        (many_series, ["model=lc_svd", "horizon=300"], "5,000,000 cells"),
        (many_series, [], "5,000,000 cells"),
        (many_series, ["model=lc_svd", "paths=100000"], "50,000,000 simulated rates"),
        (
            many_series,
            ["task=tune", "model=adapt", "model.grid.lambda_age='1e-6:1:9999'"],
            "1,000,000 candidates",
        ),
    ],
)
def test_past_a_limit_the_refusal_is_one_line_and_needs_little(make, words, limit):
    make()
    done = python("-c", CAPPED, "file", *words)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1), done.stderr
    assert f"more than {limit}" in done.stderr
