import json
from itertools import product

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import signal, spatial, special, stats

import mortnet as mn
from mortnet.core.registry import clone
from mortnet.evaluation.paired import paired_test
from mortnet.models import GAPC, GroupMCP, LeeCarter
from tests.support import from_rates, hmd, model_cases, poisson_population, wandering


def test_errors_are_stmomos(shared, reference):
    known = {
        name: entry["backtest_mse_x1000"]
        for name, entry in reference("gapc").items()
        if "backtest_mse_x1000" in entry
    }
    scores = mn.backtest(
        list(known), hmd(shared, years=(1960, 2017)), (2000, 2016), 10, intervals=False
    ).to_frame()
    assert len(known) == 5
    for name, errors in known.items():
        own = scores[scores["model"] == name].pivot(index="horizon", columns="metric", values="value")
        np.testing.assert_allclose(1000 * own["log_mse"], errors, rtol=0.02)
        assert own["n_origins"].tolist() == list(range(17, 7, -1))


@pytest.mark.may_warn("truncated")
@pytest.mark.parametrize("name", ["splat", "lc_svd", "gapc_mcp"])
def test_each_metric_is_what_a_separate_forecast_gives(name):
    data, options = (
        poisson_population(wandering(causes=2), exposure=3e4),
        {"level": 80, "interval": "observed", "jump_off": "observed"},
    )
    found = (
        mn.backtest(name, data, (2012, 2016), 3, **options)
        .by_origin()
        .query("origin == 2014 and horizon == 2")
    )
    forecast = mn.fit(name, data.select(years=(2000, 2014))).forecast(3, **options)
    rate, lower, upper = (part[:-1, :, 1] for part in (forecast.rate, forecast.lower, forecast.upper))
    seen, error = data.rates[..., 16], np.log(rate / data.rates[..., 16])

    def life_table(rates):
        q = rates.sum(0) / (1 + rates.sum(0) / 2)
        alive = np.append(1, (1 - q).cumprod())
        return (alive[1:] + alive[:-1]).sum() / 2, -np.diff(alive, append=0)

    def interval_score(y, low, high):
        return np.mean(high - low + 10 * ((low - y) * (y < low) + (y - high) * (y > high)))

    (lived, deaths), (e, shares) = life_table(seen), life_table(rate)
    _, _, _, low, high = forecast.life_expectancy(60).iloc[1]
    expected = {
        "log_mse": np.mean(error**2),
        "log_mae": np.abs(error).mean(),
        "tensor_norm": np.linalg.norm(error),
        "poisson_deviance": 2 * special.kl_div(3e4 * seen, 3e4 * rate).mean(),
        "e_mae": abs(e - lived),
        "e_bias": e - lived,
        "kld": (stats.entropy(deaths, shares) + stats.entropy(shares, deaths)) / 2,
        "jsd": spatial.distance.jensenshannon(deaths, shares) ** 2,
        "jsd_geometric": np.mean(
            [stats.entropy(each, np.sqrt(deaths * shares)) for each in (deaths, shares)]
        ),
        "coverage": np.mean((lower <= seen) & (seen <= upper)),
        "interval_score": interval_score(*np.log([seen, lower, upper])),
        "e_coverage": float(low <= lived <= high),
        "e_interval_score": interval_score(lived, low, high),
    }
    assert found.set_index("metric")["value"].to_dict() == pytest.approx(expected, rel=1e-5)


#: Settings under which the twelve fits of two backtests take a moment.
BRIEF_SETTINGS = {
    "adapt": {"rank": 2},
    "cae": {"seeds": 2, "max_epochs": 50},
    "cpd": {"rank": 2},
    "ptd": {"rank": 2},
}


def scrambled_after(data, year):
    table = data.to_frame()
    change = np.random.default_rng(1).lognormal(0, 1, len(table)) * (np.arange(len(table)) % 5 > 0)
    later = table["year"] > year
    table["deaths"] = table["deaths"].where(~later, (table["deaths"] * change).mask(table.index % 17 == 0))
    return mn.read(table.assign(exposure=table["exposure"] * (1 + later)))


@pytest.mark.may_warn("not_converged", "unscored", "zeros")
@pytest.mark.parametrize(
    "model",
    [*model_cases(), pytest.param(clone("lc", bootstrap="residual", replicates=5), id="lc with a bootstrap")],
)
def test_changing_the_future_changes_no_earlier_score(model):
    data = poisson_population(wandering(causes=2, years=16))
    model = clone(model, **BRIEF_SETTINGS.get(model.name, {}))
    one, other = (
        mn.backtest(
            model, each, (2009, 2014), 2, paths=20, interval="observed", jump_off="observed"
        ).by_origin()
        for each in (data, scrambled_after(data, 2012))
    )
    before = "origin + horizon <= 2012"
    assert len(one.query(before)) == 5 * 13
    pd.testing.assert_frame_equal(one.query(before), other.query(before), rtol=1e-7)
    assert not np.allclose(
        *(each.query("metric == 'log_mse' and origin == 2012")["value"] for each in (one, other))
    )


@pytest.mark.may_warn("joined_models", "unscored", "zeros")
@pytest.mark.parametrize("retune", [True, False])
@pytest.mark.parametrize("model", [GroupMCP(bases=["constant", "linear", "put:64"]), "lc_svd", "lc"])
def test_tuning_sees_no_later_year(model, retune):
    data, grid = (
        poisson_population(wandering(years=18), exposure=2e4),
        {"lookback": [3, 5, 8, "all"]} if model == "lc" else {},
    )
    runs = [
        mn.backtest(model, each, (2012, 2014), 2, tuned=True, retune=retune, grid=grid, intervals=False)
        for each in (data, scrambled_after(data, 2013))
    ]
    one, other = (run.windows().set_index("origin")["tuned"] for run in runs)
    assert one[:2].tolist() == other[:2].tolist()
    pd.testing.assert_frame_equal(
        *(run.by_origin().query("origin + horizon <= 2013") for run in runs), rtol=1e-7
    )
    for origin in (2012, 2014):
        tuning = mn.tune(model, data.select(years=(2000, origin if retune else 2012)), 2, grid=grid)
        assert one[origin] == json.dumps(tuning.best)


@pytest.mark.may_warn("not_converged")
def test_a_failed_window_is_recorded_and_the_rest_are_kept():
    data = poisson_population(wandering())
    late = LeeCarter(weights={"year": range(2000, 2011), "weight": [0] * 11})
    with pytest.warns(mn.MortnetWarning, match=r"late failed at 2 of 5 origins \(2011, 2012\).*leave 1 year"):
        result = mn.backtest(
            {"late": late, "apc": "apc", "cut": LeeCarter(max_iterations=1)}, data, (2011, 2015), 2
        )
    assert result.windows()["status"].tolist() == ["failed"] * 2 + ["ok"] * 8 + ["not converged"] * 5
    assert "cut did not converge at 5 of 5 origins" in result.warnings[1]
    assert result.to_frame().query("metric == 'n_origins'")["value"].tolist() == [3, 3, 5, 5, 5, 5]
    assert result.comparisons()["origins"].tolist() == [3, 3, 3, 3, 5, 5]
    alone = mn.backtest({"late": late}, data, (2013, 2015), 2).to_frame()
    pd.testing.assert_frame_equal(result.to_frame().query("model == 'late'"), alone)


def test_a_model_that_the_data_rule_out_fails_alone(small):
    with pytest.warns(mn.MortnetWarning, match="apc failed at 2 of 2 origins.*diagonals"):
        assert set(mn.backtest(["apc", "lc"], small, "2017-2018").to_frame()["model"]) == {"lc"}
    with pytest.raises(mn.MortnetError, match="diagonals"):
        mn.backtest("apc", small)


@pytest.mark.may_warn("unscored", "zeros")
def test_zeros_and_empty_years_are_scored_or_counted(shared):
    belgium = mn.backtest(
        ["lc", "apc"], hmd(shared, "BEL", years=(1890, 1922), rounded=False), (1912, 1916), 3, paths=20
    )
    scored = belgium.by_origin()
    assert set(scored["origin"] + scored["horizon"]) == {1913, 1919}
    assert "350 cells after the first origin cannot be scored" in belgium.warnings[0]
    iceland = mn.backtest(
        ["lc", "gapc_mcp"],
        hmd(shared, "ISL", ages=(0, 110), years=(1980, 2015)),
        (2010, 2011),
        2,
        interval="observed",
        paths=50,
    )
    assert np.isfinite(iceland.to_frame()["value"]).all()
    assert len(iceland.to_frame()) == 2 * 2 * 14


def test_rates_alone_and_five_year_periods_are_scored_in_years():
    table = from_rates(np.exp(wandering(years=9)), years=range(1970, 2015, 5)).to_frame()
    data = mn.read(table.eval("rate = deaths / exposure")[["year", "age", "rate"]])
    result = mn.backtest("lc_svd", data, horizon=10)
    assert result.origins == (1990, 1995, 2000, 2005)
    assert set(result.to_frame()["horizon"]) == {5, 10}
    assert "poisson_deviance" not in set(result.to_frame()["metric"])


@pytest.mark.parametrize("count", [2, 3, 4, 9, 30])
def test_at_one_step_the_paired_test_is_students(count):
    differences = np.random.default_rng(count).normal(0.4, 1, count)
    assert paired_test(differences, 1) == pytest.approx(tuple(stats.ttest_1samp(differences, 0)))


def test_the_paired_test_keeps_its_size_when_forecasts_overlap():
    noise = signal.lfilter(np.ones(4), 1, np.random.default_rng(0).normal(size=(2000, 64)))[:, 4:]
    rejected = [np.mean([paired_test(row, steps)[1] < 0.05 for row in noise]) for steps in (4, 1)]
    assert 0.03 < rejected[0] < 0.09 and rejected[1] > 0.25
    assert np.isnan(paired_test(noise[0, :4], 4)).all()


def test_a_model_without_a_trend_is_found_to_be_worse():
    tests = mn.backtest(
        {"flat": GAPC(period=[]), "cbdx": "cbdx"},
        poisson_population(wandering(years=30)),
        (2010, 2028),
        2,
        intervals=False,
    ).comparisons()
    assert tests.eval("model == 'flat' and difference > 0 and p_value < 0.01").tolist() == [True, True]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"origins": (2010, 2019)}, "must lie within 2002-2018"),
        ({"origins": (1990, 2010)}, "must lie within 2002-2018"),
        ({"origins": (2012, 2010)}, "^origins must be"),
        ({"models": []}, "name at least one"),
        ({"models": ["lc", LeeCarter(lookback=5)]}, "two models are labelled 'lc'"),
        ({"models": ["lc", "lcc"]}, "unknown model 'lcc'"),
        ({"models": {1: "lc"}}, "label must be text"),
        ({"tuned": ["apc"]}, "unknown model to tune 'apc'"),
        ({"grid": {"lookback": [5]}}, "only for the models that are tuned"),
        ({"intervals": "no"}, "true or false"),
        ({"tuned": True, "origins": (2005, 2006)}, "need 17 years"),
    ],
)
def test_a_wrong_backtest_is_refused(options, message):
    with pytest.raises(mn.MortnetError, match=message):
        mn.backtest(**{"models": "lc", "data": poisson_population(wandering())} | options)


@pytest.mark.parametrize("name", ["cpd", "gapc_mcp", "pspline"])
def test_tuning_and_calibration_take_their_device_from_their_inputs(name):
    """A tensor that is made with no regard to them lands on the device `meta`, where using it fails."""
    data = poisson_population(wandering(2, 6, 14))
    grid = {"cpd": {"rank": [1, 2]}, "gapc_mcp": {"penalty": [0.01]}, "pspline": {"kappa": [1e4]}}[name]
    options = {"tuned": True, "grid": grid, "calibrate": True, "jump_off": "smoothed", "paths": 20}
    expected = mn.backtest(name, data, "last", 2, **options)
    with torch.device("meta"):
        found = mn.backtest(name, data, "last", 2, **options)
    assert set(found.windows()["status"]) == {"ok"}
    assert found.to_frame().equals(expected.to_frame())


@pytest.mark.may_warn("unscored")
def test_errors_by_cause_and_age_and_their_tests_are_those_of_forecasts_made_by_hand(small):
    table = small.to_frame()
    table.loc[table.index[-1], "deaths"] = np.nan
    data = mn.read(table)
    result, errors = mn.backtest(["lc", "lc_svd"], data, (2016, 2018), 2, intervals=False), []
    for model, origin in product(result.models, result.origins):
        rates = mn.fit(model, data.select(years=(2000, origin))).forecast(2, paths=20).to_frame()
        both = rates.merge(table.dropna(), on=["year", "age", "cause"])
        errors.append(
            both.eval(f"error = log(rate * exposure / deaths)\nhorizon = year - {origin}").assign(model=model)
        )
    errors = pd.concat(errors)
    for found, key in ((result.by_cause(), "horizon"), (result.by_age(), "age")):
        measures = {
            "log_mse": lambda e: (e**2).mean(),
            "log_mae": lambda e: e.abs().mean(),
            "log_bias": "mean",
            "cells": "size",
        }
        expected = errors.groupby(["model", "cause", key])["error"].agg(**measures)
        pd.testing.assert_frame_equal(
            found.set_index(["model", "cause", key]).sort_index(), expected, atol=1e-6, check_index_type=False
        )
    one, two = (part["error"].abs() for _, part in errors.groupby("model"))
    (row,) = result.cell_tests().to_dict("records")
    assert (row["cells"], row["difference"]) == (len(one), pytest.approx(one.mean() - two.mean(), abs=1e-6))
    statistic = row["difference"] / np.sqrt((one.var() + two.var()) / len(one))
    assert row["t_p_value"] == pytest.approx(2 * stats.norm.sf(abs(statistic)), abs=0.002)
    assert row["wilcoxon_p_value"] == pytest.approx(stats.ranksums(one, two).pvalue, abs=0.002)
    assert result.terms().empty


def test_the_terms_that_group_mcp_chose_are_listed_by_origin_and_horizon():
    data, model = (
        poisson_population(wandering(), 1e7),
        GroupMCP(bases=["constant", "linear"], penalty=[1e-4, 10]),
    )
    terms = mn.backtest([model, "lc"], data, (2016, 2017), 2, intervals=False).terms()
    columns = ["origin", "horizon", "period_terms", "cohort", "terms"]
    assert terms[columns].to_numpy().tolist() == [
        [origin, *row]
        for origin in (2016, 2017)
        for row in ([1, 2, True, "constant linear cohort"], [2, 0, False, ""])
    ]
