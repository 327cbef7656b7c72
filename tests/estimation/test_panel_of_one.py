"""One population gives the same numbers and notices alone and as a panel of one, apart from its draws."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mortnet as mn
from mortnet.cli.main import main
from mortnet.errors import collected_warnings
from tests.nations import base_table, nation, scheme

#: The columns that rest on random draws.
DRAWN = "lower|upper|quantile_995|one_year|run_off"


def shocked(table):
    """Return the table with a pandemic, and a cell without deaths."""
    deaths = table["deaths"] * np.where(table["year"].isin([2020, 2021]), 1.3, 1.0)
    return table.assign(
        deaths=deaths.mask((table["year"] == 2005) & (table["age"] == table["age"].iloc[0]), 0)
    )


NATION = shocked(nation(range(2000, 2023)))
CASES = {
    "default model": ("auto", NATION, None),
    "untreated shock": ("lc", NATION, None),
    "refit for the horizon": ("pspline", NATION, None),
    "reference": ("lc", scheme(), NATION),
}


def both(table, work):
    """Return what the work gives and warns of: for the table alone, and as the only one of its regions."""
    outcomes = []
    for data in (mn.read(table), mn.read(table.assign(region="only"), by="region")):
        with collected_warnings() as notices:
            result = work(data)
        # The data's source has the region's name in the panel.
        outcomes.append((result, [(each.kind, each.replace(" (only)", "")) for each in notices]))
    return outcomes


def assert_same_points(alone, labelled):
    assert set(labelled["region"]) == {"only"}
    points = alone.columns[~alone.columns.str.contains(DRAWN)]
    pd.testing.assert_frame_equal(alone[points], labelled[points], rtol=1e-12)


@pytest.mark.parametrize("case", CASES)
def test_a_fit_and_its_forecast_give_the_same_tables_and_notices(case):
    model, table, reference = CASES[case]

    def tables(data):
        fit = mn.fit(model, data, reference=None if reference is None else mn.read(reference))
        forecast = fit.forecast(3, paths=200)
        return [
            fit.fitted(),
            fit.factors(),
            *fit.tables().values(),
            forecast.to_frame(),
            forecast.life_table(),
            forecast.improvements(),
            forecast.annuity(65, 0.03, term=3),
            forecast.scenario("all", -0.1).gain(),
            forecast.rebased(base_table(), 2015).life_expectancy(),
        ]

    (alone, notices), (labelled, labelled_notices) = both(table, tables)
    assert notices == labelled_notices
    for one, other in zip(alone, labelled, strict=True):
        assert_same_points(one, other)


@pytest.mark.parametrize("case", CASES)
def test_a_backtest_gives_the_same_scores_messages_and_notices(case):
    model, table, reference = CASES[case]
    last = int(table["year"].max())

    def backtest(data):
        standard = None if reference is None else mn.read(reference)
        return mn.backtest(model, data, (last - 2, last - 1), 2, intervals=False, reference=standard)

    (alone, notices), (labelled, labelled_notices) = both(table, backtest)
    assert notices == labelled_notices
    assert_same_points(alone.by_origin(), labelled.by_origin())
    windows = labelled.windows()
    assert_same_points(alone.windows(), windows.assign(message=windows["message"].str.replace(" (only)", "")))


def test_an_untreated_shock_is_among_those_messages():
    (alone, _), _ = both(NATION, lambda data: mn.backtest("lc", data, 2021, 1, intervals=False))
    assert "shocks=auto" in alone.windows()["message"].item()


@pytest.mark.parametrize(("model", "cv"), [("lc_svd", {"folds": 2}), ("lc", {"name": "block"})])
def test_a_search_gives_the_same_scores_and_notices(model, cv):
    grid = {"rank": [1, 2]} if model == "lc_svd" else {"clip": [0, 2]}
    (alone, notices), (labelled, labelled_notices) = both(
        NATION, lambda data: mn.tune(model, data, 1, grid=grid, cv=cv, shocks="auto")
    )
    assert notices == labelled_notices
    pd.testing.assert_frame_equal(alone.to_frame(), labelled.to_frame(), rtol=1e-12)


def test_the_command_writes_the_same_points_and_warnings():
    NATION.assign(region="only").to_csv("nation.csv", index=False)
    words = ["nation.csv", "model=lc", "paths=50", "annuity.age=65", "annuity.interest=0.03"]
    assert main([*words, "out=alone"]) == main([*words, "data.by=region", "out=labelled"]) == 0
    for name in ("forecast", "life_table", "annuity", "annuity_gradient", "decomposition", "indices"):
        assert_same_points(pd.read_csv(f"alone/{name}.csv"), pd.read_csv(f"labelled/{name}.csv"))
    alone, labelled = (
        json.loads(Path(out, "summary.json").read_text())["warnings"] for out in ("alone", "labelled")
    )
    assert alone and alone == [text.replace(" (only)", "") for text in labelled]
