"""Breaks in the exposures and in the coding of causes, and what a run says of them."""

import numpy as np
import pytest

import mortnet as mn
from mortnet.cli.main import main
from tests.nations import by_cause, nation
from tests.support import slow_unless

COUNTRIES = ["BEL", "DNK", "ESP", "FIN", "GBR_NP", "ISL", "JPN", "LTU", "LUX", "POL", "SWE", "USA"]


def with_jump(columns, factors):
    table = nation()
    factor = np.select([table["year"] >= year for year in factors], list(factors.values()), 1.0)
    return table.assign(**{column: table[column] * factor for column in columns})


@pytest.mark.parametrize("factors", [{2017: 1.05}, {2019: 1.05}, {2005: 0.94}, {2012: 1.06, 2011: 1.03}])
def test_a_jump_in_the_exposures_alone_draws_a_warning(factors):
    with pytest.warns(mn.MortnetWarning, match=f"the exposures have a break in {min(factors)}"):
        mn.fit("lc", mn.read(with_jump(["exposure"], factors)))


def test_a_population_that_really_grows_draws_none_and_nor_does_one_that_is_bridged():
    assert mn.fit("lc", mn.read(with_jump(["exposure", "deaths"], {2017: 1.2}))).warnings == ()
    assert mn.fit("lc", mn.read(with_jump(["exposure"], {2017: 1.05}), bridge=2017)).warnings == ()


def test_inspect_tells_of_it_too(capsys):
    with_jump(["exposure"], {2017: 1.05}).to_csv("nation.csv", index=False)
    assert main(["inspect", "nation.csv"]) == 0
    assert "break in 2017: they jump by +5.0%" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::mortnet.MortnetWarning")
@pytest.mark.parametrize("sex", ["female", "male"])
@pytest.mark.parametrize("country", slow_unless(COUNTRIES, default=["LTU", "LUX", "USA"]))
def test_no_whole_national_file_is_taken_to_have_a_break_or_amounts(shared, country, sex, capsys):
    file = shared / "data/recent" / country / "Deaths_1x1.txt.gz"
    assert main(["inspect", str(file), f"data.sex={sex}", "data.years=1990-2030"]) == 0
    said = capsys.readouterr().err
    assert "break" not in said and "amounts" not in said


@pytest.fixture
def recoded():
    table = by_cause(nation())
    moved = (table["year"] >= 2012) * table["cause"].map({"cancer": 0.3, "heart": -0.09 / 0.7})
    table.assign(deaths=table["deaths"] * (1 + moved)).to_csv("causes.csv", index=False)


def test_a_forecast_names_a_recent_jump_in_a_cause(recoded, capsys, monkeypatch):
    monkeypatch.setattr("matplotlib.backends.backend_agg.FigureCanvasAgg.print_png", lambda *_, **__: None)
    assert main(["causes.csv", "model=lc", "paths=20"]) == 0
    said = capsys.readouterr().out
    assert "a jump in cancer in 2012" in said and "calibrate=true" in said


def test_a_backtest_from_before_a_bridge_says_that_it_has_seen_its_future(recoded):
    data = mn.read("causes.csv", bridge=2012)
    assert mn.backtest("lc", data, (2013, 2014), 2, intervals=False).warnings == ()
    with pytest.warns(mn.MortnetWarning, match="origins up to 2012 have seen some of their future"):
        mn.backtest("lc", data, (2010, 2014), 2, intervals=False)
