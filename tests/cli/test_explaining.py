from pathlib import Path

import pandas as pd
import pytest

import mortnet as mn
from mortnet.cli.main import main
from tests.nations import nation, scheme, stacked
from tests.report.pages import visible_text

ANNUITY = ["annuity.age=70", "annuity.interest=0.03"]


@pytest.fixture(autouse=True)
def _files():
    nation().to_csv("nation.csv", index=False)


def run(*words):
    assert main([*words, "paths=20", "horizon=2"]) == 0
    return mn.load("results/model.ckpt").forecast(2, paths=20)


def assert_written(name, expected):
    pd.testing.assert_frame_equal(pd.read_csv(f"results/{name}.csv"), expected, check_dtype=False)


def explaining_files():
    return {file.stem for file in Path("results").glob("*.csv") if file.stem.endswith(("ence", "ivities"))}


def test_a_value_comes_with_its_sensitivities_and_only_on_request_with_its_influence():
    forecast = run("nation.csv", "model=local_trend", "model.long_run=0.01", *ANNUITY)
    assert explaining_files() == {"sensitivities"}
    assert_written("sensitivities", forecast.sensitivities(70, 0.03))


def test_without_a_value_the_influence_is_that_on_cohort_life_expectancy(capsys):
    forecast = run("nation.csv", "model=lc", "influence=true")
    assert explaining_files() == {"influence"}
    assert_written("influence", forecast.influence(65))
    for text in (capsys.readouterr().out, visible_text(Path("results/report.html").read_text())):
        assert "The cohort life expectancy at 65 rests mostly on the deaths at ages" in text


@pytest.mark.may_warn("book_sexes")
def test_a_book_comes_first_and_a_reference_has_its_own_table():
    scheme().to_csv("scheme.csv", index=False)
    Path("book.csv").write_text("age,amount\n70,100\n80,50\n")
    book = ["portfolio.path=book.csv", "portfolio.interest=0.02"]
    forecast = run("scheme.csv", "reference.path=nation.csv", "model=lc", "influence=true", *book, *ANNUITY)
    asked = {"portfolio": "book.csv", "interest": 0.02}
    assert_written("sensitivities", forecast.sensitivities(**asked))
    assert_written("influence", forecast.influence(**asked))
    assert_written("reference_influence", forecast.influence(**asked, of="reference"))
    assert_written("annuity_influence", forecast.influence(70, 0.03))


def test_several_populations_have_a_column_of_labels():
    stacked("region", {"north": nation(), "south": nation(seed=1)}).to_csv("both.csv", index=False)
    forecast = run("both.csv", "data.by=region", "model=lc", "influence=true", *ANNUITY)
    assert_written("influence", forecast.influence(70, 0.03))
    assert_written("sensitivities", forecast.sensitivities(70, 0.03))


def test_a_checkpoint_is_explained_as_its_first_run_would_have_been():
    expected = run("nation.csv", "model=local_trend").influence(70, 0.03)
    run("checkpoint=results/model.ckpt", "influence=true", "tables.skip=[sensitivities]", *ANNUITY)
    assert explaining_files() == {"influence"}
    assert_written("influence", expected)


@pytest.mark.may_warn("levels_off", "not_converged")
def test_a_models_own_table_of_sensitivities_keeps_its_name():
    forecast = run("nation.csv", "model=cae", "model.seeds=1", "model.max_epochs=20", *ANNUITY)
    assert_written("sensitivities", forecast.fit.tables()["sensitivities"])
    assert_written("annuity_sensitivities", forecast.sensitivities(70, 0.03))


def test_a_backtest_refuses_the_key(capsys):
    assert main(["backtest", "nation.csv", "models=[lc]", "influence=true"]) == 2
    assert "influence" in capsys.readouterr().err
