"""The command on members' records: the study, the valuation, the analysis of change, and a repeated run."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
import yaml
from numpy.testing import assert_allclose

import mortnet as mn
from mortnet.cli.main import main
from tests.actuarial.experience.records import BANDS, simulated_records
from tests.nations import base_table, nation, stacked
from tests.support import ROOT

RECORDS = simulated_records(2000, bands=BANDS)
RECORDS["sex"] = ["M", "F"] * 1000
RECORDS["surname"] = [f"Zzyzx{number}" for number in range(2000)]
VALUE = ["members.csv", "reference.path=nation.csv", "experience.revaluation=0", "model=lc", "paths=20"]
VALUE += ["portfolio.interest=curve.csv", "portfolio.date=2019-12-31"]


@pytest.fixture(autouse=True)
def _files():
    RECORDS.to_csv("members.csv", index=False)
    stacked("sex", {"female": nation(level=0.8), "male": nation(seed=1)}).to_csv("nation.csv", index=False)
    Path("curve.csv").write_text("term,rate\n1,2%\n20,3.5%\n")
    base_table().to_csv("standard.csv", index=False)


def run(capsys, *words, status=0):
    code = main([*words])
    out, err = capsys.readouterr()
    assert code == status, err
    return out + err


@pytest.mark.may_warn("members_not_valued")
def test_one_command_gives_the_liability_of_the_python_calls(capsys):
    said = run(capsys, *VALUE, "rating=[amount,band]", "portfolio.inflation=0.03", "portfolio.cap=0.025")
    experience = mn.experience("members.csv", revaluation=0)
    fit = mn.fit("lc", experience, reference=mn.read("nation.csv", by="sex"), rating=["amount", "band"])
    valuation = fit.forecast(paths=20).valuation(
        "members.csv", "curve.csv", date="2019-12-31", inflation=0.03, cap=0.025
    )
    assert_allclose(pd.read_csv("results/portfolio.csv"), valuation.to_frame())
    assert_allclose(pd.read_csv("results/portfolio_stresses.csv")["value"], valuation.stresses()["value"])
    pd.testing.assert_frame_equal(
        pd.read_csv("results/experience.csv"), experience.to_frame(), check_dtype=False
    )
    assert json.loads(Path("results/valuation.json").read_text())["duration"] == pytest.approx(
        valuation.duration
    )
    assert f"on 31 December 2019: {valuation.draws[0]:,.0f}" in said and "for band " in said
    assert "Valued on 31 December 2019" in Path("results/report.html").read_text()


@pytest.mark.draws
def test_only_the_table_of_lives_holds_a_members_row(capsys):
    serial = RECORDS.assign(date_of_birth=(RECORDS["date_of_birth"] - pd.Timestamp("1899-12-30")).dt.days)
    serial.to_csv("members.csv", index=False)
    Path("printed.txt").write_text(run(capsys, *VALUE, "rating=[amount,band]"))
    first = RECORDS.iloc[0]
    secrets = ["Zzyzx", f"{first['date_of_birth']:%Y-%m-%d}", f",{first['id']},"]
    files = [Path("printed.txt"), *(file for file in Path("results").rglob("*") if file.is_file())]
    holding = [file.name for file in files if any(each.encode() in file.read_bytes() for each in secrets)]
    assert (
        holding == ["portfolio_lives.csv"]
        and "Rating factor: band" in Path("results/report.html").read_text()
    )


def test_named_columns_serve_the_study_and_the_valuation(capsys):
    run(capsys, *VALUE, "out=usual")
    names = {"date_of_birth": "Geboren", "exit_date": "Bis", "amount": "Rente im Jahr"}
    RECORDS.rename(columns=names).replace({"death": "T"}).to_csv("members.csv", index=False)
    keys = [f"data.columns.{role}={name}" for role, name in names.items()]
    assert "data.labels.exit_reason.T=" in run(capsys, *VALUE, *keys, status=2)
    run(capsys, *VALUE, *keys, "data.labels.exit_reason.T=death")
    assert Path("results/portfolio.csv").read_text() == Path("usual/portfolio.csv").read_text()


@pytest.mark.parametrize(
    "keys", [[], ["base_table.path=standard.csv", "base_table.year=2015"]], ids=["rated", "base"]
)
def test_a_year_later_the_analysis_needs_only_the_earlier_results(capsys, keys):
    earlier = ["experience.end=2018-12-31", "reference.years=1995-2017", "portfolio.date=2018-12-31"]
    run(capsys, *VALUE[:-1], *keys, *earlier, "out=2018", "tables.skip=[portfolio_lives]")
    Path("curve.csv").write_text("term,rate\n1,3%\n20,4.5%\n")
    said = run(capsys, *VALUE, *keys, "compare=2018")
    table = pd.read_csv("results/analysis_of_change.csv").set_index("step")
    ends = [pd.read_csv(f"{folder}/portfolio.csv")["value"].item() for folder in ("2018", "results")]
    assert_allclose(table["value"].iloc[[0, -1]], ends)
    assert table["change"]["interest"] < -0.03 * ends[1] and table["change"]["assumptions"] == pytest.approx(
        0, abs=1e-3
    )
    assert table["change"]["national_data"] != 0 and "national data" in said


def test_the_task_experience_writes_the_study_and_a_base_table(capsys):
    said = run(
        capsys, "experience", "members.csv", "base_table.path=standard.csv", "experience.by=[sex,band]"
    )
    experience = mn.experience("members.csv")
    expected = experience.actual_expected("standard.csv", ["sex", "band"])
    pd.testing.assert_frame_equal(pd.read_csv("results/actual_expected.csv"), expected, check_dtype=False)
    assert list(pd.read_csv("results/experience.csv"))[:4] == ["sex", "band", "year", "age"]
    assert_allclose(
        pd.read_csv("results/base_table.csv")["qx"], experience.base_table("standard.csv").to_frame()["qx"]
    )
    assert Path("results/base_table_female.xml").exists() and "credibility" in said


def test_against_a_nation_the_base_table_is_a_graduation_that_a_forecast_can_rest_on(capsys):
    said = run(capsys, "experience", "members.csv", "reference.path=nation.csv", "model=lc", "out=study")
    assert "Whittaker-Henderson graduation by amounts, taken to 2019" in said
    keys = (
        "base_table.path=study/base_table.csv",
        "base_table.year=2019",
        "annuity.age=65.5",
        "annuity.interest=0.03",
    )
    assert "at 65.5 in 2020" in run(capsys, "nation.csv", "data.by=sex", "model=lc", "paths=20", *keys)


def test_a_standard_table_is_the_reference_when_it_has_a_year(capsys):
    Path("my scale.csv").write_text("age,improvement\n60,0.01\n")
    words = [*VALUE[2:], "members.csv", "reference.path=standard.csv", "reference.scale=my scale.csv"]
    assert "give its reference.year" in run(capsys, *words, status=2)
    assert "no model is fitted" in run(capsys, *words, "reference.year=2015")
    improvements = pd.read_csv("results/improvements.csv").query("age == 70 and sex == 'male'")
    assert_allclose(improvements["improvement"], 0.01, rtol=0.01)
    assert "are the same" in run(capsys, "repeat", "results")


def test_inspect_knows_records_and_curves(capsys):
    assert "2,000 members" in run(capsys, "inspect", "members.csv")
    assert "2 terms, from 2% at 1 to 3.5% at 20 years" in run(capsys, "inspect", "curve.csv")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["members.csv", "data.years=2012-2015"], "experience.start and experience.end choose the years"),
        (["nation.csv", "experience.start=2012-01-01"], "name it with data.columns.entry_date"),
        (["rating=amount"], "rating needs one file of members' records"),
        (["members.csv", "experience.by=band"], "experience.by is for the task experience"),
        (["experience", "members.csv", "annuity.age=65"], "annuity is for the tasks forecast and tune"),
        (["nation.csv", "portfolio.interest=0.03"], "portfolio.interest needs a file, portfolio.path"),
        (["annuity.age=65", "annuity.interest=missing.csv"], "cannot read missing.csv"),
        (["interest_table.per=100"], "interest_table.per needs a file"),
        (["members.csv", "reference.path=standard.csv"], "the year that it holds for as reference.year"),
    ],
)
def test_keys_that_do_not_go_together_are_refused(capsys, words, message):
    assert message in run(capsys, *words, status=2)


def test_records_that_lack_a_column_are_refused_for_that(capsys):
    RECORDS.drop(columns="entry_date").to_csv("members.csv", index=False)
    assert "data.columns.entry_date" in run(capsys, "members.csv", "portfolio.interest=0.03", status=2)


def test_without_a_reference_the_rates_are_said_to_be_by_lives(capsys):
    assert "the rates are by lives" in run(capsys, "members.csv", "model=lc_svd", "paths=20")


def test_sexes_that_were_never_observed_together_have_no_sum(capsys):
    rows = ["F,1951-08-19,2015-01-29,2016-09-06,death", "M,1937-12-30,2008-01-01,2012-08-26,death"]
    Path("members.csv").write_text("\n".join(["sex,dob,entry_date,exit_date,exit_reason", *rows]))
    said = run(capsys, "members.csv", "reference.path=nation.csv", "model=lc", "paths=20")
    assert "there is no year that all of them have" in said


def test_a_run_is_repeated_from_its_record_in_another_place(capsys, monkeypatch):
    Path("job").mkdir()
    for name in ("members.csv", "nation.csv", "curve.csv"):
        shutil.move(name, "job")
    with monkeypatch.context() as inside:
        inside.chdir("job")
        run(capsys, *VALUE, "seed=3")
    shutil.move("job", "audit")
    record = yaml.safe_load(Path("audit/results/run.yaml").read_text())
    assert set(record["inputs"]) == {"members.csv", "nation.csv", "curve.csv"}
    assert record["versions"]["mortnet"] == mn.__version__ and record["keys"]["level"] == 95
    assert "are the same to the last digit" in run(capsys, "repeat", "audit/results")
    assert Path("repeated/portfolio.csv").read_text() == Path("audit/results/portfolio.csv").read_text()

    record["results"]["portfolio.csv"] = "0"
    record["versions"]["torch"] = "1.0"
    Path("audit/results/run.yaml").write_text(yaml.safe_dump(record))
    assert "differ from the record's: portfolio.csv (torch was 1.0" in run(
        capsys, "repeat", "audit/results/run.yaml"
    )

    Path("audit/curve.csv").write_text("term,rate\n1,2%\n20,3.6%\n")
    Path("audit/nation.csv").unlink()
    assert "curve.csv has changed, nation.csv is missing" in run(capsys, "repeat", "audit/results", status=2)


def test_the_record_has_exposures_that_were_found_without_being_named(capsys, shared):
    for name in ("Deaths_1x1.txt.gz", "Exposures_1x1.txt.gz"):
        shutil.copy(shared / "data/recent/ISL" / name, name)
    run(
        capsys,
        "Deaths_1x1.txt.gz",
        "data.sex=male",
        "data.years=2000-2019",
        "data.ages=60-89",
        "model=lc",
        "paths=20",
    )
    assert [*yaml.safe_load(Path("results/run.yaml").read_text())["inputs"]] == [
        "Deaths_1x1.txt.gz",
        "Exposures_1x1.txt.gz",
    ]


def test_a_record_takes_no_further_keys_and_runs_no_code(capsys):
    run(capsys, "model=lc_svd", "paths=20")
    assert "leave out horizon" in run(capsys, "repeat", "results", "horizon=5", status=2)
    assert "would replace those in results" in run(capsys, "repeat", "results", "out=results", status=2)
    assert "is not a mortnet run file" in run(capsys, "repeat", "curve.csv", status=2)
    record = yaml.safe_load(Path("results/run.yaml").read_text())
    record["keys"]["trainer"]["callbacks"] = [{"_target_": "os.mkdir", "_args_": ["ran"]}]
    Path("results/run.yaml").write_text(yaml.safe_dump(record))
    assert "names code to run" in run(capsys, "repeat", "results", status=2) and not Path("ran").exists()


@pytest.mark.may_warn("members_not_valued")
def test_the_record_and_the_valuation_of_the_first_format_still_serve(capsys):
    shutil.copytree(ROOT / "tests/formats/v1/valuation", "old")
    run(capsys, "repeat", "old/results")
    repeated, saved = (pd.read_csv(f"{folder}/portfolio.csv") for folder in ("repeated", "old/results"))
    # The interval is not pinned: the signs of eigenvectors, and so the paths, depend on the version of torch.
    assert [*repeated] == [*saved]
    assert_allclose(repeated["value"], saved["value"], rtol=1e-7)
    later = (
        mn.load("old/results/model.ckpt")
        .forecast(1, paths=20)
        .valuation("old/members.csv", 0.03, date="2019-03-31")
    )
    table = mn.analysis_of_change("old/results", later).set_index("step")
    assert table["value"]["opening"] == pytest.approx(
        pd.read_csv("old/results/portfolio.csv")["value"].item()
    )
    assert_allclose(table["change"], 0, atol=1e-9 * table["value"]["opening"])
