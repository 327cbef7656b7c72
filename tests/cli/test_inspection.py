"""`inspect` tells each kind of table, and a run states how its tables were read."""

import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import mortnet as mn
from mortnet.cli.main import main
from tests.actuarial.inputs.made_up import AGES, MEN, WOMEN, by_age, pension_workbook, rows_of, text, xtbml

KINDS = {
    "a base table": (
        lambda: text("t.csv", "age,qx,qy", *rows_of(AGES, MEN, WOMEN)),
        "t.csv, female: ages 60 to 110 by exact age; from 'qy'",
    ),
    "a base table, for": (
        lambda: xtbml("t.xml", "Example ALB", {"": (["Age"], by_age(MEN))}),
        "by age last birthday, converted to exact ages",
    ),
    "a scale": (
        lambda: text("t.csv", "Improvement scale (%)", ",2016,2017", "60,1.5,1.5", "61,1,1.5"),
        "years 2016 to 2017; in per cent; a positive number is an improvement; their median is 1.50%",
    ),
    "a book": (
        lambda: text("t.csv", "DOB,Pension", "1950-05-23,1000", "1948-11-14,500"),
        "2 lives, paid 1,500 a year; date_of_birth from 'DOB', amount from 'Pension'",
    ),
    "a population": (
        lambda: text("t.csv", "age,population", "75,900", "80,500", "85,400"),
        "ages 75 to 85+, in 3 groups",
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_file_is_recognised_and_what_would_be_used_is_shown(kind, capsys):
    write, reading = KINDS[kind]
    assert main(["inspect", write()]) == 0
    shown = capsys.readouterr().out
    assert shown.startswith(f"table     {kind}") and reading in shown


def test_the_choices_in_a_workbook_are_made_one_after_another(capsys):
    words = ["inspect", pension_workbook()]
    for advice in ("base_table.sheet=Total", "base_table.columns.qx=Healthy Annuitant"):
        assert main(words) == 2
        assert advice.partition("=")[0] in capsys.readouterr().err
        words.append(advice)
    assert main(words) == 0
    assert "female: ages 62 to 110 by exact age; from 'Females Healthy Annuitant'" in capsys.readouterr().out


def test_damaged_data_are_not_taken_for_another_kind(capsys):
    assert (
        main(["inspect", text("t.csv", "year,age,deaths,population", "2019,60,-5,100", "2019,61,6,90")]) == 2
    )
    assert "negative deaths" in capsys.readouterr().err


def test_xtbml_by_age_and_year_is_refused_as_data_and_not_as_a_base_table(capsys):
    values = "".join(
        f'<Axis t="{age}">{by_age([q, q], [2018, 2019])}</Axis>' for age, q in rows_of(AGES[:10], MEN[:10])
    )
    file = xtbml("t.xml", "Example", {"": (["Age", "Year"], values)})
    assert main(["inspect", file, "data.years=1950-1960"]) == 2
    assert "1950" in capsys.readouterr().err


def test_a_table_is_inspected_without_torch():
    script = "import sys; from mortnet.cli.main import main; "
    script += "sys.exit(main(sys.argv[1:]) or 'torch' in sys.modules)"
    assert not subprocess.run(
        [sys.executable, "-c", script, "inspect", KINDS["a base table"][0]()]
    ).returncode


@pytest.mark.may_warn("age_basis", "base_ages", "footer", "truncated")
@pytest.mark.usefixtures("undrawn_charts")
def test_a_run_takes_the_options_and_states_how_each_table_was_read(capsys):
    rows = mn.simulate().select(ages=(60, 95), years=(2005, 2019)).to_frame()
    rows.to_csv("data.csv", index=False)
    base = text("base.csv", "Table by age last birthday", "age,heavy,light", *rows_of(AGES, MEN, WOMEN))
    book = text("book.csv", "age,Yearly annuity", "70,1000", "", "Source: payroll")
    keys = [
        f"base_table.path={base}",
        "base_table.year=2015",
        "base_table.columns.qx=light",
        f"portfolio.path={book}",
    ]
    keys += ["portfolio.interest=0.03", "portfolio.columns.amount=Yearly annuity"]
    assert main(["forecast", "data.csv", "model=lc", "paths=20", *keys]) == 0
    shown = capsys.readouterr()
    assert "on base.csv of 2015, by age last birthday" in shown.out
    assert "moved by half a year" in shown.err and "left out the text below" in shown.err
    (reading,) = json.loads(Path("results/summary.json").read_text())["inputs"]["base_table"]
    assert reading == "base.csv: ages 60 to 110 by age last birthday, converted to exact ages; from 'light'"
    assert "converted to exact ages" in Path("results/report.html").read_text()
    rebased = mn.fit("lc", mn.read(rows)).forecast(paths=20).rebased(base, 2015, table="light")
    value = rebased.portfolio(book, 0.03, columns={"amount": "Yearly annuity"})["value"].item()
    assert pd.read_csv("results/portfolio.csv")["value"].item() == pytest.approx(value, rel=1e-6)
