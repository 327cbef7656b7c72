"""Every key that a message names exists, and to follow a message gets further."""

import ast
import re

import numpy as np
import pytest

from mortnet.actuarial.inputs.base_table import BASE_OPTIONS, BASE_TABLE
from mortnet.actuarial.inputs.book import BOOK, BOOK_OPTIONS
from mortnet.actuarial.inputs.changes import CHANGE
from mortnet.actuarial.inputs.components import BIRTHS, MIGRATION
from mortnet.actuarial.inputs.curves import CURVE
from mortnet.actuarial.inputs.expectancies import EXPECTANCIES
from mortnet.actuarial.inputs.people import PEOPLE, PEOPLE_OPTIONS
from mortnet.actuarial.inputs.scale import SCALE, SCALE_OPTIONS
from mortnet.cli.main import main
from mortnet.data.readers.options import READING_OPTIONS
from mortnet.settings.catalogue import main_config
from tests.actuarial.inputs.made_up import AGES, MEN, WOMEN, by_age, rows_of, text, workbook, xtbml
from tests.nations import nation, scheme
from tests.support import ROOT

CONFIG = main_config()
GROUPS = [key for key, value in CONFIG.items() if isinstance(value, dict) and key not in ("hydra", "trainer")]
# A group and a key, unless they are part of a longer name, a file's name or a call.
KEY = re.compile(
    rf"(?<![\w./-])({'|'.join(GROUPS)})\.(?!csv|xml|xlsx|parquet)([a-z_]+)(?:\.([a-z_]+))?(?![\w(])"
)


def exists(group, key, inner):
    known = CONFIG[group] | (CONFIG["data"] | CONFIG["base_table"] if group == "reference" else {})
    return key in known and (not inner or not isinstance(known[key], dict) or inner in known[key])


def messages(tree):
    """Yield the strings of a module other than its docstrings."""
    statements = {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Constant) and isinstance(node.value, str) and id(node) not in statements:
            yield node.value


def test_every_key_that_the_source_spells_out_exists():
    found = {
        key
        for file in (ROOT / "mortnet").rglob("*.py")
        for message in messages(ast.parse(file.read_text()))
        # A string without blanks is a module's name or a prefix.
        if " " in message
        for key in KEY.findall(message)
    }
    assert len(found) > 50
    assert {key for key in found if not exists(*key)} == set()


def test_every_key_that_a_reader_makes_from_a_prefix_is_an_option():
    files = [
        *(ROOT / "mortnet/data/readers").rglob("*.py"),
        *(ROOT / "mortnet/actuarial/inputs").glob("*.py"),
    ]
    source = "".join(file.read_text() for file in files)
    options = set(re.findall(r"\{(?:[\w.]+\.prefix|_PREFIX)\}([a-z_]+)", source))
    assert options == {*READING_OPTIONS, "age_basis", "date_order", "open_age", "sign", "year"} - {"encoding"}


@pytest.mark.parametrize(
    ("group", "start", "kind", "options"),
    [
        ("data", "", None, READING_OPTIONS),
        ("covariates", "", None, READING_OPTIONS),
        ("base_table", "", BASE_TABLE, BASE_OPTIONS),
        ("base_table", "scale_", SCALE, SCALE_OPTIONS),
        ("portfolio", "", BOOK, BOOK_OPTIONS),
        ("interest_table", "", CURVE, READING_OPTIONS),
        ("inflation_table", "", CURVE, READING_OPTIONS),
        ("standard_table", "", PEOPLE, PEOPLE_OPTIONS),
        ("population_table", "", PEOPLE, PEOPLE_OPTIONS),
        ("births_table", "", BIRTHS, READING_OPTIONS),
        ("migration_table", "", MIGRATION, READING_OPTIONS),
        ("scenario_table", "", CHANGE, READING_OPTIONS),
        ("years_lost_table", "", EXPECTANCIES, READING_OPTIONS),
    ],
)
def test_every_table_has_a_key_for_each_option_and_role(group, start, kind, options):
    assert {*options, *(start + name for name in READING_OPTIONS)} <= set(CONFIG[group])
    assert kind is None or set(kind.columns) == set(CONFIG[group][f"{start}columns"])


ONE, TWO = rows_of(AGES, MEN), rows_of(AGES, MEN, WOMEN)
RATES = np.linspace(0.02, 0.005, len(AGES))
DATA = [f"{year},{age},5,1000" for year in (2018, 2019) for age in (60, 61)]


def sheets(rows):
    return workbook("t.xlsx", {"Office workers": rows, "Manual workers": rows})


#: The key that takes a file, the file, and the key and value by which its refusal is followed.
CASES = {
    "sheets of a base table": (
        "base_table.path",
        lambda: sheets([["age", "qx"], *ONE]),
        "base_table.sheet=Manual workers",
    ),
    "tables": (
        "base_table.path",
        lambda: xtbml("t.xml", "T", dict.fromkeys("ab", (["Age"], by_age(MEN)))),
        "base_table.table=2",
    ),
    "columns": (
        "base_table.path",
        lambda: text("t.csv", "age,heavy,light", *TWO),
        "base_table.columns.qx=light",
    ),
    "ages": ("base_table.path", lambda: text("t.csv", "vanus,qx", *ONE), "base_table.columns.age=vanus"),
    "labels": (
        "base_table.path",
        lambda: text("t.csv", "age,qx", *ONE[:-1], "omega,1"),
        "base_table.labels.age.omega=110",
    ),
    "years": ("base_table.path", lambda: text("t.csv", "age,2010,2011", *TWO), "base_table.where.year=2011"),
    "cohorts": (
        "base_table.path",
        lambda: text("t.csv", "Generation table", "age,2014,2015", *TWO),
        "base_table.columns.year=year",
    ),
    "units": (
        "base_table.path",
        lambda: text("t.csv", "age,qx", *rows_of(AGES, 1000 * MEN)),
        "base_table.per=1000",
    ),
    "bases": (
        "base_table.path",
        lambda: text("t.csv", "ALB or ANB", "age,qx", *ONE),
        "base_table.age_basis=last",
    ),
    "sheets of a scale": (
        "base_table.scale",
        lambda: sheets([["age", "scale"], [60, 0.01]]),
        "base_table.scale_sheet=2",
    ),
    "signs": (
        "base_table.scale",
        lambda: text("t.csv", "age,scale", *rows_of(AGES, -RATES)),
        "base_table.scale_sign=negative",
    ),
    "per cent": (
        "base_table.scale",
        lambda: text("t.csv", "age,scale", *rows_of(AGES, 100 * RATES)),
        "base_table.scale_per=100",
    ),
    "amounts": (
        "portfolio.path",
        lambda: text("t.csv", "age,Yearly annuity", "70,5"),
        "portfolio.columns.amount=Yearly annuity",
    ),
    "dates": (
        "portfolio.path",
        lambda: text("t.csv", "born,amount", "03/04/1950,5"),
        "portfolio.date_order=day_first",
    ),
    "decimals": (
        "portfolio.path",
        lambda: text("t.csv", "age;amount", "70;1.500"),
        "portfolio.decimal=comma",
    ),
    "shares": (
        "portfolio.path",
        lambda: text("t.csv", "age,amount,escalation", "70,5,2"),
        "portfolio.per=100",
    ),
    "standards": (
        "standard",
        lambda: text("t.csv", "age,a,b", "0-59,5,6", "60+,3,2"),
        "standard_table.columns.population=b",
    ),
    "regions": (
        "population",
        lambda: text("t.csv", "Area name,age,people", *(f"{r},{a},5" for r in "ab" for a in (6, 7))),
        "population_table.where.Area name=a",
    ),
    "covariates": (
        "covariates.path",
        lambda: sheets([["year", "smoking"], [2018, 1], [2019, 2]]),
        "covariates.sheet=1",
    ),
    "no year": (
        "data.path",
        lambda: text("t.csv", "age,deaths,exposure", "60,5,1000", "61,6,1000"),
        "data.years=2019",
    ),
    "years of birth": (
        "data.path",
        lambda: text("t.csv", "By generation", "year,age,deaths,exposure", *DATA),
        "data.columns.year=year",
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_to_follow_a_refusal_gets_the_file_read(case, capsys):
    key, write, advice = CASES[case]
    words = ["inspect", f"{key}={write()}"]
    words += [] if key == "data.path" else [text("data.csv", "year,age,deaths,exposure", *DATA)]
    words += ["base_table.year=2015"] if key == "base_table.path" else []
    assert main(words) == 2
    message = capsys.readouterr().err
    assert advice.partition("=")[0] in message
    assert all(exists(*named) for named in KEY.findall(message)), message
    assert main([*words, advice]) == 0, capsys.readouterr().err


@pytest.mark.usefixtures("undrawn_charts")
def test_a_warning_of_the_reference_names_the_reference_s_keys(capsys):
    nation().to_csv("nation.csv", index=False)
    scheme().to_csv("scheme.csv", index=False)
    assert (
        main(["scheme.csv", "reference.path=nation.csv", "reference.years=1800-2019", "model=lc", "paths=20"])
        == 0
    )
    assert "in the reference, reference.years=1800-2019 gives" in capsys.readouterr().err


def test_a_refusal_of_the_reference_names_the_reference_s_keys(capsys):
    rows = [["year", "age", "deaths", "exposure"], *(row.split(",") for row in DATA)]
    assert main(["forecast", text("data.csv", *rows), f"reference.path={sheets(rows)}"]) == 2
    assert "choose one with reference.sheet" in capsys.readouterr().err
