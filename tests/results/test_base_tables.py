"""A base table, and an exported scale, where they meet the other features."""

import json
import re
from pathlib import Path

import pandas as pd
import pytest

import mortnet as mn
from mortnet.cli.main import main
from tests.nations import PANDEMIC, base_table, nation, scheme, stacked

ANNUITY = ["annuity.age=65", "annuity.interest=0.03", "paths=20"]


@pytest.fixture(autouse=True)
def _files(monkeypatch):
    monkeypatch.setattr("matplotlib.backends.backend_agg.FigureCanvasAgg.print_png", lambda *_, **__: None)
    nation().to_csv("nation.csv", index=False)
    base_table().to_csv("base.csv", index=False)


@pytest.fixture(scope="module")
def converging():
    return mn.fit("apci", mn.read(nation())).forecast(10, paths=20)


@pytest.mark.may_warn("untreated_shock")
@pytest.mark.parametrize("shocks", ["auto", "none"])
def test_a_base_year_in_the_pandemic_draws_a_warning_and_one_before_it_none(shocks):
    fit = mn.fit("lc", mn.read(nation(range(1995, 2023), excess=PANDEMIC)), shocks=shocks)
    forecast = fit.forecast(2, paths=20)
    assert forecast.rebased("base.csv", 2019).warnings == ()
    with pytest.warns(mn.MortnetWarning, match=r"base year 2020 is in a shock, with mortality \+[12]\d%"):
        assert len(forecast.rebased("base.csv", 2020).warnings) == 1


def test_a_base_table_says_that_it_discards_a_schemes_level():
    forecast = mn.fit("lc", mn.read(scheme()), reference=mn.read(nation())).forecast(2, paths=20)
    with pytest.warns(mn.MortnetWarning, match="own ratio to its reference is discarded"):
        forecast.rebased("base.csv", 2015)


def test_a_base_table_says_that_it_discards_the_levels_of_regions_but_not_of_sexes():
    tables = {"female": nation(), "male": nation(level=1.4, seed=1)}
    regions, sexes = (
        mn.fit("lc", mn.read(stacked(name, tables), by=name)).forecast(2, paths=20)
        for name in ("region", "sex")
    )
    with pytest.warns(mn.MortnetWarning, match="for every region, so their own levels are discarded"):
        regions.rebased("base.csv", 2015)
    assert sexes.rebased({"female": "base.csv", "male": "base.csv"}, 2015).warnings == ()


def test_a_forecast_that_is_rebased_twice_has_capital(converging):
    twice = converging.rebased("base.csv", 2012).rebased("base.csv", 2015)
    once = converging.rebased("base.csv", 2015)
    pd.testing.assert_frame_equal(*(each.capital(65, 0.03, term=30, refits=20) for each in (twice, once)))


def test_the_commands_scale_goes_on_until_it_gives_the_forecasts_value():
    keys = ["model=apci", "model.long_run=0.005", "base_table.path=base.csv", "base_table.year=2019"]
    assert main(["nation.csv", *keys, "improvements.xtbml=true", *ANNUITY]) == 0
    under_scale = mn.basis("base.csv", 2019, "results/improvements.xml").annuity(65, 0.03, year=2020)
    assert under_scale["value"][0] == pytest.approx(pd.read_csv("results/annuity.csv")["value"][0], rel=1e-6)
    text = Path("results/improvements.xml").read_text()
    assert "long-run improvement: 0.5% a year" in re.search("<Comments>(.*)</Comments>", text)[1]
    assert pd.read_csv("results/improvements.csv")["year"].max() == 2029


def test_a_scale_that_is_cut_before_it_converges_draws_a_warning(converging):
    converging.save_improvements("scale.xml", (2013, 2080))
    with pytest.warns(mn.MortnetWarning, match="has not converged by 2021"):
        converging.save_improvements("scale.xml", (2013, 2021))
    assert "<MaxScaleValue>2021<" in Path("scale.xml").read_text()


def test_a_model_that_cannot_go_far_still_writes_its_scale_and_says_where_it_ends():
    cells = pd.MultiIndex.from_product([range(1995, 2026), range(60, 101)], names=["year", "age"])
    model = mn.models.GAPC(period=["constant"], offset=cells.to_frame(index=False).assign(value=-4.0))
    with pytest.warns(mn.MortnetWarning, match="the scale ends in 2022, and may not have converged"):
        mn.fit(model, mn.read(nation())).forecast(3, paths=20).save_improvements("scale.xml")
    assert Path("scale.xml").exists()


def test_a_run_from_a_checkpoint_names_the_keys_that_the_first_run_had():
    def warnings(out, *keys):
        assert main([*keys, *ANNUITY, f"out={out}"]) == 0
        return json.loads(Path(out, "summary.json").read_text())["warnings"]

    keys, saved = ["base_table.path=base.csv", "base_table.year=2015"], "checkpoint=first/model.ckpt"
    assert warnings("first", "nation.csv", "model=lc", *keys, "kannisto=true") == []
    (message,) = warnings("second", saved)
    assert "had base_table.path=base.csv base_table.year=2015 kannisto=true, which this one lacks" in message
    assert warnings("third", saved, *keys, "kannisto=true") == []
    assert Path("third/annuity.csv").read_text() == Path("first/annuity.csv").read_text()
    assert warnings("fourth", saved, *keys, "kannisto=false") == []
