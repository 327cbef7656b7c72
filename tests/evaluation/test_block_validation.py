from unittest.mock import patch

import numpy as np
import pytest

import mortnet as mn
from mortnet.evaluation.splits import Block
from mortnet.models import GroupMCP
from tests.support import fitted_log_rates, hmd, poisson_population, wandering

pytestmark = pytest.mark.may_warn("gaps")


def by_hand(model, data, steps, jump_off):
    """Each block's error, from a fit of its own to a table without those years."""
    table, observed, errors = data.to_frame(), np.log(data.rates), []
    for first in range(1, len(data.years) - steps + 1):
        hidden = table["year"].between(2000 + first, 2000 + first + steps - 1)
        fitted = fitted_log_rates(mn.fit(model, mn.read(table.assign(deaths=table["deaths"].mask(hidden)))))
        last = first - 1 if first + steps == len(data.years) else len(data.years) - 1
        start = observed if jump_off == "observed" else fitted
        guess = start[..., first - 1] + steps * (fitted[..., last] - fitted[..., 0]) / last
        errors.append(np.mean((guess - observed[..., first + steps - 1]) ** 2))
    return np.array(errors)


@pytest.mark.parametrize(
    ("model", "jump_off"),
    [
        ("lc", "fitted"),
        ("cbdx", "observed"),
        (mn.models.LeeCarterSVD(rank=2), "observed"),
        (GroupMCP(bases=["constant", "linear"], cohort=False, penalty=0.003), "fitted"),
    ],
)
def test_the_batch_gives_the_errors_of_separate_fits(model, jump_off):
    data = poisson_population(wandering(causes=2, ages=6, years=9))
    row = mn.tune(model, data, horizon=3, cv="block", jump_off=jump_off).to_frame().iloc[0]
    for steps in (1, 3):
        errors = by_hand(model, data, steps, jump_off)
        assert len(errors) == 9 - steps
        assert row[f"score_h{steps}"] == pytest.approx(errors.mean(), rel=1e-6)
        assert row[f"se_h{steps}"] == pytest.approx(errors.std(ddof=1) / len(errors) ** 0.5, rel=1e-6)


@pytest.mark.may_warn("truncated")
@pytest.mark.parametrize("jump_off", ["fitted", "observed", "smoothed"])
@pytest.mark.parametrize("model", ["lc", "lc_svd"])
def test_after_a_gap_a_block_jumps_off_as_a_forecast_does(model, jump_off):
    table = poisson_population(wandering(ages=6, years=8)).to_frame()
    data = mn.read(table.assign(deaths=table["deaths"].mask(table["year"] == 2003)))
    with patch("mortnet.evaluation.plan.blocks", return_value=[Block(4, 4)]):
        score = mn.tune(model, data, horizon=4, cv="block", jump_off=jump_off).score
    forecast = mn.fit(model, data.select(years=(2000, 2003))).forecast(4, jump_off=jump_off)
    assert score == pytest.approx(
        np.mean(np.log(forecast.rate / data.rates[..., -1:])[..., -1] ** 2), rel=1e-6
    )


@pytest.mark.may_warn("untreated_shock")
def test_a_cohort_model_is_scored_on_the_cohorts_that_it_has_seen():
    effect = np.random.default_rng(0).normal(0, 0.2, 19)[np.arange(12) - np.arange(8)[:, None] + 7]
    data = poisson_population((-5 - 0.02 * np.arange(12) + effect)[None], exposure=1e12)
    assert mn.tune("apc", data, horizon=3, cv="block").score < 1e-8


@pytest.mark.may_warn("joined_models")
def test_the_rules_choose_a_penalty_for_each_horizon():
    data = poisson_population(wandering(ages=20, years=15), exposure=3e4)
    model = GroupMCP(bases=["constant", "linear", "quadratic", "power:3"])
    least, simplest = (mn.tune(model, data, horizon=3, cv={"rule": rule}) for rule in ("min", "one_se"))
    table = least.to_frame()
    for step in range(3):
        error, spread = table[f"score_h{step + 1}"], table[f"se_h{step + 1}"]
        assert least.best["penalty"][step] == table["penalty"][error == error.min()].max()
        assert (
            simplest.best["penalty"][step]
            == table["penalty"][error <= error.min() + spread[error.idxmin()]].max()
        )
    assert simplest.best["penalty"] > least.best["penalty"]
    last = mn.tune(model, data, horizon=3, cv={"horizons": "last"})
    assert last.best["penalty"] == least.best["penalty"][2]
    least.save_settings("best.yaml")
    assert mn.load_settings("best.yaml").settings == least.fit.model.settings
    assert isinstance(mn.tune(model, data, horizon=3, cv="rolling_origin").best["penalty"], float)


@pytest.mark.may_warn("joined_models")
def test_years_without_data_are_not_scored(shared):
    data = hmd(shared, "BEL", ages=(60, 79), years=(1908, 1925), rounded=False)
    assert np.isfinite(
        mn.tune(GroupMCP(bases=["constant", "linear"]), data, horizon=2).to_frame()["score"]
    ).all()


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("gapc_mcp", {"horizon": 18}, "needs 21 years with data, and the DataFrame has 20"),
        ("gapc_mcp", {"cv": {"folds": 3}}, "unknown cv setting 'folds'"),
        ("gapc_mcp", {"grid": {"penalty": [[0.1, 0.2]]}}, "single numbers"),
        ("lc", {"cv": {"name": "block", "rule": "one_se"}}, "chooses the penalty"),
        ("lc", {"cv": "block", "grid": {"lookback": [5, 10]}}, "cannot choose model.lookback"),
        ("lc", {"grid": {"weights": [None]}}, "cannot be an axis"),
    ],
)
def test_a_wrong_plan_is_refused(model, options, message):
    with pytest.raises(mn.MortnetError, match=message):
        mn.tune(model, poisson_population(wandering()), **{"horizon": 2} | options)


@pytest.mark.may_warn("no_effect")
def test_blocks_refuse_or_warn_of_a_setting_that_they_cannot_see():
    data = poisson_population(wandering(1, 8))
    with pytest.raises(mn.MortnetError, match=r"cannot choose model\.lookback"):
        mn.tune("cae", data, 2, cv="block", grid={"lookback": [5, 10]})
    grid = {"rise_damping": [0.1, 0.5], "damping": [0.01, 0.3]}
    (message,) = mn.tune("local_trend", data, 2, cv="block", grid=grid).warnings
    assert "every value of model.rise_damping scored the same" in message
