"""Backtests and tuning of several populations."""

import numpy as np
import pandas as pd
import pytest

import mortnet as mn
from tests.support import three_regions


@pytest.fixture(scope="module")
def table():
    return three_regions(ages=8, years=16)


def east(scores, metric="log_mse"):
    return scores.query("region == 'east' and metric == @metric")["value"].to_numpy()


@pytest.mark.parametrize(
    "name", ["auto", "li_lee", "common_age_effect", "product_ratio", "coherent_spline", "lc"]
)
def test_the_other_populations_futures_change_no_score(name, table):
    later = (table["region"] != "east") & (table["year"] > 2012)
    changed = table.assign(
        deaths=table["deaths"].mask(later, 3 * table["deaths"]), exposure=table["exposure"].mask(later, 5e4)
    )
    before, after = (
        mn.backtest(
            name, mn.read(each, by="region"), 2012, 3, paths=20, interval="observed", shocks="auto"
        ).by_origin()
        for each in (table, changed)
    )
    pd.testing.assert_frame_equal(before.query("region == 'east'"), after.query("region == 'east'"))
    assert not before.query("region == 'west'").equals(after.query("region == 'west'"))


def test_their_pasts_do_change_a_joint_fits(table):
    changed = table.assign(
        deaths=table["deaths"].mask((table["region"] == "west") & (table["year"] == 2012), 2000)
    )
    before, after = (
        mn.backtest("li_lee", mn.read(each, by="region"), 2012, 3, intervals=False)
        for each in (table, changed)
    )
    assert not np.allclose(east(before.by_origin()), east(after.by_origin()))


@pytest.mark.parametrize("tuned", [False, True])
def test_the_references_future_changes_no_score(tuned):
    nation = three_regions(ages=8, years=18, sexes=True).query("region == 'east'").drop(columns="region")
    scheme = mn.read(
        nation.query("year > 2008").eval("deaths = deaths // 10").eval("exposure = exposure / 8"), by="sex"
    )
    changed = nation.assign(deaths=nation["deaths"].mask(nation["year"] > 2014, 2 * nation["deaths"]))
    options = {"tuned": True, "grid": {"persistence": [0.5, 0.9]}, "cv": {"folds": 1}} if tuned else {}
    before, after = (
        mn.backtest(
            "li_lee", scheme, 2014, 2, paths=20, reference=mn.read(each, by="sex"), **options
        ).by_origin()
        for each in (nation, changed)
    )
    pd.testing.assert_frame_equal(before, after)
    assert set(before["sex"]) == {"female", "male", "all"}


@pytest.mark.may_warn("truncated")
def test_fitted_apart_each_has_the_scores_that_it_has_alone_and_the_whole_is_scored_too(table):
    data = mn.read(table, by="region")
    result, alone = (
        mn.backtest(["lc", "lc_svd"], each, (2008, 2014), 2, intervals=False) for each in (data, data["east"])
    )
    for name in ("to_frame", "by_origin", "comparisons", "windows"):
        together = getattr(result, name)()
        assert together["region"].unique().tolist() == ["east", "north", "west", "all"]
        own = together[together.pop("region") == "east"].reset_index(drop=True)
        pd.testing.assert_frame_equal(own, getattr(alone, name)(), rtol=1e-6)
    whole = mn.fit("lc", data.select(years=(2000, 2014))).forecast(1, paths=20)["all"].rate[0, :, 0]
    seen = data.deaths.sum(0)[0, :, -1] / data.exposure.sum(0)[:, -1]
    scored = result.by_origin().query(
        "region == 'all' and model == 'lc' and origin == 2014 and metric == 'log_mse'"
    )
    assert scored["value"].item() == pytest.approx(np.mean(np.log(whole / seen) ** 2))


def test_one_that_is_too_short_at_an_origin_fails_there_by_name(table):
    data = mn.read(
        table.query("(region != 'north' or year > 2009) and (region != 'west' or year < 2013)"), by="region"
    )
    with pytest.warns(mn.MortnetWarning, match=r"failed at 1 of 3 origins \(2011\) for 'north'"):
        result = mn.backtest("li_lee", data, (2011, 2013), 2, paths=20)
    scored = result.by_origin().groupby("region")["origin"].unique().map(list).to_dict()
    assert scored == {"east": [2011, 2012, 2013], "north": [2012, 2013], "west": [2011], "all": [2011]}


@pytest.mark.parametrize("cv", [{"folds": 2}, "block"])
def test_a_candidates_score_is_the_mean_of_the_populations(table, cv):
    data, options = mn.read(table, by="region"), {"grid": {"rank": [1, 2]}, "cv": cv}
    together, *alone = (mn.tune("lc_svd", each, 2, **options) for each in (data, *data.members))
    mean = np.mean([each.to_frame().sort_values("rank")["score"] for each in alone], 0)
    np.testing.assert_allclose(together.to_frame().sort_values("rank")["score"], mean)
    assert together.fit.labels[-1] == ("all",)


@pytest.mark.may_warn("truncated")
def test_a_joint_model_is_tuned_by_joint_fits(table):
    data = mn.read(table, by="region")
    tuning = mn.tune("li_lee", data, 2, grid={"persistence": [0.1, 0.9]}, cv={"folds": 1})
    tuning.save_settings("best.yaml")
    rate = mn.fit(mn.load_settings("best.yaml"), data.select(years=(2000, 2013))).forecast(2, paths=20).rate
    error = np.log(rate[:3] / data.rates[..., -2:]).reshape(3, -1)
    assert tuning.score == pytest.approx(np.linalg.norm(error, axis=1).mean())
    assert tuning.to_frame()["score"].nunique() == 2
    with pytest.raises(mn.MortnetError, match="cv=block cannot score a joint fit"):
        mn.tune("product_ratio", data, 2, cv="block")
